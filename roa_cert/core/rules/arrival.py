"""Every start of an `Approach` is in its goal by some time.

Theorem. Let a paving cover [start], and let each cell's flights end in the goal. Then every motion
is in the goal at some time up to that of the longest flight. Before that time it is inside
[domain], and its states and inputs keep to the bounds of the flights.
"""

from dataclasses import dataclass

import numpy as np

from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.zeros import sign_of
from roa_cert.core.rules.goals import Goal
from roa_cert.core.rules.paving import Course, Paving, check_paving
from roa_cert.core.statement.approach import Approach


@dataclass(frozen=True, eq=False)
class Arrival:
    approach: Approach
    paving: Paving
    course: Course  # the claim: the time, and bounds on the states and then the inputs

    def text(self) -> list[str]:
        plant, course = self.approach.plant, self.course
        ends = zip(plant.states + plant.inputs, course.low.tolist(), course.high.tolist())
        bounds = [f"  {low!r} <= {name} <= {high!r}" for name, low, high in ends if low <= high]
        return [
            f"Every state of [start] is in [goal] at some time up to {course.time!r}.",
            *(["Before then it is inside any [domain], and", *bounds] if bounds else []),
        ]


def check_arrival(arrival: Arrival) -> None:
    approach, paving = arrival.approach, arrival.paving
    rooms = [
        room + ex.const(half)
        for (low, high), mid, half in zip(approach.start, paving.window.mid, paving.window.half)
        for room in (low - ex.const(mid), ex.const(mid) - high)
    ]
    if not paving.is_whole or np.any(paving.ranks > 1) or {*map(sign_of, rooms)} - {0, 1}:
        raise NotProved("the cells do not cover [start]")
    course = check_paving(approach.motion(), Goal(tuple(approach.goal())), paving)
    if not course.is_within(arrival.course):
        raise NotProved("the flights do not keep to the claimed time and bounds")
