"""Exact proofs that an expression is zero wherever it is defined.

Each function is rewritten, by the identities below, into a rational function of symbols. That is
zero if its numerator is: as a polynomial, once s^k = a is used for each root and each cosine. What
is left is a number made of radicals, and Liouville's inequality says how small it can be if it is
not zero. Balls only ever choose which identity to try. A failure means "not known".
"""

import math
import operator
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce

from flint import arb, fmpz

from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import over_common_denominator, rebuild, substitute
from roa_cert.core.expressions.effort import spend
from roa_cert.core.expressions.exact import approximate, enclose, to_fraction
from roa_cert.core.expressions.expr import ONE, PI, ZERO, Expr
from roa_cert.core.expressions.polynomial import as_expression, as_polynomial, coefficients, expand

_MAX_WORK = 50_000  # terms and nodes, in one proof
_MAX_BITS = 100_000
_MAX_MULTIPLE = 60


def sign_of(e: Expr) -> int | None:
    """Return the proved sign of a constant expression, or None."""
    value = enclose([e])[0]
    return 1 if value > 0 else -1 if value < 0 else 0 if is_zero(e) else None


def is_zero(e: Expr) -> bool:
    """Tell whether `e` is proved to be zero for all values of its variables."""
    if e.op == "const" or not may_be_zero(e):
        return e is ZERO
    try:
        field = _Field()
        return field.vanishes(field.rewritten(e))
    except (ProblemError, RecursionError):  # a size limit, or a division by zero
        spend(0)  # the reader's own limit is not ours to hide
        return False


def in_fewest_functions(e: Expr) -> Expr:
    """Rewrite `e` by the same identities, so that what cancels only through them is gone."""
    field = _Field()
    return field.reduced(field.rewritten(e))


def may_be_zero(e: Expr) -> bool:
    """Tell whether `e` may vanish at one arbitrary point. If not, it is not always zero."""
    names = sorted(e.variables)
    probe = {ex.var(*name): arb(math.sin(7.0 * i + 1) / 9) for i, name in enumerate(names)}
    return bool(enclose([e], probe)[0].contains(0))


def _oldest_first(roots: list[Expr]) -> list[tuple[str, int]]:
    names = frozenset().union(*(root.variables for root in roots))
    return sorted(names, key=lambda name: (name[0] == "symbol", name))


@dataclass(frozen=True)
class _Symbol:
    op: str
    argument: Expr  # in older symbols
    value: Expr  # in the user's variables
    relation: tuple[int, Expr] | None  # (k, a) with symbol^k = a
    # Of an algebraic number: a bound on its degree over the older ones, and its `_height`.
    algebraic: tuple[int, tuple[int, int]] | None


