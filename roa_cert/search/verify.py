"""Does every state of [start] converge? Flowpipes carry the starts into a proved level."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from roa_cert.answers.reached import Reached
from roa_cert.answers.result import Result, parameters_at
from roa_cert.answers.starts import require_starts
from roa_cert.answers.windows import start_window
from roa_cert.core.errors import ProblemError
from roa_cert.core.rules.paving import Window
from roa_cert.core.rules.reach import Reach, is_inside_domain
from roa_cert.numerics.budget import Budget
from roa_cert.numerics.simulation import AT_REST, BLOCKED, LANDED, LOST
from roa_cert.reading.attractor import with_stable_equilibrium
from roa_cert.reading.problem import Problem
from roa_cert.search.best_level import ROUGH, best_level
from roa_cert.search.certify import certify
from roa_cert.search.cluster import Cluster, cluster_at
from roa_cert.search.enlargement.ladder import warm_up_search_for_V
from roa_cert.search.flights import escape, setting
from roa_cert.search.flights.crew import Crew, Remote
from roa_cert.search.flights.paver import Paver
from roa_cert.search.options import Options
from roa_cert.search.outcome import reason_of, sentence, with_ending

_SEEN = {
    BLOCKED: "leaves [domain], or the domain of the dynamics",
    AT_REST: "comes to rest elsewhere",
    LOST: "runs away",
}


def verify(
    problem: Problem,
    time_limit: float = 60.0,
    *,
    threads: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[float], None] | None = None,
) -> Reached:
    """Prove that every state of [start] converges, staying in [domain], and say by when.

    Parameters
    ----------
    problem : Problem
        With a `start`.
    time_limit : float
        In seconds. When it runs out, or at Ctrl-C, the share that is proved is returned.
    threads : int, optional
        By default, one per core.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers then fly the cells.
    progress : callable, optional
        Is called now and then with the share that is proved.

    Returns
    -------
    Result
        "certified", with `arrival_time` and `state_bounds`; "refuted", with a `witness` whose
        failure is proved; or "inconclusive", with `start_share`. Its `problem` carries the V whose
        region the starts reach, which may be a better one than the problem's own.

    Examples
    --------
    >>> import roa_cert as rc
    >>> problem = rc.load("van-der-pol").replace(start={"x1": [0.9, 1.4], "x2": [1, 2]})
    >>> result = rc.verify(problem)
    >>> result.status, result.arrival_time < 3
    ('certified', True)
    """
    if not isinstance(problem, Problem):
        raise ProblemError("verify takes a Problem; `roa_cert.load` reads one from a file")
    Options("auto", ROUGH, time_limit, threads=threads)
    problem = with_stable_equilibrium(problem)
    if (window := start_window(problem)) is None:
        raise ProblemError(
            "verify needs the states to start from; add a table such as "
            f"[start] with {problem.states[0]} = [low, high], "
            "or ask `roa-cert basin` for all that converge"
        )
    require_starts(problem, window)
    with cluster_at(scheduler) as cluster, np.errstate(all="ignore"), threadpool_limits(1):
        warm_up_search_for_V()
        run = _Run(problem, window, min(time_limit, 1e9), threads, progress)
        run.cluster = cluster
        with (budget := Budget()).until_interrupted():
            run.prove()
        run.interrupted = budget.interrupted
        return run.outcome()


class _Run:
    cluster: Cluster | None = None

    def __init__(
        self,
        problem: Problem,
        window: Window,
        seconds: float,
        threads: int | None,
        progress: Callable[[float], None] | None,
    ) -> None:
        self._problem, self._window, self._threads, self._progress = (
            problem,
            window,
            threads,
            progress,
        )
        self._started, self._seconds, self.interrupted = time.monotonic(), seconds, False
        self._level = Result(problem, "inconclusive")
        self._best: tuple[Paver, Result, np.ndarray] | None = None
        self._escape: escape.Escape | None = None
        self._seen = ""  # a failure in simulation

    def _by(self, share: float) -> float:
        return self._started + share * self._seconds

    def _adopt(self, level: Result) -> bool:
        if level.evidence is not None or self._level.evidence is None:
            self._level = level
        if level.interrupted:
            raise KeyboardInterrupt
        return level.evidence is not None

    def prove(self) -> None:
        """The problem's own V comes first. If that is slow, a larger goal shortens the flights."""
        self._escape = escape.start_outside(self._problem, self._window)
        if self._escape:
            return
        own = certify(self._problem, tol=ROUGH, time_limit=self._seconds / 4, threads=self._threads)
        if self._adopt(own) and self._pave(own, self._by(0.3), may_go_on=True):
            return
        if own.status != "global" and not (self._problem.system.constraints and own.evidence):
            seconds = min(self._seconds / 5, 30)
            self._adopt(
                best_level(self._problem, Budget(min(seconds, self._by(1) - time.monotonic())))
            )
        if self._level.evidence is not None:
            self._pave(self._level, self._by(1))

    def _pave(self, level: Result, deadline: float, may_go_on: bool = False) -> bool:
        """Tell whether the question is settled, or the time is up."""
        (pilot, T), problem = setting.pilot_for(level, self._window), self._problem
        # Earlier cells hold for their own goal and clocks, so their paver keeps both.
        if earlier := self._best if self._best and self._best[1].problem is level.problem else None:
            pilot, level, T = earlier[0].crew.pilot, *earlier[1:]
        points = setting.starts(problem, self._window, 400, with_corners=True)
        remote = Remote(self.cluster, level, T) if self.cluster else None
        with Crew(pilot, self._threads, remote) as crew:
            seen = setting.survey(crew, points, deadline)
            patience = 0.5 * seen.longest + 100 * pilot.simulator.pace + 5 * pilot.motion.discrete
            paver = Paver(crew, self._window, patience, math.inf)
            paver.max_steps = seen.max_steps
            if earlier:
                paver = earlier[0]
                paver.crew = crew
            suspects, fates, tried, goes_on = points, seen.fates, 0, True
            while True:
                if (
                    len(failing := np.flatnonzero(fates.kind != LANDED))
                    and time.monotonic() < deadline
                ):
                    state = suspects[failing[0], : len(problem.states)] + problem.equilibrium
                    place = ", ".join(f"{k} = {v:.6g}" for k, v in zip(problem.states, state))
                    what = _SEEN.get(fates.kind[failing[0]], "does not reach the region")
                    self._seen = self._seen or f"in simulation the motion from {place} {what}"
                    if tried.bit_count() <= 1:  # the tries grow rarer
                        self._escape = escape.refute(problem, pilot, suspects, fates, deadline)
                    tried += 1
                if self._escape or not goes_on or time.monotonic() >= self._by(1):
                    return bool(self._escape) or not len(paver.open) or not may_go_on
                if time.monotonic() >= deadline:
                    if paver.share < 0.5:
                        return False
                    deadline = self._by(1)
                if self._best is None or paver.share >= self._best[0].share:
                    self._best = paver, level, T
                goes_on = paver.advance(deadline)
                if paver.share >= self._best[0].share:
                    self._best = paver, level, T
                suspects, fates = paver.last_seen
                if self._progress:
                    self._progress(self._best[0].share)

    def outcome(self) -> Reached:
        problem, level, reach = self._problem, self._level, None
        changes = {
            "status": "inconclusive",
            "limited_by": "budget",
            "interrupted": self.interrupted,
        }
        if self._escape:
            witness, text = self._escape.witness, self._escape.text
            level, worst = Result(problem, "refuted"), parameters_at(problem, witness.q)
            changes |= {"status": "refuted", "limited_by": self._escape.limited_by}
            changes |= {"failing_point": witness, "worst_parameters": worst}
        elif self._best is None:
            text = "the run was interrupted" if self.interrupted else "the time ran out"
            if level.evidence is None:
                text = f"no region was proved for the starts to reach: {reason_of(level)}"
            level = Result(problem, "inconclusive")
        else:
            paver, level, T = self._best
            reach = Reach("verify", T, paver.paving())
            if reach.paving.is_whole and is_inside_domain(problem.statement):
                reach = replace(reach, course=paver.course)
                changes |= {"status": "certified", "limited_by": None}
                text = "every start" + " on the constraints" * bool(problem.system.constraints)
                text += " converges" + ", staying in [domain]" * ("domain" in problem.spec)
                text += "; the V is not the problem's own" * (level.problem is not problem)
            else:
                text = self._why_short(paver)
        seconds = time.monotonic() - self._started
        text = self.cluster.note(text) if self.cluster else text
        return Reached.of(
            level,
            reach,
            seconds=seconds,
            message=sentence(level.problem, with_ending(text, level)),
            **changes,
        )

    def _why_short(self, paver: Paver) -> str:
        problem, window, cells = self._problem, self._window, paver.open
        if not len(cells):
            return "some of [start] is not proved to lie in [domain]; the rest converges"
        ends = (cells.centre - cells.half).min(axis=0), (cells.centre + cells.half).max(axis=0)
        low, high = (problem.equilibrium + window.mid + window.half * end for end in ends)
        box = ", ".join(f"{k} in [{a:.4g}, {b:.4g}]" for k, a, b in zip(problem.states, low, high))
        why = "the run was interrupted" if self.interrupted else paver.obstacle
        why = why or ("the time ran out" + ", so raise the time limit" * (not self._seen))
        return "; ".join(
            filter(None, [f"the starts that are not proved lie within {box}", self._seen, why])
        )
