"""Finds the flowpipes that bring every start of an `Approach` into its target."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from roa_cert.answers.windows import window_between
from roa_cert.core.arrays import Array
from roa_cert.core.expressions.exact import enclose, round_down, round_up
from roa_cert.core.ode.integrator import Shear
from roa_cert.core.rules.reach.approach import Approach
from roa_cert.core.rules.reach.arrival import Arrival, covers, miss_the_starts, unsheared
from roa_cert.core.rules.reach.cells import Window
from roa_cert.numerics.budget import Budget
from roa_cert.numerics.scaling import advice_for
from roa_cert.numerics.simulation import ARRIVED, Simulator
from roa_cert.search.flowpipes import setting
from roa_cert.search.flowpipes.paver import Paver
from roa_cert.search.flowpipes.sampling import Falsifier, simulated
from roa_cert.search.flowpipes.solver import FlowpipeSolver
from roa_cert.search.flowpipes.workers import WorkerPool

OUT_OF_TIME = "the time ran out"
# Flowpipes may last this many times the latest arrival in simulation: in the first half of the time
# allowed, and after it. A start that grazes the target takes its neighbours round once more.
_FIRST_AIM, _SECOND_AIM = 1.2, 2.0
_SAMPLE = 96  # cells


@dataclass(frozen=True)
class Attempt:
    """An arrival of all the starts; or else the share that is proved, and what stood in the way."""

    arrival: Arrival | None
    share: float = 0.0
    obstacle: str = ""


def find_arrival(
    approach: Approach,
    sizes: Array,
    seconds: float,
    progress: Callable[[float], None] | None = None,
) -> Attempt:
    """`sizes` are about the target's half-widths. Ctrl-C ends the search as the time limit does."""
    budget = Budget(seconds)
    search = _ArrivalSearch(approach, budget, progress)
    with np.errstate(all="ignore"), threadpool_limits(1), budget.until_interrupted():
        return search.run(sizes)
    return Attempt(None, search.share, "the proof was interrupted")


