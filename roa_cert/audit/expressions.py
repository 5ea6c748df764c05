"""Expressions as a graph, with their derivatives, and their values in any arithmetic.

A node is a number, pi, a ball (an unknown constant within it), a symbol, a sum or a product of
two, or a function of one. Nothing is simplified that could hide a pole: 0*(1/x) stays.
"""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any
from weakref import WeakValueDictionary

from flint import arb, fmpq

from .balls import enclose

_serials = itertools.count()
_made: WeakValueDictionary = WeakValueDictionary()


class Expr:
    """A node. Equal nodes are one object, and each is younger than its arguments."""

    def __init__(self, op: str, args: tuple["Expr", ...] = (), value: Any = None):
        self.op, self.args, self.value, self.serial = op, args, value, next(_serials)
        self.constant: bool = op != "symbol" and all(a.constant for a in args)

    def __add__(self, other: Any) -> "Expr":
        a, b = self, number(other)
        if a.op == b.op == "number":
            return _folded(a.value + b.value) or _node("add", (a, b))
        return b if a is ZERO else a if b is ZERO else _node("add", (a, b))

    def __mul__(self, other: Any) -> "Expr":
        a, b = self, number(other)
        if a.op == b.op == "number":
            return _folded(a.value * b.value) or _node("mul", (a, b))
        return b if a is ONE else a if b is ONE else _node("mul", (a, b))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Expr":
        return self * -1

    def __sub__(self, other: Any) -> "Expr":
        return self + -number(other)

    def __rsub__(self, other: Any) -> "Expr":
        return -self + other

    def __truediv__(self, other: Any) -> "Expr":
        return self * number(other) ** -1

    def __pow__(self, p: Any) -> "Expr":
        return self if p == 1 else call("pow", self, fmpq(p))

    def ball(self) -> arb:
        """The value of a constant."""
        return Program([self], [])([])[0]


def _node(op: str, args: tuple[Expr, ...] = (), value: Any = None) -> Expr:
    key = op, tuple(sorted(a.serial for a in args)), str(value)
    return _made.get(key) or _made.setdefault(key, Expr(op, args, value))


def _folded(value: fmpq) -> Expr | None:
    return number(value) if value.height_bits() < 10_000 else None


def number(x: Any) -> Expr:
    """An integer, a fraction or a float, taken exactly."""
    if isinstance(x, Expr):
        return x
    return _node("number", (), fmpq(*x.as_integer_ratio()) if isinstance(x, float) else fmpq(x))


def symbol(name: str) -> Expr:
    return _node("symbol", (), name)


ZERO, ONE, PI = number(0), number(1), _node("pi")


def call(op: str, a: Expr, p: Any = None) -> Expr:
    if op == "pow" and a.op == "number" and p.q == 1 and abs(p) <= 200 and a is not ZERO:
        return _folded(a.value ** int(p)) or _node(op, (a,), p)
    return _node(op, (a,), p)


def maximum(a: Expr, b: Expr) -> Expr:
    a, b = (b, a) if a.constant else (a, b)  # The one that occurs twice had best be a constant.
    return b + call("relu", a - b)


def minimum(a: Expr, b: Expr) -> Expr:
    return -maximum(-a, -b)


def dot(left: Iterable[Any], right: Iterable[Any]) -> Expr:
    """The sum of products. It leaves out those with a factor 0, whatever the other factor is."""
    pairs = [(number(a), number(b)) for a, b in zip(left, right, strict=True)]
    return sum((a * b for a, b in pairs if a is not ZERO and b is not ZERO), ZERO)


def nodes(roots: Iterable[Expr]) -> list[Expr]:
    """All the nodes below the roots, each after its arguments."""
    seen, waiting = set(), list(roots)
    while waiting:
        if (e := waiting.pop()) not in seen:
            seen.add(e)
            waiting += e.args
    return sorted(seen, key=lambda e: e.serial)


def rebuilt(e: Expr, args: Sequence[Expr]) -> Expr:
    if len(args) == 2:
        return args[0] + args[1] if e.op == "add" else args[0] * args[1]
    return call(e.op, args[0], e.value) if args else e


def substitute(roots: Sequence[Expr], values: Mapping[Expr, Expr]) -> list[Expr]:
    new: dict[Expr, Expr] = {}
    for e in nodes(roots):
        new[e] = values.get(e) or rebuilt(e, [new[a] for a in e.args])
    return [new[root] for root in roots]


