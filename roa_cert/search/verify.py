"""Does every state of [start] converge? Flowpipes carry the starts into a proved level."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from roa_cert.answers.reached import Reached, refuted_by
from roa_cert.answers.result import Result
from roa_cert.answers.starts import require_starts
from roa_cert.answers.windows import start_window
from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.rules.reach.cells import Window
from roa_cert.core.rules.reach.counterexample import Counterexample
from roa_cert.core.rules.reach.escape import is_outside
from roa_cert.core.rules.reach.other_equilibrium import OtherEquilibrium
from roa_cert.core.rules.reach.starts import is_inside_domain
from roa_cert.numerics.budget import Budget
from roa_cert.reading.attractor import with_stable_equilibrium
from roa_cert.reading.problem import Problem
from roa_cert.rounding import rounded
from roa_cert.search.certify import certify
from roa_cert.search.enlargement.best_level import ROUGH, best_level
from roa_cert.search.flowpipes import counterexamples, setting
from roa_cert.search.flowpipes.paver import Paver
from roa_cert.search.flowpipes.run import Attempt, Run
from roa_cert.search.flowpipes.sampling import Falsifier, Sample, shortened, simulated
from roa_cert.search.options import Options, fits
from roa_cert.search.outcome import converges, reason_of
from roa_cert.search.requirements.verification import RequirementsVerification

_SAMPLES = 400
_MOST_LISTED = 12  # states, in a message that would only repeat [start]
# Shares of the time that is left.
_OWN_V, _TRIAL, _SEARCH, _ONLY_SEARCH, _LAST_CALL = 0.25, 0.3, 0.3, 0.7, 0.95
_FIRST_SEARCH_SECONDS = 30.0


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
        The address of a Dask scheduler, whose workers then carry the cells.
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
    if (spec := problem.statement.specification) and spec.has_start:
        return RequirementsVerification(problem, threads, progress)(time_limit, scheduler)
    if (window := start_window(problem)) is None:
        raise ProblemError(
            "verify needs the states to start from; add a table such as "
            f"[start] with {problem.states[0]} = [low, high], "
            "or ask `roa-cert basin` for all that converge"
        )
    require_starts(problem, window)
    return _Verification(problem, threads, progress)(time_limit, scheduler)


class _Verification(Run):
    verb = "verify"
    window: Window
    _escape: Counterexample | None = None  # a failure that is proved
    _failure = ""  # one in simulation
    _suspicions = 0  # how many samples had a start that failed

    def search(self) -> None:
        """The problem's own V comes first. If that is slow, a larger goal shortens the way."""
        problem, budget = self.problem, self.budget
        self._escape = counterexamples.start_outside(problem, self.window)
        if self._escape:
            return
        trial, seconds = budget.share(_TRIAL), _OWN_V * budget.seconds
        self.adopt(certify(problem, tol=ROUGH, time_limit=seconds, threads=self.threads))
        for seconds in (_FIRST_SEARCH_SECONDS, math.inf):
            if self._is_settled_by(trial) or not self._may_find_a_better_V:
                break
            part = budget.share(_SEARCH).at_most(seconds)
            if self.level.evidence is None:
                part = budget.share(_ONLY_SEARCH)
            self.adopt(best_level(self.level.problem, part, last_call=budget.share(_LAST_CALL)))
            if part.left > part.seconds / 5 or self._failure:  # a longer search would not help
                break
            trial = budget.share(_TRIAL)
        self._pave(budget)

    @property
    def _may_find_a_better_V(self) -> bool:
        if self.level.evidence is None or not self.budget.left:
            return self.budget.left > 0
        if (best := self.best) and self._failure and best.sample.fates.has_failed.all():
            return False
        is_free = not self.problem.system.constraints and self.level.status != "global"
        return is_free and fits(len(self.problem.states), 2)

    @property
    def _is_settled(self) -> bool:
        return bool(self._escape) or any(not len(each.paver.open) for each in self.attempts)

    def _is_settled_by(self, trial: Budget) -> bool:
        """A level that takes half of the starts within the trial gets all of the time."""
        self._pave(trial)
        if self.attempts and self.attempts[-1].paver.share >= 0.5:
            self._pave(self.budget)
        return self._is_settled

    def _pave(self, budget: Budget) -> None:
        """Carry cells into the latest level, and look for a witness among those that fail."""
        if self._is_settled or not budget.left or not (attempt := self._attempt(budget)):
            return
        while not (self._escape or (self._failure and attempt.is_nearly_done)):
            if not self.advance(attempt, budget):
                return
            self._refute(attempt, Sample(*attempt.paver.last_seen), budget)

    def _attempt(self, budget: Budget) -> Attempt | None:
        """Return the attempt at the latest level, with a sample that has had time to end."""
        earlier = next((each for each in self.attempts[-1:] if each.level is self.level), None)
        if earlier and (earlier.sample.has_arrived.any() or not earlier.sample.undecided):
            return earlier
        if not (earlier or self.can_start_flowpipes()):
            return None
        workers, T = (
            (earlier.paver.workers, earlier.T) if earlier else self.workers_for(self.window)
        )
        sample = simulated(
            workers, setting.starts(self.problem, self.window, _SAMPLES, True), budget
        )
        patience = 0.5 * sample.longest + workers.solver.short_time
        attempt = Attempt(self.level, T, Paver(workers, self.window, patience, math.inf), sample)
        attempt.paver.max_steps = sample.max_steps
        self.attempts.append(attempt)
        self._refute(attempt, sample, budget)
        return attempt

    def _refute(self, attempt: Attempt, sample: Sample, budget: Budget) -> None:
        """The tries grow rarer, since each costs as much as many cells."""
        if not (budget.left and sample.fates.has_failed.any()):
            return
        self._suspicions += 1
        if self._suspicions.bit_count() > 1 and sample is not attempt.sample:
            return
        problem, solver = self.problem, attempt.paver.workers.solver
        if self.can_start_flowpipes():
            self._escape = counterexamples.refute(
                problem, solver.advice, sample.points, sample.fates, budget
            )
        if not (self._escape or self._failure):
            names = problem.states, problem.system.ranges
            falsify = Falsifier(solver.simulator, self.window, problem.equilibrium, *names)
            self._failure = falsify(sample, self.budget.share(_TRIAL))

    def outcome(self) -> Reached:
        problem, (level, reach) = self.problem, self.proof()
        if found := self._escape:
            return self.answer(
                Result(problem, "refuted"),
                None,
                _how_it_fails(problem, found),
                **refuted_by(problem, found),
            )
        if reach is None:
            text = f"no region was proved for the starts to reach: {reason_of(level)}"
            limited_by = "budget" if self.budget.interrupted or not self.budget.left else None
            limited_by = level.limited_by if level.limited_by == "budget" else limited_by
            return self.answer(Result(problem, "inconclusive"), None, text, limited_by=limited_by)
        if not ((best := self.best) and reach.paving.is_whole):
            why, limited_by = self.why_short()
            if self._failure and not self.budget.interrupted:  # no more work would prove them all
                why, limited_by = (), None
            clauses = self._open_starts(), self._failure, *why
            return self.answer(level, reach, *clauses, status="inconclusive", limited_by=limited_by)
        if not is_inside_domain(problem.statement):
            text = f"some of [start] is not proved to lie in [domain]; the rest {converges(level)}"
            return self.answer(level, reach, text, status="inconclusive")
        text = "every start" + " on the constraints" * bool(problem.system.constraints)
        text += f" {converges(level)}" + ", staying in [domain]" * ("domain" in problem.spec)
        text += "; the V is not the problem's own" * (level.problem is not problem)
        return self.answer(
            level, replace(reach, bounds=best.paver.bounds), text, status="certified"
        )

    def _open_starts(self) -> str:
        """Give a box round them, rounded outwards but for the window's own padding."""
        problem, window, ends = self.problem, self.window, (-1.0, 1.0)
        best = self.best
        if len(problem.states) > _MOST_LISTED and not (best and best.paver.share):
            return "no cell of [start] is proved"
        if best:
            cells = best.paver.open
            ends = (cells.centre - cells.half).min(axis=0), (cells.centre + cells.half).max(axis=0)
        mid, sizes = problem.equilibrium + window.mid, np.abs(problem.equilibrium) + window.half
        lows, highs = (mid + window.half * end for end in ends)
        sides = []
        for name, low, high, size in zip(problem.states, lows, highs, sizes + np.abs(mid)):
            slack = 1e-13 * size + 2e-100
            low, high = (shortened(x, x - slack, x + slack, size) for x in (low, high))
            side = f"in [{rounded(low, False, 4)}, {rounded(high, True, 4)}]"
            sides.append(f"{name} {side}" if high - low > 2 * slack else f"{name} = {low:.12g}")
        return f"the starts that are not proved lie within {', '.join(sides)}"


def _how_it_fails(problem: Problem, found: Counterexample) -> str:
    if isinstance(found, OtherEquilibrium):
        point = map(approximate, found.proof.statement.system.centre)
        place = ", ".join(f"{name} = {x:.6g}" for name, x in zip(problem.states, point))
        return f"the motion from the witness is proved to converge to another equilibrium, {place}"
    if is_outside(problem.statement, found.start(problem.statement)):
        return "the witness is in [start], but not in [domain]"
    return "the motion from the witness is proved to leave [domain]"
