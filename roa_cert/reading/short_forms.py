"""Writes out what [start] and [domain] leave implied, so that the statement shows it."""

import math

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.model.angles import hold_every_angle, implied_constraints
from roa_cert.core.model.statement import Statement
from roa_cert.numerics.evaluate import floats
from roa_cert.numerics.projection import Projection

_SAMPLES, _STAGES, _SLACK = 512, 40, 0.02


def written_out(statement: Statement, notes: list[str]) -> Statement:
    tables = statement.tables
    idle = _idle_bounds(statement, notes)
    if idle:
        tables["domain"] = {k: pair for k, pair in tables["domain"].items() if k not in idle}
    if ranges := _ranges_of_followers(statement):
        tables["start"] |= ranges
        verb = "follows" if len(ranges) == 1 else "follow"
        notes.append(f"in [start], {', '.join(ranges)} {verb} the constraints")
    return Statement(tables, statement.radius) if idle or ranges else statement


def _idle_bounds(statement: Statement, notes: list[str]) -> list[str]:
    """Note each bound on an angle that its wrapping overrules. Return the angles left unbounded."""
    plant, system, idle = statement.plant, statement.system, []
    for i in statement.turns:
        pair = statement.tables.get("domain", {}).get(name := plant.states[i])
        if pair is None:
            continue
        bounds = plant.scope.bounds(pair, "[domain]", {}, "")
        if hold_every_angle(bounds, system.centre[i]):
            idle.append(name)
            notes.append(
                f"[domain] {name} holds a whole turn, so it bounds nothing and the angle may "
                "turn; to bound its turns, leave it out of angles"
            )
        elif implied_constraints(bounds, system.centre[i], system.z[i]):
            notes.append(f"{name} is in angles, so [domain] ends half a turn from the equilibrium")
    return idle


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
    points = _continued(project, targets, moves, 1e-3 * rng.standard_normal(targets.shape))
    is_on = np.all(moves | (low - 1e-9 <= points) & (points <= high + 1e-9), axis=1)
    if not is_on.any():
        return {}
    return {
        names[i]: _range_round(statement, names[i], centre[i] + points[is_on, i])
        for i in sorted(followers)
        if np.abs(points[is_on, i]).max() > 1e-12 * abs(centre[i]) + 1e-30
    }


def _continued(project: Projection, targets: Array, moves: Array, guesses: Array) -> Array:
    """Follow the constraints from the equilibrium to each target, or to a fold on the way.

    If the equilibrium is itself at a fold, then the guesses next to it find both branches.
    """
    done, step = np.zeros((len(targets), 1)), np.full((len(targets), 1), 0.125)
    for _ in range(_STAGES):
        trial = np.minimum(done + step, 1)
        found, is_on = project(np.where(moves, guesses, targets * trial), 1.0 * moves)
        guesses[is_on], done[is_on] = found[is_on], trial[is_on]
        step[~is_on] /= 2
        if np.all((done == 1) | (step < 1e-6)):
            break
    return guesses[done[:, 0] > 0]


def _range_round(statement: Statement, name: str, values: Array) -> list[str]:
    """The range reaches a little beyond the values, but that alone does not leave [domain]."""
    ends = [float(values.min()), float(values.max())]
    margin = _SLACK * (ends[1] - ends[0]) + 1e-8 * float(np.abs(values).max()) + 1e-30
    digits = 1 - math.floor(math.log10(margin))
    texts = [repr(round(end + side * margin, digits)) for side, end in zip((-1, 1), ends)]
    pair = statement.tables.get("domain", {}).get(name, ["-inf", "inf"])
    for k, bound in enumerate(statement.plant.scope.bounds(pair, "[domain]", {}, "")):
        if bound is not None and -1e-6 < (approximate(bound) - ends[k]) * (2 * k - 1) / margin < 2:
            texts[k] = pair[k]
    return texts
