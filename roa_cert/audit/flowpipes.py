"""A flowpipe: a chain of sets that holds every motion from a box of starts, for every signal."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

from flint import arb

from .balls import UNIT, Undefined
from .hold import Dynamics
from .integrator import Averaging, Integrator
from .models import Model
from .sets import Box, Set


@dataclass
class Step:
    """`tubes` hold the states until the end, then any held inputs; for a map, the next states."""

    start: list[Model]
    q: list[Model]
    tubes: list[list[Model]]
    end: Set
    time: arb
    length: Any = 0  # For a flow, a float or a fraction.


class Flowpipe:
    """`box` has the states' offsets, then the parameters' q. `scales` are the states' units.

    A step may err by `tolerance` times the set's size, which counts as at least `least_size`.
    """

    def __init__(self, dynamics: Dynamics, box: Box, scales: list[float], tolerance: float) -> None:
        self.dynamics, n, size = dynamics, dynamics.n, len(dynamics.loop.z)
        halves = [(high - low) / 2 for low, high in box]
        units = scales[:n] + [1.0] * (len(box) - n)
        # A side that is no more than rounding is not worth a variable.
        self.axes = [i for i, half in enumerate(halves) if float(half) > 1e-9 * units[i]]
        m = len(self.axes)
        rows = [
            [(low + high) / 2 + (0 if i in self.axes else halves[i] * UNIT)]
            + [halves[i] * int(i == axis) for axis in self.axes]
            + [arb(0)] * (m * (m + 1) // 2)
            for i, (low, high) in enumerate(box)
        ]
        # The delay buffer starts with the equilibrium's input.
        shape, units = rows[:n] + [[arb(0)] * len(rows[0])] * (size - n), scales[:n]
        self.set = Set(m, shape, [[arb(0)] * size], units + [max(units)] * (size - n))
        self.parameters, self.time, self.steps = rows[n:], arb(0), 0
        _, centre, *extents = self.set.sizes()
        self.integrator, self.tolerance = Integrator(units, tolerance, 1.0), tolerance
        self.least_size, self.distance = max([4e-6, *extents]) / 4, 1 + centre
        self.longest_step = math.inf
        self.influence = [0.0] * m  # How much of the errors each axis seems to cause.

    def instant(self) -> Step:
        """A step that takes no time."""
        signals = len(self.dynamics.loop.ranges) - len(self.parameters)
        z = self.set.models(signals + len(self.dynamics.varying))
        q = [z[0].basis.model(row) for row in self.parameters]
        q += [z[0].basis.v(len(z) + k) for k in range(signals)]
        return Step(z, q, [z], self.set, self.time)

    def next_step(self, longest: Any = math.inf) -> Step:
        """One step of a map, one period, or a flow's step up to `longest`. May raise Undefined."""
        dynamics, loop, now = self.dynamics, self.dynamics.loop, self.instant()
        z, q, (error, centre, *extents) = now.start, now.q, self.set.sizes()
        size = max(self.least_size * max(1, centre / self.distance), error, *extents)
        self.integrator.tolerance = self.tolerance * size
        length: Any = 1
        if loop.discrete:
            end = dynamics.closed(z, q)
            tubes, h = [end], arb(1)
        elif loop.period:
            (end, tubes), h = dynamics.period(z, q, self.integrator), loop.period.ball()
        else:
            field, tube = partial(dynamics.closed, q=dynamics.instantaneous(q)), None
            while tube is None:
                length = min(self.integrator.step, self.longest_step)
                h = arb(length := length if arb(length * 1.001) < longest else longest)
                averaging = Averaging(field, z, [q[i] for i in dynamics.varying], h)
                tube = self.integrator.attempt(averaging.field(field), z, h)
            end, tubes = tube, [averaging.states(tube)]
        if not all(a.range.is_finite() for a in end):
            raise Undefined("it is unbounded")
        return Step(z, q, tubes, self.set.moved_to(end), self.time + h, length)

    def take(self, step: Step) -> None:
        """Go on from the end of this step. Raises Undefined once the errors swamp the set."""
        self.set, self.time, self.steps = step.end, step.time, self.steps + 1
        error, centre, *extents = self.set.sizes()
        self.influence = [total + error * extent for total, extent in zip(self.influence, extents)]
        if not (error < 4 * max(1, centre) and centre < 1e9 * self.distance):
            raise Undefined("it grows too wide, or runs away")

    def is_overdue(self, duration: float) -> bool:
        """Whether to give up on a flowpipe that was advised to take about this long."""
        return self.steps > (100 if duration else 5000) and not self.time < 4 * duration

    def axis_to_halve(self, depth: int) -> int:
        """The side that seems to cause most error. Deep down, every side also has its turn."""
        if depth > 2 * len(self.axes) > 0 and depth % 2:
            return self.axes[depth // 2 % len(self.axes)]
        weights = self.influence if any(self.influence) else self.set.sizes()[2:]
        return max(zip(weights, self.axes), default=(0, 0))[1]
