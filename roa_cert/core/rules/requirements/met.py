"""Starts that meet requirements: the claims of `verify` and `basin` about a specification.

Theorem. Let the flowpipes from a cell, over all of the ranges, keep to [domain] and to the goals of
some requirements, until the last window has closed, each `reaches` is met and, if a requirement is
about all time, they are in an ending: a level, or an invariant set. Then every motion from the
cell meets those requirements.
"""

import math
from dataclasses import dataclass, field
from typing import Any, Self

from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.model.requirements import MAX_REQUIREMENTS
from roa_cert.core.model.specification import Specification
from roa_cert.core.model.statement import Statement
from roa_cert.core.rules import fields
from roa_cert.core.rules.lemma import Json, Lemma, Lemmas, Rules, Tools
from roa_cert.core.rules.lyapunov.impulse_response import Horizon
from roa_cert.core.rules.lyapunov.level import Level
from roa_cert.core.rules.reach.flowpipes import FlowpipeBounds
from roa_cert.core.rules.reach.paving import Paving, check_cells
from roa_cert.core.rules.requirements.ending import MAX_TURNS, ending_of, require_lasting
from roa_cert.core.rules.requirements.invariant_set import InvariantSet
from roa_cert.core.rules.requirements.settling import require_settling
from roa_cert.core.rules.requirements.stages import Stages, follower
from roa_cert.core.rules.requirements.task import faces_of, is_box_inside, specification_of, task_of
from roa_cert.core.rules.requirements.text import met_text


@dataclass(frozen=True, eq=False)
class EndingEvidence:
    """The level of V that the flowpipes end in, their turns there, and coordinates for V."""

    level: float
    T: Array
    turns: dict[int, tuple[int, int]] = field(default_factory=dict)
    final: dict[int, Horizon] = field(default_factory=dict)  # for what holds on the final set only

    def written(self) -> Json:
        level = self.level if self.level < math.inf else None
        turns = [[i, *ends] for i, ends in self.turns.items()]
        final = [[k, horizon.written()] for k, horizon in self.final.items()]
        own = {"level": level, "turns": turns, "T": self.T.tolist()}
        return own | {"final": final} if final else own

    @classmethod
    def read(cls, value: Any, n: int) -> "EndingEvidence":
        value = {"final": []} | value if isinstance(value, dict) else value
        level, rows, T, pairs = fields.table(value, "ending", ("level", "turns", "T", "final"))
        final = {}
        for pair in fields.items(pairs, "final", MAX_REQUIREMENTS):
            k, horizon = fields.items(pair, "final", 2, 2)
            final[fields.integer(k, "final", 0, MAX_REQUIREMENTS)] = Horizon.read(horizon)
        turns = {}
        for row in fields.items(rows, "turns", n):
            ranges = (0, n - 1), (-MAX_TURNS, 0), (0, MAX_TURNS)
            entries = zip(fields.items(row, "turns", 3, 3), ranges)
            i, least, most = (fields.integer(k, "turns", *ends) for k, ends in entries)
            turns[i] = least, most
        level = math.inf if level is None else fields.number(level, "ending.level")
        return cls(level, fields.square_matrix(T, "T", n), turns, final)


