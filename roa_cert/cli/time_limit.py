"""Keeps a command's time limit, and keeps its proof until that is on disk."""

import contextlib
from collections.abc import Callable, Iterator
from importlib import import_module

from roa_cert.numerics import stopping

_GRACE = 0.75  # seconds past the limit, for the step in hand
_LEAST = 0.05  # seconds for the search, however long the reading took


@contextlib.contextmanager
def kept(seconds: float) -> Iterator[Callable[[], float]]:
    """Count the block's time against a limit, but for loading and compiling code.

    The block reads its problem, and then calls the function that is yielded for the search's own
    time limit. Once the search has started, nothing but the search is ended by a stop.
    """
    import_module("roa_cert.reading.loader")
    alarm = stopping.Alarm(seconds + _GRACE if seconds > 0 else 0)

    def start_search() -> None:
        stopping.state.has_proof_to_keep = True
        alarm.resume()

    def search_limit() -> float:
        alarm.pause()
        stopping.state.on_search = start_search
        return min(seconds, max(alarm.left - _GRACE, _LEAST))  # a bad limit is passed on as it is

    try:
        with alarm.installed():
            alarm.resume()
            yield search_limit
    finally:
        stopping.state.has_proof_to_keep, stopping.state.on_search = False, None
