"""Which states converge? The best level of a V, then cells that flow into what is proved."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from roa_cert.answers.reached import Reached
from roa_cert.answers.result import Result
from roa_cert.answers.starts import is_behind_faces, require_starts
from roa_cert.answers.windows import cut_at_faces, start_window, window_between
from roa_cert.core.arrays import Array
from roa_cert.core.errors import ProblemError
from roa_cert.core.rules.reach.cells import Window
from roa_cert.core.rules.reach.starts import Reach
from roa_cert.core.rules.requirements.task import specification_of
from roa_cert.reading.attractor import with_stable_equilibrium
from roa_cert.reading.problem import Problem
from roa_cert.search.advice import Clauses
from roa_cert.search.enlargement.best_level import ROUGH, best_level, share_of_time
from roa_cert.search.flowpipes import setting, shapes
from roa_cert.search.flowpipes.paver import Paver
from roa_cert.search.flowpipes.run import Attempt, Run
from roa_cert.search.flowpipes.sampling import Sample, simulated
from roa_cert.search.flowpipes.workers import WorkerPool
from roa_cert.search.options import Options
from roa_cert.search.outcome import converges, reason_of
from roa_cert.search.requirements.growth import RequirementsGrowth

_SAMPLES = 4000
_WIDENINGS = 4


def basin(
    problem: Problem,
    shape: ArrayLike | None = None,
    time_limit: float = 60.0,
    *,
    threads: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[float], None] | None = None,
) -> Reached:
    """Prove as much of the region of attraction as the time allows.

    Parameters
    ----------
    problem : Problem
        With a `start`, the proved share of that box is made as large as can be. Without, a window
        is chosen.
    shape : array_like, optional
        A positive definite matrix N, or its diagonal. Then it is the ellipsoid
        (x - x_eq)' N (x - x_eq) <= `shape_level` that is made as large as can be.
    time_limit : float
        In seconds. When it runs out, or at Ctrl-C, the region so far is returned.
    threads : int, optional
        By default, one per core.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers then carry the cells.
    progress : callable, optional
        Is called now and then with the share of the window that cells have proved.

    Returns
    -------
    Result
        With `window`, `start_share`, and the estimate `simulated_share` with its error. Its
        `problem` carries the V that was found. `contains` covers the whole region.

    Examples
    --------
    >>> import roa_cert as rc
    >>> result = rc.basin(rc.load("cubic"), time_limit=10)
    >>> result.contains([2.99]), result.contains([3.01])
    (True, False)
    """
    if not isinstance(problem, Problem):
        raise ProblemError("basin takes a Problem; `roa_cert.load` reads one from a file")
    Options("auto", ROUGH, time_limit, threads=threads)
    if problem.statement.specification:
        _require_a_box(problem, shape)
        return RequirementsGrowth(with_stable_equilibrium(problem), threads, progress)(
            time_limit, scheduler
        )
    if problem.system.constraints and shape is not None:
        raise ProblemError("an ellipsoid cannot keep to the constraints; leave the shape out")
    problem = with_stable_equilibrium(problem)
    if window := start_window(problem):
        require_starts(problem, window)
    N = None if shape is None else shapes.read_shape(problem, shape)
    run = _Growth(problem, threads, progress)
    run.N = N
    return run(time_limit, scheduler)


def _require_a_box(problem: Problem, shape: ArrayLike | None) -> None:
    spec = specification_of(problem.statement)
    if shape is not None:
        raise ProblemError("a shape is for a loop with no requirement, phase or time; leave it out")
    if spec.start and not spec.start.is_box:
        raise ProblemError(
            "[start] depends on ranges, so it is no box for basin to divide; use verify, or give "
            "each state [low, high]"
        )
    if not (spec.has_start or problem.statement.has_equilibrium):
        raise ProblemError("the loop has no equilibrium to choose a box about; add a [start]")


class _Growth(Run):
    verb = "basin"
    N: Array | None = None
    _simulated: tuple[float | None, float | None] = None, None  # a share, and its error

    def search(self) -> None:
        budget, start, shell = self.budget, self.window, None
        part = budget.share(share_of_time(self.problem, self.N is not None))
        self.adopt(best_level(self.problem, part, self.N, budget))
        if not self.can_start_flowpipes() or (self.level.status == "global" and not start):
            return
        if self.N is not None and self.level.proved_level:
            shell = shapes.shell_round(self.level, self.N, self.threads, budget)
            if not (shell or start):
                return
        self.window = window = shell.window if shell else start or self._chosen_window()
        workers, T = self.workers_for(window)
        if shell and start:
            self._estimate_share(workers, start)
            sample = simulated(workers, setting.starts(self.problem, window, _SAMPLES), budget)
        else:
            sample = self._estimate_share(workers, window)
        least = workers.solver.short_time
        horizon = 2.5 * sample.longest + 2 * least
        paver = Paver(workers, window, sample.longest / 4 + least, horizon, builds=True)
        paver.max_steps, paver.worth = sample.max_steps, shell.worth if shell else paver.worth
        self.attempts.append(attempt := Attempt(self.level, T, paver, sample))
        while self.advance(attempt, budget) and (shell or not attempt.is_nearly_done):
            pass

    def _estimate_share(self, workers: WorkerPool, window: Window) -> Sample:
        points = setting.starts(self.problem, window, _SAMPLES)
        sample = simulated(workers, points, self.budget, is_thorough=True)
        self._simulated = sample.share(is_behind_faces(self.problem, points))
        return sample

    def _chosen_window(self) -> Window:
        """Start from the level's box, and push out each side next to which motions converge."""
        problem, centre = self.problem, self.problem.equilibrium
        half_turn = np.where(np.isin(range(len(centre)), [*problem.statement.turns]), np.pi, np.inf)

        def allowed(ends: Array) -> Array:
            states = cut_at_faces(problem, *(np.clip(ends, -half_turn, half_turn) + centre))
            return np.asarray(np.array(states) - centre)

        ends, budget = (
            allowed(1.15 * (np.array(self.level.bounds()) - centre)),
            self.budget.share(0.5),
        )
        with WorkerPool(
            setting.solver_for(self.level, window_between(*ends))[0], self.threads
        ) as workers:
            for _ in range(_WIDENINGS):
                window = window_between(*ends)
                sample = simulated(workers, setting.starts(problem, window, 600), budget)
                u = (sample.points[sample.has_arrived, : len(centre)] - window.mid) / window.half
                is_tight = np.array([u.min(0, initial=0) < -0.88, u.max(0, initial=0) > 0.88])
                if not is_tight.any():
                    break
                ends = allowed(ends + is_tight * np.array([[-0.25], [0.25]]) * window.half)
        return window_between(ends[0], ends[1], centre)

    def outcome(self) -> Reached:
        (level, reach), N = self.proof(), self.N
        shape = None if N is None else shapes.inscribed(level, N, reach.paving if reach else None)
        if level.evidence is None:
            clauses: Clauses = (f"no region was proved: {reason_of(level)}",)
            limited_by = "budget" if level.limited_by == "budget" else None
        elif N is not None and level.status != "global":
            clauses, limited_by = (shapes.verdict(level, N, shape, self.budget.interrupted),), None
        else:
            clauses, limited_by = self._verdict(level, reach)
        return self.answer(
            level,
            reach,
            *clauses,
            status=level.status if level.evidence else "inconclusive",
            limited_by=limited_by,
            shape=shape,
            simulated_share=self._simulated[0],
            simulated_share_error=self._simulated[1],
        )

    def _verdict(self, level: Result, reach: Reach | None) -> tuple[Clauses, str | None]:
        problem, best, converge = level.problem, self.best, converges(level, plural=True)
        which = " on the constraints" * bool(problem.system.constraints) + f" {converges(level)}"
        if level.status == "global":
            return (
                f"every state{which}"
                + " that is in [domain]" * bool(problem.system.invariant_faces),
            ), None
        if reach and reach.paving.is_whole:
            text = f"all of the box{which}" + " that is in [domain]" * ("domain" in problem.spec)
            return (text, f"states beyond it may {converge} too"), None
        if best and not (best.sample.undecided or best.is_too_stiff):
            if best.is_nearly_done:
                return ("the rest of the box fails in simulation, but for a thin edge",), None
            if best.is_hopeless:
                size = len(best.sample.points)
                return (f"all of {size:,} starts in the box fail in simulation",), None
        why, limited_by = self.why_short()
        return (f"more may {converge}", *why), limited_by
