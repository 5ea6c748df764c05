"""Whether a box or a state lies inside a proved ellipsoid {z'Pz <= c}.

The tests use exact rational arithmetic, and every reported bound is rounded to the safe side.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from numbers import Real

import numpy as np
from flint import arb
from numpy.typing import ArrayLike, NDArray

from roa_cert.answers.boxes import (
    box_widths,
    require_all_states,
    state_vector,
    vertex_maximum,
    widened,
)
from roa_cert.answers.reached import Reached
from roa_cert.answers.result import Result
from roa_cert.core.arithmetic.definite import is_semidefinite, rational_matrix
from roa_cert.core.errors import ProblemError, shown
from roa_cert.core.expressions import exact
from roa_cert.core.rules.lyapunov.membership import reach_of_ellipsoid

__all__ = ["Bound", "BoxCheck", "check_box", "check_state", "extents", "rayleigh_ritz"]

Array = NDArray[np.float64]
Matrix = list[list[Fraction]]


@dataclass(frozen=True)
class Bound:
    """An upper bound on V over some set, and whether it puts the set inside the proved region."""

    bound: float
    contained: bool


@dataclass(frozen=True)
class BoxCheck:
    """The tests of a box |x_i - x*_i| <= half_widths[i].

    Attributes
    ----------
    rayleigh_ritz : Bound
        The largest eigenvalue of P times |half_widths|^2: sufficient, but often far too large.
    vertex : Bound
        The maximum of V over the box: necessary and sufficient.
    worst_vertex : ndarray
        The offset from the equilibrium at which V has that maximum.
    scale : float
        The largest factor for which `scale * half_widths` fits; 0 if nothing is proved.
    in_cells : bool
        Whether the box is in a region that has cells, from `basin` or `verify`. The other
        attributes are about its ellipsoid alone.
    """

    half_widths: Array
    rayleigh_ritz: Bound
    vertex: Bound
    worst_vertex: Array
    scale: float
    in_cells: bool = False

    @property
    def contained(self) -> bool:
        return self.vertex.contained or self.in_cells


def check_box(result: Result, half_widths: ArrayLike, *, level: float | None = None) -> BoxCheck:
    """Test a box about the equilibrium against the ellipsoid that `result` proves.

    Parameters
    ----------
    half_widths : array_like
        One for each state. Up to 20 of them may be positive.
    level : float, optional
        Test against this level instead, if it is below the proved one.

    Examples
    --------
    >>> import roa_cert as rc
    >>> box = rc.check_box(rc.certify(rc.load("cart-pole")), [0.4, 0.3, 0.1, 0.5])
    >>> box.rayleigh_ritz.contained, box.vertex.contained
    (False, True)
    """
    P, limit = ellipsoid(result), usable_level(result, level)
    widths = box_widths(result.problem, half_widths)
    largest, signs = vertex_maximum(P, widths)
    return BoxCheck(
        widths,
        rayleigh_ritz(result, widths, level=level),
        _compare(largest, limit),
        signs * widths,
        _largest_scale(largest, limit),
        level is None and _has_cells(result) and result.contains_box(widths),
    )


def rayleigh_ritz(result: Result, half_widths: ArrayLike, *, level: float | None = None) -> Bound:
    """Test a box by z'Pz <= lambda_max(P) |z|^2, which is cheap for any number of states.

    Examples
    --------
    >>> import roa_cert as rc
    >>> round(rayleigh_ritz(rc.certify(rc.load("cart-pole")), [0.4, 0.3, 0.1, 0.5]).bound, 3)
    65.995
    """
    P = ellipsoid(result)
    radius_squared = sum(widened(width) ** 2 for width in box_widths(result.problem, half_widths))
    return _compare(_above_eigenvalues(P) * radius_squared, usable_level(result, level))


def check_state(result: Result, state: ArrayLike) -> Bound:
    """Bound V at one state, with its angles wrapped, and compare it with the proved level.

    Examples
    --------
    >>> import roa_cert as rc
    >>> check_state(rc.certify(rc.load("cart-pole")), [0, 0, -3.1, 0]).contained
    True
    """
    P, problem = ellipsoid(result), result.problem
    values = state_vector(problem, state, "the state")
    with exact.precision():
        z = [arb(x) - c for x, c in zip(values.tolist(), exact.enclose(problem.system.centre))]
        for i in problem.statement.turns:
            turns = (z[i] / (2 * arb.pi()) + 0.5).mid().floor().mid()
            z[i] -= 2 * arb.pi() * turns
        value = sum(exact.to_arb(p) * a * b for row, a in zip(P, z) for p, b in zip(row, z))
        bound = exact.round_up(value)
    limit = usable_level(result)
    is_in_cells = _has_cells(result) and result.contains(values)
    return Bound(bound, is_in_cells or (limit is not None and bound <= limit))


def extents(result: Result, *, level: float | None = None) -> Array:
    """The largest |x_i - x*_i| in the proved ellipsoid, sqrt(c [P^-1]_ii), rounded up.

    Examples
    --------
    >>> import roa_cert as rc
    >>> extents(rc.certify(rc.load("cart-pole"))).round(2).tolist()
    [2.04, 3.96, 1.32, 7.78]
    """
    n, limit = len(ellipsoid(result)), required_level(result, level)
    if limit == math.inf:
        return np.full(n, math.inf)
    return np.array([*map(exact.round_up, reach_of_ellipsoid(result.problem.system, limit))])


def ellipsoid(result: Result) -> Matrix:
    """The exact, positive definite P of a result's V."""
    if not hasattr(result, "proved_level"):
        raise ProblemError(f"a result of rc.certify is needed, not {shown(result)}")
    require_all_states(result.problem, "an ellipsoid about the equilibrium")
    if isinstance(result, Reached) and result.problem.statement.specification:
        raise ProblemError(
            "with requirements, time or phases, the proved starts are no ellipsoid; use "
            "result.contains(x), or rc.certify for the region of the last loop alone"
        )
    P = result.problem.system.P  # with a delay, for a delay buffer at rest
    if P is None:
        raise ProblemError(
            "V is not a quadratic form, so its region is not an ellipsoid; "
            "use result.contains_box(half_widths) or result.contains(x)"
        )
    if not _is_positive_definite(P):
        raise ProblemError("V is not positive definite, so its level sets are not ellipsoids")
    return [list(row) for row in P]


