"""A flowpipe: a chain of sets that holds every motion from a box of starts, for every signal."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

from flint import arb, arb_mat

from .balls import Undefined
from .hold import Dynamics
from .integrator import Averaging, Integrator
from .models import UNIT, Basis, Model
from .sets import Set, diagonal, from_columns

Box = list[tuple[arb, arb]]  # Exact ends.


@dataclass
class Step:
    start: list[Model]
    q: list[Model]
    tubes: list[
        list[Model]
    ]  # The states until the end; under a hold, the inputs too. For a map, the next states.
    end: Set
    time: arb


class Flowpipe:
    """`box` has the states' offsets, then the parameters' q. `scales` are the states' units."""

    def __init__(self, dynamics: Dynamics, box: Box, scales: list[float], tolerance: float) -> None:
        self.dynamics, loop, n = dynamics, dynamics.loop, dynamics.n
        halves = [(high - low) / 2 for low, high in box]
        units = scales[:n] + [1.0] * (len(box) - n)
        # A side that is no more than rounding is not worth a variable.
        self.axes = [i for i, half in enumerate(halves) if float(half) > 1e-9 * units[i]]
        m = len(self.axes)
        rows = [
            [(low + high) / 2 + (0 if i in self.axes else halves[i] * UNIT)]
            + [halves[i] * int(i == axis) for axis in self.axes]
            + [arb(0)] * len(Basis(m, arb_mat(0, 0)).pairs)
            for i, (low, high) in enumerate(box)
        ]
        self.parameters = rows[n:]
        buffer = [[arb(0)] * len(rows[0])] * (
            len(loop.z) - n
        )  # It starts with the equilibrium's input.
        self.set = Set(
            m, rows[:n] + buffer, from_columns(diagonal([arb(0)] * len(loop.z)), len(loop.z))
        )
        self.scales = scales + [max(scales)] * (len(loop.z) - len(scales))
        self.integrator = Integrator(scales[:n], tolerance, 1.0)
        self.tolerance, self.time, self.steps = tolerance, arb(0), 0
        self.width = max(self.set.extents(self.scales)[1:], default=0.0)
        self.influence = [0.0] * m  # How much of the errors each axis seems to cause.

    def next_step(self, longest: float = math.inf) -> Step:
        """One step of a map, one period, or a flow's step up to `longest`. May raise Undefined."""
        dynamics, loop = self.dynamics, self.dynamics.loop
        signals = len(loop.ranges) - len(self.parameters)
        z = self.set.models(signals + len(dynamics.varying))
        basis = z[0].basis
        q = [basis.model(row) for row in self.parameters] + [
            basis.v(len(z) + k) for k in range(signals)
        ]
        size = max(
            [
                *self.set.extents(self.scales)[1:],
                self.set.error(self.scales),
                self.width / 4,
                self.tolerance,
            ]
        )
        self.integrator.tolerance = self.tolerance * size
        if loop.discrete:
            end = dynamics.closed(z, q)
            tubes, h = [end], arb(1)
        elif loop.period:
            (end, tubes), h = dynamics.period(z, q, self.integrator), loop.period.ball()
        else:
            field, tube = partial(dynamics.closed, q=dynamics.instantaneous(q)), None
            while tube is None:
                h = arb(min(self.integrator.step, longest))
                averaging = Averaging(field, z, [q[i] for i in dynamics.varying], h)
                tube = self.integrator.attempt(averaging.field(field), z, h)
            end, tubes = tube, [averaging.states(tube)]
        if not all(a.range.is_finite() for a in end):
            raise Undefined("the flowpipe is unbounded")
        return Step(z, q, tubes, Set.at_end(end, self.scales), self.time + h)

    def take(self, step: Step) -> None:
        """Go on from the end of this step. Raises Undefined once the errors swamp the set."""
        self.set, self.time, self.steps = step.end, step.time, self.steps + 1
        error, (centre, *extents) = self.set.error(self.scales), self.set.extents(self.scales)
        self.influence = [total + error * extent for total, extent in zip(self.influence, extents)]
        if not error < 4 * max(1, centre) < 1e30:
            raise Undefined("the flowpipe grows too wide")

    def is_overdue(self, duration: float) -> bool:
        """Whether to give up on a flowpipe that was advised to take about this long."""
        return self.steps > (100 if duration else 5000) and not self.time < 4 * duration

    def worst_axis(self) -> int | None:
        """The side of the box that is best halved."""
        weights = self.influence if any(self.influence) else self.set.extents(self.scales)[1:]
        return max(zip(weights, self.axes), default=(0, None))[1]
