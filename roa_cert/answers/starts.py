"""Samples the starts in a window, and tells which of them lie in [domain].

With constraints, the starts are the states of the window that satisfy them. A share of them is by
their own length, area or volume.
"""

import numpy as np

from roa_cert.answers.windows import cut_at_faces
from roa_cert.core.arrays import Array
from roa_cert.core.errors import ProblemError
from roa_cert.core.rules.reach.cells import Window
from roa_cert.numerics.lattice import lattice
from roa_cert.numerics.projection import Projection
from roa_cert.reading.problem import Problem

_MOST_ON_CONSTRAINTS = 2**14


def is_wide(problem: Problem, window: Window) -> Array:
    """Tell which states have a range, rather than one value and its rounding."""
    return np.asarray(
        window.half > 1e-13 * (np.abs(window.mid) + np.abs(problem.equilibrium)) + 1e-90
    )


def is_behind_faces(problem: Problem, z: Array) -> Array:
    """Test rows of offsets against the bounds of [domain] on states, to within rounding."""
    endless = np.full(len(problem.states), np.inf)
    low, high = cut_at_faces(problem, -endless, endless)
    x = z[:, : len(endless)] + problem.equilibrium
    slack = 1e-12 * (np.abs(x) + np.abs(problem.equilibrium)) + 1e-90
    return np.all((low <= x + slack) & (x - slack <= high), axis=1)


def sample_starts(problem: Problem, window: Window, count: int) -> Array:
    """Return rows of offsets, spread evenly. On constraints there may be fewer, or none."""
    system = problem.system
    if not system.constraints:
        return window.mid + window.half * lattice(count, system.n)
    project = Projection(system.constraints, system.z)
    half = window.half * is_wide(problem, window)
    u = lattice(min(max(count, 1024), _MOST_ON_CONSTRAINTS), system.n)
    tied = project.determined(1.0 * (half > 0), window.mid + half * u[0])
    points = _solutions(project, Window(window.mid, half), u, tied)
    if not len(points):  # the window may only touch the constraints
        box = window.mid - half, window.mid + half
        points, is_on = project(window.mid + half * u[: min(count, 64)], half, box)
        return np.asarray(points[is_on])
    # The area over each unit of the free states' volume is sqrt(det(I + D D')), for the slopes D.
    J = project.slopes(points) * (half > 0)
    D = np.linalg.pinv(J[:, :, tied]) @ np.delete(J, tied, axis=2)
    areas = np.sqrt(np.linalg.det(np.eye(len(tied)) + D @ D.swapaxes(1, 2)))
    count = min(count, round(areas.sum() ** 2 / (areas**2).sum()))  # so many are independent
    places = np.searchsorted(np.cumsum(areas), (lattice(count, 1)[:, 0] + 1) / 2 * areas.sum())
    return np.asarray(points[places])


def require_starts(problem: Problem, window: Window) -> None:
    """Otherwise a claim about [start] would be about no state at all."""
    if not len(sample_starts(problem, window, 64)):
        raise ProblemError(
            "[start]: no state of it was found that satisfies the constraints; "
            "leave out a state that they determine, and it follows them"
        )


def _solutions(project: Projection, window: Window, u: Array, tied: list[int]) -> Array:
    """Solve for the tied states from several guesses, so that each branch in the window counts."""
    moves = np.isin(range(u.shape[1]), tied)
    guesses = [u] if project.is_linear else [u, -u, np.sign(u), -np.sign(u)]
    found: list[Array] = []
    for guess in guesses:
        first = window.mid + window.half * np.where(moves, guess, u)
        points, is_new = project(first, window.half * moves)
        is_new &= np.all(np.abs(points - window.mid)[:, moves] <= window.half[moves], axis=1)
        for earlier in found:
            is_new &= ~np.all(np.abs(points - earlier) <= 1e-6 * window.half, axis=1)
        found.append(np.where(is_new[:, None], points, np.nan))
    points = np.vstack(found)
    return np.asarray(points[~np.isnan(points[:, 0])])
