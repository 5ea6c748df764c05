"""The check that a state shows an upper bound: no level above it can hold."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
from flint import arb

from roa_cert.core.arithmetic import forms
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.definite import is_semidefinite, rational_matrix
from roa_cert.core.arithmetic.tape import Tape
from roa_cert.core.arrays import Array
from roa_cert.core.decimals import bound_text
from roa_cert.core.errors import NotProved, ProblemError
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.exact import enclose, precision, round_up
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.model.constraints import pivots
from roa_cert.core.model.equilibrium import enclose_zero
from roa_cert.core.model.loop import Equations
from roa_cert.core.model.regular import vanishes_at
from roa_cert.core.model.statement import Statement
from roa_cert.core.model.system import System
from roa_cert.core.rules import fields
from roa_cert.core.rules.lemma import Json, Lemma, Lemmas, Rules, Tools
from roa_cert.core.rules.lyapunov.crossing import is_positive_nearby
from roa_cert.core.rules.lyapunov.level import Level
from roa_cert.core.rules.lyapunov.perturbed import enclose_points
from roa_cert.core.rules.lyapunov.reduction import Reduction
from roa_cert.core.rules.tree import halves

MAX_PATH_POINTS = 200
_MAX_PIECES = 4000
_CHAIN = 8  # a power of 2, so that the pieces tile a line exactly


@dataclass(frozen=True)
class Witness:
    state: tuple[float, ...]  # x itself, not an offset
    q: tuple[float, ...] = ()  # where each parameter lies in its range, from -1 to 1
    path: tuple[tuple[float, ...], ...] = ()  # offsets to pass on the way from x* to the state


@dataclass(frozen=True)
class UpperBound(Lemma):
    RULE, USES, NEEDS = "upper_bound", (Reduction, Level), (Level,)

    bound: float
    witness: Witness

    def check(self, given: Lemmas, tools: Tools) -> None:
        level = given.need(Level)
        if check_witness(level.system(given), self.witness)[0] > self.bound:
            raise NotProved("the witness does not show the upper bound")
        if level.level > self.bound:
            raise NotProved("the level is above the upper bound")

    def text(self, given: Lemmas) -> list[str]:
        own = " with that inner level" * bool(given.need(Level).inner)
        return [f"No level of this V above {bound_text(self.bound, up=True)} holds{own}."]

    def written(self, statement: Statement) -> tuple[Json, Json]:
        return {"upper_bound": self.bound}, asdict(self.witness)

    @classmethod
    def read(cls, claim: Any, evidence: Any, statement: Statement, rules: Rules) -> Self:
        (bound,), system = fields.table(claim, "claim", ("upper_bound",)), statement.full
        state, q, path = fields.table(evidence, "evidence", ("state", "q", "path"))
        path = (
            fields.numbers(p, "path", system.n) for p in fields.items(path, "path", MAX_PATH_POINTS)
        )
        place = fields.numbers(state, "state", system.n), fields.numbers(q, "q", len(system.q))
        return cls(fields.number(bound, "upper_bound"), Witness(*place, tuple(path)))


def check_witness(system: System, witness: Witness, may_touch: bool = True) -> tuple[float, str]:
    """Return (upper bound, what fails), or raise NotProved.

    A level above the largest V on a path from x* to the state has the state in its region. With
    an inner level, the bound is on the levels that hold with it. A state that only touches an edge
    rules out the levels above the bound; one that needs no `may_touch` rules out the bound too.
    """
    if not all(abs(q) <= 1 for q in witness.q):
        raise NotProved("the witness's parameters are outside their ranges")
    q = dict(zip(system.q, map(ex.const, witness.q)))
    z = on_constraints(system, [ex.const(x) - c for x, c in zip(witness.state, system.centre)])
    failure = (_failure if system.is_ideal else _failure_if_perturbed)(
        system, dict(zip(system.z, z)) | q, may_touch
    )
    if failure is None and system.is_semidefinite:
        # Where V' may be 0, a second equilibrium is what ends the region.
        residual = [f - v for f, v in zip(system.f, system.z)] if system.discrete else system.f
        residual, failure = substitute(residual, q), "decrease"
        if not _all_vanish(residual, system, z):
            if system.constraints:
                raise NotProved("nothing is shown to fail at the witness")
            z = _zero_next_to(residual, system.z, z)
    if failure is None:
        raise NotProved("nothing is shown to fail at the witness, or next to it in [domain]")
    if all(ball.contains(0) for ball in enclose(z)):
        raise NotProved("the witness is the equilibrium")
    point = dict(zip(system.z, z)) | q
    corners = [[ex.ZERO] * system.n, *([*map(ex.const, p)] for p in witness.path), z]
    for corner in corners if system.invariant_faces else ():
        if not all(
            b <= 0 for b in enclose(substitute(system.invariant_faces, dict(zip(system.z, corner))))
        ):
            raise NotProved("the way to the witness leaves the domain")
    if system.P is not None and is_semidefinite(rational_matrix(system.P)):
        top = round_up(enclose(substitute([system.V], point))[0])  # V is convex
    else:
        top = _highest_V(system, corners)
    if not 0 < top < math.inf:
        raise NotProved("V could not be bounded on the way to the witness")
    return top, failure


def _all_vanish(roots: Sequence[Expr], system: System, z: list[Expr]) -> bool:
    return all(vanishes_at(e, dict(zip(system.z, z))) for e in roots)


def _zero_next_to(equations: Sequence[Expr], x: Sequence[Expr], near: list[Expr]) -> list[Expr]:
    size = max(round_up(abs(ball)) for ball in enclose(near))
    try:
        zero = enclose_zero(equations, x, near, 2.0**-100 * size, "witness")
    except (ProblemError, ArithmeticError):
        zero = []
    if not zero or not all(abs(b) < 1e-5 * size for b in enclose(map(Expr.__sub__, zero, near))):
        raise NotProved("nothing is shown to fail at the witness")
    return zero


def on_constraints(system: System, z: list[Expr], among: Sequence[int] | None = None) -> list[Expr]:
    """Few floats lie on the constraints, so the witness may be a point next to them that does.

    The states that move are `among` these.
    """
    if _all_vanish(system.constraints, system, z):
        return z
    chosen = pivots(system.constraints, system.z, z, among)
    tied = dict(zip(chosen, system.constraints))
    if len(tied) < len(chosen):
        raise NotProved("the constraints are not independent at the witness")
    return _zero_next_to([tied.get(i, v - z[i]) for i, v in enumerate(system.z)], system.z, z)


def _failure_if_perturbed(system: System, point: dict[Expr, Expr], may_touch: bool) -> str | None:
    """The signals are held at the witness's values, and each sign takes its own."""
    signed = dict(point)
    for switch in system.switches:
        gap = enclose([switch.gap], dict(zip(signed, enclose(signed.values()))))[0]
        if not (gap > 0 or gap < 0):
            return None
        signed[switch.variable] = ex.const(1 if gap > 0 else -1)
    # A guard that holds a sign can jump past 0, so it shows nothing.
    signs = {switch.variable.data for switch in system.switches}
    guards = tuple(g for g in system.guards if not g.value.variables & signs)
    if failure := _failure(
        system.with_dynamics(Equations(system.f, guards)), signed, may_touch, with_decrease=False
    ):
        return failure
    z = Balls.column(enclose(point[v] for v in system.z))
    q = np.array([float(point[v].data) for v in system.q]).reshape(-1, 1)
    with precision(64), np.errstate(all="ignore"):
        found = enclose_points(system, z, q)[1]
        fails = (forms.lower_bound(found.decrease) > 0) & (
            forms.lower_bound(found.height) > system.inner
        )
    return "decrease" if fails[0] else None


