"""Writes out what [start] and [domain] leave implied, so that the statement shows it."""

import math

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.statement.angles import hold_every_angle
from roa_cert.core.statement.statement import Statement
from roa_cert.reading.numeric import floats
from roa_cert.reading.projection import Projection

_SAMPLES, _STAGES = 512, 6


def written_out(statement: Statement, notes: list[str]) -> Statement:
    tables = statement.tables
    if idle := _idle_bounds(statement):
        tables["domain"] = {k: pair for k, pair in tables["domain"].items() if k not in idle}
        notes.append(
            f"[domain] {', '.join(idle)} holds a whole turn, so it bounds nothing and the angle "
            "may turn; to bound its turns, leave it out of angles"
        )
    if ranges := _ranges_of_followers(statement):
        tables["start"] |= ranges
        verb = "follows" if len(ranges) == 1 else "follow"
        notes.append(f"in [start], {', '.join(ranges)} {verb} the constraints")
    return Statement(tables, statement.radius) if idle or ranges else statement


def _idle_bounds(statement: Statement) -> list[str]:
    plant, domain = statement.plant, statement.tables.get("domain", {})
    return [
        name
        for i in statement.turns
        if (name := plant.states[i]) in domain
        and hold_every_angle(
            plant.scope.bounds(domain[name], "[domain]", {}, ""), statement.system.centre[i]
        )
    ]


def _ranges_of_followers(statement: Statement) -> dict[str, list[str]]:
    """Give a range to each state that [start] leaves out and that the constraints then determine.

    The claim is about the states of the box that satisfy the constraints, so a range only has to
    be wide enough, and to keep to the branch through the equilibrium.
    """
    system, names = statement.system, statement.plant.states
    if statement.start is None or not system.constraints:
        return {}
    project, centre = Projection(system.constraints, system.z), floats([system.centre])[0]
    (low, high), rng = floats(statement.start).T, np.random.default_rng(0)
    is_left_out = ~np.isin(names, [*statement.tables["start"]])
    # If there is a choice, a state that rests at 0 stays there, and the bulk gives way.
    weights = is_left_out * (np.abs(centre) + 1e-2 * (np.abs(centre).max() or 1))
    followers = project.determined(weights, rng.uniform(0.1, 0.2, system.n))
    moves = np.isin(range(system.n), followers)
    u = rng.uniform(-0.5, 1.5, (_SAMPLES, system.n)).clip(0, 1)
    # Linear constraints are extreme at corners that their slopes tell, and others often next to x*.
    J = project.slopes(np.zeros((1, system.n)))[0]
    rises = np.linalg.pinv(J[:, followers]) @ J > 0
    targets = low + (high - low) * np.vstack([u, rises, ~rises])
    targets = np.vstack([targets, np.clip(0, low, high)])
    if project(targets, np.zeros(system.n))[1].all():
        return {}
    points = 1e-3 * rng.standard_normal(targets.shape)  # at a fold, this finds both branches
    for stage in range(1, _STAGES + 1):
        points, is_on = project(np.where(moves, points, targets * stage / _STAGES), 1.0 * moves)
    if not is_on.any():
        return {}
    # Where the given states go past a fold, samples miss more of the range.
    slack = 0.02 if is_on.all() or project.is_linear else 0.2
    return {
        names[i]: _range_round(statement, names[i], centre[i] + points[is_on, i], slack)
        for i in sorted(followers)
        if np.abs(points[is_on, i]).max() > 1e-12 * abs(centre[i]) + 1e-30
    }


def _range_round(statement: Statement, name: str, values: Array, slack: float) -> list[str]:
    """The range reaches a little beyond the values, but that alone does not leave [domain]."""
    ends = [float(values.min()), float(values.max())]
    margin = slack * (ends[1] - ends[0]) + 1e-8 * float(np.abs(values).max()) + 1e-30
    digits = 1 - math.floor(math.log10(margin))
    texts = [repr(round(end + side * margin, digits)) for side, end in zip((-1, 1), ends)]
    pair = statement.tables.get("domain", {}).get(name, ["-inf", "inf"])
    for k, bound in enumerate(statement.plant.scope.bounds(pair, "[domain]", {}, "")):
        if bound is not None and -1e-6 < (approximate(bound) - ends[k]) * (2 * k - 1) / margin < 2:
            texts[k] = pair[k]
    return texts