@dataclass(frozen=True, eq=False)
class RequirementsMet(Lemma):
    RULE, USES = (
        "requirements",
        (
            InvariantSet,
            Level,
        ),
    )

    verb: str  # "verify" or "basin"
    claimed: dict[int, float]  # a slack or a time, for each requirement that is met
    paving: Paving
    ending: EndingEvidence | None = None
    bounds: FlowpipeBounds | None = None  # on the offsets and the clocks, up to the ending

    def covers_start(self, statement: Statement) -> bool:
        """Whether the claim is about every state of [start]."""
        spec = specification_of(statement)
        if not (spec.start and spec.has_start) or not (
            spec.start.varies or is_box_inside(statement)
        ):
            return False
        box = [*spec.start.box, (ex.ZERO, ex.ZERO)][: len(spec.loop.states)]
        return self.paving.is_whole and self.paving.window.holds(box)

    def check(self, given: Lemmas, tools: Tools) -> None:
        statement, advice, ending = given.statement, self.paving.advice, None
        spec = specification_of(statement)
        cells = given.find(InvariantSet)
        endings = bool(self.ending) + bool(cells)
        if any(spec.requirements[k].is_endless for k in self.claimed) != endings:
            raise NotProved("it needs an ending if, and only if, a requirement is about all time")
        self._require_start_times(spec)
        if self.bounds and not (self.ending and self.covers_start(statement)):
            raise NotProved("bounds need an ending, and cells that cover [start]")
        if own := self.ending:
            ending = ending_of(
                statement, given.need(Level), self.claimed, own.level, own.turns, own.T
            )
            require_settling(statement, given.need(Level), self.claimed, own.turns, own.final)
            on_level = {k: bound for k, bound in self.claimed.items() if k not in own.final}
            require_lasting(statement, on_level, ending, advice, tools.step_control)
        if cells:
            ending = cells.ending(statement, self.claimed)
        faces = tuple(faces_of(statement)) if spec.start and spec.start.varies else ()
        stages = Stages(task_of(statement, self.claimed, ending), advice, tools.step_control, faces)
        follow = follower(stages, self.bounds)
        check_cells(
            self.paving, len(stages.integrator.variables), lambda _: follow, "meet the claim"
        )

    def _require_start_times(self, spec: Specification) -> None:
        """The stages are written for the times of [start], and a phase clock that starts at 0."""
        window, n = self.paving.window, len(spec.z)
        times = spec.start.time if spec.start else (ex.ZERO, ex.ZERO)
        for mid, half, ends in zip(window.mid[n:], window.half[n:], (times, (ex.ZERO, ex.ZERO))):
            low, high = map(approximate, ends)
            rounding = 1e-11 * max(-low, high) + 1e-90
            if not low - rounding <= mid - half <= mid + half <= high + rounding:
                raise NotProved("the cells are not at the times of [start]")

    def text(self, given: Lemmas) -> list[str]:
        statement = given.statement
        level = self.ending.level if self.ending else None
        paving = None if self.covers_start(statement) else self.paving
        return met_text(
            statement, self.claimed, paving, level, self.bounds, given.has(InvariantSet)
        )

    def written(self, statement: Statement) -> tuple[Json, Json]:
        cells, advice = self.paving.written()
        kinds = [each.kind for each in specification_of(statement).requirements]
        met = [
            [k, None if kinds[k] == "converges" or bound == math.inf else bound]
            for k, bound in self.claimed.items()
        ]
        claim = {"verb": self.verb, "met": met, "bounds": self.bounds and self.bounds.written()}
        return claim | cells, advice | {"ending": self.ending and self.ending.written()}

    @classmethod
    def read(cls, claim: Any, evidence: Any, statement: Statement, rules: Rules) -> Self:
        spec, claimed = specification_of(statement), dict[int, float]()
        verb, met, bounds, *cells = fields.table(
            claim, "claim", ("verb", "met", "bounds", *Paving.CELLS)
        )
        ending, *advice = fields.table(evidence, "evidence", ("ending", *Paving.ADVICE))
        if verb not in ("verify", "basin"):
            raise NotProved("verb must be verify or basin")
        for pair in fields.items(met, "met", len(spec.requirements), 1):
            k, bound = fields.items(pair, "met", 2, 2)
            k = fields.integer(k, "met", max(claimed, default=-1) + 1, len(spec.requirements) - 1)
            kind = spec.requirements[k].kind
            if (bound is not None) if kind == "converges" else (bound is None and kind == "always"):
                raise NotProved("an always needs a slack, and converges takes no number")
            claimed[k] = math.inf if bound is None else fields.number(bound, "met")
        return cls(
            verb,
            claimed,
            Paving.read(cells + advice, spec.loop),
            None if ending is None else EndingEvidence.read(ending, len(spec.z)),
            None if bounds is None else FlowpipeBounds.read(bounds, len(spec.loop.states)),
        )
