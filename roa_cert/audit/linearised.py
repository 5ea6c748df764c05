"""Expressions as linear functions of the symbols and of errors in [-1, 1], on given ranges."""

from collections.abc import Callable, Sequence
from typing import Any

from flint import arb

from .balls import UNIT, Undefined, enclose, slope
from .expressions import ONE, Expr, nodes

PIECES = 16

# The keys are symbols, ONE for the constant, and a tuple for the error that a node makes.
Line = dict[Any, arb]


def total(*parts: tuple[Any, Line]) -> Line:
    keys = dict.fromkeys(key for _, line in parts for key in line)
    return {key: sum(c * line[key] for c, line in parts if key in line) for key in keys}


def common(a: arb, b: arb | None) -> arb:
    return a if b is None or not b.is_finite() else a.intersection(b) if a.is_finite() else b


class Linearised:
    """`known` has ranges of some nodes, and `also` may enclose a line in another way.

    A symbol with no range is in [-1, 1]. `needed` lists the nodes whose ranges shaped the lines.
    """

    def __init__(
        self, roots: Sequence[Expr], known: dict[Expr, arb], also: Callable[[Line], arb | None]
    ) -> None:
        self.line: dict[Expr, Line] = {}
        self.range: dict[Expr, arb] = {}
        self.needed: list[Expr] = []
        for e in nodes(roots):
            self.line[e], plain = self._of(e, known)
            if not e.constant:
                terms = self.line[e].items()
                spread = sum(c if key is ONE else c * known.get(key, UNIT) for key, c in terms)
                plain = common(common(common(plain, spread), known.get(e)), also(self.line[e]))
            self.range[e] = plain

    def _of(self, e: Expr, known: dict[Expr, arb]) -> tuple[Line, arb]:
        if e.op == "symbol":
            return {e: arb(1)}, known.get(e, UNIT)
        if e.constant:
            return {ONE: (value := e.ball())}, value
        f, g = self.line[e.args[0]], self.line[e.args[-1]]
        a, b = self.range[e.args[0]], self.range[e.args[-1]]
        if e.op == "add":
            return total((1, f), (1, g)), a + b
        if e.op == "mul" and any(arg.constant for arg in e.args):
            return total((a, g) if e.args[0].constant else (b, f)), a * b
        self.needed += e.args
        if e.op == "mul":
            error = {ONE: -a.mid() * b.mid(), (e,): a.rad() * b.rad()}
            return total((a.mid(), g), (b.mid(), f), (1, error)), a * b
        whole = enclose(e.op, a, e.value)
        try:
            rate, missed = _secant(e, a)
        except Undefined:
            rate, missed = arb(0), whole
        return total((rate, f), (1, {ONE: missed.mid(), (e,): missed.rad()})), whole


def _secant(e: Expr, x: arb) -> tuple[arb, arb]:
    """The slope of a secant over x, and the range of the function less that multiple."""
    low, high = x.lower(), x.upper()
    if not high > low:
        raise Undefined("a point has no secant")
    rate = ((enclose(e.op, high, e.value) - enclose(e.op, low, e.value)) / (high - low)).mid()
    if e.op in ("abs", "relu"):
        points = [low, high, *[arb(0)] * x.contains(0)]
        misses = [enclose(e.op, t) - rate * t for t in points]
    else:
        half = (high - low) / (2 * PIECES)
        misses = [
            enclose(e.op, t, e.value)
            - rate * t
            + (slope(e.op, t + half * UNIT, e.value) - rate) * half * UNIT
            for t in (low + half * k for k in range(1, 2 * PIECES, 2))
        ]
    missed = misses[0]
    for other in misses[1:]:
        missed = missed.union(other)
    return rate, missed
