"""Which states converge? The best level of a V, then cells that flow into what is proved."""

import time
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from roa_cert.answers.reached import Reached
from roa_cert.answers.result import Result
from roa_cert.answers.starts import is_behind_faces, require_starts
from roa_cert.answers.windows import cut_at_faces, start_window, window_between
from roa_cert.core.arrays import Array
from roa_cert.core.errors import ProblemError
from roa_cert.core.rules.paving import Window
from roa_cert.core.rules.reach import Reach
from roa_cert.numerics.budget import Budget
from roa_cert.reading.attractor import with_stable_equilibrium
from roa_cert.reading.problem import Problem
from roa_cert.search import shapes
from roa_cert.search.best_level import ROUGH, best_level, share_of_time
from roa_cert.search.cluster import Cluster, cluster_at
from roa_cert.search.enlargement.ladder import warm_up_search_for_V
from roa_cert.search.flights import setting
from roa_cert.search.flights.crew import Crew, Remote
from roa_cert.search.flights.paver import Paver
from roa_cert.search.options import Options
from roa_cert.search.outcome import reason_of, sentence, with_ending

_SAMPLES = 4000
_WORK_SHARE = 0.97  # of the time, for all but the summing up
_WIDENINGS = 4
_NEARLY_ALL = 2e-4  # of the window: what is open is not worth more time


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
        The address of a Dask scheduler, whose workers then fly the cells.
    progress : callable, optional
        Is called now and then with the share of the window that cells have proved.

    Returns
    -------
    Result
        With `window`, `start_share`, and the estimate `simulated_share`. Its `problem` carries
        the V that was found. `contains` covers the whole region.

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
    if problem.system.constraints and shape is not None:
        raise ProblemError("an ellipsoid cannot keep to the constraints; leave the shape out")
    problem = with_stable_equilibrium(problem)
    if window := start_window(problem):
        require_starts(problem, window)
    N = None if shape is None else shapes.read_shape(problem, shape)
    with cluster_at(scheduler) as cluster, np.errstate(all="ignore"), threadpool_limits(1):
        warm_up_search_for_V()
        run = _Run(problem, N, min(time_limit, 1e9))
        run.cluster = cluster
        with (budget := Budget()).until_interrupted():
            run.grow(threads, progress)
        run.interrupted |= budget.interrupted
        return run.outcome()


