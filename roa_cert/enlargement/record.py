"""The largest region proved so far, and the clock that the proofs run against."""

import math
import time

from roa_cert.methods.certify import certify
from roa_cert.model.problem import Problem
from roa_cert.result import Result

_LEAST_SECONDS = 0.05


def least_volume(result: Result) -> float:
    """Return the proved region's volume less its error, or 0 if nothing is proved."""
    if result.status == "global":
        return math.inf
    return (result.volume or 0.0) - (result.volume_error or 0.0)


class Record:
    """Starts from the problem's own V, and changes only for a larger proved region."""

    def __init__(self, problem: Problem, tol: float, time_limit: float) -> None:
        self.tol, self.deadline = tol, time.monotonic() + time_limit
        self.first = self.best = certify(problem, tol=tol, time_limit=time_limit / 4)
        self.interrupted = self.first.interrupted

    @property
    def can_improve(self) -> bool:
        return self.first.status != "global" and not self.interrupted

    def message(self) -> str:
        return self.best.message

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    @property
    def is_tight(self) -> bool:
        """Whether more time would add nothing to the best V's bracket."""
        best = self.best
        if best.limited_by == "budget":
            return False
        return best is self.first or best.gap is None or best.gap <= self.tol

    def prove(self, problem: Problem, seconds: float) -> Result:
        """Certify a problem, and keep the result if it is the best. Ctrl-C is passed on."""
        result = certify(problem, tol=self.tol, time_limit=max(seconds, _LEAST_SECONDS))
        if result.problem is self.best.problem:
            if (result.proved_level or 0) >= (self.best.proved_level or 0):
                self.first = result if self.best is self.first else self.first
                self.best = result
        elif least_volume(result) > (self.best.volume or 0) * (1 + self.tol):
            self.best = result
        if result.interrupted:
            raise KeyboardInterrupt
        return result

    def tighten(self) -> None:
        """Spend what time is left on the best V's bracket, unless that is too little to help."""
        if not self.is_tight and self.seconds_left > self.best.seconds:
            self.prove(self.best.problem, self.seconds_left)
