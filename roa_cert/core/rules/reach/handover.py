"""A one-way switch: one law brings the starts to a set, and the statement's loop takes over there.

Theorem. Let V be quadratic and the level proved. Call a shift r of the `free` states *admissible*
for a state if V(z - r) is at most the switch's level, and the level set through z about r lies in
the approach's [domain]. The plant is the same about every such shift, so while r is held the loop
about r converges, stays in that level set, and keeps r admissible. If r is moved at fixed intervals
to the admissible value nearest 0, speeds first, each hold makes room for a move, and r reaches 0.
With a period, all of that is about the sampling instants.

Let the switch fire only at states with an admissible r, and at every state of the approach's goal.
Then each start switches no later than it would arrive, and converges inside [domain].
"""

import itertools
import json
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Self

from flint import fmpq_mat

from roa_cert.core.arithmetic.definite import is_semidefinite, rational_matrix
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.exact import enclose, round_down, to_fraction
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.polynomial import as_polynomial, coefficients, factors_of
from roa_cert.core.expressions.zeros import is_zero
from roa_cert.core.model.statement import Statement
from roa_cert.core.model.tables import TEXT_KEYS, Spec
from roa_cert.core.rules import fields
from roa_cert.core.rules.lemma import Json, Lemma, Lemmas, Rules, Tools
from roa_cert.core.rules.lyapunov.level import Level
from roa_cert.core.rules.reach.approach import Approach
from roa_cert.core.rules.reach.arrival import Arrival, check_arrival
from roa_cert.core.rules.reach.flowpipes import FlowpipeBounds
from roa_cert.core.rules.reach.paving import Paving

MAX_BOX_STATES = 12
_OWN_TABLES = (*TEXT_KEYS, "dynamics", "equilibrium", "lyapunov", "domain", "start", "goal")
_OWN_KEYS = "law", "gain", "network", "about"

# A row of R for each free state. Any R will do, if the shift R z is admissible in the goal.
Shifts = Sequence[Sequence[float]]


@dataclass(frozen=True)
class Switch:
    """It fires where each |z_i| <= box_i; or, with no box, where some shift is admissible."""

    box: tuple[float, ...] = ()
    level: float = 0.0
    free: tuple[int, ...] = ()

    @classmethod
    def read(cls, value: Any, n: int) -> Self:
        box, level, free = fields.table(value, "the switch", ("box", "level", "free"))
        if box != []:
            if level or free or n > MAX_BOX_STATES:
                raise NotProved(f"a box has no level, no shift and at most {MAX_BOX_STATES} states")
            return cls(fields.numbers(box, "the switch's box", n))
        free = sorted({*fields.integers(free, "the switch's free states", n, n - 1)})
        return cls(level=fields.number(level, "the switch's level"), free=tuple(free))

    def text(self, states: list[str]) -> list[str]:
        if self.box:
            return [f"each offset from the equilibrium is within {list(self.box)}."]
        if not self.free:
            return [f"V <= {self.level!r}."]
        names = " and ".join(states[i] for i in self.free)
        return [
            f"V <= {self.level!r} about some shift of the equilibrium in {names}, with the level",
            "set through the state inside any [domain] of that law. The loop runs about such a",
            "shift, which is moved at fixed intervals to the one nearest to 0, speeds first.",
        ]