def _failure(
    system: System, point: dict[Expr, Expr], may_touch: bool, with_decrease: bool = True
) -> str | None:
    balls = dict(zip(point, enclose(point.values())))

    def value(e: Expr) -> arb:
        ball = enclose([e], balls)[0]
        try:  # exact arithmetic can show a zero that no ball does
            return ball if ball > 0 or ball < 0 else enclose(substitute([e], point))[0]
        except ProblemError:
            return arb.nan()

    def is_crossed(e: Expr) -> bool:
        return may_touch and is_positive_nearby(system, e, point)

    # A guard is positive at x*. If it is not here, then f fails somewhere on the way.
    for guard in system.guards:
        ball, fails_at_zero = value(guard.value), guard.kind in ("pole", "log", "switch")
        if (
            guard.kind != "weight"
            and ball <= 0
            and (ball < 0 or fails_at_zero or is_crossed(-guard.value))
        ):
            return "singularity"
    for inequality in system.state_constraints:  # every higher level breaks it
        if (ball := value(inequality)) > 0 or (ball >= 0 and is_crossed(inequality)):
            return "domain"
    if not with_decrease:
        return None
    change = value(system.change)
    return "decrease" if change > 0 or (change >= 0 and not system.is_semidefinite) else None


def _highest_V(system: System, corners: list[list[Expr]]) -> float:
    """Bound V on a broken line, by cutting it up until the bound is next to a value."""
    points = [enclose(corner) for corner in corners]
    seen = max(float(enclose([system.V], dict(zip(system.z, p)))[0].mid()) for p in points)
    t = ex.var("t", 0)
    rough, top = _rough_bounds(system, points), -math.inf
    for k in np.argsort(-rough, kind="stable"):
        if rough[k] <= seen:  # a tape for each line is slow, and most lines lie low
            return max(top, float(rough[k]))
        start, end = corners[k : k + 2]
        line = [a + (b - a) * t for a, b in zip(start, end)]
        tape = Tape(substitute([-system.V], dict(zip(system.z, line))), [t], Balls)
        centre, half, budget = (np.c_[:8] + 0.5) / 8, np.full((8, 1), 1 / 16), _MAX_PIECES
        while len(centre):
            with precision(64), np.errstate(all="ignore"):
                form = tape(centre.T, half.T)[0]
                bounds: Array = -forms.lower_bound(form)
                seen = max(seen, float(np.max(-form.centre.upper())))
            budget -= len(centre)
            done = (bounds <= seen + 1e-10 * abs(seen)) | (half[:, 0] < 2.0**-36) | (budget < 0)
            top = max(top, float(bounds[done].max(initial=-math.inf)))
            centre, half = halves(*halves(centre[~done], half[~done], 0), 0)
    return top


def _rough_bounds(system: System, points: list[list[arb]]) -> Array:
    """Bound V on each line between two points, over a chain of small boxes."""
    if len(points) == 2:
        return np.full(1, math.inf)
    flat, n = Balls.column([entry for point in points for entry in point]), system.n
    t = Balls.around((np.arange(_CHAIN) + 0.5) / _CHAIN, 0.5 / _CHAIN)
    with precision(64), np.errstate(all="ignore"):
        chain = flat[:-n] + (flat[n:] - flat[:-n]) * t
        centre, half = (np.hstack([*a.reshape(-1, n, _CHAIN)]) for a in (chain.mid, chain.rad))
        bounds = -forms.lower_bound(Tape([-system.V], system.z, Balls)(centre, half)[0])
    return bounds.reshape(-1, _CHAIN).max(axis=1)
