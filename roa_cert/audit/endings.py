"""The set in which the flowpipes of endless requirements end.

K is invariant, and so is V <= l for a quadratic V and any l from b to c, since V falls wherever it
is above b. So a condition that holds on that set, and with a period on the motions from it until
the next sample, holds for ever after the arrival.
"""

import math
from contextlib import suppress
from functools import cache, reduce
from typing import Any

from flint import arb, arb_mat

from .balls import UNIT, Undefined
from .boxes import upper_envelope
from .conditions import Conditions
from .expressions import PI, ZERO, Expr, Program, call, dot, maximum, minimum, substitute
from .forms import Space
from .hold import Hold
from .logic import Condition
from .loop import Loop
from .reading import Lemma, Point, level_claim, matrix, number
from .sets import Set
from .subdivision import Sets, coordinates, settle, unknown
from .targets import Target
from .tasks import Task
from .times import TIME, in_the_end
from .verdict import Clock, Fails, NotCovered


def _excess(condition: Condition, slack: float) -> Expr:
    """It is positive only if the condition holds with more than this slack."""
    if condition.parts:
        parts = [_excess(part, slack) for part in condition.parts]
        return reduce(minimum if condition.op == "and" else maximum, parts)
    excess = condition.margin - slack
    # The sign of a comparison of t alone is constant in the end.
    return call("sign", excess) if substitute([excess], {TIME: ZERO})[0].constant else excess


class Ending:
    """Of the advice only `level` is used. The conditions are checked for the turns that occur."""

    def __init__(
        self, loop: Loop, level: Lemma, advice: Any, tasks: list[Task], top: float, clock: Clock
    ) -> None:
        self.loop, self.lemma, self.clock, (c, b) = loop, level, clock, level_claim(level)
        self.level = math.inf if advice["level"] is None else number(advice["level"])
        if self.level != c and not (loop.convex and b <= self.level <= c and self.level > 0):
            raise Fails("the ending's level is not shown to be invariant")
        self.tasks = [task for task in tasks if task.endless]
        slacks = [_excess(task.conditions[-1], task.slack) for task in self.tasks]
        self.slacks, since = in_the_end(slacks)
        self.not_before = max(since, loop.last_change)
        self.target = Target(loop, c, min(top, self.level), loop.angles, [arb(0)] * len(loop.z))
        self.check = cache(self._check)

    def holds(self, end: Set) -> bool:
        if not self.target.holds(end):
            return False
        # Each piece of the set is in the copy of the level that is nearest to its own centre.
        turns = [end.forms()[i].range / (2 * arb.pi()) for i in self.loop.angles]
        if self.tasks and not all(abs(a - round(float(a))) < 0.5 for a in turns):
            return False
        self.check(tuple(round(float(a)) for a in turns))
        return True

    def _coordinates(self) -> list[Expr]:
        """The offsets, in terms of w in a cube that holds the set. The w take the symbols of z."""
        loop, size = self.loop, len(self.loop.z)
        if loop.convex and loop.quadratic is not None and self.level < math.inf:
            units = [[float(i == j) for j in range(size)] for i in range(size)]
            T = matrix(self.lemma.evidence.get("T", units), size)
            inverse = arb_mat(T).inv()
            shape = inverse * loop.quadratic.inv() * inverse.transpose() * self.level
            reach = [float(shape[i, i].sqrt().upper()) * 1.0001 for i in range(size)]
        elif self.lemma.rule == "boxes":
            T, reach = matrix(self.lemma.evidence["T"], size), [1.0] * size
        else:
            raise NotCovered("this checker has no box round the ending's level")
        return [dot(row, [w * r for w, r in zip(loop.z, reach)]) for row in T]

    def _check(self, turns: tuple[int, ...]) -> None:
        if not self.tasks:
            return
        loop, n, k, width = self.loop, self.loop.n, len(self.loop.q), len(self.loop.u)
        turned = {loop.z[i]: loop.z[i] + 2 * a * PI for i, a in zip(loop.angles, turns)}
        slacks = Program(substitute(self.slacks, turned), [*loop.z[:n], *loop.q, *loop.u])
        offsets, law = Program(self._coordinates(), loop.z), Program(loop.applied, loop.z + loop.q)
        region = Program([self.level - loop.V, *Conditions(loop, self.lemma).inside], loop.z)
        space, hold = Space(k + len(loop.z)), Hold(loop, 16) if loop.period else None
        rest = [u.ball() for u in loop.rest_input] * loop.lag

        def sets_on(mid: Point, half: Point) -> Sets:
            variables = coordinates(space, mid, half)
            q, z = variables[:k], [space.form(a) for a in offsets(variables[k:])]
            names, inside = [f"{task.name} breaks in the ending" for task in self.tasks], []
            with suppress(Undefined):
                inside = [space.form(a) for a in region(z)]
                if any(form.range < 0 for form in inside):
                    return {}
                queue = [a + u for a, u in zip(z[n:], rest)] + law(z + q)
                inputs = [queue[age * width :][:width] for age in range(2 if loop.lag else 1)]
                states = hold.advance(z, [*q], False)[1] if hold else [z]
                # Within a period a disturbance takes other values than its mean.
                kinds = [bool(hold) and span.kind == "disturbance" for span in loop.ranges]
                now = [UNIT if varies else a for a, varies in zip(q, kinds)]
                found = [slacks([*x, *now, *u]) for x in states for u in inputs]
                breaks = [[-space.form(a) for a in values] for values in zip(*found)]
                return {name: [*inside, upper_envelope(a)] for name, a in zip(names, breaks)}
            return dict.fromkeys(names, unknown(inside, space))

        try:
            settle(sets_on, ((0.0,) * space.m, (1.0,) * space.m), self.clock)
        except Fails as error:  # Unless V is convex, the point may lie outside K.
            raise (Fails if loop.convex else NotCovered)(str(error)) from None
