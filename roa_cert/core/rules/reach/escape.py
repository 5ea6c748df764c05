"""A start fails if it lies beyond a bound of [domain], or if its flowpipe ends beyond one."""

from functools import reduce
from typing import Any, Self

from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.exact import enclose
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.model.angles import with_wrapped
from roa_cert.core.model.statement import Statement
from roa_cert.core.rules import fields
from roa_cert.core.rules.lemma import Lemmas, Rules, Tools
from roa_cert.core.rules.reach.counterexample import Counterexample
from roa_cert.core.rules.reach.reach_avoid import Target, margins, start_faces

_BEYOND = -1e-100  # a margin that low is strictly beyond its bound


def is_outside(statement: Statement, z: list[Expr]) -> bool:
    """Decide it exactly. An angle that is half a turn away may come round into the domain."""
    system = statement.system
    turned = {system.z[i].data for i in statement.turns if not abs(enclose([z[i]])[0]) < 3.14}
    faces = [face for face in start_faces(statement) if not face.variables & turned]
    return any(gap > 0 for gap in enclose(substitute(faces, dict(zip(system.z, z)))))


def beyond_domain(statement: Statement) -> Target | None:
    """A bound on an input that depends on a signal may hold for some of its values."""
    system = statement.system
    angles, signals = [system.z[i] for i in statement.turns], {e.data for e in system.signals}
    faces = with_wrapped([-face for face in start_faces(statement)], angles)
    kept = [e for part in (*margins(statement), faces) for e in part if not e.variables & signals]
    return Target((reduce(ex.minimum, kept),), _BEYOND) if kept else None


class Escape(Counterexample):
    RULE = "escape"

    def check(self, given: Lemmas, tools: Tools) -> None:
        statement = given.statement
        if not is_outside(statement, self.start(statement)):
            if (target := beyond_domain(statement)) is None:
                raise NotProved("[domain] has no bound to leave")
            self.require_arrival(statement, target, tools)

    def text(self, given: Lemmas) -> list[str]:
        return [*self.subject(given.statement), "every motion is outside [domain] at some time."]

    @classmethod
    def read(cls, claim: Any, evidence: Any, statement: Statement, rules: Rules) -> Self:
        advice = fields.table(evidence, "evidence", cls.KEYS)
        return cls(*cls.parts(claim, advice, statement.system.loop))
