"""The ellipsoid that the search starts from, and a margin that it can keep."""

from dataclasses import replace
from itertools import dropwhile, takewhile
from typing import NamedTuple

import numpy as np
from scipy.linalg import matrix_balance

from roa_cert.answers.result import Result
from roa_cert.core.arrays import Array
from roa_cert.numerics import linear
from roa_cert.numerics.budget import Budget
from roa_cert.numerics.evaluate import slopes_at_origin
from roa_cert.reading.problem import Problem
from roa_cert.search.enlargement.basis import Basis, quadratic_form
from roa_cert.search.enlargement.candidate import Candidate
from roa_cert.search.enlargement.conditions import DECREASE, SampledConditions
from roa_cert.search.enlargement.dynamics import FloatDynamics
from roa_cert.search.level.sos import interior
from roa_cert.search.level.sos.program import grid

_MARGIN = 3e-3
_AMPLE_ANGLE = 0.1
_REACH = 1000  # times the first ellipsoid's extents
_SCALES = 4.0 ** np.arange(-30, 26)
_FINE_SCALES = 2.0 ** np.arange(-20, 30, 0.125)
_LEAST_INNER_SHARE = 0.05  # a smaller one would be taken for none, and samples in it would fail
_SDP_ENTRIES = 300_000  # of the constraint matrix; a few seconds' work at most


class Start(NamedTuple):
    conditions: SampledConditions
    candidate: Candidate
    is_unbounded: bool  # no sample fails, however far out


def find_start(problem: Problem, budget: Budget, own: Result | None = None) -> Start | None:
    """Try the problem's own V, the Lyapunov equation's, and one for all the parameters.

    `own` is the result for the problem's own V.
    """
    dynamics, system, rng = FloatDynamics(problem), problem.statement.full, np.random.default_rng(0)
    q = np.unique(dynamics.draw_parameters(256, rng), axis=0)
    slopes = dynamics.linearisations(np.vstack([dynamics.nominal, q]))
    if not np.all(np.isfinite(slopes)):
        return None
    is_stable = all(linear.is_stable(A, dynamics.discrete) for A in slopes)
    rate = -linear.growth(np.linalg.eigvals(slopes), dynamics.discrete).max() if is_stable else 0.0
    # With a singular linearisation the margin vanishes at the equilibrium, so stay further out.
    nearest = max(1e-6 if is_stable else 1e-2, _inner_share(problem, own))
    reach = np.full(dynamics.n, np.inf)
    bare = SampledConditions(dynamics, 0.0, 1.0, rate, reach, nearest, budget, rng)

    given = slopes_at_origin(system, system.gradient) / 2
    generic = _balanced_lyapunov(slopes[0], dynamics.discrete) if is_stable else np.eye(dynamics.n)
    starts = [start for P in (given, generic) if (start := _sized(bare, P))]
    if is_stable and dynamics.k and all(start.conditions.angle < 1 for start in starts):
        common = _common_lyapunov(slopes, generic, dynamics.discrete, budget.share(1 / 3))
        starts += filter(None, [_sized(bare, common)])
    return max(
        starts,
        key=lambda start: (start.is_unbounded, start.conditions.angle, start.candidate.log_volume),
        default=None,
    )


def _inner_share(problem: Problem, own: Result | None) -> float:
    """Return the share of the way to the region's boundary within which V need not decrease."""
    if own and own.inner_level and own.proved_level:  # it may grow a little more than the region
        return min(max(1.5 * (own.inner_level / own.proved_level) ** 0.5, _LEAST_INNER_SHARE), 0.8)
    return 0.0 if problem.system.rests else 0.7


