"""How a command is stopped from outside its search: by Ctrl-C, by SIGTERM, or by an alarm.

Each raises an exception in the main thread, and the search returns what it has proved. Where an
exception would lose a proof, it is held back, and the stop only ends every budget.
"""

import contextlib
import os
import signal
import threading
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import FrameType
from typing import Any

_REPEAT_SECONDS = 0.2  # an alarm that was held back comes again
_LONGEST = 1e8  # seconds; the system's timer overflows not far above


class Overdue(KeyboardInterrupt):
    """The alarm has rung: a step went on well past the time limit."""


@dataclass
class _State:
    is_signalled: bool = False
    is_overdue: bool = False
    is_held: bool | None = None  # by the innermost block that says; None outside them all
    has_proof_to_keep: bool = False
    on_search: Callable[[], None] | None = None  # is called once, when the next search starts

    @property
    def may_raise(self) -> bool:
        return not (self.has_proof_to_keep if self.is_held is None else self.is_held)


state = _State()


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextlib.contextmanager
def _handling(number: int, handler: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    before = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, before)


@contextlib.contextmanager
def on_signals() -> Iterator[None]:
    """Make SIGTERM act like Ctrl-C, for the length of a command."""
    process = os.getpid()

    def stop(number: int, _: FrameType | None) -> None:
        if os.getpid() != process:  # a forked worker has nothing to keep
            os._exit(128 + number)
        state.is_signalled = True
        if state.may_raise:
            raise KeyboardInterrupt

    with contextlib.ExitStack() as stack:
        for number in (signal.SIGINT, signal.SIGTERM) if _is_main_thread() else ():
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                stack.enter_context(_handling(number, stop))
        try:
            yield
        finally:
            state.is_signalled = False


@contextlib.contextmanager
def held(is_held: bool = True) -> Iterator[None]:
    """Let no stop raise an exception in this block; or, for False, let them again."""
    if not _is_main_thread():
        yield
        return
    before, state.is_held = state.is_held, is_held
    try:
        yield
    finally:
        state.is_held = before


@contextlib.contextmanager
def searching() -> Iterator[None]:
    """Mark a block that keeps what it has proved when an exception ends it."""
    if state.on_search and _is_main_thread():
        start, state.on_search = state.on_search, None
        start()
    with held(False):
        yield


class Alarm:
    """Raises `Overdue` after so many seconds. It stands still while numba compiles."""

    def __init__(self, seconds: float) -> None:
        self.left, self._pauses = seconds, 1
        self._works = hasattr(signal, "setitimer") and _is_main_thread() and 0 < seconds < _LONGEST

    def pause(self) -> None:
        self._pauses += 1
        if self._works and self._pauses == 1:
            self.left = signal.setitimer(signal.ITIMER_REAL, 0)[0] * (not state.is_overdue)

    def resume(self) -> None:
        self._pauses -= 1
        if self._works and self._pauses == 0:
            signal.setitimer(signal.ITIMER_REAL, max(self.left, 1e-3), _REPEAT_SECONDS)

    @staticmethod
    def _ring(_: int, frame: FrameType | None) -> None:
        state.is_overdue = True
        # A library whose import is cut short may be left broken.
        files = (each.f_code.co_filename for each, _ in traceback.walk_stack(frame))
        if state.may_raise and not any("importlib._bootstrap" in name for name in files):
            raise Overdue

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        """The alarm starts out paused."""
        from numba.core import event

        alarm = self

        class Compiling(event.Listener):
            def on_start(self, _: Any) -> None:
                alarm.pause()

            def on_end(self, _: Any) -> None:
                alarm.resume()

        with contextlib.ExitStack() as stack:
            if self._works:
                stack.enter_context(_handling(signal.SIGALRM, self._ring))
                stack.enter_context(event.install_listener("numba:compiler_lock", Compiling()))
            try:
                yield
            finally:
                self.pause()
                state.is_overdue = False
