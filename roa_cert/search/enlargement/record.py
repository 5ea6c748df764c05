"""The largest region proved so far, and the budget that the proofs draw on."""

import math
from collections.abc import Callable
from dataclasses import replace

from roa_cert.answers.region import Ellipsoid
from roa_cert.answers.result import Result
from roa_cert.numerics.budget import Budget
from roa_cert.reading.problem import Problem
from roa_cert.search.advice import worded
from roa_cert.search.certify import certify
from roa_cert.search.options import fits

OUT_OF_TIME = "time was short, so a higher time limit may prove more"
_LEAST_SECONDS = 0.05
# The problem's own V gets this share of the time, and all of it up to these seconds.
_OWN_SHARE, _OWN_SECONDS = 0.25, 5.0


def volume_of(result: Result, errors: float = 0.0) -> float:
    if result.status not in ("certified", "global"):
        return 0.0
    if result.volume is None:
        return math.inf
    return result.volume + errors * (result.volume_error or 0.0)


def needs_quadratic(problem: Problem) -> bool:
    system = problem.statement.full
    return bool(problem.statement.buffer_names or (system.has_signs and system.has_steps))


class Record:
    """Starts from the problem's own V, which gets `own_seconds`, and keeps the best level.

    The best is the one of most `worth`; or else the one whose volume is clearly the largest.
    """

    def __init__(
        self,
        problem: Problem,
        degree: int,
        tol: float,
        budget: Budget,
        own_seconds: float = 0.0,
        worth: Callable[[Result], float] | None = None,
    ) -> None:
        self._tol, self.budget, self._worth = tol, budget, worth
        usual = max(_OWN_SHARE * budget.seconds, min(_OWN_SECONDS, budget.seconds))
        self._own_seconds = own_seconds or usual
        self.own = self.best = self._certify(problem, self._own_seconds)
        self._degree, self._top_degree = 2, degree  # of the best new V, and the most allowed
        self.obstacle: str | None = None  # why a larger region may have been missed

    @property
    def is_over(self) -> bool:
        return self.budget.interrupted or self.best.status == "global"

    def _certify(self, problem: Problem, seconds: float) -> Result:
        result = certify(problem, tol=self._tol, time_limit=max(seconds, _LEAST_SECONDS))
        if result.interrupted:
            self.budget.interrupt()
        return result

    def prove(self, problem: Problem, degree: int, seconds: float) -> Result:
        """Certify a new V, and keep the result if it is the best. Ctrl-C is passed on."""
        result = self._certify(problem, seconds)
        if result.seconds >= seconds:
            self.obstacle = OUT_OF_TIME
        self.offer(result, degree)
        if result.interrupted:
            raise KeyboardInterrupt
        return result

    def offer(self, result: Result, degree: int) -> None:
        if result.status == "global" or self._is_better(result):
            self.best, self._degree = result, degree

    def _is_better(self, result: Result) -> bool:
        if self._worth:
            if result.evidence is None or self.best.evidence is None:  # which spares the measuring
                return result.evidence is not None
            return self._worth(result) > self._worth(self.best)
        # A gain within the volume's error or the proof's tolerance may be none.
        to_beat = volume_of(self.best) * (1 + self._tol * len(result.problem.states))
        return volume_of(result, errors=-1) > to_beat

    def revisit_own(self) -> None:
        """Give the time that is left to the problem's own V, if only time held it back."""
        own = self.own
        if own.limited_by != "budget" or not self._own_seconds <= own.seconds < self.budget.left:
            return
        if own.P is not None and own.upper_bound is not None:
            at_most = Ellipsoid(own.problem.system, own.upper_bound).volume()[0]
            if at_most <= volume_of(self.best):
                return
        again = self._certify(own.problem, self.budget.left)
        if volume_of(again) >= volume_of(own):
            self.own = again
            if self.best is own or self._is_better(again):
                self.best = again

    def outcome(self) -> Result:
        result = replace(self.best, seconds=self.budget.spent, interrupted=self.budget.interrupted)
        return worded(result, self._finding(), self._advice(), command="enlarge")

    def _finding(self) -> str:
        own, best = self.own, self.best
        if best is own:
            if own.status == "inconclusive" and self.obstacle == OUT_OF_TIME:
                return "no level of any V was proved"
            if own.evidence is None or own.status == "global":
                verdict = own.clauses[0]
                return verdict + ("" if own.evidence else "; no other V was proved to hold")
            return "no V was proved to have a larger region, so this is the problem's own"
        new = f"this V of degree {self._degree}"
        if best.status == "global":
            return f"every level of {new} holds, so every state converges to the equilibrium"
        if volume_of(own) == 0:
            return f"{new} proves a region, where the problem's own V proved none"
        ratio = volume_of(best) / volume_of(own)
        factor = f"{ratio:.3g} times" if ratio >= 1.1 else f"{100 * (ratio - 1):.2g}% more than"
        return f"{new} proves {factor} the volume that the problem's own V does"

    def _advice(self) -> str:
        if self.budget.interrupted:
            return "the run was interrupted"
        if self.best.status == "global":
            return ""
        if self.obstacle or not self.budget.left:
            return self.obstacle or OUT_OF_TIME
        if not self.best.proved_level:
            return ""
        if self.best.upper_bound is None:
            return "no failing state is known, so higher levels may hold too"
        problem = self.own.problem
        may_rise = self._degree == self._top_degree and fits(len(problem.states), self._degree + 2)
        return "a higher degree may prove more" * (may_rise and not needs_quadratic(problem))
