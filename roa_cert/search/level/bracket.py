"""What a run knows so far, and what it may still spend. All methods work on one bracket."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from roa_cert.answers.region import Evidence
from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved, SolverError
from roa_cert.core.model.system import System
from roa_cert.core.rules.lyapunov.reduction import Reduction
from roa_cert.core.rules.lyapunov.witness import Witness, check_witness
from roa_cert.numerics.budget import Budget

Progress = Callable[[float | None, float | None], None]


@dataclass
class Bracket:
    system: System
    tol: float
    budget: Budget
    asked: float | None = None  # the one level to decide, if the user gave one
    threads: int = 1
    progress: Progress | None = None

    proved: float = 0.0  # infinite for a global proof
    evidence: Evidence | None = None
    upper: float = math.inf
    witness: Witness | None = None
    failure: str | None = None
    # The lowest level at which V seems to fail. It is below `upper` where no witness can be
    # verified, as when V' touches zero at an irrational point.
    ceiling: float = math.inf
    suspect: Array | None = None  # the point (z, q) that set the ceiling
    reduction: Reduction | None = None  # what `system` came from, if it is not the problem's own
    whole_domain: float = math.inf  # a level whose region is all of an invariant domain
    obstacles: list[str] = field(default_factory=list)  # clauses on why methods stopped short

    @property
    def target(self) -> float:
        """The level whose proof would end the run."""
        return self.ceiling * (1 - 0.9 * self.tol) if self.asked is None else self.asked

    @property
    def is_refuted(self) -> bool:
        if self.asked is None:
            return False
        if self.upper != self.asked or self.witness is None:
            return self.upper < self.asked
        try:  # a region may touch a state constraint, or the edge of a root's domain
            return check_witness(self.system, self.witness, may_touch=False)[0] <= self.asked
        except NotProved:
            return False

    @property
    def is_settled(self) -> bool:
        if self.asked is None:
            return self.proved >= self.ceiling * (1 - 0.95 * self.tol)
        return self.proved >= self.asked or self.ceiling < self.asked or self.is_refuted

    @property
    def covers_domain(self) -> bool:
        return self.proved >= self.whole_domain

    @contextlib.contextmanager
    def stage(self, has_fallback: bool = False) -> Iterator[None]:
        """Whatever stops a method, keep what has been proved, and note the reason."""
        try:
            with self.budget.until_interrupted():
                yield
        except (NotProved, SolverError) as reason:
            if isinstance(reason, SolverError) and not has_fallback and not self.proved:
                raise
            self.obstacles += reason.args

    def restart(self, system: System, reduction: Reduction | None) -> None:
        """Forget what fails, and keep what is proved."""
        self.system, self.reduction, self.obstacles = system, reduction, []
        self.upper = self.ceiling = math.inf
        self.witness = self.failure = self.suspect = None

    def raise_to(self, level: float, evidence: Evidence) -> None:
        """Record a level for which the core has accepted the evidence."""
        if level > self.proved:
            self.proved, self.evidence = float(level), evidence
            self.report()

    def lower_to(self, upper: float, witness: Witness, failure: str) -> None:
        """Record an upper bound for which the core has accepted the witness."""
        if upper < self.upper:
            self.upper, self.witness, self.failure = upper, witness, failure
            self.ceiling = min(self.ceiling, upper)
            self.report()

    def report(self, pending: float = 0.0) -> None:
        if self.progress:
            upper = self.upper if self.upper < math.inf else None
            self.progress(max(self.proved, pending) or None, upper)
