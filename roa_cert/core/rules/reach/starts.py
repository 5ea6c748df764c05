"""The claims of `verify` and `basin`: a proved level, and a paving whose flowpipes end in it."""

from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Self

from roa_cert.core.arrays import Array
from roa_cert.core.decimals import bound_text
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions.calculus import derivative, substitute
from roa_cert.core.expressions.zeros import sign_of
from roa_cert.core.model.statement import Statement
from roa_cert.core.rules import fields
from roa_cert.core.rules.lemma import Json, Lemma, Lemmas, Rules, Tools
from roa_cert.core.rules.lyapunov.level import Level, starts_text
from roa_cert.core.rules.reach.flowpipes import FlowpipeBounds
from roa_cert.core.rules.reach.paving import PROVED, Paving, check_paving
from roa_cert.core.rules.reach.paving_text import box_text
from roa_cert.core.rules.reach.reach_avoid import start_faces
from roa_cert.core.rules.reach.targets import into_level


@dataclass(frozen=True, eq=False)
class Reach(Lemma):
    RULE, USES, NEEDS = "paving", (Level,), (Level,)
    IS_TIMELESS = True

    verb: str  # "verify" or "basin"
    T: Array  # coordinates in which V is about round
    paving: Paving
    bounds: FlowpipeBounds | None = None  # if given, all of [start] is claimed, within these

    @property
    def share(self) -> float:
        """Of the window. The cells are dyadic, so only the sum is rounded."""
        tree = self.paving.tree
        return float(tree.half[tree.code == PROVED].prod(axis=1).sum())

    def check(self, given: Lemmas, tools: Tools) -> None:
        statement, level, paving = given.statement, given.need(Level), self.paving
        if self.bounds:
            if not (statement.start and paving.is_whole and paving.window.holds(statement.start)):
                raise NotProved("the cells do not cover [start]")
            if not is_inside_domain(statement):
                raise NotProved("[start] is not inside [domain]")
        if len(paving.ranks):
            problem = into_level(statement, level.level, level.evidence, self.T)
            check_paving(problem, paving, self.bounds, tools)

    def text(self, given: Lemmas) -> list[str]:
        statement, level = given.statement, given.need(Level).level
        held = " on the constraints" * bool(statement.system.constraints)
        if self.bounds:
            unit = "steps" if statement.system.discrete else "units of time"
            # The level was printed rounded down, and a motion may arrive right on its edge.
            where = "that region" if self.bounds.top < level else f"V <= {Decimal(level):g}"
            time = bound_text(self.bounds.time, up=True)
            lines = [
                f"Every state of [start]{held} reaches {where} within {time} {unit},",
                "staying in any [domain], and so the same holds for it.",
            ]
        else:
            box, share = box_text(self.paving, statement.plant.states, statement.system.centre)
            count = len(self.paving.ranks)
            # Constraints have no volume.
            fill = "" if held else f", which fill at least {share}%"
            lines = [
                f"Every state of any [domain]{held} in {count:,} cells{fill}",
                f"of the box {box},",
                "reaches that region, staying in any [domain], and so the same holds for it.",
            ]
        return lines + starts_text(statement)

    def written(self, statement: Statement) -> tuple[Json, Json]:
        cells, advice = self.paving.written()
        claim = {"verb": self.verb, "bounds": self.bounds and self.bounds.written()}
        return claim | cells, advice | {"T": self.T.tolist()}

    @classmethod
    def read(cls, claim: Any, evidence: Any, statement: Statement, rules: Rules) -> Self:
        verb, bounds, *cells = fields.table(claim, "claim", ("verb", "bounds", *Paving.CELLS))
        T, *advice = fields.table(evidence, "evidence", ("T", *Paving.ADVICE))
        if verb not in ("verify", "basin") or (verb == "basin" and bounds is not None):
            raise NotProved("verb must be verify, or basin with no bounds")
        n, paving = statement.system.n, Paving.read(cells + advice, statement.system.loop)
        bounds = None if bounds is None else FlowpipeBounds.read(bounds, n)
        return cls(verb, fields.square_matrix(T, "T", n), paving, bounds)


def is_inside_domain(statement: Statement) -> bool:
    """Whether all of [start] is proved to lie behind the faces, as flowpipes assume."""
    z = statement.system.z
    for face in start_faces(statement):
        signs = [sign_of(derivative([face], each)[0]) for each in z]
        corner = {each: ends[s == 1] for each, ends, s in zip(z, statement.start or (), signs)}
        if None in signs or sign_of(substitute([face], corner)[0]) not in (-1, 0):
            return False
    return True
