"""Lasting conditions without an equilibrium: cells whose flowpipes come back to the cells.

Theorem. Let S be a finite union of closed cells of a `Subsystem`. Let the flowpipes from each cell,
for all ranges and signals, keep to [domain] and to some conditions, and end in S after a positive
time, at a sample if there is a period. Then each motion that is in S at such an instant, once the
loop is autonomous, exists for all time and keeps to [domain] and to the conditions.

Proof. The motion follows one of the flowpipes until it is in S again, and so on. There are finitely
many, so their times have a positive least value, and the returns do not accumulate.

A motion may leave S between its returns. The cells are boxes in coordinates y, with x = y + N y for
the entries of N in `shear`. Those are below the diagonal or in a parameter's column, so x fixes y.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from roa_cert.core.errors import NotProved
from roa_cert.core.model.statement import Statement
from roa_cert.core.ode.integrator import Shear
from roa_cert.core.rules import fields
from roa_cert.core.rules.lemma import Json, Lemma, Lemmas, Rules, Tools
from roa_cert.core.rules.reach.paving import Paving, check_cells
from roa_cert.core.rules.requirements.returns import Returns, target_of
from roa_cert.core.rules.requirements.subsystem import Subsystem
from roa_cert.core.rules.requirements.task import Bounds, Ending, specification_of
from roa_cert.core.rules.requirements.text import set_text


@dataclass(frozen=True, eq=False)
class InvariantSet(Lemma):
    RULE = "invariant_set"

    slacks: dict[int, float]  # for each requirement whose condition lasts
    shear: Shear  # the index of a parameter comes after those of the axes
    paving: Paving
    sliding: float | None = None  # a rate, if the claim is only about motions on the surface

    def subsystem(self, statement: Statement) -> Subsystem:
        return Subsystem(statement, self.slacks, self.sliding)

    def check(self, given: Lemmas, tools: Tools) -> None:
        paving, part = self.paving, self.subsystem(given.statement)
        returns = Returns(
            part, self.shear, paving.window, paving.holds, paving.advice, tools.step_control
        )
        size, aim = (
            len(returns.integrator.variables),
            "keep the conditions, and return to the cells",
        )
        check_cells(paving, size, lambda _: returns.follow_boxes, aim)

    def ending(self, statement: Statement, bounds: Bounds) -> Ending:
        """Raise NotProved unless a motion in the cells keeps to each of these bounds for ever."""
        for k, bound in bounds.items():
            each = specification_of(statement).requirements[k]
            least = bound if each.kind == "always" else 0.0
            if each.is_endless and not self.slacks.get(k, -np.inf) >= least:
                raise NotProved(f"the set to end in claims too little for requirement {k + 1}")
        part, paving = self.subsystem(statement), self.paving
        target = target_of(part, self.shear, paving.window, paving.holds)
        return Ending(target, part.after, sliding=self.sliding)

    def text(self, given: Lemmas) -> list[str]:
        part = self.subsystem(given.statement)
        return set_text(
            given.statement,
            self.slacks,
            part.axes,
            len(self.paving.ranks),
            part.after,
            self.sliding is not None,
        )

    def written(self, statement: Statement) -> tuple[Json, Json]:
        cells, advice = self.paving.written()
        claim = {"kept": [*map(list, self.slacks.items())], "shear": [*map(list, self.shear)]}
        return claim | {"sliding": self.sliding} | cells, advice

    @classmethod
    def read(cls, claim: Any, evidence: Any, statement: Statement, rules: Rules) -> Self:
        spec, slacks = specification_of(statement), dict[int, float]()
        keys = "kept", "shear", "sliding", *Paving.CELLS
        kept, entries, sliding, *cells = fields.table(claim, "claim", keys)
        sliding = None if sliding is None else fields.number(sliding, "sliding")
        for pair in fields.items(kept, "kept", len(spec.requirements), 1):
            k, slack = fields.items(pair, "kept", 2, 2)
            k = fields.integer(k, "kept", max(slacks, default=-1) + 1, len(spec.requirements) - 1)
            slacks[k] = fields.number(slack, "kept")
            if slacks[k] < 0 or slacks[k] and spec.requirements[k].kind != "always":
                raise NotProved("a slack must not be negative, and that of a settles must be 0")
        part, shear = Subsystem(statement, slacks, sliding), {}
        n, size = len(part.axes), len(part.axes) + len(part.loop.parameters)
        for entry in fields.items(entries, "shear", n * size):
            i, j, slope = fields.items(entry, "shear", 3, 3)
            i, j = fields.integer(i, "shear", 0, n - 1), fields.integer(j, "shear", 0, size - 1)
            if i <= j < n or (i, j) in shear:
                raise NotProved("an entry of shear is repeated, or is not below the diagonal")
            shear[i, j] = fields.number(slope, "shear")
        paving = Paving.read(
            cells + fields.table(evidence, "evidence", Paving.ADVICE), part.loop, n
        )
        if np.any(paving.ranks != 1):
            raise NotProved("the cells of a set all have the rank 1")
        return cls(slacks, tuple((i, j, s) for (i, j), s in shear.items()), paving, sliding)
