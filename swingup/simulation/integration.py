"""Numerical integration that stops at the first event, however short the visit."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from swingup.plant.cart_pole import Array

Field = Callable[[float, float, float, float, float], Sequence[float]]
Margin = Callable[[Array], Array]
"""Maps states of shape (n, 4) to n numbers; its event happens where one is zero or less."""

# Evaluations of the vector field: in one call before it counts as stiff, and in one whole run.
_STIFF, _BUDGET = 30_000, 1_000_000
_SAMPLES_PER_STEP = {"DOP853": 8, "LSODA": 1}


class IntegrationError(Exception):
    """The motion cannot be followed any further."""


class _OutOfEvaluations(Exception):
    pass


class Segment(NamedTuple):
    """A piece of a trajectory, with the name of the event that ended it, if one did."""

    times: Array
    states: Array
    event: str | None


class Integrator:
    """Integrates the pieces of one run with scipy's `solve_ivp`, within one budget of work."""

    def __init__(self, longest_step: float) -> None:
        self._longest_step = longest_step
        self._method = "DOP853"
        self._evaluations = 0

    def advance(
        self, field: Field, start: float, end: float, state: Array, events: Mapping[str, Margin]
    ) -> Segment:
        """Follow `field(t, x, v, theta, omega)` until `end` or the first event."""
        steps, path = self._solve(field, start, end, state)
        count = _SAMPLES_PER_STEP[self._method]
        positions = np.arange((len(steps) - 1) * count + 1) / count
        times = np.unique(np.interp(positions, np.arange(len(steps)), steps))
        states = path(times).T
        first = None
        for name, margin in events.items():
            moment = first_zero(margin, path, times, states)
            if moment is not None:
                earlier = times < moment
                times = np.append(times[earlier], moment)
                states = np.vstack([states[earlier], path(times[-1:]).T])
                first = name
        return Segment(times, states, first)

    def _solve(
        self, field: Field, start: float, end: float, state: Array
    ) -> tuple[Array, Callable[[Array], Array]]:
        from scipy.integrate import solve_ivp

        explicit = self._method == "DOP853"
        allowed = min(self._evaluations + _STIFF, _BUDGET) if explicit else _BUDGET

        def counted(t: float, y: Array) -> Sequence[float]:
            self._evaluations += 1
            if self._evaluations > allowed:
                raise _OutOfEvaluations
            return field(t, *y.tolist())

        try:
            with np.errstate(over="raise", invalid="raise"):
                solution = solve_ivp(
                    counted,
                    (start, end),
                    state,
                    method=self._method,
                    rtol=1e-9,
                    atol=1e-11,
                    max_step=self._longest_step,
                    dense_output=True,
                )
        except _OutOfEvaluations:
            if not explicit:
                raise IntegrationError("following the motion takes too many steps") from None
            solution = None
        except (ArithmeticError, ValueError):
            if not explicit:
                raise IntegrationError("the state left the range of floating point") from None
            solution = None
        if solution is not None and solution.success and np.isfinite(solution.y).all():
            return solution.t, solution.sol
        if not explicit:
            raise IntegrationError("the integrator's step shrank to nothing")
        self._method = "LSODA"
        return self._solve(field, start, end, state)


def first_zero(
    margin: Margin, path: Callable[[Array], Array], times: Array, states: Array, zooms: int = 8
) -> float | None:
    """The first time at which `margin` reaches zero along `path`, sampled at `times`.

    `solve_ivp`'s own events compare signs at the ends of a step, and so miss a visit that begins
    and ends within it. Near a minimum the margin is convex, so it lies above the secants on both
    sides, extended. Wherever those allow a zero (at twice their slope), look closer.
    """
    from scipy.optimize import brentq

    values = margin(states)
    if values[0] <= 0:
        return float(times[0])
    widths = np.diff(times)
    slopes = np.diff(values) / widths
    from_left = values[:-1] + 2 * widths * np.append(-np.inf, slopes[:-1])
    from_right = values[1:] - 2 * widths * np.append(slopes[1:], np.inf)
    for i in np.flatnonzero((values[1:] <= 0) | (np.maximum(from_left, from_right) <= 0)):
        if values[i + 1] <= 0:
            return brentq(
                lambda t: margin(path(np.array([t])).T)[0], times[i], times[i + 1], xtol=1e-14
            )
        if zooms:
            closer = np.unique(np.linspace(times[i], times[i + 1], 17))
            moment = first_zero(margin, path, closer, path(closer).T, zooms - 1)
            if moment is not None:
                return moment
    return None
