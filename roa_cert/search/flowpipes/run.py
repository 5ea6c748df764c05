"""What `verify` and `basin` share: a level, cells that flow into it, and why the work stopped."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from roa_cert.answers.reached import Reached
from roa_cert.answers.result import Result
from roa_cert.answers.windows import start_window
from roa_cert.core.arrays import Array
from roa_cert.core.rules.reach.cells import Window
from roa_cert.core.rules.reach.flowpipes import StepAdvice
from roa_cert.core.rules.reach.starts import Reach
from roa_cert.numerics.budget import Budget
from roa_cert.numerics.step_control import MAX_STEPS
from roa_cert.reading.problem import Problem
from roa_cert.search.advice import Advice, Clauses, sentence
from roa_cert.search.cluster import cluster_at
from roa_cert.search.enlargement.continuation import warm_up_search_for_V
from roa_cert.search.flowpipes import setting
from roa_cert.search.flowpipes.cells import CellTree
from roa_cert.search.flowpipes.paver import Paver
from roa_cert.search.flowpipes.sampling import Sample
from roa_cert.search.flowpipes.workers import Remote, WorkerPool
from roa_cert.search.outcome import buffer_note

_WORK_SHARE = 0.97  # of the time, for all but the summing up
_SET_UP_SECONDS = 2e-5  # times the cube of the number of states, to compile a step; it cannot stop
_LARGEST = 1e100  # of an offset, since enclosures square it
_NEARLY_ALL = 2e-4  # of what is proved: so little is not worth more time
_NEGLIGIBLE = 1e-9  # of a window's volume


@dataclass
class Attempt:
    """Cells for one level. They hold for that target, in the coordinates T, and for no other."""

    level: Result
    T: Array
    paver: Paver
    sample: Sample

    @property
    def is_too_stiff(self) -> bool:
        return bool(np.any(self.sample.has_arrived & (self.sample.fates.work > MAX_STEPS)))

    @property
    def is_hopeless(self) -> bool:
        """Whether no flowpipe is in sight: not from the sample, nor from beside the level."""
        fates, window = self.sample.fates, self.paver.window
        if np.any(self.sample.has_arrived & (fates.work <= MAX_STEPS)):
            return False
        reach = 2 * setting.half_widths(self.level)
        low, high = window.mid - window.half, window.mid + window.half
        overlaps = np.minimum(high, reach) - np.maximum(low, -reach)
        return bool(np.prod(np.maximum(overlaps, 0) / (2 * window.half)) < _NEGLIGIBLE)

    @property
    def is_nearly_done(self) -> bool:
        """The cells along each constraint are thin, and so is their volume."""
        least = _NEARLY_ALL ** (1 + len(self.level.problem.system.constraints))
        return bool(self.paver.chance < least * self.paver.share)


class Run(ABC):
    """Call it once. However its search ends, the outcome holds all that has been proved."""

    verb: str

    def __init__(
        self, problem: Problem, threads: int | None, progress: Callable[[float], None] | None
    ) -> None:
        self.problem, self.threads, self.progress = problem, threads, progress
        self.level, self.window = Result(problem, "inconclusive"), start_window(problem)
        self.attempts: list[Attempt] = []
        self._is_short_of_time = False

    def __call__(self, time_limit: float, scheduler: str | None) -> Reached:
        with (
            cluster_at(scheduler) as self._cluster,
            np.errstate(all="ignore"),
            threadpool_limits(1),
        ):
            warm_up_search_for_V()
            self.budget = Budget(_WORK_SHARE * time_limit)
            with ExitStack() as self._pools, self.budget.until_interrupted():
                self.search()
            return self.outcome()

    @abstractmethod
    def search(self) -> None: ...

    @abstractmethod
    def outcome(self) -> Reached: ...

    @property
    def best(self) -> Attempt | None:
        """Of two with the same share, the later has the better level."""
        return max(reversed(self.attempts), key=lambda each: each.paver.share, default=None)

    @property
    def _is_too_large(self) -> bool:
        window = self.window
        return bool(window and (np.abs(window.mid) + window.half).max() > _LARGEST)

    def adopt(self, level: Result) -> None:
        """Take a new level, unless it is no proof, or hardly a higher one of the same V."""
        old = self.level
        is_same = level.problem is old.problem and level.status == old.status
        is_higher = not is_same or (level.proved_level or 0) > 1.1 * (old.proved_level or 0)
        if old.evidence is None or (level.evidence is not None and is_higher):
            self.level = level
        if level.interrupted:
            self.budget.interrupt()

    def can_start_flowpipes(self) -> bool:
        if self.level.evidence is None or self._is_too_large:
            return False
        self._is_short_of_time = self.budget.left <= _SET_UP_SECONDS * len(self.problem.states) ** 3
        return not self._is_short_of_time

    def workers_for(self, window: Window) -> tuple[WorkerPool, Array]:
        """Return workers for flowpipes into the level, and the coordinates of that target."""
        solver, T = setting.solver_for(self.level, window)
        remote = Remote(self._cluster, self.level, T) if self._cluster else None
        return self._pools.enter_context(WorkerPool(solver, self.threads, remote)), T

    def advance(self, attempt: Attempt, budget: Budget) -> bool:
        """Work on one round of cells, and tell whether another may follow."""
        if not budget.left or attempt.is_hopeless:
            return False
        goes_on = attempt.paver.advance(budget)
        if self.progress:
            self.progress(max(each.paver.share for each in self.attempts))
        return goes_on

    def proof(self) -> tuple[Result, Reach | None]:
        """With no cell proved, the window is still recorded, so that the proof reads as partial."""
        if best := self.best:
            return best.level, Reach(self.verb, best.T, best.paver.paving())
        if self.level.evidence is None or self.window is None:
            return self.level, None
        n = len(self.problem.states)
        loop = self.problem.system.loop
        advice = StepAdvice(np.ones(len(loop.variables + loop.parameters)), 1.0)
        paving = CellTree(self.window, len(loop.parameters), np.ones(n, bool)).paving(advice)
        return self.level, Reach(self.verb, np.eye(n), paving)

    def why_short(self) -> tuple[Clauses, str | None]:
        """Say why no more cells were proved, and "budget" if more time is all that they need."""
        best = self.best
        if self.budget.interrupted:
            return ("the run was interrupted",), "budget"
        if self._is_too_large:
            return (f"flowpipes cannot start beyond {_LARGEST:g}, so narrow [start]",), None
        if best and best.is_too_stiff:
            return (f"the loop is too stiff for flowpipes of at most {MAX_STEPS:,} steps",), None
        if best and best.paver.obstacle:
            return (best.paver.obstacle,), None
        if self._is_short_of_time and not best and self.budget.left:
            return ("too little time was left to set flowpipes up", Advice.MORE_TIME), "budget"
        unknown = ""
        if best and (undecided := best.sample.undecided):
            size = len(best.sample.points)
            unknown = f"simulation does not tell how {undecided:,} of {size:,} starts end"
        if self.budget.left or (best and best.is_hopeless and best.sample.fates.has_failed.any()):
            return (unknown,), None
        return (unknown, "the time ran out", Advice.MORE_TIME), "budget"

    def answer(self, level: Result, reach: Reach | None, *clauses: str, **changes: Any) -> Reached:
        clauses += (*(self._cluster.notes if self._cluster else ()), *buffer_note(level))
        return Reached.of(
            level,
            reach,
            interrupted=self.budget.interrupted,
            seconds=self.budget.spent,
            message=sentence(level.problem, *clauses, command=self.verb),
            **changes,
        )
