"""What a certificate holds: a statement, a claim about it, and the evidence."""

import math
from dataclasses import dataclass
from decimal import Decimal

from roa_cert.core.decimals import bound_text
from roa_cert.core.rules.cover import Cover
from roa_cert.core.rules.handover import Handover
from roa_cert.core.rules.reach import Reach
from roa_cert.core.rules.reduction import Reduction
from roa_cert.core.rules.shape import Shape
from roa_cert.core.rules.slices import Slices
from roa_cert.core.rules.slopes import Slopes
from roa_cert.core.rules.squares import Squares
from roa_cert.core.rules.witness import Witness
from roa_cert.core.statement.scope import DISTURBANCE, NOISE, PARAMETER
from roa_cert.core.statement.statement import Statement

Evidence = Cover | Squares | Slopes | Slices
_EVERY = {
    PARAMETER: "all parameters in their ranges",
    DISTURBANCE: "all disturbances within their bounds",
    NOISE: "all errors within the noise",
}


@dataclass(frozen=True)
class Certificate:
    statement: Statement
    level: float  # infinite if every level is claimed
    evidence: Evidence
    upper_bound: float | None
    witness: Witness | None
    reduction: Reduction | None = None
    reach: Reach | None = None  # starts beyond the level, which flights bring into it
    handover: Handover | None = None  # starts that another law brings into it
    inner: float = 0.0  # the level in which the motions end; 0 if they converge
    substeps: int = 1  # of a period, in the proof
    shape: Shape | None = None  # an ellipsoid inside the region

    def text(self) -> str:
        """Spell the statement as a problem file, with the claim as comments at its end.

        Each bound is rounded the way that weakens the claim.
        """
        system, where = self.statement.system, "Every state"
        where += " of [domain]" * bool(system.fences) + " on the constraints" * bool(
            system.constraints
        )
        if self.level < math.inf:
            where += f" in the part of V <= {self._level_text()} connected to the equilibrium"
        how = (
            "V never rising (LaSalle)"
            if self.reduction and self.reduction.terms
            else "V decreasing"
        )
        kinds = {r.kind for r in system.ranges}
        every = [text for kind, text in _EVERY.items() if kind in kinds]
        ranges = f", for {' and '.join(every)}" * bool(every)
        lines = [f"{where} converges to the equilibrium, with {how}{ranges}."]
        if self.inner:
            inner = bound_text(self.inner, up=True)
            lines = [f"{where} stays in it,", f"and ends in V <= {inner}{ranges}."]
        if system.sampling:
            lines += ["That is about V at the sampling instants.", *self._domain_lines()]
        if self.upper_bound is not None:
            own = " with that inner level" * bool(self.inner)
            bound = bound_text(self.upper_bound, up=True)
            lines.append(f"No level of this V above {bound} holds{own}.")
        start = self.statement.tables.get("start")
        if start and (left := [name for name in self.statement.plant.states if name not in start]):
            lines.append(f"[start] holds {', '.join(left)} at the equilibrium, and nowhere else.")
        lines += self.reach.text(self.statement) if self.reach else []
        lines += self.shape.text() if self.shape else []
        if system.sampling and (self.reach or self.shape):
            sent = ", with the equilibrium's input in flight" * bool(self.statement.in_flight)
            lines += [f"Those states are starts at a sampling instant{sent}."]
        lines += self.handover.text(self.statement) if self.handover else []
        return "\n# ".join([self.statement.text(), *lines])

    def _level_text(self) -> str:
        """A lower level is no weaker a claim if flights are said to end right on its edge."""
        course = self.reach.course if self.reach else None
        if course and course.top >= self.level:
            return f"{Decimal(self.level):g}"
        return bound_text(self.level, up=False)

    def _domain_lines(self) -> list[str]:
        plant, domain = self.statement.plant, self.statement.tables.get("domain", {})
        lines = []
        if states := ", ".join(name for name in plant.states if name in domain):
            lines += [f"[domain] holds for {states} between the samples too."]
        if inputs := ", ".join(name for name in plant.inputs if name in domain):
            lines += [
                f"[domain] holds for {inputs} at the samples only: it bounds what the law gives",
                "there, before any limits, and not that expression of the moving state.",
            ]
        return lines


def method_of(evidence: Evidence) -> str:
    return "sos" if isinstance(evidence, Squares) else "interval"
