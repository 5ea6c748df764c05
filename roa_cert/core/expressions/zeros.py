"""Exact proofs that an expression is zero wherever it is defined.

Each function is rewritten, by the identities below, into a rational function of symbols, which
`field` decides. Balls only ever choose which identity to try. A failure means "not known".
"""

import math
from fractions import Fraction

from flint import fmpz

from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import rebuild
from roa_cert.core.expressions.effort import spend
from roa_cert.core.expressions.exact import approximate, enclose
from roa_cert.core.expressions.expr import ONE, PI, ZERO, Expr
from roa_cert.core.expressions.field import Field, may_be_zero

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
        field = _Identities()
        return field.vanishes(field.rewritten(e))
    except (ProblemError, RecursionError):  # a size limit, or a division by zero
        spend(0)  # the reader's own limit is not ours to hide
        return False


def in_fewest_functions(e: Expr) -> Expr:
    """Rewrite `e` by the same identities, so that what cancels only through them is gone."""
    field = _Identities()
    return field.reduced(field.rewritten(e))


class _Identities(Field):
    """Rewrites functions in as few symbols as it can."""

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
