"""Boxes about the equilibrium: reading one, and the exact maximum of a quadratic on it."""

import math
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from roa_cert.core.arrays import Array
from roa_cert.core.errors import ProblemError
from roa_cert.reading.problem import Problem

# Maximising over a box's vertices is NP-hard; 2^20 of them take about a second.
MAX_VERTEX_AXES = 20


def require_all_states(problem: Problem, what: str) -> None:
    """Refuse what would treat the region as all of a sublevel set, when it is only a part."""
    if problem.memory:
        raise ProblemError(
            f"{what} says nothing of the controller's memory; use result.contains(x)"
        )
    if problem.system.constraints:
        raise ProblemError(f"{what} cannot keep to the constraints; use result.contains(x)")
    if problem.system.invariant_faces:
        raise ProblemError(f"{what} would cross the edge of [domain]; use result.contains(x)")


def box_widths(problem: Problem, half_widths: ArrayLike) -> Array:
    """`half_widths` as an array, if they describe a box."""
    widths = state_vector(problem, half_widths, "the box")
    for name, width in zip(problem.states, widths):
        if width < 0:
            raise ProblemError(f"the box's half-width in {name} must not be negative: {width:g}")
    return widths


def state_vector(problem: Problem, values: ArrayLike, what: str) -> Array:
    states = problem.plant_states
    refusal = ProblemError(f"{what} needs one finite number for each of {', '.join(states)}")
    try:
        vector = np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError, OverflowError):
        raise refusal from None
    if vector.shape != (len(states),) or not np.isfinite(vector).all():
        raise refusal
    return vector


def widened(width: float) -> Fraction:
    """0.1 may mean the float or one tenth; a box that holds both is right either way."""
    return max(Fraction(width), Fraction(repr(float(width))))


def vertex_maximum(P: list[list[Fraction]], widths: Array) -> tuple[Fraction, Array]:
    """The maximum of z'Pz over the box, which convexity puts at a vertex, and its signs."""
    axes = np.flatnonzero(widths)
    if len(axes) > MAX_VERTEX_AXES:
        raise ProblemError(
            f"the box has 2^{len(axes)} vertices, and the vertex test is limited to "
            f"2^{MAX_VERTEX_AXES}; use roa_cert.containment.rayleigh_ritz"
        )
    signs = np.ones(len(widths))
    if len(axes) == 0:
        return Fraction(0), signs
    scaled = [[P[i][j] * widened(widths[i]) * widened(widths[j]) for j in axes] for i in axes]
    denominator = math.lcm(*(entry.denominator for row in scaled for entry in row))
    form = np.array([[int(entry * denominator) for entry in row] for row in scaled], dtype=object)
    # Choose one sign at a time, keeping for each choice so far the value and the pull on the
    # signs still open. z and -z give the same value, so the first sign is +.
    values, pulls = np.array([form.trace()], dtype=object), 2 * form[:1, 1:]
    for i in range(1, len(axes)):
        values = np.concatenate([values + pulls[:, 0], values - pulls[:, 0]])
        pull = 2 * form[i, i + 1 :]
        pulls = np.concatenate([pulls[:, 1:] + pull, pulls[:, 1:] - pull])
    worst = int(np.argmax(values))
    signs[axes[1:]] = [-1 if worst >> bit & 1 else 1 for bit in range(len(axes) - 1)]
    return Fraction(values[worst], denominator), signs
