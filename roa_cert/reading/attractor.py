"""Chooses a stable equilibrium, where a problem names none and the one it implies is unstable."""

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions.effort import limited_effort
from roa_cert.core.rules.reach.reach_avoid import ReachAvoid, wrapped_loop
from roa_cert.numerics import linear, tangent
from roa_cert.numerics.evaluate import at_q, floats, nominal_parameters, slopes_at_origin
from roa_cert.numerics.period_map import sampled_slopes
from roa_cert.numerics.projection import Projection
from roa_cert.reading.equilibrium_search import EquilibriumSearch, Found, listed
from roa_cert.reading.numbers import point_text, simplest_text
from roa_cert.reading.problem import Problem

_STARTS, _MOST_STEPS = 128, 1500  # counted, so that every machine makes the same choice
_MOST_CANDIDATES = 4  # at which a state that [start] leaves out is tried


def with_stable_equilibrium(problem: Problem) -> Problem:
    """Return the problem about the stable equilibrium that most of [start] goes to in simulation.

    Without [start], that is the one nearest to the origin. The problem itself comes back if it has
    an [equilibrium], if its own is not unstable, or if no other is seen to attract.
    """
    if "equilibrium" in problem.spec or not _needs_stability(problem) or not _is_unstable(problem):
        return problem
    statement, origin = problem.statement, problem.equilibrium
    try:
        with limited_effort(problem.system.has_network), np.errstate(all="ignore"):
            search = EquilibriumSearch(
                statement.tables, statement.plant, statement.feedback.residual
            )
            found = search.near(origin, np.full(len(origin), np.inf))
            if statement.start is not None:
                found = _by_share(problem, search, found)
    except ProblemError:  # too large to search
        return problem
    stable = [each for each in found if each.is_stable]
    for each in stable[: 1 if statement.start else _MOST_CANDIDATES]:
        try:
            moved = _about(problem, each.point)
        except ProblemError:  # it cannot be enclosed, or lies on the edge of [domain]
            continue
        if not _is_unstable(moved):
            which = "that most of [start] goes to in simulation" if statement.start else "nearest"
            others = listed([other for other in stable if other is not each])
            moved.choice = (
                f"the equilibrium {point_text(origin)} is unstable, so the stable one {which} "
                f"was taken, {point_text(moved.equilibrium)}"
                + f"; [equilibrium] can name another: {others}"
                * bool(others)
            )
            moved.notes = (moved.choice, *moved.notes)
            return moved
    return problem


def _needs_stability(problem: Problem) -> bool:
    """Requirements up to a time may well be about a motion next to an unstable equilibrium."""
    spec = problem.statement.specification
    is_endless = spec is None or any(each.is_endless for each in spec.requirements)
    return is_endless and problem.statement.has_equilibrium


def _is_unstable(problem: Problem) -> bool:
    system = problem.system
    if system.is_sampled:
        A = sampled_slopes(problem.statement, system.loop.timing)[0]
    else:
        A = tangent.tangent_slopes(problem.statement.plant, system)[0]
    if not np.isfinite(A).all():
        return False
    values = np.linalg.eigvals(A)
    rates = linear.growth(values, system.has_steps)
    return bool(rates.max() > 1e-9 * np.abs(values).max())


def _about(problem: Problem, point: Array) -> Problem:
    """A gain goes on acting about its old point, or the loop would be another one."""
    tables, size = problem.statement.tables, min(float(np.abs(point).max()), 1.0)
    texts = {name: simplest_text(value, size) for name, value in zip(tables["states"], point)}
    controller = problem.spec.get("controller")
    if controller and problem.K is not None:
        controller = {"about": tables.get("equilibrium", {tables["states"][0]: "0"})} | controller
    return problem.replace(equilibrium=texts, controller=controller)


def _by_share(problem: Problem, search: EquilibriumSearch, found: list[Found]) -> list[Found]:
    """Sort the equilibria by how many starts go to each; return none if no start goes to any."""
    statement, origin = problem.statement, problem.equilibrium
    assert statement.start is not None
    low, high = floats(statement.start).T + origin
    size = min(_STARTS, 8 * _STARTS // len(low))
    spread = np.random.default_rng(0).permuted(np.tile(np.arange(size), (len(low), 1)), axis=1)
    starts = low + (high - low) * (spread.T + 0.5) / size
    # A state that [start] leaves out is at the equilibrium, so it depends on the choice.
    is_given = np.isin(statement.tables["states"], list(statement.tables["start"]))
    stable = [each.point for each in found if each.is_stable][:_MOST_CANDIDATES] or [origin]
    rests = np.unique(np.where(is_given, 0, stable), axis=0)
    starts = np.where(is_given, starts, rests[:, None]).reshape(-1, len(low))
    ends = _ends(problem, starts)
    found = search.with_those_next_to(found, ends, origin)
    points = np.array([origin, *(each.point for each in found)])

    def count(each: Found) -> int:
        gaps = np.linalg.norm(points - each.point, axis=1)
        reach = gaps[gaps > 1e-9 * gaps.max()].min(initial=np.inf) / 2
        misses = np.linalg.norm(problem.offset(ends - each.point + origin), axis=1)
        arrived = (misses < reach).reshape(len(rests), -1).sum(axis=1)
        return int(arrived[np.linalg.norm((rests - each.point)[:, ~is_given], axis=1).argmin()])

    counts = [(count(each), each) for each in found if each.is_stable]
    counts.sort(key=lambda pair: -pair[0])
    return [each for _, each in counts] if counts and counts[0][0] else []


def _ends(problem: Problem, starts: Array) -> Array:
    """Return where each motion of the nominal loop rests or has got to, unless it never rests."""
    from roa_cert.numerics.simulation import AT_REST, UNDECIDED, Simulator  # loads numba

    system, n = problem.system, starts.shape[1]
    loop, z = wrapped_loop(problem.statement), starts - problem.equilibrium
    if system.constraints:  # the states that [start] does not name give way
        weights = np.where(np.isin(problem.states, list(problem.spec["start"])), 1e-3, 1)
        z = Projection(system.constraints, system.z)(z, weights)[0]
    scale = np.nanmax(np.abs(z), axis=0, initial=1e-100)
    scale = np.r_[scale + 1e-3 * scale.max(), np.ones(len(loop.variables + loop.parameters) - n)]
    pace = 0.1 / (np.abs(slopes_at_origin(system, system.f)).max() or 1.0)
    simulate = Simulator(ReachAvoid(loop), scale, pace)
    fates = simulate(at_q(z, nominal_parameters(loop)), np.inf, _MOST_STEPS)
    may_rest = np.isin(fates.kind, (AT_REST, UNDECIDED))
    return np.where(may_rest[:, None], fates.end[:, :n] + problem.equilibrium, np.nan)
