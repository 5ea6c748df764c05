"""The claim that a level of V holds, which several rules can prove."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from roa_cert.core.decimals import bound_text
from roa_cert.core.model.scope import DISTURBANCE, NOISE, PARAMETER
from roa_cert.core.model.statement import Statement
from roa_cert.core.model.system import System
from roa_cert.core.rules import fields
from roa_cert.core.rules.lemma import Json, Lemma, Lemmas
from roa_cert.core.rules.lyapunov.perturbed import with_inner_level
from roa_cert.core.rules.lyapunov.reduction import Reduction, reduced

_EVERY = {
    PARAMETER: "all parameters in their ranges",
    DISTURBANCE: "all disturbances within their bounds",
    NOISE: "all errors within the noise",
}


@dataclass(frozen=True, eq=False)
class Level(Lemma):
    """Each motion from the part of V <= level connected to x* stays in it, and converges.

    With a positive `inner`, it ends in V <= inner in place of converging.
    """

    USES = (Reduction,)
    EVIDENCE: ClassVar[type]

    level: float  # infinite if every level is claimed
    evidence: Any
    inner: float = 0.0
    substeps: int = 1  # in which a period is enclosed

    def system(self, given: Lemmas) -> System:
        """Return the system whose `decrease` the evidence shows to be negative."""
        system = with_inner_level(given.statement.full, self.inner, self.substeps)
        return reduced(system, given.find(Reduction))

    def claim(self) -> Json:
        return {"level": self.level if self.level < math.inf else None, "inner_level": self.inner}

    @classmethod
    def claiming(cls, claim: Any, evidence: Any, substeps: int = 1) -> Self:
        level, inner = fields.table(claim, "claim", ("level", "inner_level"))
        level = math.inf if level is None else fields.number(level, "level")
        return cls(level, evidence, fields.number(inner, "inner_level"), substeps)

    def text(self, given: Lemmas) -> list[str]:
        system, reduction = given.statement.system, given.find(Reduction)
        where = "Every state" + " of [domain]" * bool(system.invariant_faces)
        where += " on the constraints" * bool(system.constraints)
        if self.level < math.inf:
            level = bound_text(self.level, up=False)
            where += f" in the part of V <= {level} connected to the equilibrium"
        how = "V never rising (LaSalle)" if reduction and reduction.terms else "V decreasing"
        every = [text for kind, text in _EVERY.items() if kind in {r.kind for r in system.ranges}]
        ranges = f", for {' and '.join(every)}" * bool(every)
        lines = [f"{where} converges to the equilibrium, with {how}{ranges}."]
        if self.inner:
            inner = bound_text(self.inner, up=True)
            lines = [f"{where} stays in it,", f"and ends in V <= {inner}{ranges}."]
        return lines + _between_samples(given.statement) * system.is_sampled


def _between_samples(statement: Statement) -> list[str]:
    plant, domain = statement.plant, statement.tables.get("domain", {})
    lines = ["That is about V at the sampling instants."]
    if states := ", ".join(name for name in plant.states if name in domain):
        lines += [f"[domain] holds for {states} between the samples too."]
    if inputs := ", ".join(name for name in plant.inputs if name in domain):
        lines += [
            f"[domain] holds for {inputs} at the samples only: it bounds what the law gives",
            "there, before any limits, and not that expression of the moving state.",
        ]
    return lines


def starts_text(statement: Statement) -> list[str]:
    """Say what a claim about starts takes for granted in a sampled loop."""
    buffer = ", with the equilibrium's input in the delay buffer" * bool(statement.buffer_names)
    return [f"Those states are starts at a sampling instant{buffer}."] * statement.system.is_sampled
