"""The time t. Between the times at which t alone crosses a kink or a jump, each has one side."""

import math
from typing import Any

from flint import arb, fmpq

from .balls import KINKS
from .exact import Algebra, is_zero
from .expressions import ZERO, Expr, derivative, edges, nodes, number, rebuilt, substitute, symbol
from .verdict import NotCovered

TIME = symbol("t")
NEVER = fmpq(2) ** 1100  # It is later than any double, and stands for infinity.


def rational(value: Expr | float) -> fmpq | None:
    """The value, if it is a fraction."""
    if not isinstance(value, Expr):
        return NEVER if value == math.inf else number(value).value
    top, bottom = Algebra([value]).of[value]
    if not (value.constant and top.is_constant() and bottom.is_constant()):
        return None
    return top.leading_coefficient() / bottom.leading_coefficient() if top else fmpq(0)


def fraction(exact: arb) -> fmpq:
    mantissa, exponent = exact.man_exp()
    return mantissa * fmpq(2) ** int(exponent)


def exact_time(value: Expr | float) -> fmpq:
    if (time := rational(value)) is None:
        raise NotCovered("a time of the statement is not a fraction")
    return time


def names_time(exprs: list[Expr]) -> bool:
    return TIME in nodes(exprs)


def resolved(exprs: list[Expr], time: fmpq) -> tuple[list[Expr], fmpq, fmpq]:
    """The expressions just after this time, and the two times strictly between which that holds."""
    new: dict[Expr, Expr] = {}
    since, until = -NEVER, NEVER
    timed = {TIME}
    for e in nodes(exprs):
        new[e] = rebuilt(e, args := [new[a] for a in e.args])
        if any(a in timed for a in e.args):
            timed.add(e)
            if e.op in KINKS and (line := _line(args[0])):
                root = -line[0] / line[1]
                side = 1 if (root <= time) == (line[1] > 0) else -1
                since, until = (
                    (max(since, root), until) if root <= time else (since, min(until, root))
                )
                sides = {"sign": number(side), "abs": args[0] * side}
                new[e] = sides.get(e.op, args[0] if side > 0 else ZERO)
    return [new[e] for e in exprs], since, until


def _line(e: Expr) -> tuple[Any, Any] | None:
    """The fractions a and b, if the expression is a + b t with b other than 0."""
    if not all(a is TIME or a.op in ("number", "add", "mul") for a in nodes([e])):
        return None
    start, slope = substitute([e], {TIME: ZERO})[0], derivative(e, TIME)
    is_line = start.op == slope.op == "number" and slope is not ZERO
    return (start.value, slope.value) if is_line else None


def in_the_end(exprs: list[Expr]) -> tuple[list[Expr], fmpq]:
    """The expressions without t, and the time after which they are right."""
    if not names_time(exprs):
        return exprs, -NEVER
    late, since, _ = resolved(exprs, NEVER)
    fixed = substitute(late, {TIME: ZERO})
    poles, signed = edges(late)
    if names_time(poles + signed) or not all(is_zero(a - b) for a, b in zip(late, fixed)):
        raise NotCovered("the last loop, or an endless condition, is not shown to be free of t")
    return fixed, since