@dataclass(frozen=True, eq=False)
class Handover(Lemma):
    RULE, USES, NEEDS = "handover", (Level,), (Level,)
    IS_TIMELESS = True

    arrival: Arrival
    switch: Switch
    shifts: Shifts = ()

    def check(self, given: Lemmas, tools: Tools) -> None:
        statement, level, approach = given.statement, given.need(Level), self.arrival.approach
        if level.inner:
            raise NotProved("a handover needs a second law that converges")
        check_switch_fires(statement, approach, self.switch, self.shifts)
        check_switch_is_safe(statement, level.level, approach, self.switch)
        check_arrival(self.arrival, tools)

    def written(self, statement: Statement) -> tuple[Json, Json]:
        arrival, (cells, advice) = self.arrival, self.arrival.paving.written()
        claim = {"approach": arrival.approach.tables, "switch": vars(self.switch)}
        evidence = {"shifts": self.shifts, "shear": arrival.shear} | cells | advice
        return claim | {"bounds": arrival.bounds.written()}, evidence

    @classmethod
    def read(cls, claim: Any, evidence: Any, statement: Statement, rules: Rules) -> Self:
        tables, switch, bounds = fields.table(claim, "claim", ("approach", "switch", "bounds"))
        keys = "shifts", "shear", *Paving.CELLS, *Paving.ADVICE
        shifts, shear, *paving = fields.table(evidence, "evidence", keys)
        approach = Approach(tables)
        problem, n = approach.reach_avoid(), len(approach.plant.states)
        slopes = []
        for *pair, slope in (
            fields.items(e, "shear", 3, 3) for e in fields.items(shear, "shear", n * n)
        ):
            i, j = fields.integers(pair, "a state of the shear", 2, n - 1)
            slopes.append((i, j, fields.number(slope, "a slope of the shear")))
        bounds = FlowpipeBounds.read(bounds, n + len(problem.watched))
        arrival = Arrival(approach, Paving.read(paving, problem.loop), bounds, tuple(slopes))
        switch = Switch.read(switch, n)
        rows = fields.items(shifts, "shifts", len(switch.free), len(switch.free))
        return cls(arrival, switch, [fields.numbers(row, "a shift", n) for row in rows])

    def text(self, given: Lemmas) -> list[str]:
        statement = given.statement
        shared, own = statement.tables, self.arrival.approach.tables
        lines = ["Another law leads into that region. It has the same plant and limits, and"]
        for name in ("parameters", "definitions", "controller", "domain", "start", "goal"):
            known = {} if name in _OWN_TABLES or name == "controller" else shared.get(name, {})
            for key, value in own.get(name, {}).items():
                lines += [f"  [{name}] {key} = {json.dumps(value)}"] * (key not in known)
        return [
            *lines,
            *self.arrival.text(),
            "By then it has switched for good to the loop above, which it does as soon as",
            *self.switch.text(statement.plant.states),
            "The numbers of that switch stand for the nearest doubles.",
            *["The start, the switch and any move of a shift are at sampling instants."]
            * bool(statement.system.is_sampled),
            "So every state of that [start] converges to the equilibrium"
            + ", staying in that [domain]" * ("domain" in own)
            + ".",
        ]


def check_switch_fires(
    statement: Statement, approach: Approach, switch: Switch, shifts: Shifts
) -> None:
    """The approach is about the statement's plant, and its goal lies in the switch's set."""
    system, scope, state_constraints = (
        statement.system,
        approach.plant.scope,
        _state_constraints(statement, approach),
    )
    if not _have_one_plant(statement, approach):
        raise NotProved("the two laws do not have the same plant, limits and timing")
    if any(centre is not system.centre[x.data[1]] for x, centre in approach.angles.items()):
        raise NotProved("the goal does not wrap its angles about the equilibrium")
    if switch.box:
        needed = [z * side - ex.const(d) for z, d in zip(system.z, switch.box) for side in (-1, 1)]
    else:
        r = {k: ex.dot(map(ex.const, row), system.z) for k, row in zip(switch.free, shifts)}
        (V,) = substitute([system.V], {system.z[k]: system.z[k] - r[k] for k in r})
        needed = [V - ex.const(switch.level)]
        for i, side, room, spread in state_constraints if switch.free else ():
            gap = room - r.get(i, ex.ZERO) * side
            needed += [-gap, V * spread - gap**2]
    offsets = {x: c + z for x, c, z in zip(scope.x, system.centre, system.z)}
    heights = substitute(approach.heights, offsets)
    if not all(any(_is_never_negative(h - e, system.z) for h in heights) for e in needed):
        raise NotProved("the goal is not proved to lie in the handoff set")


