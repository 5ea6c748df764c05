"""Exact identities. An expression becomes a quotient of polynomials with rational coefficients.

Their variables are *atoms*: symbols, pi, and the values of functions. Each step is an identity
wherever the expression is defined, so a numerator 0 proves that the expression is 0 there. The
converse does not hold. A sign at 0 counts as 0, so whoever needs its other values rules them out.
"""

from collections.abc import Sequence
from math import prod
from typing import Any

from flint import fmpq, fmpq_mpoly, fmpq_mpoly_ctx

from .balls import KINKS, Undefined
from .expressions import ONE, PI, ZERO, Expr, call, nodes, number
from .verdict import NotCovered

Quotient = tuple[fmpq_mpoly, fmpq_mpoly]
AT_ZERO = dict.fromkeys(("asin", "atan", "sinh", "tanh", *KINKS), 0) | {"exp": 1, "cosh": 1}
INVERSES = {"sin": "asin", "cos": "acos", "tan": "atan", "exp": "log", "log": "exp"}
SINES = {0: (0, 1), 2: (1, 1), 3: (1, 2), 4: (1, 3), 6: (2, 1)}  # sin(k pi/12) = a sqrt(b)/2.


def times(a: fmpq_mpoly, b: fmpq_mpoly) -> fmpq_mpoly:
    """The product, unless it could exhaust the memory."""
    bits = sum(p.leading_coefficient().height_bits() for p in (a, b) if p)
    work = len(a) * len(b) * (bits + 8 * a.context().nvars())
    if work > 4e9 or a.total_degree() + b.total_degree() > 2000 or bits > 1e6:
        raise NotCovered("an expression is too large to multiply out")
    return a * b


