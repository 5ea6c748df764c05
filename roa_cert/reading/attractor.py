"""Chooses a stable equilibrium, where a problem names none and the one it implies is unstable."""

import warnings

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.effort import limited_effort
from roa_cert.reading import linear, tangent
from roa_cert.reading.equilibria import point_text, simplest_text
from roa_cert.reading.numeric import Evaluator, floats, slopes_at_origin
from roa_cert.reading.problem import Problem
from roa_cert.reading.stepping import sampled_slopes
from roa_cert.reading.survey import Found, Survey, listed

_STARTS, _MOST_STEPS = 128, 3000  # counted, so that every machine makes the same choice
_MOST_CANDIDATES = 4  # at which a state that [start] leaves out is tried
_NEAR = 0.02  # of an equilibrium's distance from the next: a motion that ends there has arrived


def with_stable_equilibrium(problem: Problem) -> Problem:
    """Return the problem about the stable equilibrium that most of [start] goes to in simulation.

    Without [start], that is the one nearest to the origin. The problem itself comes back if it has
    an [equilibrium], if its own is not unstable, or if no other is seen to attract.
    """
    if "equilibrium" in problem.spec or not _is_unstable(problem):
        return problem
    statement, origin = problem.statement, problem.equilibrium
    try:
        with limited_effort(problem.system.has_network), np.errstate(all="ignore"):
            survey = Survey(statement.tables, statement.plant, statement.loop.residual)
            found = survey.near(origin, np.full(len(origin), np.inf))
            if statement.start is not None:
                found = _by_share(problem, survey, found)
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


def _is_unstable(problem: Problem) -> bool:
    system = problem.system
    if system.sampling:
        A = sampled_slopes(problem.statement)[0]
    else:
        plane = tangent.tangent_plane(problem.statement.plant, list(system.centre))
        A = plane.T @ slopes_at_origin(system, system.f) @ plane
    if not np.isfinite(A).all():
        return False
    values = np.linalg.eigvals(A)
    rates = linear.growth(values, system.discrete or system.sampling is not None)
    return bool(rates.max() > 1e-9 * np.abs(values).max())


def _about(problem: Problem, point: Array) -> Problem:
    """A gain goes on acting about its old point, or the loop would be another one."""
    tables, size = problem.statement.tables, min(float(np.abs(point).max()), 1.0)
    texts = {name: simplest_text(value, size) for name, value in zip(tables["states"], point)}
    controller = problem.spec.get("controller")
    if controller and problem.K is not None:
        controller = {"about": tables.get("equilibrium", {tables["states"][0]: "0"})} | controller
    return problem.replace(equilibrium=texts, controller=controller)


def _by_share(problem: Problem, survey: Survey, found: list[Found]) -> list[Found]:
    """Sort the equilibria by how many starts go to each; return none if no start goes to any."""
    statement, origin = problem.statement, problem.equilibrium
    assert statement.start is not None
    low, high = floats(statement.start).T + origin
    spread = np.random.default_rng(0).permuted(np.tile(np.arange(_STARTS), (len(low), 1)), axis=1)
    starts = low + (high - low) * (spread.T + 0.5) / _STARTS
    # A state that [start] leaves out is at the equilibrium, so it depends on the choice.
    is_given = np.isin(statement.tables["states"], list(statement.tables["start"]))
    rests = [each.point for each in found if each.is_stable][:_MOST_CANDIDATES] or [origin]
    rests = np.unique(np.where(is_given, 0, rests), axis=0)
    starts = np.where(is_given, starts, rests[:, None]).reshape(-1, len(low))
    ends = _ends(problem, survey.onto_constraints(starts))
    found = survey.with_those_next_to(found, ends, origin)
    points = np.array([origin, *(each.point for each in found)])

    def count(each: Found) -> int:
        gaps = np.linalg.norm(points - each.point, axis=1)
        reach = _NEAR * gaps[gaps > 1e-9 * gaps.max()].min(initial=np.inf)
        misses = np.linalg.norm(problem.offset(ends - each.point + origin), axis=1)
        arrived = (misses < reach).reshape(len(rests), -1).sum(axis=1)
        return int(arrived[np.linalg.norm((rests - each.point)[:, ~is_given], axis=1).argmin()])

    counts = [(count(each), each) for each in found if each.is_stable]
    counts.sort(key=lambda pair: -pair[0])
    return [each for _, each in counts] if counts and counts[0][0] else []


def _ends(problem: Problem, starts: Array) -> Array:
    """Follow the nominal loop, without its hold, until the motions rest or the steps run out."""
    from scipy.integrate import LSODA

    statement, scope, n = problem.statement, problem.statement.plant.scope, starts.shape[1]
    plain = Evaluator(substitute(statement.loop.f, scope.nominal), scope.x)
    f = problem.f if statement.seams else plain
    if problem.discrete:
        for _ in range(_MOST_STEPS):
            before, starts = starts, f(starts)
            if np.allclose(before, starts, 1e-9, 0, equal_nan=True):
                break
        return starts
    rate = np.abs(slopes_at_origin(problem.system, problem.system.f)).max()
    size = np.abs(starts).max(axis=0) + 1e-3 * np.abs(starts).max() + 1e-100

    def slowed(_: float, flat: Array) -> Array:
        """A limit on the speed keeps the orbits, and lets no motion blow up and end the others."""
        rates = np.nan_to_num(f(flat.reshape(-1, n)), posinf=0, neginf=0)
        speeds = np.linalg.norm(rates / (10 * rate * size), axis=1, keepdims=True)
        return np.ravel(rates / np.hypot(1, speeds))

    least = np.tile(1e-6 * size, len(starts))
    with warnings.catch_warnings(action="ignore"):
        solver = LSODA(
            slowed, 0, starts.ravel(), 1e9 / rate, rtol=1e-4, atol=least, lband=n - 1, uband=n - 1
        )
        while solver.status == "running" and solver.nfev < 2 * _MOST_STEPS:
            solver.step()
    return np.asarray(solver.y).reshape(-1, n)
