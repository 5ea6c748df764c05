"""Affine forms: an expression as a linear function of some variables, plus bounded symbols.

Each operation that is not linear is replaced by a line, and what that misses on the range of its
arguments becomes a new symbol in [-1, 1] (de Figueiredo and Stolfi, "Affine arithmetic", 2004).
So wherever the known ranges hold, some values of the symbols make every form exact at once.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from itertools import count

from flint import arb

from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import derivative
from roa_cert.core.expressions.exact import enclose, to_arb
from roa_cert.core.expressions.expr import Expr

Form = dict[Expr | int, arb]  # by variable or symbol; the constant is the coefficient of ex.ONE
Ranges = dict[Expr, arb]

UNIT = arb(0, 1)
_PIECES = 8


def narrowest(*balls: arb) -> arb:
    """Intersect enclosures of one quantity. One that is not finite says nothing."""
    return reduce(arb.intersection, [a for a in balls if a.is_finite()] or [arb.nan()])


def _combined(parts: Iterable[tuple[arb, Form]]) -> Form:
    total: Form = {}
    for factor, form in parts:
        for key, value in form.items():
            total[key] = total.get(key, 0) + factor * value
    return total


class AffineForms:
    """`known` has a range for each variable, and for any other expressions.

    A variable with no range is a signal in [-1, 1]. `sharper` encloses a form in some other way.
    `watched` has the form of each expression whose range was asked for.
    """

    def __init__(
        self,
        roots: Sequence[Expr],
        known: Mapping[Expr, arb],
        sharper: Callable[[Form], arb] = lambda _: arb.nan(),
    ) -> None:
        self._known, self._sharper, self._symbols = known, sharper, count()
        self.forms: dict[Expr, Form] = {}
        self.watched: dict[Expr, Form] = {}
        nodes = ex.in_order(roots)
        variables = {e: known.get(e, UNIT) for e in nodes if e.op == "var"}
        self._plain = dict(zip(nodes, enclose(nodes, variables)))
        for e in nodes:
            form = self._form(e)
            is_finite = all(value.is_finite() for value in form.values())
            self.forms[e] = form if is_finite else self._anywhere_in(self._plain[e])

    def range_of(self, e: Expr, form: Form | None = None) -> arb:
        self.watched[e] = form = self.forms[e] if form is None else form
        terms = (c * (1 if v is ex.ONE else self._known.get(v, UNIT)) for v, c in form.items())  # type: ignore[arg-type]
        others = (table.get(e, arb.nan()) for table in (self._known, self._plain))
        return narrowest(sum(terms, arb(0)), self._sharper(form), *others)

    def _anywhere_in(self, ball: arb) -> Form:
        return {ex.ONE: ball.mid(), next(self._symbols): ball.rad()}

    def _line(self, parts: Iterable[tuple[arb, Form]], remainder: arb) -> Form:
        return _combined([*parts, (arb(1), self._anywhere_in(remainder))])

    def _form(self, e: Expr) -> Form:
        if not e.variables:
            return {ex.ONE: self._plain[e]}
        if e.op == "var":
            return {e: arb(1)}
        if e.op == "sum":
            constant, terms = ex.terms(e)
            parts = [(to_arb(c), self.forms[arg]) for c, arg in terms]
            return _combined([*parts, (to_arb(constant), {ex.ONE: arb(1)})])
        if e.op == "mul":
            return self._product(e)
        if e.op == "max":
            return self._maximum(*e.args)
        if e.op in ("sign", "unit"):
            return self._anywhere_in(self._plain[e])
        return self._function(lambda t: ex.apply(e.op, t), e.args[0])[0]

    def _product(self, e: Expr) -> Form:
        """ab = a0 b + b0 a - a0 b0 + (a - a0)(b - b0)."""
        factors = [
            self._function(lambda t, p=p: t**p, a) if p > 1 else (self.forms[a], self.range_of(a))  # type: ignore[misc]
            for a, p in zip(e.args, e.data)
        ]
        form, a = factors[0]
        for other, b in factors[1:]:
            remainder = a.rad() * b.rad() * UNIT - a.mid() * b.mid()
            form, a = self._line([(b.mid(), form), (a.mid(), other)], remainder), a * b
        return form

    def _maximum(self, a: Expr, b: Expr) -> Form:
        """It is b + max(a - b, 0), which is linear on either side of its kink."""
        gap = _combined([(arb(1), self.forms[a]), (arb(-1), self.forms[b])])
        values = self.range_of(a - b, gap)
        if values >= 0 or values <= 0:
            return self.forms[a if values >= 0 else b]
        low, high = values.lower(), values.upper()
        slope = (high / (high - low)).mid()
        remainder = (-slope * low).union(high - slope * high).union(0)
        return self._line([(arb(1), self.forms[b]), (slope, gap)], remainder)

    def _function(self, g: Callable[[Expr], Expr], argument: Expr) -> tuple[Form, arb]:
        """Return a secant with its remainder, by the mean value theorem on pieces; and a range."""
        t, whole = ex.var("argument", 0), self.range_of(argument)
        value, (rate,) = g(t), derivative([g(t)], t)

        def at(e: Expr, ball: arb) -> arb:
            return enclose([e], {t: ball})[0]

        low, high = whole.lower(), whole.upper()
        slope = ((at(value, high) - at(value, low)) / (high - low)).mid() if high > low else arb(0)
        half, misses = (high - low) / (2 * _PIECES), []
        for centre in (low + half * (2 * k + 1) for k in range(_PIECES)):
            swing = (at(rate, centre + half * UNIT) - slope) * half * UNIT
            misses.append(at(value, centre) - slope * centre + swing)
        form = self._line([(slope, self.forms[argument])], reduce(arb.union, misses))
        return form, at(value, whole)
