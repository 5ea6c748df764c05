"""Tells a listener, if there is one, how far a check has come."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Listener = Callable[[str, float], None]  # takes what is being checked, and the share that is done
_T = TypeVar("_T")
_LISTENER: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def reporting_to(listener: Listener | None) -> Iterator[None]:
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)


def report(what: str, share: float = 0.0) -> None:
    if listener := _LISTENER.get():
        listener(what, share)


def counted(what: str, items: Iterable[_T], total: int, done: int = 0) -> Iterator[_T]:
    """Yield the items, and report before each how many of `total` have gone by."""
    for k, item in enumerate(items, done):
        report(what, k / total)
        yield item
