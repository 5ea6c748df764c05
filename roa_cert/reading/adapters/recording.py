"""One run of a user's function under the tracer: how long it is, and what it was refused."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import NoReturn

MAX_STEPS = 100_000


class Untraceable(Exception):
    """The function did something that no expression reproduces."""


@dataclass
class _Recording:
    steps: int = 0
    refusals: list[Untraceable] = field(default_factory=list)


_RECORDING: ContextVar[_Recording] = ContextVar("recording")


@contextmanager
def recording() -> Iterator[None]:
    """Trace within this block. A refusal comes out of it even if the function catches it."""
    token = _RECORDING.set(record := _Recording())
    try:
        yield
    finally:
        _RECORDING.reset(token)
        if record.refusals:
            raise record.refusals[0]


def refuse(reason: str) -> NoReturn:
    refusal = Untraceable(reason)
    _RECORDING.get(_Recording()).refusals.append(refusal)
    raise refusal


def count_step() -> None:
    record = _RECORDING.get(_Recording())
    record.steps += 1
    if record.steps > MAX_STEPS:
        refuse(f"it takes more steps than the limit of {MAX_STEPS:,}")
