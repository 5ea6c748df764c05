"""Rational functions of symbols with known relations, and the test that one is zero.

It is zero if its numerator is: as a polynomial, once s^k = a is used for each root and each cosine.
What is left is a number made of radicals, and Liouville's inequality says how small it can be if it
is not zero.
"""

import math
import operator
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce

from flint import arb

from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import over_common_denominator, substitute
from roa_cert.core.expressions.effort import spend
from roa_cert.core.expressions.exact import enclose, to_fraction
from roa_cert.core.expressions.expr import PI, ZERO, Expr
from roa_cert.core.expressions.polynomial import as_expression, as_polynomial, coefficients, expand

_MAX_WORK = 50_000  # terms and nodes, in one proof
_MAX_BITS = 100_000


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


class Field:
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

    def _ball(self, e: Expr) -> arb:
        value = self._value(e)
        return arb.nan() if value.variables else enclose([value])[0]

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
