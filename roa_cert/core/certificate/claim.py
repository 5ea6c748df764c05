"""What a certificate holds: a statement, a claim about it, and the evidence."""

import math
from dataclasses import dataclass

from roa_cert.core.rules.cover import Cover
from roa_cert.core.rules.handover import Handover
from roa_cert.core.rules.reach import Reach
from roa_cert.core.rules.reduction import Reduction
from roa_cert.core.rules.slices import Slices
from roa_cert.core.rules.slopes import Slopes
from roa_cert.core.rules.squares import Squares
from roa_cert.core.rules.witness import Witness
from roa_cert.core.statement.statement import Statement

Evidence = Cover | Squares | Slopes | Slices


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
        ranges = ", for all parameters in their ranges" if system.ranges else ""
        lines = [f"{where} converges to the equilibrium, with {how}{ranges}."]
        if self.upper_bound is not None:
            lines.append(f"No level of this V above {self.upper_bound!r} holds.")
        lines += self.reach.text(self.statement) if self.reach else []
        lines += self.handover.text(self.statement) if self.handover else []
        return "\n# ".join([self.statement.text(), *lines])


def method_of(evidence: Evidence) -> str:
    return "sos" if isinstance(evidence, Squares) else "interval"