def power(a: fmpq_mpoly, exponent: int) -> fmpq_mpoly:
    if exponent == 0:
        return a**0
    root = power(a, exponent // 2)
    return times(times(root, root), a) if exponent % 2 else times(root, root)


class Algebra:
    """The quotients of some expressions, over one list of atoms."""

    def __init__(self, roots: Sequence[Expr]):
        order = nodes(roots)
        plain = [e.op in ("number", "add", "mul") or _whole_power(e) for e in order]
        self.ring = fmpq_mpoly_ctx.get(("a", 2 * plain.count(False) + 12), "lex")
        self.one = self.ring.constant(1)
        self.atoms: dict[int, Expr] = {}  # By the position of their variable.
        self._variables: dict[Any, fmpq_mpoly] = {}
        self._relations: list[fmpq_mpoly] = []  # Each is 0.
        self._pi = self.atom(PI, PI)
        self.of: dict[Expr, Quotient] = {}
        size = 0
        for e in order:
            self.of[e] = self._lowest(*self._quotient(e))
            size += sum(map(len, self.of[e])) * (self.ring.nvars() + 100)
            if size > 1e9:
                raise NotCovered("an expression is too large to multiply out")

    def atom(self, key: Any, e: Expr) -> fmpq_mpoly:
        """A younger atom ranks higher, so that its relation lowers its powers."""
        if key not in self._variables:
            place = self.ring.nvars() - 1 - len(self.atoms)
            if place < 0:
                raise NotCovered("an expression has too many different roots")
            self.atoms[place], self._variables[key] = e, self.ring.gen(place)
        return self._variables[key]

    def expression(self, polynomial: fmpq_mpoly) -> Expr:
        return self.collect(polynomial, []).get((), ZERO)

    def collect(self, polynomial: fmpq_mpoly, symbols: Sequence[Expr]) -> dict[tuple, Expr]:
        """The coefficient of each monomial in the symbols, by its exponents."""
        found: dict[tuple, Expr] = {}
        for exponents, factor in polynomial.terms():
            powers = {self.atoms[i]: int(k) for i, k in enumerate(exponents) if k}
            key = tuple(powers.pop(s, 0) for s in symbols)
            term = prod((a**k for a, k in powers.items()), start=ONE) * factor
            found[key] = found.get(key, ZERO) + term
        return found

    def _relate(self, relation: fmpq_mpoly) -> None:
        if relation not in self._relations:
            self._relations.insert(0, relation)

    def _lowest(self, top: fmpq_mpoly, bottom: fmpq_mpoly) -> Quotient:
        for relation in self._relations:
            top, bottom = top % relation, bottom % relation
        if not bottom:
            raise Undefined("a denominator is 0")
        common = top.gcd(bottom) * bottom.leading_coefficient()
        return top / common, bottom / common

    def _quotient(self, e: Expr) -> Quotient:
        if not e.args:
            return self.one * e.value if e.op == "number" else self.atom(e, e), self.one
        (a, b), (c, d) = self.of[e.args[0]], self.of[e.args[-1]]
        if e.op == "add":
            return (a + c, b) if b == d else (times(a, d) + times(c, b), times(b, d))
        if e.op == "mul":
            return times(a, c), times(b, d)
        if e.op == "pow":
            if e.value.q != 1:
                a, b = self._root(e.args[0], a, b, int(e.value.q)), self.one
            a, b = (a, b) if e.value >= 0 else (b, a)
            return power(a, abs(int(e.value.p))), power(b, abs(int(e.value.p)))
        for place, inner in self.atoms.items() if e.op in INVERSES and b == 1 else ():
            if inner.op == INVERSES[e.op] and a == self.ring.gen(place):
                return self.of[inner.args[0]]
        if e.op in ("sin", "cos", "tan"):
            sine, cosine = self._sine_and_cosine(e.args[0], a, b)
            return cosine if e.op == "cos" else sine, cosine if e.op == "tan" else self.one
        if not a and (e.op in AT_ZERO or (e.op == "sinc" and not e.value)):
            return self.one * AT_ZERO.get(e.op, 1), self.one
        if a == b and e.op in ("log", "acos"):
            return self.one * 0, self.one
        if e.op in KINKS and e.args[0].constant and not (x := e.args[0].ball()).contains(0):
            side = 1 if x > 0 else 0 if e.op == "relu" else -1
            return (self.one * side, self.one) if e.op == "sign" else (a * side, b)
        return self.atom((e.op, e.value, str(a), str(b)), e), self.one

    def _root(self, e: Expr, a: fmpq_mpoly, b: fmpq_mpoly, degree: int) -> fmpq_mpoly:
        """The root of e = a/b. That of a small fraction is taken prime by prime."""
        if not a or a == b:
            return a
        x = a.leading_coefficient()
        if not (a.is_constant() and b == 1 and x > 0 and x.height_bits() < 64 and degree < 100):
            root = self.atom((degree, str(a), str(b)), e ** fmpq(1, degree))
            self._relate(power(root, degree) * b - a)
            return root
        result = self.one
        for prime, count in [*x.p.factor(), *((prime, -k) for prime, k in x.q.factor())]:
            result *= fmpq(prime) ** (count // degree)
            if count % degree:
                root = self.atom((degree, prime), number(prime) ** fmpq(1, degree))
                self._relate(root**degree - prime)
                result *= root ** (count % degree)
        return result

    def _sine_and_cosine(self, e: Expr, a: fmpq_mpoly, b: fmpq_mpoly) -> Quotient:
        """Of e = a/b = k pi/12 + rest, by the addition theorems."""
        k = int((12 * a[self._pi.monoms()[0]]).floor()) if b == 1 else 0
        k -= 0 if min(k % 12, -k % 12) in SINES else k % 6
        rest, s, c = a - self._pi * fmpq(k, 12), self.one * 0, self.one
        if rest:
            side = 1 if rest.leading_coefficient() > 0 else -1
            key, angle = (str(rest * side), str(b)), (e - PI * fmpq(k, 12)) * side
            c = self.atom(("cos", key), call("cos", angle))
            s = self.atom(("sin", key), call("sin", angle)) * side
            self._relate(s**2 + c**2 - 1)
        sine, cosine = self._sine(k), self._sine(k + 6)
        return sine * c + cosine * s, cosine * c - sine * s

    def _sine(self, k: int) -> fmpq_mpoly:
        factor, square = SINES[min(k % 12, -k % 12)]
        root = self._root(number(square), self.one * square, self.one, 2)
        return root * fmpq(factor if k % 24 < 12 else -factor, 2)


def _whole_power(e: Expr) -> bool:
    return e.op == "pow" and e.value.q == 1


def is_zero(e: Expr) -> bool:
    """True only if the expression is proved to be 0 wherever it is defined."""
    try:
        return (not e.constant or e.ball().contains(0)) and not Algebra([e]).of[e][0]
    except (Undefined, NotCovered):
        return False


def sign_of(e: Expr) -> int | None:
    """The sign of a constant, or None if it cannot be told."""
    x = e.ball()
    return 1 if x > 0 else -1 if x < 0 else 0 if is_zero(e) else None