class _ArrivalSearch:
    def __init__(
        self, approach: Approach, budget: Budget, progress: Callable[[float], None] | None
    ) -> None:
        self._approach, self._budget, self._progress = approach, budget, progress
        self._starts = _window(approach, ())
        self._latest, self._max_steps, self.share = 0.0, 0, 0.0
        self._is_coarse = True

    def run(self, sizes: Array) -> Attempt:
        problem = self._approach.reach_avoid()
        window, n_q = self._starts, len(problem.loop.parameters)
        is_point = not n_q and np.all(window.half < 1e-9 * sizes)
        advice = advice_for(problem.loop, sizes, window.mid)
        solver = FlowpipeSolver(problem, replace(advice, rescaled=True))
        with WorkerPool(solver) as simulators, WorkerPool(solver) as workers:
            points = setting.spread(window, n_q, 1 if is_point else 400, not is_point)
            if obstacle := self._simulate(simulators, points):
                return Attempt(None, 0.0, obstacle)
            if is_point:
                window = _widened(window, solver.simulator, self._latest)
            elif problem.loop.is_sampled:  # samples keep the true time, so it cannot be rescaled
                shear = _shear(
                    Simulator(problem, advice.scales, advice.step), window, 0.7 * self._latest
                )
                workers.solver = FlowpipeSolver(replace(problem, shear=shear), advice)
                window = _window(self._approach, shear)
            return self._pave(Paver(workers, window, math.inf, 0.0), simulators)

    def _simulate(self, simulators: WorkerPool, points: Array) -> str:
        """Note how long these starts take, and say why if one does not arrive."""
        sample, plant = simulated(simulators, points, self._budget), self._approach.plant
        self._latest = max(self._latest, sample.longest)
        self._max_steps = max(self._max_steps, sample.max_steps)
        if not sample.has_arrived.all():
            box = self._starts, 0 * self._starts.mid, plant.states, plant.scope.ranges
            failure = Falsifier(simulators.solver.simulator, *box)(sample, self._budget)
            if failure or self._budget.left:
                return failure or "simulation does not tell whether every start arrives"
        return "" if self._budget.left else OUT_OF_TIME

    def _advance(self, paver: Paver) -> bool:
        """Until a third of a sample is proved, the other cells are split untried."""
        cells, before = paver.open, paver.share
        if not self._is_coarse or len(cells) < 2 * _SAMPLE:
            return paver.advance(self._budget)
        is_sample = np.random.default_rng(0).permutation(len(cells)) < _SAMPLE
        paver.open, others = cells[is_sample], cells[~is_sample]
        paver.advance(self._budget)
        sample, paver.open = paver.open, others
        self._is_coarse = paver.share - before < cells.half[is_sample].prod(axis=1).sum() / 3
        if self._is_coarse:
            others.is_tried[:] = True
            paver.advance(self._budget)
        paver.open += sample
        return not paver.obstacle

    def _pave(self, paver: Paver, simulators: WorkerPool) -> Attempt:
        approach, window, starts = self._approach, paver.window, self._starts
        simulator, n = paver.workers.solver.simulator, len(window.mid)
        shear, obstacle = simulator.problem.shear, ""
        while not obstacle:
            aim = _FIRST_AIM if self._budget.left > self._budget.spent else _SECOND_AIM
            paver.horizon, paver.max_steps = (
                aim * self._latest + 2 * simulator.pace,
                self._max_steps,
            )
            goes_on, cells = self._advance(paver), paver.open
            cells = cells[~miss_the_starts(approach, window, shear, cells.centre, cells.half)]
            paver.open = cells
            if (
                not len(cells)
                and paver.bounds
                and covers(approach, paving := paver.paving(), shear)
            ):
                return Attempt(Arrival(approach, paving, paver.bounds, shear), 1.0)
            self.share = max(1 - float((cells.half * window.half / starts.half).prod(1).sum()), 0.0)
            if self._progress:
                self._progress(self.share)
            points, fates = paver.last_seen  # some may be later than all before, or never arrive
            points = np.hstack([simulator.variables(points)[:n].T, points[:, n:]])
            is_start = np.all(np.abs(points[:, :n] - starts.mid) <= starts.half, axis=1)
            obstacle = self._simulate(simulators, points[is_start & (fates.kind != ARRIVED)][:100])
            if not goes_on:
                obstacle = obstacle or paver.obstacle or "the cells do not cover the starts"
        return Attempt(None, self.share, obstacle)


def _window(approach: Approach, shear: Shear) -> Window:
    lows, highs = map(enclose, zip(*unsheared(approach, shear)))
    return window_between(np.array([*map(round_down, lows)]), np.array([*map(round_up, highs)]))


def _widened(point: Window, simulator: Simulator, duration: float) -> Window:
    """Steps are as fine as their set is small, so a point is enclosed faster as a small box."""
    n = len(point.mid)
    rates = simulator.rates(simulator.variables(point.mid[None]), np.zeros((0, 1)))[:n, 0]
    sizes = simulator.scale[:n]
    move = np.nan_to_num(np.abs(rates) * simulator.pace / sizes).max()  # small next to a rest point
    most = 2e-5 / max(duration / (500 * simulator.pace), 1) ** 2
    return Window(point.mid, point.half + min(3e-3 * move, most) * sizes)


def _shear(simulator: Simulator, starts: Window, duration: float) -> Shear:
    """Motions stretch mostly with one linear form of the start. Cells need only be thin in that."""
    n, n_q = len(starts.mid), len(simulator.loop.parameters)
    nudges = 1e-5 * np.eye(n + 1, n + n_q, -1) * np.pad(starts.half, (0, n_q))
    points = setting.spread(starts, n_q, 16, False)[:, None] + nudges
    ends = simulator(points.reshape(-1, n + n_q), duration, 20_000).end[:, :n] / simulator.scale[:n]
    ends = ends.reshape(len(points), n + 1, n)
    changes = np.nan_to_num(ends[:, 1:] - ends[:, :1], posinf=0, neginf=0).swapaxes(1, 2)
    form = np.linalg.svd(changes.reshape(-1, n), full_matrices=False)[2][0]
    i = int(np.abs(form).argmax())
    slopes = -(form / starts.half) / (form[i] / starts.half[i])
    return tuple((i, j, float(slopes[j])) for j in range(n) if j != i and abs(form[j]) > 0.02)