def check_switch_is_safe(
    statement: Statement, level: float, approach: Approach, switch: Switch
) -> None:
    """Wherever the switch fires, some shift is admissible, and the level covers it."""
    P, tables, top = _form(statement), statement.tables, Fraction(switch.level)
    if switch.box:
        corners = itertools.product(*((-Fraction(d), Fraction(d)) for d in switch.box))
        rows = (rational_matrix([corner]) for corner in corners)
        top = max(to_fraction((z * P * z.transpose())[0, 0]) for z in rows)
    if not top > 0:  # a shift would have no room to move
        raise NotProved("the handoff set has no interior")
    if top > level:
        raise NotProved("the handoff set is not inside the proved region")
    if switch.free and not _is_symmetry(statement, switch.free, may_move=not approach.domain):
        raise NotProved("the plant is not the same about every shift")
    if approach.domain and any(x.data[1] in approach.domain for x in approach.angles):
        raise NotProved("[domain] bounds an angle, whose turns the second law does not count")
    is_kept = not switch.free and tables.get("domain") == approach.tables.get("domain")
    if approach.domain and not is_kept:
        if "period" in tables.get("controller", {}):
            raise NotProved("the second law is not proved to stay in [domain] between samples")
        state_constraints = _state_constraints(statement, approach)
        if not switch.free and any(
            top * spread > room**2 for *_, room, spread in state_constraints
        ):
            raise NotProved("from parts of the handoff set the second law may leave [domain]")


def _form(statement: Statement) -> fmpq_mat:
    system = statement.system
    if system.discrete or system.invariant_faces or statement.radius is not None:
        raise NotProved("a handover needs a flow, with an exact equilibrium inside its [domain]")
    if system.P is None or not is_semidefinite(rational_matrix(system.P), strictly=True):
        raise NotProved("a handover needs a positive definite quadratic V")
    return rational_matrix(system.P)


def _plant_of(tables: Spec) -> Spec:
    """All that is not about one law, so that a key unknown to the approach is a difference."""
    plant = {key: value for key, value in tables.items() if key not in _OWN_TABLES}
    controller = {k: v for k, v in tables.get("controller", {}).items() if k not in _OWN_KEYS}
    return {"parameters": {}, "definitions": {}} | plant | {"controller": controller}


def _have_one_plant(statement: Statement, approach: Approach) -> bool:
    """The approach may define more names, and spell the same rates in another form."""
    plant, other = _plant_of(statement.tables), _plant_of(approach.tables)
    names = {
        key: {name: other[key].get(name) for name in plant[key]}
        for key in ("parameters", "definitions")
    }
    first, second = statement.plant, approach.plant
    return (
        plant == other | names
        and first.scope.ranges == second.scope.ranges
        and first.guards.keys() <= second.guards.keys()
        and all(is_zero(a - b) for a, b in zip(first.f, second.f))
    )


def _state_constraints(
    statement: Statement, approach: Approach
) -> list[tuple[int, int, Fraction, Fraction]]:
    """For each bound: its state, side and distance, and the largest z_i^2 on V <= 1."""
    inverse, state_constraints = _form(statement).inv(), []
    for i, ends in approach.domain.items():
        for side, end in zip((-1, 1), ends):
            if end is not None:
                room = round_down(enclose([(end - statement.system.centre[i]) * side])[0])
                if not room > 0:
                    raise NotProved("the equilibrium is not inside [domain]")
                state_constraints.append((i, side, Fraction(room), to_fraction(inverse[i, i])))
    return state_constraints


def _is_symmetry(statement: Statement, free: tuple[int, ...], may_move: bool) -> bool:
    """Shifting a free speed may add to the rate of a free position, whose shift then moves."""
    plant, t = statement.plant, ex.var("shift", 0)
    roots = [*plant.f, *(guard.value for guard in plant.guards)]
    positions, speeds = set[int](), set[int]()
    for j in free:
        for i, after in enumerate(substitute(roots, {plant.scope.x[j]: plant.scope.x[j] + t})):
            if (change := after - roots[i]) is ex.ZERO:
                continue
            if not (may_move and i in free and change.variables and ex.monic(change) is t):
                return False
            positions.add(i)
            speeds.add(j)
    return not positions & speeds


def _is_never_negative(e: Expr, z: tuple[Expr, ...]) -> bool:
    """Decide it for a polynomial of degree up to 2, as a quadratic form in (z, 1)."""
    expanded, n = as_polynomial(e, z), len(z)
    if expanded is None or expanded.total_degree() > 2:
        return False
    form = fmpq_mat(n + 1, n + 1)
    for monomial, value in coefficients(expanded).items():
        i, j, *_ = *factors_of(monomial), n, n
        form[i, j] += value
        form[j, i] += value
    return is_semidefinite(form)
