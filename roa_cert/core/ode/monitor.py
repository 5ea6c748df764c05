"""Tests conditions on each tube of a flowpipe, and so between the samples too.

A tube holds every motion for the whole of its step, and the clock is one of its variables. So a
condition whose enclosure is true on every tube holds at all times, and one that is true at the
start of some tube is reached, by the clock's upper bound there.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.tube_models import TubeModel, added, number, rows
from roa_cert.core.arrays import Array
from roa_cert.core.expressions.conditions import Condition
from roa_cert.core.expressions.exact import enclose, round_down
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.model.clock import TIME


@dataclass(frozen=True)
class Goal:
    """`always`: the condition holds, with a slack of at least `bound`.

    `reaches`: it holds at some time up to `bound`. `settles`: it holds from `bound` on.
    """

    kind: str
    condition: Condition
    bound: float


class Monitor:
    """Its record has a row for each goal, and last one that is 1 if `until` may hold on the tube.

    The row of a `reaches` is infinite until that is met, and then is the time. The others are
    advice: the negated slack so far, or the last time at which a `settles` may fail.
    """

    def __init__(self, goals: Sequence[Goal] = (), until: Condition | None = None) -> None:
        self.goals, self.until = tuple(goals), until
        conditions = [goal.condition for goal in goals] + ([~until] if until else [])
        margins = [e for each in conditions for e in each.margins if e.variables]
        self.roots = [*dict.fromkeys([TIME, *margins])] if conditions else []
        self.is_reach = np.array([goal.kind == "reaches" for goal in goals] + [False])
        self.first = np.where(self.is_reach, np.inf, -np.inf)

    def __call__(self, record: Array, models: Sequence[TubeModel]) -> tuple[Array, Array]:
        """Return the next record, and whether the tube keeps to the goals."""
        whole, first = (dict(zip(self.roots, map(f, models))) for f in (_throughout, _at_start))
        after, holds = [], np.ones(1) > 0
        for k, goal in enumerate(self.goals):
            is_true, slack = surely(goal.condition, first if goal.kind == "reaches" else whole)
            if goal.kind == "always":
                holds = holds & is_true & (slack >= goal.bound)
                after.append(np.maximum(record[k], -slack))
            elif goal.kind == "settles":
                holds = holds & (is_true | (whole[TIME].upper() < goal.bound))
                after.append(np.where(is_true, record[k], whole[TIME].upper()))
            else:
                is_met = is_true & (first[TIME].upper() <= goal.bound)
                after.append(np.minimum(record[k], np.where(is_met, first[TIME].upper(), np.inf)))
                holds = holds & ((after[-1] < np.inf) | (first[TIME].lower() <= goal.bound))
        may_end = ~surely(~self.until, whole)[0] if self.until else ~(record[-1] <= np.inf)
        return np.stack([*after, np.where(may_end, 1.0, 0.0)]), holds


def surely(condition: Condition, values: Mapping[Expr, Balls]) -> tuple[Array, Array]:
    """Tell where a condition is true for all of these values, and bound its slack from below."""
    if condition.op == "atom":
        everywhere = ~(values[TIME].rad < 0.0)
        if not condition.margin.variables:
            value, is_so = round_down(enclose([condition.margin])[0]), condition.truth()
            value = max(value, 0.0) if is_so else value
            return everywhere if is_so else ~everywhere, np.where(everywhere, value, value)
        low = values[condition.margin].lower()
        return low > 0.0, np.where(low > -math.inf, low, -math.inf)
    truths, slacks = zip(*(surely(part, values) for part in condition.parts))
    is_true = reduce(np.bitwise_or if condition.op in ("or", "unless") else np.bitwise_and, truths)
    if condition.op in ("unless", "given"):
        return is_true, np.where(
            truths[0], math.inf, slacks[1]
        ) if condition.op == "unless" else slacks[1]
    return is_true, reduce(np.maximum if condition.op == "or" else np.minimum, slacks)


def _throughout(model: TubeModel) -> Balls:
    """t^2 lies in [0, 1], which makes the bound sharp at a peak."""
    if len(model.poly.mid) < 3:
        return model.values()
    half = model.poly[2] * number(0.5)
    others = (model.poly[k].sizes() for k in range(1, len(model.poly.mid)) if k != 2)
    return model.poly[0] + half + number(0.0, added(half.sizes(), model.width, *others))


def _at_start(model: TubeModel) -> Balls:
    terms = (-term if k % 2 else term for k, term in enumerate(rows(model.poly)))
    return sum(terms, number(0.0, model.width))
