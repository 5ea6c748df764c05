"""What an audit can find, and the time that it may take."""

import math
import multiprocessing
import os
import signal
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any


class Unconfirmed(Exception):
    """A lemma is not confirmed. The message says why."""

    status = ""


class Fails(Unconfirmed):
    """It is malformed, or has a counterexample, or subdividing does not help."""

    status = "fails"


class NotCovered(Unconfirmed):
    """It may be true, but this checker lacks the argument."""

    status = "not covered"


class OutOfTime(Unconfirmed):
    status = "out of time"


class NoCertificate(ValueError):
    """The file is something else altogether."""


@dataclass(frozen=True)
class Finding:
    """The status of one lemma: confirmed, fails, not covered or out of time."""

    rule: str
    status: str
    why: str


@dataclass(frozen=True)
class Verdict:
    """What was understood and what was found. It is true only if every lemma is confirmed."""

    understood: list[str]
    findings: list[Finding]

    @property
    def status(self) -> str:
        found = {finding.status for finding in self.findings} or {"fails"}
        return next(s for s in ("fails", "not covered", "out of time", "confirmed") if s in found)

    @property
    def exit_code(self) -> int:
        return {"confirmed": 0, "fails": 1}.get(self.status, 3)

    def __bool__(self) -> bool:
        return self.status == "confirmed"

    def to_dict(self) -> dict[str, Any]:
        return {"status": self.status, **asdict(self)}

    def __str__(self) -> str:
        found = [f"{finding.rule}: {finding.status}: {finding.why}" for finding in self.findings]
        return "\n".join(map(printable, [*self.understood, "", *found, f"audit: {self.status}"]))


def printable(line: str) -> str:
    """A file's text must not steer the terminal, or start a line of its own."""
    return "".join(letter if letter.isprintable() else "?" for letter in line)


_job: Any = None  # A worker's function and items, which it inherits when it is forked.


def _adopt(*job: Any) -> None:
    global _job
    _job = job
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent stops it.


def _work(position: int) -> Any:
    return _job[0](_job[1][position])


class Clock:
    """The time limit, the progress reports and the cores of one audit."""

    def __init__(self, limit: float = math.inf, progress: Callable[[str], None] | None = None):
        self.end = time.monotonic() + limit
        self.report = progress or (lambda text: None)

    def left(self) -> float:
        return self.end - time.monotonic()

    def tick(self) -> None:
        if self.left() <= 0:
            raise OutOfTime("the time limit was reached")

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
        """The function's values in order. Items that are left after a second go to all cores."""
        done, started = 0, time.monotonic()
        forks = sys.platform == "linux" and not multiprocessing.current_process().daemon
        cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" and forks else 1
        while done < len(items) and (cores == 1 or time.monotonic() < started + 1):
            yield function(items[done])
            done += 1
        if done < len(items):
            with multiprocessing.get_context("fork").Pool(cores, _adopt, (function, items)) as pool:
                results = pool.imap(_work, range(done, len(items)))
                while done < len(items):
                    try:
                        yield results.next(timeout=1)
                        done += 1
                    except multiprocessing.TimeoutError:
                        self.tick()
