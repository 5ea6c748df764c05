"""What a certificate holds: a statement, a claim about it, and the evidence."""

import math
from dataclasses import dataclass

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
        """Spell the statement as a problem file, with the claim as comments at its end."""
        system, where = self.statement.system, "Every state"
        where += " of [domain]" * bool(system.fences) + " on the constraints" * bool(
            system.constraints
        )
        if self.level < math.inf:
            where += f" in the part of V <= {self.level!r} connected to the equilibrium"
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
            lines = [f"{where} stays in it,", f"and ends in V <= {self.inner!r}{ranges}."]
        if system.sampling:
            lines += [
                "That is about V at the sampling instants. Any [domain] holds between them too."
            ]
        if self.upper_bound is not None:
            own = " with that inner level" * bool(self.inner)
            lines.append(f"No level of this V above {self.upper_bound!r} holds{own}.")
        lines += self.reach.text(self.statement) if self.reach else []
        lines += self.shape.text() if self.shape else []
        if system.sampling and (self.reach or self.shape):
            sent = ", with the equilibrium's input in flight" * bool(self.statement.in_flight)
            lines += [f"Those states are starts at a sampling instant{sent}."]
        lines += self.handover.text(self.statement) if self.handover else []
        return "\n# ".join([self.statement.text(), *lines])


def method_of(evidence: Evidence) -> str:
    return "sos" if isinstance(evidence, Squares) else "interval"