def _sized(bare: SampledConditions, P: Array) -> Start | None:
    """Find a level of z'Pz well inside those that hold on samples, if there is one."""
    dynamics = bare.dynamics
    try:
        shape = Candidate.ellipsoid(P)
    except np.linalg.LinAlgError:
        return None
    if not np.all(np.isfinite(shape.frame)):
        return None
    samples = bare.draw(400)

    def fails(scale: float) -> bool:
        return bool(bare.violation(replace(shape, frame=scale * shape.frame), samples).max() >= 0)

    def is_too_small(scale: float) -> bool:
        z = scale * samples[:, : dynamics.n] @ shape.frame.T
        return dynamics.is_rounding_noise(z, samples[:, dynamics.n + 1 :]) or fails(scale)

    # From small to large, since V may decrease again beyond a ring where it does not.
    has_inner_level = bare.nearest > 1e-2  # then only a narrow range of scales may hold
    scales = _FINE_SCALES if has_inner_level else _SCALES
    held = list(takewhile(lambda scale: not fails(scale), dropwhile(is_too_small, scales)))
    if not held:
        return None
    is_unbounded = held[-1] == scales[-1]
    top = (held[0] * 8 if has_inner_level else 1) if is_unbounded else held[-1]
    for shrink in 1.12 ** np.arange(8) if has_inner_level else (2, 4, 16, 64):
        trial = replace(shape, frame=shape.frame * top * (1 / shrink))
        violation = bare.violation(trial, bare.worst_samples(trial, samples[:0], effort=2))
        if violation.max() < 0:
            extents = np.linalg.norm(trial.frame, axis=1)
            angle = min(1.0, -violation[:, DECREASE].max() / _AMPLE_ANGLE)
            conditions = replace(bare, margin=_MARGIN, angle=angle, reach=_REACH * extents)
            # Averaged over the problem's symmetries, a V that holds still does.
            symmetries, W = dynamics.symmetries(extents, bare.rng), trial.inverse_frame
            return Start(conditions, Candidate.ellipsoid(W.T @ W, symmetries), is_unbounded)
    return None


def _balanced_lyapunov(A: Array, discrete: bool) -> Array:
    """Solve the Lyapunov equation in units that balance A, so that the user's do not matter."""
    off_diagonal = A - np.diag(np.diag(A))
    units = matrix_balance(off_diagonal, permute=False, separate=True)[1][0]
    return linear.lyapunov(A * units / units[:, None], discrete) / np.outer(units, units)


def _common_lyapunov(slopes: Array, nominal: Array, discrete: bool, budget: Budget) -> Array:
    """Look for one P that suits every linearisation; return `nominal` if the solver fails.

    In coordinates that make the nominal P the identity,

        maximise t  subject to  A'P + PA <= -t I (or A'PA - P <= -t I) for each A,  0 <= P <= I.

    Only as many of the A as fit in the size limit are posed, the worst for the nominal P first.
    """
    n = len(nominal)
    count = _SDP_ENTRIES // (n * (n + 1) // 2) ** 2
    if not count or not np.all(np.isfinite(nominal)) or np.linalg.eigvalsh(nominal)[0] <= 0:
        return nominal
    root = np.linalg.cholesky(nominal).T
    slopes = root @ slopes @ np.linalg.inv(root)
    changes = slopes.mT @ slopes - np.eye(n) if discrete else slopes.mT + slopes
    worst = np.argsort(-np.linalg.eigvalsh(changes)[:, -1])[: min(count, 100)]
    points, basis = grid(n, 1, 1), Basis(n, 2)
    y, V, size = points.y, basis.values(points.y).T, np.abs(changes).max()
    positive = np.c_[V, 0 * points.sizes]
    identities = [points.identity(0, positive), points.identity(points.sizes, -positive)]
    for A in slopes[worst]:
        change = basis.values(y @ A.T).T - V if discrete else basis.values(y, y @ A.T).T
        identities.append(points.identity(0, -np.c_[change / size, points.sizes]))
    x = interior.solve(identities, -np.eye(len(basis) + 1)[-1], 1e-6, budget)
    return nominal if x is None else root.T @ quadratic_form(zip(x, basis.powers), n) @ root
