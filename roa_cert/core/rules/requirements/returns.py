"""Flowpipes from the cells of a set, until they are in its cells again."""

import sys
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arrays import Array
from roa_cert.core.expressions import expr as ex
from roa_cert.core.ode.integrator import Shear
from roa_cert.core.rules.reach.cells import Window
from roa_cert.core.rules.reach.flowpipes import Driver, StepAdvice
from roa_cert.core.rules.reach.reach_avoid import Target
from roa_cert.core.rules.requirements.stages import Stages, follower
from roa_cert.core.rules.requirements.subsystem import Subsystem
from roa_cert.core.rules.requirements.task import Ending

Membership = Callable[[Balls], Array]  # tells which columns of coordinates lie in the cells


def target_of(part: Subsystem, shear: Shear, window: Window, holds: Membership) -> Target:
    """The heights are those of the window, so that only a set within it is tested further."""
    y = [*part.axes, *part.loop.parameters]
    for i, j, slope in sorted(shear):
        y[i] -= ex.const(slope) * y[j]
    places = [(e - ex.const(m)) / ex.const(h) for e, m, h in zip(y, window.mid, window.half)]
    heights = tuple(u * side for u in places for side in (-1, 1))
    return Target(heights, 1.0, cells=(tuple(y[: len(places)]), holds))


class Returns(Stages):
    """The axes of its flowpipes are y, the clock and q. That of the `clock` has no width."""

    def __init__(
        self,
        part: Subsystem,
        shear: Shear,
        window: Window,
        holds: Membership,
        advice: StepAdvice,
        driver: type[Driver],
    ) -> None:
        ending = Ending(target_of(part, shear, window, holds), after=sys.float_info.min)
        super().__init__(replace(part.task, ending=ending), advice, driver)
        self.clock = n = len(part.axes)
        self._shear = tuple((i, j + (j >= n), slope) for i, j, slope in shear)

    def with_clock(self, centre: Balls, half: Array) -> tuple[Balls, Array]:
        """Give boxes of y and q a clock that starts at 0."""
        mid, rad, half = (np.insert(e, self.clock, 0.0, 0) for e in (centre.mid, centre.rad, half))
        return Balls.around(mid, rad), half

    def start(self, centre: Balls, half: Array) -> Array:
        return self.integrator.start(centre, half, self._shear)

    def follow_boxes(
        self, centre: Balls, half: Array, times: Array, goes_on: Callable[[], bool], attempt: int
    ) -> tuple[Array, Array | None]:
        is_back, axes = follower(self)(*self.with_clock(centre, half), times, goes_on, attempt)
        return is_back, None if axes is None else axes - (axes >= self.clock)
