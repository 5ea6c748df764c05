"""Proves that one start fails: that it leaves the domain, or converges to another equilibrium."""

import time
from dataclasses import dataclass
from functools import reduce

import numpy as np

from roa_cert.answers.starts import is_behind_faces, sample_starts
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arrays import Array
from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.exact import approximate, enclose
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.rules.goals import Goal
from roa_cert.core.rules.paving import Window
from roa_cert.core.rules.reach import is_inside_domain
from roa_cert.core.rules.witness import Witness
from roa_cert.core.statement.motion import Motion, margins, motion_of, start_faces, with_wrapped
from roa_cert.numerics.simulation import AT_REST, BLOCKED, Fates
from roa_cert.reading.numbers import exact_text
from roa_cert.reading.printing import expression_text
from roa_cert.reading.problem import Problem, from_spec
from roa_cert.search.certify import certify
from roa_cert.search.flights.pilot import Pilot
from roa_cert.search.flights.single import exact_starts

_TRIES = 16
_BEYOND = -1e-100  # a margin that low is strictly beyond its wall


@dataclass(frozen=True)
class Escape:
    witness: Witness
    limited_by: str | None
    text: str


def start_outside(problem: Problem, window: Window) -> Escape | None:
    """Look for a start beyond a bound on a state. It fails at once, wherever it goes from there."""
    system, sides = problem.system, np.diag(window.half)
    if is_inside_domain(problem.statement):
        return None
    points = np.vstack([window.mid + sides, window.mid - sides])
    if system.constraints:
        points = sample_starts(problem, window, 1024)
        points = points[~is_behind_faces(problem, points)][:_TRIES]
    for _, z in exact_starts(problem, points):
        # An angle that is half a turn away may come round into the domain.
        turned = {
            system.z[i].data for i in problem.statement.turns if abs(approximate(z[i])) > 3.14
        }
        faces = [face for face in start_faces(problem.statement) if not face.variables & turned]
        if any(gap > 0 for gap in enclose(substitute(faces, dict(zip(system.z, z))))):
            witness = _witness(problem, z, [0.0] * len(problem.ranges))
            return Escape(witness, "domain", "the witness is in [start], but not in [domain]")
    return None


def refute(
    problem: Problem, pilot: Pilot, points: Array, fates: Fates, deadline: float
) -> Escape | None:
    """Try rows (z, q) that failed in simulation, the quickest to fail first."""
    statement = problem.statement
    motion, order = motion_of(statement, has_domain=False), np.argsort(fates.time, kind="stable")
    angles = [statement.system.z[i] for i in statement.turns]
    walls = [*margins(statement), *with_wrapped([-f for f in start_faces(statement)], angles)]
    signals = {signal.data for signal in motion.signals}
    walls = [wall for wall in walls if not wall.variables & signals]

    def witness(rows: Array, goal: Goal) -> Witness | None:
        rows = rows[np.unique(np.linspace(0, len(rows) - 1, _TRIES).astype(int))]
        limit = 2 * fates.time[rows] + 100 * pilot.simulator.pace + 2 * motion.discrete
        own = Pilot(motion, goal, pilot.simulator.scale, pilot.simulator.pace)
        return _first_to_land(problem, own, points[rows], limit, deadline)

    rows = order[fates.kind[order] == BLOCKED]
    if (
        walls
        and len(rows)
        and (found := witness(rows, Goal((reduce(ex.minimum, walls),), _BEYOND)))
    ):
        return Escape(found, "domain", "the motion from the witness is proved to leave [domain]")
    # Unless the loop is ideal, another equilibrium may lie in the inner set.
    is_alone = statement.system.is_ideal and not motion.signals
    if len(rows := order[fates.kind[order] == AT_REST]) and is_alone:
        n = len(motion.states)
        rest, q = fates.end[rows[0], :n], points[rows[0], n:]
        is_alike = np.abs(fates.end[rows, :n] - rest) < 0.05 * pilot.simulator.scale[:n]
        rows = rows[is_alike.all(axis=1) & (points[rows, n:] == q).all(axis=1)]
        other = _other_region(problem, motion, rest, q, deadline)
        if other and (found := witness(rows, other[0])):
            place = ", ".join(f"{k} = {v:.6g}" for k, v in zip(problem.states, other[1]))
            text = (
                f"the motion from the witness is proved to converge to another equilibrium, {place}"
            )
            return Escape(found, None, text)
    return None


def _first_to_land(
    problem: Problem, pilot: Pilot, points: Array, limit: Array, deadline: float
) -> Witness | None:
    """Move each point to a start, and fly it."""
    if not (starts := dict(exact_starts(problem, points))):
        return None
    rows, n = list(starts), problem.system.n
    z = Balls.column(enclose(e for start in starts.values() for e in start))
    z = Balls.around(z.mid.reshape(-1, n).T, z.rad.reshape(-1, n).T)
    boxes = Balls.stack([z, z.around(np.clip(points[rows, n:], -1, 1).T)])
    log = pilot.fly(boxes, 0 * boxes.mid, limit[rows], None, lambda: time.monotonic() < deadline)
    if not log.landed.any():
        return None
    k = int(log.landed.argmax())
    return _witness(problem, starts[rows[k]], boxes.mid[n:, k].tolist())


def _witness(problem: Problem, z: list[Expr], q: list[float]) -> Witness:
    return Witness(tuple(approximate(e + c) for e, c in zip(z, problem.system.centre)), tuple(q))


def _other_region(
    problem: Problem, motion: Motion, rest: Array, q: Array, deadline: float
) -> tuple[Goal, Array] | None:
    """Prove a region for the same loop about the offset `rest`, with the parameters at q."""
    statement, system = problem.statement, problem.system
    tables = {
        k: v
        for k, v in statement.tables.items()
        if k not in ("lyapunov", "domain", "start", "angles")
    }
    typed = tables.get("equilibrium", {})
    rest = rest - 2 * np.pi * np.round(rest / (2 * np.pi)) * np.isin(
        range(len(rest)), statement.seams
    )
    tables["equilibrium"] = typed | dict(
        zip(problem.states, map(exact_text, rest + problem.equilibrium))
    )
    if "gain" in tables.get("controller", {}):
        tables["controller"] = {"about": typed} | tables["controller"]
    for r, value in zip(system.ranges, q.tolist()):
        fixed = substitute([r.value], {r.variable: ex.const(value)})[0]
        tables["parameters"][r.name] = expression_text(fixed, {})
    try:
        other = from_spec(tables)
        found = certify(
            other, tol=0.1, time_limit=max(min(deadline - time.monotonic(), 20) / 4, 0.1)
        )
    except ProblemError:
        return None
    if found.interrupted:
        raise KeyboardInterrupt
    if found.proved_level is None or other.system.P is None or found.inner:
        return None
    shifts = [there - here for there, here in zip(other.system.centre, system.centre)]
    apart = (ex.apply("sin", s / 2) if i in statement.turns else s for i, s in enumerate(shifts))
    if not any(ball > 0 or ball < 0 for ball in enclose(apart)):
        return None
    # The other statement's law does not wrap, so it is this one only short of the seams.
    reach = np.abs(np.array(found.bounds()) - problem.equilibrium).max(axis=0)
    if any(reach[i] > 3.14 for i in statement.seams):
        return None
    V = substitute([other.system.V], {z: z - shift for z, shift in zip(system.z, shifts)})
    V = with_wrapped(V, [system.z[i] for i in statement.seams])
    return Goal((V[0],), found.proved_level), other.equilibrium
