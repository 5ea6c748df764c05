"""A cart-pole with numbers, and the certification problem of its LQR."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

import roa_cert as rc
from roa_cert.reading.numbers import exact_text
from swingup.plant import equations
from swingup.plant.validation import per_state, positive

Array = NDArray[np.float64]

_MEANINGS = {"M": "the cart's mass", "m": "the pole's mass", "l": "the length", "g": "gravity"}


@dataclass(frozen=True)
class CartPole:
    """A point mass on a massless rod, hinged on a cart, without friction.

    Parameters
    ----------
    M, m : float
        The masses of the cart and of the bob, in kg.
    l : float
        The length of the rod, in m.
    g : float
        Gravity, in m/s^2.

    Examples
    --------
    >>> round(float(CartPole(m=0.2).energy_error([0, 0, 0, 0])), 3)
    -1.962
    """

    M: float = 1.0
    m: float = 0.1
    l: float = 0.5
    g: float = 9.81

    def __post_init__(self) -> None:
        for name, meaning in _MEANINGS.items():
            object.__setattr__(self, name, positive(f"{meaning} {name}", getattr(self, name)))

    @property
    def values(self) -> dict[sp.Symbol, float]:
        """The numbers, by the symbols of `swingup.plant.equations`."""
        return {symbol: getattr(self, symbol.name) for symbol in equations.PLANT}

    @property
    def time_scale(self) -> float:
        """The time in which a small oscillation advances by one radian."""
        return math.sqrt(self.l / self.g)

    def energy_error(self, state: ArrayLike) -> Any:
        """The pole's energy less its value upright, for one state or an array of states."""
        return equations.numeric(equations.ENERGY_ERROR, self.values)(*np.transpose(state))

    def problem(
        self,
        Q: Sequence[float],
        R: float,
        force_limit: float | None = None,
        period: float | None = None,
        end: float | None = None,
    ) -> rc.Problem:
        """The upright pole under its LQR, clipped and held as given, with |x| up to `end`."""
        controller: dict[str, Any] = {"lqr": {"Q": list(Q), "R": R}}
        if force_limit is not None:
            controller["limits"] = {"F": [-force_limit, force_limit]}
        if period is not None:
            controller["period"] = period
        return rc.Problem(
            equations.STATE,
            list(equations.DYNAMICS),
            inputs=[equations.F],
            angles=[equations.theta],
            parameters=asdict(self),
            equilibrium={"theta": "pi"},
            controller=controller,
            domain=track_domain(end) if end else None,
            name="cart-pole",
        )


def track_domain(end: float) -> dict[str, list[str]]:
    """The table [domain] for |x| <= `end`."""
    return {"x": [exact_text(-end), exact_text(end)]}


def checked_start(start: ArrayLike, track_limit: float | None) -> Array:
    """`start` as a state that is on the track, without whole turns in theta."""
    state = np.array(per_state("the start", start))
    end = math.inf if track_limit is None else positive("the track limit", track_limit)
    # Within rounding of an end, the track law could divide by zero.
    if abs(state[0]) >= end * (1 - 1e-9):
        raise rc.ProblemError(f"the start x = {state[0]:g} is not inside the track of +-{end:g}")
    if abs(state[2]) > 1.5 * math.pi:
        state[2] = math.remainder(state[2], math.tau)
    return state


def checked_starts(starts: ArrayLike, track_limit: float | None) -> Array:
    """`starts` as a row (low, high) for each state, all on the track."""
    try:
        lows, highs = np.reshape(np.array(starts, dtype=object), (4, 2)).T
    except ValueError:
        raise rc.ProblemError("the starts need a low and a high x, v, theta and omega") from None
    box = np.column_stack([per_state("the starts", ends) for ends in (lows, highs)])
    for axis, (low, high) in zip(equations.STATE, box.tolist()):
        if low > high:
            raise rc.ProblemError(f"in the starts, the low {axis} is above the high {axis}")
    for corner in box.T:
        checked_start(corner, track_limit)
    return box


def from_top(state: ArrayLike) -> Array:
    """z = [x, v, phi, omega], with phi the angle from the nearest upright position."""
    offset = np.array(state, dtype=float)
    offset[..., 2] = offset[..., 2] % math.tau - math.pi
    return offset
