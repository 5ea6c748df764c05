"""What simulation says of a sample of starts: the share that converges, and one that fails."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.model.scope import Range
from roa_cert.core.rules.reach.cells import Window
from roa_cert.numerics import simulation
from roa_cert.numerics.budget import Budget
from roa_cert.numerics.simulation import ARRIVED, UNDECIDED, Fates, Simulator
from roa_cert.search.flowpipes.workers import WorkerPool

_FIRST_STEPS, _MOST_STEPS = 300, 30_000
_PROBES, _SUSPECTS = 48, 6
_LONG_RUNS = 0.4  # of the time, at most, once there is a start that arrives
_MOST_UNDECIDED = 0.25  # of a sample, for it to have a share
_ACCURATE = 1e-3 * simulation.TOLERANCE
_ENDINGS = {
    simulation.BLOCKED: "leaves its bounds, or the domain of the dynamics",
    simulation.AT_REST: "comes to rest elsewhere",
    simulation.LOST: "runs away",
    simulation.CYCLING: "settles on a cycle",
}


@dataclass(frozen=True)
class Sample:
    points: Array  # rows (z, q)
    fates: Fates

    @property
    def has_arrived(self) -> Array:
        return np.asarray(self.fates.kind == ARRIVED)

    @property
    def undecided(self) -> int:
        return int(np.sum(self.fates.kind == UNDECIDED))

    @property
    def longest(self) -> float:
        return float(self.fates.time[self.has_arrived].max(initial=0.0))

    @property
    def max_steps(self) -> int:
        """Enough for all that were seen to arrive, and for their neighbours."""
        return int(2.5 * self.fates.steps[self.has_arrived].max(initial=0)) + 100

    def share(self, counts: Array) -> tuple[float, float] | tuple[None, None]:
        """Estimate the share that arrives, with its error. Only the starts in `counts` may.

        The error is four standard errors, plus what the undecided starts could change.
        """
        size, arrived = len(counts), int(np.sum(self.has_arrived & counts))
        undecided = int(np.sum((self.fates.kind == UNDECIDED) & counts))
        if not size or undecided > _MOST_UNDECIDED * size:
            return None, None
        share = arrived / (size - undecided)
        spread = math.sqrt((share * (1 - share) + 1 / size) / size)
        return share, 4 * spread + max(share, 1 - share) * undecided / size


def simulated(
    workers: WorkerPool, points: Array, budget: Budget, is_thorough: bool = False
) -> Sample:
    """Simulate for longer and longer, while some of those that are undecided still arrive.

    If it `is_thorough`, a failure is worth the wait too.
    """
    steps, part = _FIRST_STEPS, budget.share(_LONG_RUNS)
    fates = workers.simulate(points, math.inf, steps, budget)
    while len(rows := np.flatnonzero(fates.kind == UNDECIDED)) and steps < _MOST_STEPS:
        if not (allowed := part if np.any(fates.kind == ARRIVED) else budget).left:
            break
        steps, probes = 5 * steps, rows[:: max(len(rows) // _PROBES, 1)]
        again = workers.simulate(points[probes], math.inf, steps, allowed)
        _merge(fates, probes, again)
        if np.any(again.kind == ARRIVED) or (is_thorough and again.has_failed.any()):
            if len(rest := np.setdiff1d(rows, probes)):
                allowed = part if part.left else budget.share(_LONG_RUNS)
                _merge(fates, rest, workers.simulate(points[rest], math.inf, steps, allowed))
        elif np.any(fates.kind != UNDECIDED) and (not is_thorough or steps > _MOST_STEPS / 5):
            break
    return Sample(points, fates)


def _merge(fates: Fates, rows: Array, again: Fates) -> None:
    for whole, part in zip(vars(fates).values(), vars(again).values()):
        whole[rows] = part


def shortened(value: float, low: float, high: float, size: float) -> float:
    """Return a short decimal next to `value` in [low, high]. Numbers of `size` gave it."""
    if (width := max(high - low, 1e-7 * size)) < 1e-90:
        return 0.0
    trials = (round(float(value), d - math.floor(math.log10(width))) + 0.0 for d in (4, 6, 8))
    is_one_value = high - low < 1e-12 * size
    fallback = float((low + high) / 2 if is_one_value else value)
    return next((trial for trial in trials if low <= trial <= high), fallback)


@dataclass(frozen=True)
class Falsifier:
    """Names a start in `window` that fails. The simulator's states are offsets from `centre`."""

    simulator: Simulator
    window: Window
    centre: Array
    states: Sequence[str]
    ranges: Sequence[Range]

    def __call__(self, sample: Sample, budget: Budget) -> str:
        """Simulate suspects again, accurately and from the very digits that are printed."""
        rough, fates = self.simulator, sample.fates
        rows = np.flatnonzero(fates.has_failed)
        if not len(rows):
            return ""
        rows = rows[np.argsort(fates.steps[rows], kind="stable")]
        rows = rows[np.unique(np.linspace(0, len(rows) // 2, _SUSPECTS).astype(int))]
        ranges = [r for r in self.ranges if r.variable in rough.loop.parameters]
        low, high = np.reshape(
            [[approximate(r.low), approximate(r.high)] for r in ranges], (-1, 2)
        ).T
        offset = np.r_[self.centre, (low + high) / 2]
        factor = np.r_[np.ones(len(self.centre)), (high - low) / 2]
        values = offset + factor * sample.points[rows]
        if not rough.problem.target.constraints:  # rounding would leave them
            mid, half = self.centre + self.window.mid, self.window.half
            low, high = np.r_[mid - half, low], np.r_[mid + half, high]
            values = np.vectorize(shortened)(values, low, high, np.abs(offset) + np.abs(high))
        simulate = Simulator(rough.problem, rough.scale, rough.pace, _ACCURATE, rough.containment)
        steps = 20 * int(fates.steps[rows].max()) + 5000
        points = np.nan_to_num((values - offset) / factor)
        again = simulate(points, math.inf, steps, lambda: budget.left > 0)
        names = [*self.states, *(r.name for r in ranges)]
        for k in np.flatnonzero(again.kind == fates.kind[rows])[:1]:
            place = ", ".join(f"{name} = {_text(x)}" for name, x in zip(names, values[k]))
            held = ", with each signal at the middle of its range," * bool(rough.loop.signals)
            return f"in simulation the motion from {place}{held} {_ENDINGS[again.kind[k]]}"
        return ""


def _text(value: float) -> str:
    return repr(float(value)).removesuffix(".0")
