"""A start fails if its flowpipe ends in a proved level of another equilibrium of the same loop.

A second statement has that equilibrium and its V. The core writes it from the first, so it is the
same loop, with the parameters at the witness's values and with no angle wrapped. So where the law
is not periodic in an angle, the level has to lie within half a turn of x*.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Self

from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.exact import approximate, enclose
from roa_cert.core.model.angles import with_wrapped
from roa_cert.core.model.statement import Statement
from roa_cert.core.model.tables import ARRAYS, Spec
from roa_cert.core.rules import fields
from roa_cert.core.rules.lemma import Json, Lemmas, Rules, Tools, read_statement
from roa_cert.core.rules.lyapunov import membership
from roa_cert.core.rules.lyapunov.level import Level
from roa_cert.core.rules.lyapunov.reduction import Reduction
from roa_cert.core.rules.reach.counterexample import Counterexample
from roa_cert.core.rules.reach.reach_avoid import Target

_OWN = "equilibrium", "equilibrium_radius", "lyapunov", "lemmas"


def other_tables(statement: Statement, q: Sequence[float], equilibrium: Any) -> Spec:
    """Return the statement's loop about another point, with no V. A gain acts as it did."""
    tables = {
        key: value
        for key, value in statement.tables.items()
        if key not in ("lyapunov", "domain", "start", "angles", *ARRAYS)
    }
    if "gain" in tables.get("controller", {}):
        tables["controller"] = {"about": tables.get("equilibrium", {})} | tables["controller"]
    for r, place in zip(statement.system.ranges, map(Fraction, q)):
        low, high = (tables["parameters"][r.name][end] for end in ("min", "max"))
        tables["parameters"][r.name] = f"(({low})*(1 - {place}) + ({high})*(1 + {place}))/2"
    return tables | {"equilibrium": equilibrium}


def other_level(statement: Statement, other: Statement, level: float) -> Target:
    """Return that level in the first statement's offsets, or raise NotProved."""
    system, own = statement.system, other.system
    # Unless the loop is ideal, another equilibrium may lie in the inner set.
    if not system.is_ideal or system.signals or own.P is None or level == math.inf:
        raise NotProved("another equilibrium needs an ideal loop, and a level of a quadratic V")
    shifts = [there - here for there, here in zip(own.centre, system.centre)]
    apart = (ex.apply("sin", s / 2) if i in statement.turns else s for i, s in enumerate(shifts))
    if not any(ball > 0 or ball < 0 for ball in enclose(apart)):
        raise NotProved("the other equilibrium is not shown to differ from this one")
    reach = zip(enclose(shifts), membership.reach_of_ellipsoid(own, level))
    if not all(abs(s) + r < 3.14 for i, (s, r) in enumerate(reach) if i in statement.seams):
        raise NotProved("the other level reaches beyond half a turn")
    V = substitute([own.V], {z: z - shift for z, shift in zip(system.z, shifts)})
    return Target(tuple(with_wrapped(V, [system.z[i] for i in statement.seams])), level)


def other_target(statement: Statement, proof: Lemmas) -> Target:
    if (level := proof.need(Level)).inner:
        raise NotProved("the other level is not claimed to converge")
    return other_level(statement, proof.statement, level.level)


def other_written(proof: Lemmas) -> Json:
    tables, radius = proof.statement.tables, proof.statement.radius
    return dict(
        zip(_OWN, (tables.get("equilibrium", {}), radius, tables["lyapunov"], proof.written()))
    )


def other_proof(value: Any, statement: Statement, q: Sequence[float], rules: Rules) -> Lemmas:
    point, radius, V, lemmas = fields.table(value, "the other level", _OWN)
    tables = other_tables(statement, q, point) | {"lyapunov": V}
    rules = [rule for rule in rules if issubclass(rule, Level | Reduction)]
    return Lemmas.read(lemmas, read_statement(tables, radius), rules)


@dataclass(frozen=True, eq=False)
class OtherEquilibrium(Counterexample):
    RULE = "other_equilibrium"

    proof: Lemmas  # of a level, for the statement that `other_tables` gives

    def check(self, given: Lemmas, tools: Tools) -> None:
        target = other_target(given.statement, self.proof)
        self.proof.check(tools)
        self.require_arrival(given.statement, target, tools)

    def text(self, given: Lemmas) -> list[str]:
        point = [approximate(value) for value in self.proof.statement.system.centre]
        turns = ", up to whole turns" * bool(given.statement.seams)
        ending = f"the motion converges to another equilibrium, at about {point}{turns}."
        return [*self.subject(given.statement), ending]

    def written(self, statement: Statement) -> tuple[Json, Json]:
        claim, evidence = super().written(statement)
        return claim, evidence | other_written(self.proof)

    @classmethod
    def read(cls, claim: Any, evidence: Any, statement: Statement, rules: Rules) -> Self:
        values = fields.table(evidence, "evidence", _OWN + cls.KEYS)
        witness, duration, advice = cls.parts(claim, values[len(_OWN) :], statement.system.loop)
        return cls(
            witness,
            duration,
            advice,
            other_proof(dict(zip(_OWN, values)), statement, witness.q, rules),
        )
