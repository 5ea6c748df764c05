"""A box that every motion from a proved region gets into, and never leaves.

Theorem. Each motion from the region gets into the inner level in a finite time, and keeps to the
final bounds from then on. So the ranges that `impulse_response` derives from those hold on it
from some time on. Unlike the final bounds, they need not hold as soon as it is in that level.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from flint import arb

from roa_cert.core.arrays import Array
from roa_cert.core.decimals import bounds_text
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions.exact import enclose, precision
from roa_cert.core.model.statement import Statement
from roa_cert.core.model.system import System
from roa_cert.core.rules import fields
from roa_cert.core.rules.lemma import Json, Lemma, Lemmas, Rules, Tools
from roa_cert.core.rules.lyapunov.final_bounds import FinalBounds
from roa_cert.core.rules.lyapunov.impulse_response import FinalRanges, Horizon
from roa_cert.core.rules.lyapunov.level import Level
from roa_cert.core.rules.lyapunov.membership import as_states


@dataclass(frozen=True, eq=False)
class UltimateBounds(Lemma):
    RULE = "ultimate_bounds"
    USES = NEEDS = (Level, FinalBounds)

    low: Array
    high: Array
    horizon: Horizon

    def check(self, given: Lemmas, tools: Tools) -> None:
        system, final = given.statement.full, given.need(FinalBounds)
        ranges = FinalRanges(
            system, given.need(Level).inner, offsets(system, final.low, final.high)
        )
        for _ in range(self.horizon.rounds):
            ranges.narrow(self.horizon)
        low, high = box_of(system, ranges)
        low, high = np.maximum(low, final.low), np.minimum(high, final.high)
        if not np.all((self.low <= low) & (high <= self.high)):
            raise NotProved("the motions are not shown to end within the ultimate bounds")

    def text(self, given: Lemmas) -> list[str]:
        turns = ", up to whole turns" * bool(given.statement.turns)
        opening = f"From some later time on, which is not bounded here{turns},"
        return [opening, *bounds_text(given.statement.plant.states, self.low, self.high)]

    def written(self, statement: Statement) -> tuple[Json, Json]:
        return {"low": self.low.tolist(), "high": self.high.tolist()}, self.horizon.written()

    @classmethod
    def read(cls, claim: Any, evidence: Any, statement: Statement, rules: Rules) -> Self:
        ends, n = fields.table(claim, "claim", ("low", "high")), statement.system.n
        low, high = (np.array(fields.numbers(end, "an ultimate bound", n)) for end in ends)
        return cls(low, high, Horizon.read(evidence))


def offsets(system: System, low: Array, high: Array) -> list[arb]:
    """Take x* off a box of states."""
    with precision():
        ends = zip(low.tolist(), high.tolist(), enclose(system.centre))
        return [arb(a).union(arb(b)) - centre for a, b, centre in ends]


def box_of(system: System, ranges: FinalRanges) -> tuple[Array, Array]:
    balls = [ranges[z] for z in system.loop.states]
    return as_states(system, balls, balls)