def usable_level(result: Result, level: float | None = None) -> float | None:
    """The lesser of `level` and what is proved; None if nothing is."""
    if level is not None and not (isinstance(level, Real) and level > 0):
        raise ProblemError(f"the level must be a positive number, not {shown(level)}")
    result = result.level_alone if isinstance(result, Reached) else result
    proved = {"certified": result.proved_level, "global": math.inf}.get(result.status)
    return proved if proved is None or level is None else min(proved, float(level))


def required_level(result: Result, level: float | None = None) -> float:
    """The usable level, for callers that have no answer without one."""
    limit = usable_level(result, level)
    if limit is None:
        raise ProblemError(f"the result proves no region (its status is {result.status})")
    if level is None and limit < math.inf and _has_cells(result):
        raise ProblemError(
            "the region holds cells beyond its ellipsoid; use result.bounds() and "
            "result.contains_box(half_widths), or ask about the ellipsoid alone with "
            "level=result.proved_level"
        )
    return limit


def _has_cells(result: Result) -> bool:
    return isinstance(result, Reached) and bool(result.reach and len(result.reach.paving.ranks))


def _compare(value: Fraction, limit: float | None) -> Bound:
    return Bound(exact.round_up(value), limit is not None and value <= limit)


def _largest_scale(value: Fraction, limit: float | None) -> float:
    if limit is None:
        return 0.0
    if value == 0 or limit == math.inf:
        return math.inf
    # Rounding scale * half_width, and reading it as a decimal, each add at most 2^-53 of it.
    with exact.precision():
        return exact.round_down(exact.to_arb(Fraction(limit) / value).sqrt() * (1 - 2.0**-51))


def _above_eigenvalues(P: Matrix) -> Fraction:
    """A number just above P's largest eigenvalue: estimated in floats, then proved."""
    estimate = Fraction(np.linalg.eigvalsh(np.array(P, dtype=float))[-1])
    base, excess = max(estimate, *(row[i] for i, row in enumerate(P))), Fraction(1, 2**50)
    while True:
        bound = base * (1 + excess)
        gap = [[bound * (i == j) - p for j, p in enumerate(row)] for i, row in enumerate(P)]
        if _is_positive_definite(gap):
            return bound
        excess *= 16


def _is_positive_definite(matrix: Matrix) -> bool:
    return is_semidefinite(rational_matrix(matrix), strictly=True)
