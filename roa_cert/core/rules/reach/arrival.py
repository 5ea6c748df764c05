"""Every start of an `Approach` is in its goal by some time.

Theorem. Let a paving cover [start], and let its flowpipes end in the goal. Then each motion
is in the goal at some time up to that of the longest flowpipe. Before that time it is inside
[domain], and its states and inputs keep to the bounds of the flowpipes.
"""

from dataclasses import dataclass

import numpy as np

from roa_cert.core.arithmetic.definite import rational_matrix
from roa_cert.core.arrays import Array
from roa_cert.core.decimals import bound_text, bounds_text
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.exact import enclose, round_down, round_up, to_fraction
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.ode.integrator import Shear
from roa_cert.core.rules.lemma import Tools
from roa_cert.core.rules.reach.approach import Approach
from roa_cert.core.rules.reach.cells import Window
from roa_cert.core.rules.reach.flowpipes import FlowpipeBounds
from roa_cert.core.rules.reach.paving import OPEN, Paving, check_paving


@dataclass(frozen=True, eq=False)
class Arrival:
    approach: Approach
    paving: Paving
    bounds: FlowpipeBounds  # the claim: the time, and bounds on the states and then the inputs
    shear: Shear = ()

    def text(self) -> list[str]:
        plant, bounds = self.approach.plant, self.bounds
        lines = bounds_text(plant.states + plant.inputs, bounds.low, bounds.high)
        when = "sampling instant" if self.approach.feedback.timing else "time"
        time = bound_text(bounds.time, up=True)
        return [
            f"Every state of [start] is in [goal] at some {when} up to {time}.",
            *(["Before then it is inside any [domain], and", *lines] if lines else []),
        ]


def check_arrival(arrival: Arrival, tools: Tools) -> None:
    approach, paving, shear = arrival.approach, arrival.paving, arrival.shear
    if not covers(approach, paving, shear):
        raise NotProved("the cells do not cover [start]")
    check_paving(approach.reach_avoid(shear), paving, arrival.bounds, tools)


def covers(approach: Approach, paving: Paving, shear: Shear) -> bool:
    """Whether the window holds every start, and no open cell holds one."""
    window, tree, is_open = paving.window, paving.tree, paving.codes == OPEN
    holds_all = window.holds(unsheared(approach, shear))
    are_apart = miss_the_starts(approach, window, shear, tree.centre[is_open], tree.half[is_open])
    return holds_all and bool(are_apart.all())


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
