"""Flowpipes that have to reach a target, and keep to a domain on the way.

A driver outside the core decides when to step, to test and to give up. Only a test in this file
can record that a flowpipe has arrived. With a period, that is at a sampling instant.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved
from roa_cert.core.model.loop import Loop
from roa_cert.core.ode.integrator import Control, Integrator, State
from roa_cert.core.rules import fields
from roa_cert.core.rules.reach.cells import ProvedCells
from roa_cert.core.rules.reach.reach_avoid import ReachAvoid
from roa_cert.core.rules.reach.targets import Containment


@dataclass(frozen=True, eq=False)
class StepAdvice:
    """Advice for a step-size control."""

    scales: Array  # a typical size of each of the integrator's variables
    step: float  # a first length
    rescaled: bool = False  # whether to rescale time
    resolution: float = 0.0  # the share of the scales that a smaller set counts as, if any

    KEYS = "scales", "step", "rescaled", "resolution"

    def written(self) -> dict[str, Any]:
        return vars(self) | {"scales": self.scales.tolist()}

    @classmethod
    def read(cls, values: Sequence[Any], loop: Loop) -> "StepAdvice":
        scales, step, rescaled, resolution = values
        scales = fields.numbers(scales, "scales", len(loop.variables + loop.parameters))
        step, resolution = fields.number(step, "step"), fields.number(resolution, "resolution")
        if not min(step, *scales) > 0 or resolution < 0 or type(rescaled) is not bool:
            raise NotProved("scales, step, rescaled or resolution is out of range")
        return cls(np.array(scales), step, rescaled, resolution)


@dataclass(frozen=True, eq=False)
class FlowpipeBounds:
    """On the time of arrival, on the states and what is watched until then, and on the heights."""

    time: float
    low: Array
    high: Array
    top: float

    def __or__(self, other: "FlowpipeBounds") -> "FlowpipeBounds":
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return FlowpipeBounds(max(self.time, other.time), low, high, max(self.top, other.top))

    def hold(self, time: Array, low: Array, high: Array, top: Array) -> Array:
        """Tell which flowpipes, in columns, keep to them."""
        is_within = (self.low[:, None] <= low) & (high <= self.high[:, None])
        return np.asarray((time <= self.time) & (top <= self.top) & is_within.all(axis=0))

    def written(self) -> dict[str, Any]:
        """An end is null if no flowpipe took a step."""
        low, high = (e.tolist() if np.isfinite(e).all() else None for e in (self.low, self.high))
        return {"time": self.time, "low": low, "high": high, "top": self.top}

    @classmethod
    def read(cls, value: Any, size: int) -> "FlowpipeBounds":
        time, low, high, top = fields.table(value, "bounds", ("time", "low", "high", "top"))
        low, high = (
            np.full(size, empty) if end is None else np.array(fields.numbers(end, "bounds", size))
            for end, empty in ((low, np.inf), (high, -np.inf))
        )
        return cls(fields.number(time, "bounds.time"), low, high, fields.number(top, "bounds.top"))


class Driver(Control, Protocol):
    def __init__(self, integrator: Integrator, problem: ReachAvoid, advice: StepAdvice) -> None: ...

    def follow(
        self,
        pipes: "Flowpipes",
        durations: Array,
        latest: float,
        goes_on: Callable[[], bool],
        attempt: int,
    ) -> Array | None:
        """Follow them for about these durations, and with more care after a first attempt.

        Return the axis along which to halve each that failed, or None to try them whole again.
        """


class Reachability:
    """The recorded programs for one problem."""

    def __init__(self, problem: ReachAvoid, advice: StepAdvice, driver: type[Driver]) -> None:
        self.problem, self.advice, loop = problem, advice, problem.loop
        used = frozenset().union(*(rate.variables for rate in loop.at_samples.values))
        rescaled = [
            i
            for i, x in enumerate(loop.states)
            if advice.rescaled and x.data in used and x not in loop.clocks
        ]
        self.integrator = Integrator(
            loop, problem.domain, problem.watched, rescaled, problem.monitor
        )
        self.containment = Containment(problem)
        self.driver = driver(self.integrator, problem, advice)
        self.step = self.integrator.stepper(self.driver)


class Flowpipes:
    """One for each box of states and parameters, of shape (axes, count). They may end in `cells`.

    Attributes
    ----------
    rows : ndarray
        The boxes whose flowpipes are still followed. `table` and `hull` have a column for each.
    has_arrived, time, top, low, high : ndarray
        An entry or a column for each box. `top` bounds the heights on arrival in the target.
    """

    def __init__(
        self, reach: Reachability, centre: Balls, half: Array, cells: ProvedCells | None = None
    ) -> None:
        self.cells = cells
        self._begin(reach, reach.integrator.start(centre, half, reach.problem.shear))

    def _begin(self, reach: Reachability, table: Array) -> None:
        self._reach, self.table, count = reach, table, table.shape[1]
        self.rows, self.hull = np.arange(count), self.state.sets.hull()
        self.has_arrived, (self.time, self.top) = np.zeros(count, bool), np.zeros((2, count))
        self.low, self.high = self.state.low.copy(), self.state.high.copy()

    @property
    def state(self) -> State:
        return self._reach.integrator.read(self.table)

    def step(self, notes: Array) -> Array:
        """Try one step, and return the driver's next notes."""
        self.table, notes, self.hull, *_ = self._reach.step(self.table, notes)
        return notes

    def keep(self, columns: Array) -> None:
        """Follow only these."""
        self.rows, self.table, self.hull = (
            part.take(columns, -1) for part in (self.rows, self.table, self.hull)
        )

    def test(self, in_target: Array, in_cells: Array) -> tuple[Array, Array]:
        """Test the columns in two masks. Return which have arrived, and bounds on the heights."""
        state = self.state
        is_at_sample, inside = state.position <= 0, np.zeros(len(self.rows), dtype=bool)
        top = np.full(len(inside), np.inf)
        if self.cells and len(k := np.flatnonzero(in_cells & is_at_sample)):
            inside[k] = self.cells.holds(state.sets.centre[:, k], self.hull[:, k])
        if len(k := np.flatnonzero(in_target & is_at_sample & ~inside)):
            sets = self._reach.integrator.read(self.table.take(k, 1)).sets
            inside[k], top[k] = self._reach.containment(sets)
        if len(k := np.flatnonzero(inside)):
            self._arrive(k)
            self.top[self.rows[k]] = top[k]
        return inside, top

    def _arrive(self, columns: Array) -> None:
        state, rows = self.state, self.rows[columns]
        self.has_arrived[rows], self.time[rows] = True, state.time[columns]
        self.low[:, rows], self.high[:, rows] = state.low[:, columns], state.high[:, columns]

    def keep_to(self, bounds: FlowpipeBounds) -> Array:
        """Tell which have arrived within the bounds."""
        return np.asarray(self.has_arrived & bounds.hold(self.time, self.low, self.high, self.top))
