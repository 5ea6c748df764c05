"""Every start of an `Approach` is in its goal by some time.

Theorem. Let a paving cover [start], and let each cell's flights end in the goal. Then every motion
is in the goal at some time up to that of the longest flight. Before that time it is inside
[domain], and its states and inputs keep to the bounds of the flights.
"""

from dataclasses import dataclass, replace

import numpy as np

from roa_cert.core.arithmetic.definite import rational_matrix
from roa_cert.core.arrays import Array
from roa_cert.core.decimals import bound_text
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.exact import enclose, round_down, round_up, to_fraction
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.zeros import sign_of
from roa_cert.core.rules.goals import Goal
from roa_cert.core.rules.paving import OPEN, Course, Paving, Window, check_paving
from roa_cert.core.statement.approach import Approach

Shear = tuple[tuple[int, int, float], ...]  # as in `Motion`: the cells are boxes in y, x = y + S y


@dataclass(frozen=True, eq=False)
class Arrival:
    approach: Approach
    paving: Paving
    course: Course  # the claim: the time, and bounds on the states and then the inputs
    shear: Shear = ()

    def text(self) -> list[str]:
        plant, course = self.approach.plant, self.course
        ends = zip(plant.states + plant.inputs, course.low.tolist(), course.high.tolist())
        bounds = [
            f"  {bound_text(low, up=False)} <= {name} <= {bound_text(high, up=True)}"
            for name, low, high in ends
            if low <= high
        ]
        when = "sampling instant" if self.approach.loop.timing else "time"
        time = bound_text(course.time, up=True)
        return [
            f"Every state of [start] is in [goal] at some {when} up to {time}.",
            *(["Before then it is inside any [domain], and", *bounds] if bounds else []),
        ]


def check_arrival(arrival: Arrival) -> None:
    approach, paving, shear = arrival.approach, arrival.paving, arrival.shear
    if np.any(paving.ranks > 1) or not covers(approach, paving, shear):
        raise NotProved("the cells do not cover [start]")
    motion = replace(approach.motion(), shear=shear)
    if not check_paving(motion, Goal(tuple(approach.goal())), paving).is_within(arrival.course):
        raise NotProved("the flights do not keep to the claimed time and bounds")


def covers(approach: Approach, paving: Paving, shear: Shear) -> bool:
    """Whether the window holds every start, and no open cell holds one."""
    window, tree = paving.window, paving.tree
    rooms = [
        room + ex.const(half)
        for (low, high), mid, half in zip(unsheared(approach, shear), window.mid, window.half)
        for room in (low - ex.const(mid), ex.const(mid) - high)
    ]
    is_open = tree.code == OPEN
    are_apart = miss_the_starts(approach, window, shear, tree.centre[is_open], tree.half[is_open])
    return {*map(sign_of, rooms)} <= {0, 1} and bool(are_apart.all())


def unsheared(approach: Approach, shear: Shear) -> list[tuple[Expr, Expr]]:
    """Return a box round the y of the starts."""
    matrix = np.eye(len(approach.start))
    for i, j, slope in shear:
        if matrix[i, j] or not slope:
            raise NotProved(
                "the shear needs one slope other than 0 for each place, off the diagonal"
            )
        matrix[i, j] = slope
    if (exact := rational_matrix(matrix)).det() == 0:
        raise NotProved("the shear is singular")
    rows = [[*zip(map(to_fraction, row), approach.start)] for row in exact.inv().tolist()]
    return [
        (
            ex.linear((a, ends[a < 0]) for a, ends in row),
            ex.linear((a, ends[a > 0]) for a, ends in row),
        )
        for row in rows
    ]


def miss_the_starts(
    approach: Approach, window: Window, shear: Shear, centre: Array, half: Array
) -> Array:
    """Tell which cells of the window are proved to hold no start."""
    y, widths = window.boxes(centre, half)
    y, misses = y + y.around(0.0, widths), np.zeros(len(centre), dtype=bool)
    for k, ends in enumerate(approach.start):
        x = sum((y[j] * y.around(slope) for i, j, slope in shear if i == k), y[k])
        low, high = enclose(ends)
        misses |= (x.upper() < round_down(low)) | (x.lower() > round_up(high))
    return misses
