"""Proves that one start fails: that it leaves the domain, or converges to another equilibrium."""

import time
from dataclasses import dataclass
from functools import reduce

import numpy as np

from roa_cert.answers.windows import start_window
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arrays import Array
from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.exact import enclose, round_down, round_up
from roa_cert.core.rules import membership
from roa_cert.core.rules.goals import Goal
from roa_cert.core.rules.witness import Witness
from roa_cert.core.statement.motion import Motion, margins, motion_of, start_faces, with_wrapped
from roa_cert.reading.numbers import exact_text
from roa_cert.reading.printing import expression_text
from roa_cert.reading.problem import Problem, from_spec
from roa_cert.search.certify import certify
from roa_cert.search.flights.pilot import Pilot
from roa_cert.search.flights.simulation import AT_REST, BLOCKED, Fates

_TRIES = 16
_BEYOND = -1e-100  # a margin that low is strictly beyond its wall


@dataclass(frozen=True)
class Escape:
    witness: Witness
    limited_by: str | None
    text: str


def refute(
    problem: Problem, pilot: Pilot, points: Array, fates: Fates, deadline: float
) -> Escape | None:
    """Try rows (z, q) that failed in simulation, the quickest to fail first."""
    statement = problem.statement
    if statement.system.constraints:  # no float lies on them
        return None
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
    """Move each point to a float in [start], and fly it."""
    system, window, n = problem.system, start_window(problem), problem.system.n
    assert problem.statement.start is not None and window is not None
    ends = [(a + c, b + c) for (a, b), c in zip(problem.statement.start, system.centre)]
    lows, highs = map(enclose, zip(*ends))
    low, high = np.array([*map(round_up, lows)]), np.array([*map(round_down, highs)])
    states = np.where(low <= high, np.clip(points[:, :n] + problem.equilibrium, low, high), low)
    z = membership.offsets(system, states, np.zeros(states.shape))
    # Where no float lies in [start], the flight is of the float next to it and of [start] itself.
    z = z + z.around(0.0, np.where(low <= high, 0.0, 4 * window.half)[:, None])
    boxes = Balls.stack([z, z.around(np.clip(points[:, n:], -1, 1).T)])
    log = pilot.fly(boxes, 0 * boxes.mid, limit, None, lambda: time.monotonic() < deadline)
    if not log.landed.any():
        return None
    k = int(log.landed.argmax())
    return Witness(tuple(states[k].tolist()), tuple(boxes.mid[n:, k].tolist()), ())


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
