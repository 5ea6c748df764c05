"""Simulates starts, and encloses boxes of them, for one reach-avoid problem."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arrays import Array
from roa_cert.core.rules.reach.cells import ProvedCells
from roa_cert.core.rules.reach.flowpipes import FlowpipeBounds, Flowpipes, Reachability, StepAdvice
from roa_cert.core.rules.reach.reach_avoid import ReachAvoid
from roa_cert.numerics.projection import Projection
from roa_cert.numerics.simulation import Simulator
from roa_cert.numerics.step_control import StepControl

# What is claimed exceeds what was proved by these shares, so that another integrator can prove it.
_TIME_SLACK, _WIDTH_SLACK, _HEIGHT_SLACK = 0.01, 0.0025, 0.02


@dataclass(frozen=True)
class Arrivals:
    """A row for each box. The bounds are for those that have arrived."""

    has_arrived: Array
    time: Array
    top: Array
    low: Array
    high: Array
    scores: Array  # how much each axis is worth halving

    def bounds(self, rows: Array) -> FlowpipeBounds:
        ends = self.low[rows].min(axis=0), self.high[rows].max(axis=0)
        return FlowpipeBounds(float(self.time[rows].max()), *ends, float(self.top[rows].max()))


class FlowpipeSolver:
    def __init__(self, problem: ReachAvoid, advice: StepAdvice) -> None:
        self.problem, self.loop, self.advice = problem, problem.loop, advice
        self.reach = Reachability(problem, advice, StepControl)
        self.simulator = Simulator(
            problem, advice.scales, advice.step, containment=self.reach.containment
        )

    @property
    def short_time(self) -> float:
        """A time that any flowpipe may take."""
        return 100 * self.advice.step + 5 * self.loop.is_map

    def rescaled(self) -> "FlowpipeSolver":
        return FlowpipeSolver(self.problem, replace(self.advice, rescaled=True))

    def rescalings(self) -> Iterator["FlowpipeSolver"]:
        """Each is worth a try if the one before it was a gain."""
        yield self.rescaled()

    def starts_in(self, boxes: Balls, half: Array) -> Array:
        """Return a row (z, q) to simulate for each box: its centre, moved onto any constraints.

        A box that seems to hold no start gets the equilibrium, so that it is enclosed at once.
        """
        points, n = boxes.mid.T.copy(), len(self.loop.states)
        if constraints := self.problem.target.constraints:
            n -= len(self.loop.clocks)
            z, half = points[:, :n], half.T[:, :n]
            z, is_on = Projection(constraints, self.loop.states[:n])(z, half, (z - half, z + half))
            points[:, :n] = z * is_on[:, None]
        return points

    def enclose(
        self,
        centre: Balls,
        half: Array,
        limit: Array,
        proved: ProvedCells | None,
        goes_on: Callable[[], bool],
        resolution: float = 0.0,
    ) -> Arrivals:
        """Follow each flowpipe until it arrives, or has no hope of that by the time `limit`."""
        pipes, scores = Flowpipes(self.reach, centre, half, proved), 0 * half.T
        if goes_on():
            assert isinstance(self.reach.driver, StepControl)
            scores = self.reach.driver.run(pipes, limit, goes_on, resolution=resolution)
        return Arrivals(pipes.has_arrived, pipes.time, pipes.top, pipes.low.T, pipes.high.T, scores)

    def with_slack(self, proved: FlowpipeBounds) -> FlowpipeBounds:
        return with_slack(proved, self.problem.target.level, bool(self.loop.jumps))


def with_slack(proved: FlowpipeBounds, level: float, has_jumps: bool) -> FlowpipeBounds:
    """Return the bounds to claim. With jumps, the time is a whole number of periods."""
    room = _WIDTH_SLACK * np.maximum(proved.high - proved.low, 0)
    below = math.nextafter(level, -math.inf)
    top = max(min(proved.top + _HEIGHT_SLACK * abs(proved.top), below), proved.top)
    time = proved.time * (1 + (1e-14 if has_jumps else _TIME_SLACK))
    return FlowpipeBounds(time, proved.low - room, proved.high + room, top)