class _Run:
    cluster: Cluster | None = None

    def __init__(self, problem: Problem, N: Array | None, seconds: float) -> None:
        self._N = N
        self._problem, self._started, self._seconds = problem, time.monotonic(), seconds
        self._level, self.interrupted = Result(problem, "inconclusive"), False
        self._paver: Paver | None = None
        self._simulated: float | None = None

    def grow(self, threads: int | None, progress: Callable[[float], None] | None) -> None:
        deadline = self._started + _WORK_SHARE * self._seconds
        share = share_of_time(self._problem, self._N is not None)
        work = Budget(_WORK_SHARE * self._seconds)
        level = best_level(self._problem, work.at_most(share * self._seconds), self._N, work)
        self._level, self.interrupted = level, level.interrupted
        window = start_window(self._problem)
        if level.evidence is None or level.interrupted or (level.status == "global" and not window):
            return
        shell = None
        if self._N is not None and level.proved_level:
            shell = shapes.shell_round(level, self._N, threads, deadline)
            if not (window := shell.window if shell else window):
                return
        window = window or _chosen_window(level, threads, deadline)
        pilot, self._T = setting.pilot_for(level, window)
        remote = Remote(self.cluster, level, self._T) if self.cluster else None
        with Crew(pilot, threads, remote) as crew:
            points = setting.starts(self._problem, window, _SAMPLES)
            seen = setting.survey(crew, points, deadline)
            if time.monotonic() < deadline:
                self._simulated = float(
                    np.mean(seen.has_landed & is_behind_faces(self._problem, points))
                )
            if shell and (start := start_window(self._problem)):
                points = setting.starts(self._problem, start, _SAMPLES)
                has_landed = setting.survey(crew, points, deadline).has_landed
                share = float(np.mean(has_landed & is_behind_faces(self._problem, points)))
                self._simulated = share if time.monotonic() < deadline else None
            least = 100 * pilot.simulator.pace + 5 * pilot.motion.discrete
            horizon = 2.5 * seen.longest + 2 * least
            self._paver = paver = Paver(
                crew, window, seen.longest / 4 + least, horizon, builds=True
            )
            paver.max_steps = seen.max_steps
            paver.worth = shell.worth if shell else paver.worth
            while time.monotonic() < deadline and paver.advance(deadline):
                if progress:
                    progress(paver.share)
                if self._is_nearly_done(paver) and not shell:
                    break

    def _is_nearly_done(self, paver: Paver) -> bool:
        """The cells along each constraint are thin, and so is their volume."""
        return paver.hope < _NEARLY_ALL ** (1 + len(self._problem.system.constraints)) * paver.share

    def outcome(self) -> Reached:
        level, paver = self._level, self._paver
        reach = Reach("basin", self._T, paver.paving()) if paver else None
        limited_by, N = None, self._N
        tied = " on the constraints" * bool(level.problem.system.constraints)
        shape = None if N is None else shapes.inscribed(level, N, reach.paving if reach else None)
        if level.evidence is None:
            text = f"no region was proved: {reason_of(level)}"
        elif level.status == "global":
            text = f"every state{tied} converges" + " that is in [domain]" * bool(
                level.problem.system.fences
            )
        elif N is not None:
            text = shapes.verdict(level, N, shape, self.interrupted)
        elif reach and reach.paving.is_whole:
            text = f"all of the box{tied} converges" + " that is in [domain]" * (
                "domain" in level.problem.spec
            )
            text += "; states beyond it may converge too"
        elif paver and self._is_nearly_done(paver):
            text = "the rest of the box fails in simulation, but for a thin edge"
        else:
            why = "the run was interrupted" if self.interrupted else paver and paver.obstacle
            text, limited_by = (
                f"more may converge: {why or 'a higher time limit proves more'}",
                "budget",
            )
        text = self.cluster.note(text) if self.cluster else text
        return Reached.of(
            level,
            reach,
            status=level.status if level.evidence else "inconclusive",
            limited_by=limited_by,
            shape=shape,
            simulated_share=self._simulated,
            interrupted=self.interrupted,
            seconds=time.monotonic() - self._started,
            message=sentence(level.problem, with_ending(text, level)),
        )


def _chosen_window(level: Result, threads: int | None, deadline: float) -> Window:
    """Start from the level's box, and push out each side next to which motions still converge."""
    problem = level.problem
    half_turn = np.where(
        np.isin(range(len(problem.states)), [*problem.statement.turns]), np.pi, np.inf
    )

    def allowed(ends: Array) -> Array:
        states = cut_at_faces(
            problem, *(np.clip(ends, -half_turn, half_turn) + problem.equilibrium)
        )
        return np.asarray(np.array(states) - problem.equilibrium)

    ends = allowed(1.15 * (np.array(level.bounds()) - problem.equilibrium))
    with Crew(setting.pilot_for(level, window_between(*ends))[0], threads) as crew:
        for _ in range(_WIDENINGS):
            window = window_between(*ends)
            points = setting.starts(problem, window, 600)
            seen = setting.survey(crew, points, deadline)
            u = (points[seen.has_landed, : len(window.mid)] - window.mid) / window.half
            is_tight = np.array([u.min(axis=0, initial=0) < -0.88, u.max(axis=0, initial=0) > 0.88])
            if not is_tight.any():
                break
            ends = allowed(ends + is_tight * np.array([[-0.25], [0.25]]) * window.half)
    return window_between(ends[0], ends[1], problem.equilibrium)