def outer_derivative(e: Expr) -> Expr:
    """f'(a) for the node f(a). A kink has all its slopes, and a jump has none."""
    a, p = e.args[0], e.value
    return {
        "pow": lambda: p * a ** (p - 1) if p else ZERO,
        "sin": lambda: call("cos", a),
        "cos": lambda: -call("sin", a),
        "tan": lambda: 1 + e**2,
        "asin": lambda: (1 - a**2) ** fmpq(-1, 2),
        "acos": lambda: -((1 - a**2) ** fmpq(-1, 2)),
        "atan": lambda: (1 + a**2) ** -1,
        "sinh": lambda: call("cosh", a),
        "cosh": lambda: call("sinh", a),
        "tanh": lambda: 1 - e**2,
        "exp": lambda: e,
        "log": lambda: a**-1,
        "sinc": lambda: call("sinc", a, (p or 0) + 1),
        "abs": lambda: call("sign", a),
        "relu": lambda: (1 + call("sign", a)) / 2,
        "sign": lambda: ZERO * a**-1,
    }[e.op]()


def derivative(root: Expr, variable: Expr) -> Expr:
    """The partial derivative, wherever the expression itself is defined."""
    return along(root, {variable: ONE})


def along(root: Expr, rates: Mapping[Expr, Expr]) -> Expr:
    """The derivative when the symbols change at these rates."""
    d = dict(rates)
    for e in nodes([root]):
        inner = [d.get(a, ZERO) for a in e.args]
        if any(a is not ZERO for a in inner):
            two = [ONE, ONE] if e.op == "add" else e.args[::-1]
            d[e] = dot(inner, two if len(inner) == 2 else [outer_derivative(e)])
    return d.get(root, ZERO)


def difference(root: Expr, steps: Mapping[Expr, Expr]) -> Expr:
    """The change when the symbols take these steps. For a polynomial, nothing large cancels."""
    order, d = nodes([root]), dict(steps)
    after = dict(zip(order, substitute(order, {z: z + step for z, step in steps.items()})))
    for e in order:
        if any(a in d for a in e.args):
            a, b = e.args[0], e.args[-1]
            if e.op in ("add", "mul"):
                factors = [ONE, ONE] if e.op == "add" else [after[b], a]
                d[e] = dot([d.get(a, ZERO), d.get(b, ZERO)], factors)
            elif e.op == "pow" and e.value.q == 1 and e.value > 0:
                powers = range(int(e.value))
                d[e] = d[a] * dot([a**k for k in powers], [after[a] ** k for k in powers[::-1]])
            else:
                d[e] = after[e] - e
    return d.get(root, ZERO)


def edges(roots: Sequence[Expr]) -> tuple[list[Expr], list[Expr]]:
    """What must not be 0, and what must not be negative, for the expressions to be defined."""
    poles, signed = [], []
    for e in nodes(roots):
        a = e.args[0] if e.args else e
        if e.op in ("log", "tan") or (e.op == "pow" and e.value < 0):
            poles.append(call("cos", a) if e.op == "tan" else a)
        if e.op in ("log", "asin", "acos") or (e.op == "pow" and e.value.q != 1):
            signed.append(1 - a**2 if e.op in ("asin", "acos") else a)
    return poles, signed


class Program:
    """Evaluates expressions on balls, or on anything else that has +, * and `apply(op, p)`."""

    def __init__(self, outputs: Sequence[Expr], symbols: Sequence[Expr]):
        order = [*symbols, *(e for e in nodes(outputs) if e.op != "symbol")]
        place = {e: i for i, e in enumerate(order)}
        self.outputs = [place[e] for e in outputs]
        self.start: list[Any] = [None] * len(order)
        steps: dict[bool, list] = {True: [], False: []}
        for i, e in enumerate(order):
            if e.args:
                steps[e.constant].append((i, e.op, place[e.args[0]], place[e.args[-1]], e.value))
            elif e.constant:
                self.start[i] = arb.pi() if e is PI else arb(e.value)
        self.steps = steps[False]
        self._run(steps[True], self.start)

    @staticmethod
    def _run(steps: list, v: list[Any]) -> None:
        for i, op, a, b, p in steps:
            if op == "add":
                v[i] = v[a] + v[b]
            elif op == "mul":
                v[i] = v[a] * v[b]
            else:
                v[i] = enclose(op, v[a], p) if isinstance(v[a], arb) else v[a].apply(op, p)

    def __call__(self, values: Sequence[Any]) -> list[Any]:
        v = [*values, *self.start[len(values) :]]
        self._run(self.steps, v)
        return [v[i] for i in self.outputs]
