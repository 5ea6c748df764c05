"""Numerical integration under a force that is sampled, and held until the next sample."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from swingup.plant.cart_pole import Array
from swingup.simulation.integration import IntegrationError, Margin, Segment

Dynamics = Callable[..., Sequence[float]]
Force = Callable[[float, float, float, float, float], float]

_STEP = 0.03  # radians of the pole's turning, plus those of its small oscillation
_BUDGET = 500_000  # steps in one whole run


class Sampler:
    """Integrates the pieces of one run by the classical Runge-Kutta method, period by period."""

    def __init__(self, dynamics: Dynamics, period: float, time_scale: float) -> None:
        self._dynamics, self._period, self._time_scale = dynamics, period, time_scale
        self._steps = 0

    def advance(
        self,
        force: Force,
        start: float,
        duration: float,
        state: Array,
        state_constraints: Mapping[str, Margin],
        events: Mapping[str, Margin],
    ) -> tuple[Segment, Array]:
        """Return whole periods of about `duration`, or up to an event, and the force at each time.

        State constraints stop the motion at any time, and events only at a sampling instant.
        """
        first, count = round(start / self._period), max(round(duration / self._period), 1)
        rows, failure = list[tuple[float, ...]](), None
        try:
            self._hold(force, range(first, first + count), state.tolist(), rows)
        except (ArithmeticError, ValueError):
            failure = IntegrationError("the state left the range of floating point")
        except IntegrationError as error:
            failure = error
        table, name = np.array(rows).reshape(-1, 7), None
        for event, margin in {**state_constraints, **events}.items():
            with np.errstate(all="ignore"):
                has_happened = (margin(table[:, 3:]) <= 0) & (
                    (table[:, 2] > 0) | (event in state_constraints)
                )
            if has_happened.any():
                table, name = table[: has_happened.argmax() + 1], event
        if failure and name is None:
            raise failure
        return Segment(table[:, 0], table[:, 3:], name), table[:, 1]

    def _hold(
        self, force: Force, samples: range, state: list[float], rows: list[tuple[float, ...]]
    ) -> None:
        """Append rows of the time, the force, whether it is a sampling instant, and the state."""
        for k in samples:
            time = k * self._period
            held = force(time, *state)
            count = math.ceil(self._period * (1 / self._time_scale + abs(state[3])) / _STEP)
            for j in range(count):
                rows.append((time + j * self._period / count, held, j == 0, *state))
                state = self._step(state, held, self._period / count)
        time = samples.stop * self._period
        rows.append((time, force(time, *state), True, *state))

    def _step(self, state: list[float], held: float, h: float) -> list[float]:
        self._steps += 1
        if self._steps > _BUDGET:
            raise IntegrationError("following the motion takes too many steps")
        rates = [self._dynamics(*state, held)]
        for share in (0.5, 0.5, 1.0):
            rates.append(
                self._dynamics(*(y + share * h * r for y, r in zip(state, rates[-1])), held)
            )
        return [y + h / 6 * (a + 2 * (b + c) + d) for y, a, b, c, d in zip(state, *rates)]
