"""The box of largest volume inside a proved ellipsoid."""

from __future__ import annotations

import itertools
import math
import warnings
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from roa_cert.answers.boxes import box_widths
from roa_cert.answers.containment import Array, check_box, ellipsoid, required_level
from roa_cert.core.errors import ProblemError, SolverError

if TYPE_CHECKING:
    from roa_cert.answers.result import Result

# The program has one cone for each pair of opposite vertices.
MAX_STATES = 12


def largest_box(
    result: Result, at_least: ArrayLike | None = None, *, level: float | None = None
) -> Array:
    """Find the half-widths of the largest box about the equilibrium inside the proved ellipsoid.

    A solver proposes the box, and the exact vertex test accepts it.

    Parameters
    ----------
    at_least : array_like, optional
        A lower bound on each half-width.
    level : float, optional
        Fit the box into this level instead, if it is below the proved one.

    Raises
    ------
    ProblemError
        If no ellipsoid is proved, the lower bounds do not fit, or there are more than 12 states.

    Examples
    --------
    >>> import roa_cert as rc
    >>> result = rc.certify(rc.load("cart-pole"))
    >>> rc.check_box(result, rc.largest_box(result, at_least=[0.6, 0, 0, 0])).contained
    True
    """
    P, limit = np.array(ellipsoid(result), dtype=float), required_level(result, level)
    if limit == math.inf:
        raise ProblemError("every level is proved, so no box is the largest; give a level")
    if len(P) > MAX_STATES:
        raise ProblemError(f"box design is limited to {MAX_STATES} states, and there are {len(P)}")
    least = np.zeros(len(P)) if at_least is None else box_widths(result.problem, at_least)
    smallest = check_box(result, least, level=limit)
    if not smallest.contained:
        raise ProblemError(
            f"the lower bounds do not fit: V reaches {smallest.vertex.bound:.6g} on their box, "
            f"above the level {limit:.6g}"
        )
    growth = np.maximum(_propose(P / limit, least) - least, 0)
    # The solver's box may stick out by its tolerance. The least box fits, so retreat towards it.
    for retreat in (0, *np.logspace(-12, -0.25, 48)):
        box = least + (1 - retreat) * growth
        if check_box(result, box, level=limit).contained:
            return box
    return least


def _propose(P: Array, least: Array) -> Array:
    import cvxpy as cp

    # maximise sum(log d)  subject to  d >= least,  |C' diag(s) d| <= 1 for every sign vector s,
    # where P = C C'. It is posed in units in which P has a unit diagonal.
    unit = 1 / np.sqrt(np.diag(P))
    eigenvalues, vectors = np.linalg.eigh(P * np.outer(unit, unit))
    factor = vectors * np.sqrt(np.maximum(eigenvalues, 0))
    signs = np.array([(1, *rest) for rest in itertools.product((1, -1), repeat=len(P) - 1)])
    widths = cp.Variable(len(P))
    vertices = cp.vstack([(signs * column) @ widths for column in factor.T])
    program = cp.Problem(
        cp.Maximize(cp.sum(cp.log(widths))),
        [cp.norm(vertices, axis=0) <= 1, widths >= least / unit],
    )
    try:
        with warnings.catch_warnings(action="ignore"):
            program.solve(solver=cp.CLARABEL)
    except cp.SolverError:
        raise SolverError("Clarabel failed on the box design; loosen the lower bounds") from None
    if widths.value is None:
        raise SolverError(f"Clarabel found no box ({program.status}); loosen the lower bounds")
    return unit * widths.value
