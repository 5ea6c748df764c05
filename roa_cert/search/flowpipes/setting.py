"""Sets flowpipes up for a proved level, and spreads starts over a window."""

import math

import numpy as np

from roa_cert.answers.result import Result
from roa_cert.answers.starts import sample_starts
from roa_cert.core.arrays import Array
from roa_cert.core.rules.reach.cells import Window
from roa_cert.core.rules.reach.targets import into_level
from roa_cert.numerics.evaluate import slopes_at_origin
from roa_cert.numerics.lattice import lattice
from roa_cert.numerics.scaling import advice_for
from roa_cert.reading.problem import Problem
from roa_cert.search.flowpipes.solver import FlowpipeSolver

MAX_CELL_STATES = 5  # with more, cells add little to a level
_MAX_WHITENED_STATES = 40  # the core inverts T exactly, which takes seconds with more


def coordinates(level: Result, extents: Array) -> Array:
    """Return a T in whose unit ball the region is about round."""
    system = level.problem.system
    if system.n > _MAX_WHITENED_STATES:
        return np.diag(extents)
    P = slopes_at_origin(system, system.gradient) if level.P is None else level.P
    P = P[: system.n, : system.n]
    try:
        T = np.linalg.cholesky(np.linalg.inv(P))
    except np.linalg.LinAlgError:
        return np.diag(extents)
    T = T * np.median(extents / np.linalg.norm(T, axis=1))
    return T if np.isfinite(T).all() and np.diag(T).all() else np.diag(extents)


def half_widths(level: Result) -> Array:
    """Of about the region's box. An exact inverse of P would take seconds in many states."""
    if level.P is not None and level.proved_level and len(level.P) > 20:
        return np.sqrt(level.proved_level * np.abs(np.diag(np.linalg.pinv(level.P))))
    low, high = level.bounds_with_memory()
    return np.asarray((high - low) / 2)


def extents_of(level: Result, window: Window) -> Array:
    """About the region's half-widths, but neither endless nor nothing beside the window."""
    reach, extents = np.abs(window.mid) + window.half, half_widths(level)
    extents = np.where(np.isfinite(extents), extents, np.where(reach > 1e-90, reach, 1))
    return np.maximum(extents, 1e-3 * reach)


def solver_for(level: Result, window: Window) -> tuple[FlowpipeSolver, Array]:
    """Return a solver whose target is the result's region, and the coordinates of that target."""
    statement, extents = level.problem.statement, extents_of(level, window)
    T = coordinates(level, extents)
    problem = into_level(statement, level.proved_level or math.inf, level.evidence, T)
    return FlowpipeSolver(problem, advice_for(problem.loop, extents)), T


def spread(window: Window, n_q: int, count: int, with_corners: bool) -> Array:
    """Return rows (z, q) in the window."""
    m = len(window.mid) + n_q
    u = lattice(count, m)
    if with_corners:
        u = np.vstack(
            [np.unique(np.where(lattice(min(count, 8 * 2**m), m) < 0, -1.0, 1.0), axis=0), u]
        )
    return np.pad(window.mid, (0, n_q)) + np.pad(window.half, (0, n_q), constant_values=1) * u


def starts(problem: Problem, window: Window, count: int, with_corners: bool = False) -> Array:
    """Return rows (z, q) in the window, and on any constraints."""
    n_q = len(problem.ranges)
    if not problem.system.constraints:
        return spread(window, n_q, count, with_corners)
    z = sample_starts(problem, window, count)
    return np.hstack([z, np.random.default_rng(0).uniform(-1, 1, (len(z), n_q))])
