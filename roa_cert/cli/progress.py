"""What a long run says while it works: the current bracket, and that it is compiling."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

from roa_cert.rounding import rounded

_QUIET_SECONDS = 1.0
_PERIOD = 0.25


@contextlib.contextmanager
def compile_notice(program: str) -> Iterator[None]:
    """Say once on standard error if numba has to compile, which takes seconds."""
    from numba.core import event

    class Notice(event.Listener):
        is_due = True

        def on_start(self, started: event.Event) -> None:
            if self.is_due:
                self.is_due = False
                start = "\r" if sys.stderr.isatty() else ""  # over the line of the bracket
                text = "compiling the numerical kernel for this machine; later runs reuse it"
                if started.data["dispatcher"].stats.cache_path is None:
                    text += " if NUMBA_CACHE_DIR names a folder that can be written"
                print(f"{start}{program}: {text}", file=sys.stderr, flush=True)

        def on_end(self, _: event.Event) -> None:
            pass

    with event.install_listener("numba:compile", Notice()):
        yield


def bracket_text(proved: float | None = None, upper: float | None = None) -> str:
    return f"{rounded(proved, up=False)} <= c* <= {rounded(upper, up=True)}"


def share_text(share: float = 0.0) -> str:
    return f"{rounded(100 * share, False, 4)}% of the box is proved"


@contextlib.contextmanager
def progress_line(text: Callable[..., str] = bracket_text) -> Iterator[Callable[..., None] | None]:
    if not sys.stderr.isatty():
        yield None
        return
    start, done = time.monotonic(), threading.Event()
    ends: list[float | None] = []

    def note(*values: float | None) -> None:
        ends[:] = values

    def show() -> None:
        width, wait = 0, _QUIET_SECONDS
        while not done.wait(wait):
            line = f"{time.monotonic() - start:4.0f} s  {text(*ends)}  (Ctrl-C stops here)"
            print("\r" + line.ljust(width), end="", file=sys.stderr, flush=True)
            width, wait = len(line), _PERIOD
        if width:
            print("\r" + " " * width + "\r", end="", file=sys.stderr, flush=True)

    thread = threading.Thread(target=show, daemon=True)
    thread.start()
    try:
        yield note
    finally:
        done.set()
        thread.join()


@contextlib.contextmanager
def check_line() -> Iterator[Callable[..., None] | None]:
    """Like `progress_line`, but with no thread, since the checks in Arb have to fork."""
    start, width, shown = time.monotonic(), 0, ("", 0.0)

    def show(what: str, share: float | None = None) -> None:
        nonlocal width, shown
        seconds = time.monotonic() - start
        if what != shown[0] or seconds > shown[1] + _PERIOD:
            done = what if share is None else f"checking {what}: {int(100 * share)}%"
            line = f"{seconds:4.0f} s  {done}"
            print("\r" + line.ljust(width), end="", file=sys.stderr, flush=True)
            width, shown = len(line), (what, seconds)

    try:
        yield show if sys.stderr.isatty() else None
    finally:
        if width:
            print("\r" + " " * width + "\r", end="", file=sys.stderr, flush=True)
