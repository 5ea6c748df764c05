"""Limits on symbolic work: a short text can expand enormously, and must not hang anything.

The work of reading a problem is counted, not timed, so that a file is accepted or refused alike on
every machine. A search is timed.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from roa_cert.core.errors import NotProved, ProblemError

MAX_EFFORT = 2_000_000  # a step is about one visit to one node
_FOR_NETWORKS = 10  # times as many, since each derivative visits every weight

_LEFT: ContextVar[list[int] | None] = ContextVar("effort", default=None)
_DEADLINE: ContextVar[float] = ContextVar("deadline", default=math.inf)


@contextmanager
def limited_effort(has_network: bool = False) -> Iterator[None]:
    limit = MAX_EFFORT * (_FOR_NETWORKS if has_network else 1)
    token = _LEFT.set([limit, limit])
    try:
        yield
    finally:
        _LEFT.reset(token)


@contextmanager
def limited_time(seconds: float) -> Iterator[None]:
    """Make symbolic work raise NotProved once so many seconds have passed."""
    token = _DEADLINE.set(time.monotonic() + seconds)
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def spend(steps: int) -> None:
    """Count work that is about to be done. Outside the two limits it is free."""
    if (deadline := _DEADLINE.get()) < math.inf and time.monotonic() > deadline:
        raise NotProved("expanding the dynamics took too long")
    if (left := _LEFT.get()) is not None:
        left[0] -= steps
        if left[0] < 0:
            raise ProblemError(
                f"expanding the expressions takes more steps than the limit of {left[1]:,}"
            )
