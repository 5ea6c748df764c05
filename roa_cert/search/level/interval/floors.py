"""Finds where the enclosure of a period fails even at single states, so that no box can pass."""

from dataclasses import dataclass

import numpy as np

from roa_cert.core.arithmetic import forms
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arrays import Array
from roa_cert.core.model.system import System
from roa_cert.core.rules.lyapunov.perturbed import enclose_points
from roa_cert.search.level.bracket import Bracket
from roa_cert.search.level.floats import FloatConditions
from roa_cert.search.level.polish import highest_on

_STEPS = np.geomspace(1e-6, 0.3, 24)
SCALES = np.r_[1 / (1 + _STEPS[::-1]), 1, 1 + _STEPS]


@dataclass(frozen=True)
class Rays:
    """Rows (z, q) on some rays, and what their enclosures show."""

    points: Array
    V: Array
    height: Array  # at most
    may_rise: Array
    rises: Array
    is_admissible: Array

    def fail_above(self, inner: float) -> Array:
        return np.asarray(~self.is_admissible | (self.may_rise & ~(self.height < inner)))


def along_rays(system: System, points: Array, scales: Array = SCALES) -> Rays:
    n, points = system.n, np.repeat(points, len(scales), axis=0)
    points[:, :n] *= np.resize(scales, len(points))[:, None]
    tests, found = enclose_points(system, Balls.around(points[:, :n].T), points[:, n:].T)
    low, high = found.decrease.centre.lower()[0], found.decrease.centre.upper()[0]
    if tests.switches:  # a sign that is free is a variable
        low, high = forms.lower_bound(found.decrease), -forms.lower_bound(-found.decrease)
    V = found.V.centre.mid[0]
    height = V + high * system.has_steps
    return Rays(points, V, height, ~(high < 0), low > 0, tests.is_admissible(found, np.inf))


def lower_to_floor(
    bracket: Bracket, in_floats: FloatConditions, points: Array, scales: Array = SCALES
) -> None:
    """Come down below the lowest such state on the rays through rows (z, q)."""
    rays = along_rays(bracket.system, points, scales)
    if len(failing := np.flatnonzero(rays.fail_above(bracket.system.inner) & (rays.V > 0))):
        point = rays.points[failing[rays.V[failing].argmin()]]
        if (level := highest_on(in_floats, [point[: in_floats.n]])) < bracket.ceiling:
            bracket.ceiling, bracket.suspect = level, point
