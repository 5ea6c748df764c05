"""The requirements of a statement, and the tasks that a claim about them sets a flowpipe."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

from flint import arb, fmpq

from .expressions import nodes
from .flowpipes import Flowpipe
from .logic import Condition
from .loop import Loop
from .monitor import Monitor
from .phases import Phase
from .reading import listed, table
from .sets import Box, Set
from .times import NEVER, exact_time
from .verdict import Clock, Fails, NotCovered

KINDS = {"always": ["during"], "reaches": ["by"], "settles": ["by"], "converges": []}
TIGHT = 1e-2  # A single start's flowpipe counts against a claim if its error is below this.


@dataclass(frozen=True)
class Requirement:
    """`first` and `last` are its window; or -NEVER and its `by`."""

    name: str
    kind: str
    text: Any
    first: fmpq
    last: fmpq

    @property
    def endless(self) -> bool:
        return self.kind != "reaches" and (self.kind != "always" or self.last == NEVER)


def read_requirements(loop: Loop) -> list[Requirement]:
    def time(text: Any) -> fmpq:
        return NEVER if text == "inf" else exact_time(loop.text.constant(text))

    found = []
    for k, entry in enumerate(listed(loop.problem.get("require", []), "`require`")):
        kinds = [kind for kind in KINDS if kind in table(entry, "a requirement", (), entry)]
        if len(kinds) != 1 or entry.get("converges", True) is not True:
            raise Fails("a requirement has to be of one kind")
        table(entry, "a requirement", kinds, ["name", *KINDS[kinds[0]]])
        first, last = -NEVER, time(entry.get("by", "inf"))
        if "during" in entry:
            first, last = map(time, listed(entry["during"], "`during`", 2))
        if not first <= last or first == NEVER:
            raise Fails("a window is empty")
        found.append(Requirement(f"requirement {k}", kinds[0], entry[kinds[0]], first, last))
    return found or [Requirement("the level", "arrives", None, -NEVER, NEVER)]


class Missed(Exception):
    """The flowpipe does not show what is asked. `error` is its error, in the scales.

    `time` is a little later than the step that missed.
    """

    error, time = 0.0, NEVER


@dataclass(frozen=True, eq=False)
class Task:
    """The condition of each phase holds at all times from `first` to `last`, or at some time."""

    name: str
    conditions: list[Condition]
    first: fmpq
    last: fmpq
    slack: float = 0.0
    once: bool = False
    endless: bool = False  # It is done on arrival.


@dataclass
class Plan:
    """What each motion has to do. `arrives` tells whether a set of the last loop may end there."""

    loop: Loop
    phases: list[Phase]
    tasks: list[Task]
    clock: Clock
    patience: float  # How long it may take, beyond the times that the tasks name.
    arrives: Callable[[Set], bool] | None = None
    not_before: fmpq = -NEVER
    in_domain: bool = True
    bounds: tuple[tuple[int, int, arb], ...] = ()  # They hold until the arrival,
    longest: fmpq = NEVER  # which takes at most this long.

    def __post_init__(self) -> None:
        self.monitor = cache(lambda condition, domain: Monitor(condition, domain.dynamics))
        loop = self.loop
        self.period = exact_time(loop.period) if loop.period else fmpq(loop.discrete)
        # This long after a sample, the next input of the delay buffer takes over.
        self.lag = (
            exact_time(loop.delay) - self.period * (loop.lag - 1)
            if loop.lag and loop.delay
            else None
        )
        self.rest = [u.ball() for u in loop.rest_input] if loop.lag else []

    def refusal(self, error: Exception) -> type[Fails | NotCovered]:
        """What it means that the flowpipe of one start ended so.

        A sampled branch takes one of two values, and a rounding error is not free. The flowpipes
        hold more than that, so their misses say nothing against a claim.
        """
        laws = nodes(law for phase in self.phases for law in phase.loop.law)
        branches = self.loop.period and any(e.op == "sign" for e in laws)
        loose = branches or "quantum" in self.loop.text.controller
        is_tight = isinstance(error, Missed) and error.error < TIGHT and not loose
        return Fails if is_tight else NotCovered

    def flowpipe(self, box: Box, scales: list[float], tolerance: float) -> Flowpipe:
        """`box` has y, t and the constant q. The delay buffer starts at the equilibrium."""
        n, first = self.loop.n + 1, self.phases[0]
        rest = (self.rest or [arb(0)]) * len(first.held)
        box = box[:n] + [(u, u) for u in rest[: len(first.held)]] + box[n:]
        return Flowpipe(first.whole.dynamics, box, scales, tolerance)
