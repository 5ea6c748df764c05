"""The time that a search may spend, and whether the user has stopped it."""

import contextlib
import time
from collections.abc import Iterator

from roa_cert.numerics import stopping

_LONGEST = 1e9  # seconds; an infinite limit would have no shares


class Budget:
    """A span of time that starts when it is made.

    A part of a budget ends no later than the whole, and an interruption of any part ends them all.
    Clocks differ between machines, so another process is sent `left`, and makes its own budget.
    """

    def __init__(self, seconds: float = _LONGEST) -> None:
        self.seconds = min(max(float(seconds), 0.0), _LONGEST)
        self._started = time.monotonic()
        self._whole, self._interrupted = self, False

    @property
    def spent(self) -> float:
        return time.monotonic() - self._started

    @property
    def left(self) -> float:
        """The seconds that are left: 0 once the time is up, or after an interruption."""
        is_stopped = self.interrupted or stopping.state.is_overdue
        return 0.0 if is_stopped else max(self.seconds - self.spent, 0.0)

    @property
    def interrupted(self) -> bool:
        return self._whole._interrupted or stopping.state.is_signalled

    def use_up(self) -> None:
        """End this part now, as when what is left is too little for another step."""
        self.seconds = 0.0

    def interrupt(self) -> None:
        self._whole._interrupted = True

    @contextlib.contextmanager
    def until_interrupted(self) -> Iterator[None]:
        """Let a stop end the block and the budget, so that the caller returns what it has."""
        try:
            with stopping.searching():
                yield
        except stopping.Overdue:
            self.use_up()
        except KeyboardInterrupt:
            self.interrupt()

    def at_most(self, seconds: float) -> "Budget":
        """Return the part that starts now and lasts so many seconds, or as many as are left."""
        part = Budget(min(seconds, self.left))
        part._whole = self._whole
        return part

    def share(self, fraction: float) -> "Budget":
        """Return the part that starts now and lasts this fraction of what is left."""
        return self.at_most(fraction * self.left)