class _Field:
    """The symbols of one proof, oldest first."""

    def __init__(self) -> None:
        self._symbols: dict[Expr, _Symbol] = {}
        self._work = 0
        self._pi = self._symbol("pi", ZERO, PI)

    def _spend(self, steps: int) -> None:
        spend(steps)
        self._work += steps
        if self._work > _MAX_WORK:
            raise ProblemError("the identity is too large to prove")

    def _value(self, e: Expr) -> Expr:
        return substitute([e], {s: about.value for s, about in self._symbols.items()})[0]

    def _equal(self, a: Expr, b: Expr) -> bool:
        self._spend(1)
        return a is b or (may_be_zero(self._value(a - b)) and self.vanishes(a - b))

    def _symbol(
        self,
        op: str,
        argument: Expr,
        value: Expr | None = None,
        relation: tuple[int, Expr] | None = None,
        algebraic: tuple[int, tuple[int, int]] | None = None,
    ) -> Expr:
        for symbol, known in self._symbols.items():
            if known.op == op and self._equal(known.argument, argument):
                return symbol
        symbol = ex.var("symbol", len(self._symbols))
        value = ex.apply(op, self._value(argument)) if value is None else value
        self._symbols[symbol] = _Symbol(op, argument, value, relation, algebraic)
        return symbol

    def rewritten(self, root: Expr) -> Expr:
        new: dict[Expr, Expr] = {}
        for e in ex.in_order([root]):
            self._spend(1)
            new[e] = self._rewrite(e, [new[arg] for arg in e.args])
        return new[root]

    def _rewrite(self, e: Expr, args: list[Expr]) -> Expr:
        match e.op:
            case "const" | "var" | "sum" | "mul" | "recip":
                return rebuild(e, args)
            case "pi":
                return self._pi
            case "sqrt":
                return self._root(args[0], 2)
            case "exp":
                return self._exp(args[0])
            case "log":
                return self._log(args[0])
            case "tanh":
                return 1 - (self._exp(args[0]) ** 2 + 1) ** -1 * 2
            case "sin" | "cos":
                return self._sine_and_cosine(args[0])[e.op == "cos"]
            case "asin" | "atan":
                return self._angle(e.op, args[0])
            case "max":
                a, b = args
                gap = self._ball(a - b)
                return a if gap > 0 else b if gap < 0 else (a + b + self._root((a - b) ** 2, 2)) / 2
            case "sign" if (gap := self._ball(args[0])) > 0 or gap < 0:
                return ONE if gap > 0 else -ONE
            case _ if "/" in e.op:
                return (
                    ex.apply(e.op, ZERO)
                    if self._equal(args[0], ZERO)
                    else self._symbol(e.op, args[0])
                )
        return self._symbol(e.key.hex(), ZERO, e)  # nothing is known about it

    def _ball(self, e: Expr) -> arb:
        value = self._value(e)
        return arb.nan() if value.variables else enclose([value])[0]

    def _root(self, a: Expr, k: int) -> Expr:
        if k == 1 or self._equal(a, ZERO):
            return a if k == 1 else ZERO
        value = self._value(a)
        value = ex.apply("sqrt", value) if k == 2 else ex.apply("exp", ex.apply("log", value) / k)
        if value.op == "const":
            return value
        if (height := self._height(a)) is None:
            return self._symbol(f"root {k}", a, value, (k, a))
        # (U/L)^(1/k) = (U L^(k-1))^(1/k) / L
        return self._symbol(f"root {k}", a, value, (k, a), (k, (max(height), height[1])))

    def _exp(self, a: Expr) -> Expr:
        offset, parts = ex.terms(a)
        result = ONE
        for c, term in [*parts, (offset, ONE)][: len(parts) + bool(offset)]:
            known = self._symbols.get(term)
            if max(abs(c.numerator), c.denominator) > _MAX_MULTIPLE:
                result *= self._symbol("exp", term * abs(c)) ** (1 if c > 0 else -1)
            else:
                base = known.argument if known and known.op == "log" else self._symbol("exp", term)
                result *= self._root(base, c.denominator) ** c.numerator
        return result

    def _log(self, a: Expr) -> Expr:
        offset, parts = ex.terms(a)
        if self._equal(a, ONE):
            return ZERO
        if not parts and offset > 0 and offset.numerator * offset.denominator < 2**256:
            return ex.linear(
                (side * int(power), self._symbol("log", ex.const(int(prime))))
                for side, whole in ((1, offset.numerator), (-1, offset.denominator))
                for prime, power in fmpz(whole).factor_smooth(12)
            )
        known = self._symbols.get(a)
        if known and known.op == "exp":
            return known.argument
        if known and known.relation and known.op.startswith("root"):
            return self._log(known.argument) / known.relation[0]
        factors: list[tuple[Expr, int]] = []
        if a.op == "sum" and not offset and len(parts) == 1:
            factors = [(ex.const(parts[0][0]), 1), (parts[0][1], 1)]
        elif a.op in ("mul", "recip"):
            factors = list(zip(a.args, a.data or (-1,)))
        if factors and all(self._ball(factor) > 0 for factor, _ in factors):
            return ex.linear((power, self._log(factor)) for factor, power in factors)
        return self._symbol("log", a)

    def _sine_and_cosine(self, a: Expr) -> tuple[Expr, Expr]:
        offset, parts = ex.terms(a)
        sine, cosine = ZERO, ONE
        for c, term in [*parts, (offset, ONE)][: len(parts) + bool(offset)]:
            count = abs(c.numerator) if c.denominator == 1 and abs(c) <= 12 else 1
            s, k = self._of_one_angle(abs(c) / count, term)
            s = s if c > 0 else -s
            for _ in range(count):
                sine, cosine = sine * k + cosine * s, cosine * k - sine * s
        return sine, cosine

    def _of_one_angle(self, c: Fraction, term: Expr) -> tuple[Expr, Expr]:
        known = self._symbols.get(term)
        if term is self._pi and c.denominator <= 360:
            return self._cosine_of_turn(Fraction(1, 2) - c), self._cosine_of_turn(c)
        if c == 1 and known and known.op == "asin":
            return known.argument, self._root(1 - known.argument**2, 2)
        if c == 1 and known and known.op == "atan":
            cosine = self._root(1 + known.argument**2, 2) ** -1
            return known.argument * cosine, cosine
        sine = self._symbol("sin", term * c)
        return sine, self._symbol("cos", term * c, relation=(2, 1 - sine**2))

    def _cosine_of_turn(self, c: Fraction) -> Expr:
        # 2 cos(pi p/q) is an algebraic integer of degree <= q/2, with conjugates in [-2, 2].
        value = ex.apply("cos", PI * c)
        if value.op == "const":
            return value
        return self._symbol("turn", ex.const(abs(c)), value, None, (c.denominator // 2, (2, 2)))

    def _angle(self, op: str, a: Expr) -> Expr:
        if self._ball(a).is_finite() and math.isfinite(
            angle := approximate(ex.apply(op, self._value(a)))
        ):
            guess = self._pi * Fraction(angle / math.pi).limit_denominator(_MAX_MULTIPLE)
            sine, cosine = self._sine_and_cosine(guess)  # of an angle in [-pi/2, pi/2]
            if self._equal(sine, a if op == "asin" else a * cosine):
                return guess
        return self._symbol(op, a)

    def reduced(self, e: Expr) -> Expr:
        (top,), below = over_common_denominator([e])
        rules = [
            s ** a.relation[0] - a.relation[1]
            for s, a in self._symbols.items()
            if a.op == "cos" and a.relation
        ]
        roots = [top, ex.product(below.items()), *rules]
        # Newest first, so that each rule's leading term is its cosine's square.
        names = [ex.var(*name) for name in reversed(_oldest_first(roots))] or [self._pi]
        found = expand(roots, names)
        if not all(root in found for root in roots):
            raise ProblemError("the expression is too large to simplify")
        parts = [reduce(operator.mod, map(found.get, rules), found[root]) for root in roots[:2]]
        common = parts[0].gcd(parts[1])
        top, bottom = (self._value(as_expression(p / common, names)) for p in parts)
        return top / bottom

    def vanishes(self, e: Expr) -> bool:
        top = over_common_denominator([e])[0][0]
        names = [ex.var(*name) for name in _oldest_first([top])]
        if top.op == "const" or (expanded := as_polynomial(top, names)) is None:
            return top is ZERO
        self._spend(len(expanded) * len(names) + 1)
        if expanded.is_zero():
            return True
        used = [i for i, degree in enumerate(expanded.degrees()) if degree > 0]
        free = [i for i in used if self._height(names[i]) is None]
        known = self._symbols.get(names[free[-1]]) if free else None
        parts: dict[int, list[tuple[Fraction, Expr]]] = {}
        for monomial, c in coefficients(expanded).items():
            factors, power = list(zip(names, monomial)), 0
            if free:  # the newest symbol goes first, since its relation brings in older ones
                power = factors.pop(free[-1])[1]
            if known and known.relation:
                factors.append((known.relation[1], power // known.relation[0]))
                power %= known.relation[0]
            parts.setdefault(power, []).append((to_fraction(c), ex.product(factors)))
        return all(
            map(self.vanishes if free else self._is_below_liouville, map(ex.linear, parts.values()))
        )

    def _height(self, root: Expr) -> tuple[int, int] | None:
        """Bound all conjugates of algebraic integers U and L with root = U / L, if there are any.

        The rules are those of Burnikel, Funke, Mehlhorn, Schirra and Schmitt (2001).
        """
        height: dict[Expr, tuple[int, int]] = {}
        for e in ex.in_order([root]):
            args = [height[arg] for arg in e.args]
            if e.op == "var":
                if e not in self._symbols or (algebraic := self._symbols[e].algebraic) is None:
                    return None
                top, bottom = algebraic[1]
            elif e.op == "recip":
                bottom, top = args[0]
            elif e.op == "mul":
                top, bottom = (math.prod(a[k] ** p for a, p in zip(args, e.data)) for k in (0, 1))
            else:
                offset, parts = ex.terms(e)
                top, bottom = abs(offset.numerator), offset.denominator
                for (c, _), (u, l) in zip(parts, args):
                    u, l = u * abs(c.numerator), l * c.denominator
                    top, bottom = top * l + u * bottom, bottom * l
            if max(top, bottom).bit_length() > _MAX_BITS:
                return None
            height[e] = max(top, 1), bottom
        return height[root]

    def _is_below_liouville(self, e: Expr) -> bool:
        # If U is not zero, the product of its at most D conjugates is an integer, and not 0.
        degree, needed = 1, set(e.variables)
        for symbol, about in reversed(self._symbols.items()):
            if symbol.data in needed and about.algebraic:
                degree *= about.algebraic[0]
                needed |= about.argument.variables
        if e.op == "const" or (height := self._height(e)) is None:
            return e is ZERO
        bits = (degree - 1) * height[0].bit_length() + height[1].bit_length()
        if bits > _MAX_BITS or not self._ball(e).contains(0):
            return False
        self._spend(bits // 100)
        return bool(abs(enclose([self._value(e)], bits=2 * bits + 256)[0]) < arb(2) ** -bits)
