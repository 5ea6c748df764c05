"""Boxes of starts in floats."""

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.expressions.exact import enclose, round_down, round_up
from roa_cert.core.rules.lyapunov import membership
from roa_cert.core.rules.reach.cells import Window
from roa_cert.core.rules.reach.reach_avoid import start_faces
from roa_cert.reading.problem import Problem


def window_between(low: Array, high: Array, centre: Array | float = 0.0) -> Window:
    """Return a window round these offsets, which also holds the floats next to its edges."""
    padding = 2.0**-46 * (np.abs(low) + np.abs(high) + np.abs(centre)) + 1e-100
    return Window((low + high) / 2, (high - low) / 2 + padding)


def start_window(problem: Problem) -> Window | None:
    if problem.statement.start is None:
        return None
    lows, highs = map(enclose, zip(*problem.statement.start))
    ends = np.array([*map(round_down, lows)]), np.array([*map(round_up, highs)])
    return window_between(*ends, problem.equilibrium)


def cut_at_faces(problem: Problem, low: Array, high: Array) -> tuple[Array, Array]:
    """Cut a box of states down to [domain], rounding outwards."""
    low, high = low.copy(), high.copy()
    for i, side, _, end in membership.faces(problem.system, start_faces(problem.statement)):
        low[i] = max(low[i], -round_up(end)) if side < 0 else low[i]
        high[i] = min(high[i], round_up(end)) if side > 0 else high[i]
    return low, high
