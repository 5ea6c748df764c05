"""When to switch to the LQR, and about which point it then balances.

Everything here takes offsets z = [x, v, theta - pi, omega]. A reference is the position and the
speed of the cart about which the LQR balances; home is (0, 0).
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from roa_cert.core.rules.reach.handover import Switch
from swingup.plant.cart_pole import Array

# Switches and the governor aim this far inside a proved set, so that neither the location of an
# event nor the integrator's error puts the state outside it.
INSIDE = 1 - 1e-8


def quadratic_form(P: Array, z: Array) -> Any:
    """z'Pz, for one offset or an array of them."""
    return np.einsum("...i,...i->...", z @ P, z)


class Handoff(ABC):
    """A one-way switch."""

    name: str
    switch: Switch
    """The same set, as the proofs take it."""
    reach: tuple[float, float] = (math.inf, math.inf)
    """No state with a larger |x|, or a larger |v|, triggers the switch."""

    @abstractmethod
    def margin(self, z: Array) -> Array:
        """Zero or less for the offsets, of shape (n, 4), that trigger the switch."""

    def reference(self, z: Array) -> tuple[float, float]:
        """The reference to balance about, at an offset that has triggered the switch."""
        return 0.0, 0.0

    def best_references(self, z: Array) -> Array:
        """For each offset, the reference about which W is least, of those this handoff knows."""
        return np.zeros((len(z), 2))


class BoxHandoff(Handoff):
    """The paper's switch: on entering a box about home."""

    name = "box"

    def __init__(self, half_widths: Array) -> None:
        self._half_widths = INSIDE * half_widths
        self.switch = Switch(box=tuple(self._half_widths.tolist()))
        self.reach = (half_widths[0], half_widths[1])

    def margin(self, z: Array) -> Array:
        return np.max(np.abs(z) / self._half_widths, axis=-1) - 1


class EllipsoidHandoff(Handoff):
    """On entering z'Pz <= level."""

    name = "ellipsoid"

    def __init__(self, P: Array, level: float) -> None:
        self._P = P / (INSIDE * level)
        self.switch = Switch(level=INSIDE * level)
        extents = np.sqrt(level * np.diag(np.linalg.inv(P)))
        self.reach = (extents[0], extents[1])

    def margin(self, z: Array) -> Array:
        return np.sqrt(quadratic_form(self._P, z)) - 1


class RecentredHandoff(Handoff):
    """As soon as the ellipsoid about some cart position r holds the state.

    The plant does not depend on x, so the certificate holds about every r. On a track, the level
    set through the state has to fit as well. `reference` is the governor: it returns the
    admissible r nearest to home.
    """

    name = "recentred"

    def __init__(self, P: Array, level: float, half_length: float | None = None) -> None:
        self._P = P / (INSIDE * level)
        self.switch = Switch(level=INSIDE * level, free=(0,))
        self._rest = _without_first(self._P)
        inverse = np.linalg.inv(self._P)
        self._extent_squared = inverse[0, 0]
        # Above 1 for every invariant ellipsoid: at 1, W' would vanish along the x axis.
        self._tilt = self._P[0, 0] * inverse[0, 0]
        self._end = None if half_length is None else INSIDE * half_length
        self.reach = (half_length or math.inf, math.sqrt(inverse[1, 1] / INSIDE))

    def _split(self, z: Array) -> tuple[Any, Any, Any]:
        """The best r, W / level about it, and how far from it r may be while W <= level."""
        best = z @ self._P[0] / self._P[0, 0]
        least = quadratic_form(self._rest, z[..., 1:])
        return best, least, np.sqrt(np.maximum(1 - least, 0) / self._P[0, 0])

    def margin(self, z: Array) -> Array:
        best, least, room = self._split(z)
        margin = np.sqrt(least) - 1
        if self._end is None:
            return margin
        # With r a distance d from the best towards home, the level set ends at
        # |best| - d + sqrt(spread + tilt d^2), which is convex in d.
        spread, tilt = self._extent_squared * least, self._tilt
        d = np.minimum(np.sqrt(spread / (tilt * (tilt - 1))), np.minimum(np.abs(best), room))
        farthest = np.abs(best) - d + np.sqrt(spread + tilt * d**2)
        return np.maximum(margin, farthest / self._end - 1)

    def reference(self, z: Array) -> tuple[float, float]:
        best, least, room = self._split(z)
        if self._end is not None:
            # The larger d at which the level set touches the end of the track.
            gap, tilt = self._end - abs(best), self._tilt
            discriminant = tilt * gap**2 - (tilt - 1) * self._extent_squared * least
            room = min(room, (gap + math.sqrt(max(discriminant, 0))) / (tilt - 1))
        return _towards_zero(best, room), 0.0

    def best_references(self, z: Array) -> Array:
        return np.column_stack([self._split(z)[0], np.zeros(len(z))])


class CoastingHandoff(RecentredHandoff):
    """Re-centres in speed too, for a law that leaves the cart coasting.

    The accelerations do not depend on v either, so the certificate holds about a reference that
    moves at any constant speed. The governor first stops the reference, then brings it home.
    """

    def __init__(self, P: Array, level: float) -> None:
        super().__init__(P, level)
        self.switch = Switch(level=INSIDE * level, free=(0, 1))
        self._pole = _without_first(self._rest)
        self.reach = (math.inf, math.inf)

    def margin(self, z: Array) -> Array:
        return np.sqrt(quadratic_form(self._pole, z[..., 2:])) - 1

    def reference(self, z: Array) -> tuple[float, float]:
        best = z[1:] @ self._rest[0] / self._rest[0, 0]
        room = math.sqrt(max(1 - quadratic_form(self._pole, z[2:]), 0) / self._rest[0, 0])
        speed = _towards_zero(best, room)
        return super().reference(z - [0, speed, 0, 0])[0], speed

    def best_references(self, z: Array) -> Array:
        return z @ self._P[:, :2] @ np.linalg.inv(self._P[:2, :2])


def _without_first(P: Array) -> Array:
    """The Schur complement: the form of z'Pz minimised over the first coordinate."""
    return P[1:, 1:] - np.outer(P[0, 1:], P[0, 1:]) / P[0, 0]


def _towards_zero(value: float, distance: float) -> float:
    return math.copysign(abs(value) - distance, value) if abs(value) > distance else 0.0
