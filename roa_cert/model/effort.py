"""A limit on the work of reading one problem, so that no input can hang the reader.

A short text can expand enormously, through definitions or derivatives. The work is counted, not
timed, so a file is accepted or refused alike on every machine.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from roa_cert.errors import ProblemError

MAX_EFFORT = 2_000_000  # a step is about one visit to one node

_LEFT: ContextVar[list[int] | None] = ContextVar("effort", default=None)


@contextmanager
def limited_effort() -> Iterator[None]:
    token = _LEFT.set([MAX_EFFORT])
    try:
        yield
    finally:
        _LEFT.reset(token)


def spend(steps: int) -> None:
    """Count work that is about to be done. Outside `limited_effort` it is free."""
    if (left := _LEFT.get()) is not None:
        left[0] -= steps
        if left[0] < 0:
            raise ProblemError(
                f"expanding the expressions takes more steps than the limit of {MAX_EFFORT:,}"
            )
