"""Finds the multipliers of a batch of slices; see `lyapunov.slices` in the core for what they mean.

`barrier` finds those that enter the form linearly. After each of its steps, the others move towards
what is best for the dual matrix W, which says where the form is weakest.
Arrays have the slices along axis 0.
"""

import numpy as np

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arrays import Array
from roa_cert.core.rules.lyapunov.slices import Enclosure, SliceTests, room
from roa_cert.search.level.slices.barrier import TINY, Programs

_STEPS = 50
_PROGRESS = 0.7
_LEEWAY = 4
_FIRST_WEIGHT = 0.15  # of the barrier
_CENTRAL = 8  # the weight is halved when Newton's decrement is below this
_DAMPING = 0.15  # W swings if it follows each step in full


def solve(
    tests: SliceTests, centre: Array, half: Array, rate: float, patience: int
) -> tuple[Array, Array, Array]:
    """Return each slice's multipliers, whether they seem to work, and each axis's need of a cut.

    `rate` is the least of -V' / V next to the equilibrium. A slice is given up once `patience`
    steps have made little progress.
    """
    found, (count, cut) = tests.enclose(centre, half), centre.shape
    p, a, m, R = map(_floats, (found.p, found.a, found.m, found.R))
    a, m, R = a / rate, m / rate, R / rate
    is_off = np.count_nonzero(centre, axis=1) > 0
    multipliers, works = np.ones((count, sum(tests.counts))), np.zeros(count, dtype=bool)
    programs, weight = _pose(tests, found, centre, half), np.full(count, _FIRST_WEIGHT)
    W = _in_cube(np.eye(tests.size) / tests.size / programs.units**2, is_off, cut)
    largest = np.abs(np.concatenate([a, m, R], axis=1)).max(axis=(1, 2))
    is_usable = found.is_admissible & (largest < 1e12)
    k, first_h = np.flatnonzero(is_usable), 1 + cut + len(tests.limits)
    programs = programs.take(k)
    margins = np.zeros((_STEPS, count))
    for step in range(_STEPS):
        if not len(k):
            break
        S, point, t, s = _form(found, p[k], a[k], m[k], R[k], W[k], is_off[k], cut)
        margin, root = programs.inverse_root(S, weight[k])
        y = programs.y
        h = y[:, first_h:] / np.repeat(y[:, 1 + cut : first_h], tests.n + 1, axis=1)
        multipliers[k] = np.c_[
            point[:, 1:], h, y[:, :first_h] * rate, t.reshape(len(k), -1) * rate, s
        ]
        works[k] = margin > 1e-2 * weight[k]
        W[k] += _DAMPING * (_in_cube(root @ root.mT * weight[k, None, None], is_off[k], cut) - W[k])
        try:
            is_central = programs.step(root) < _CENTRAL
        except np.linalg.LinAlgError:
            break
        margins[step, k] = margin
        is_lost = np.zeros(len(k), dtype=bool)
        if step > 3 * patience:  # by now W has settled, and the barrier's bound on its gap holds
            is_lost = is_central & (margin + 2.5 * tests.size * weight[k] < 0)
            is_lost |= margin < _PROGRESS * margins[step - patience, k]
        weight[k] *= np.where(is_central, 0.5, 0.95)
        goes_on = ~(works[k] | is_lost)
        k, programs = k[goes_on], programs.take(goes_on)
    need = half.copy()
    if len(k := np.flatnonzero(is_usable & ~works)):
        _, _, dp, dm = _about_point(found, p[k], m[k], W[k], is_off[k])
        costs = rate * _size(dp, W[k]) * _size(dm, W[k])
        need[k] = costs @ np.eye(1 + cut)[found.axes, 1:] / 2 + 1e-9 * rate * half[k]
        effects = _size(p[k], W[k])[:, :, None] * np.sqrt(np.einsum("bii->bi", W[k]))[:, None]
        for axis, halving in enumerate(1 - np.eye(cut) / 2):
            after = _floats(tests.enclose(centre[k], half[k] * halving).R)
            need[k, axis] += (effects * (R[k] * rate - after)).sum(axis=(1, 2))
    return multipliers, works, need


def _floats(balls: Balls) -> Array:
    return np.moveaxis(balls.mid, -1, 0)


def _pose(tests: SliceTests, found: Enclosure, centre: Array, half: Array) -> Programs:
    n, cut, limits, x = tests.n, tests.cut, len(tests.limits), np.eye(tests.size)
    count, at_origin, w = len(centre), ~centre.any(axis=1), _floats(found.w)
    d, excess = x[1 : 1 + cut], x[1 + n :]
    ball = w.mT @ w - np.diag(x[0])
    left = np.tile(np.vstack([d - x[0], excess, np.repeat(excess, n + 1, axis=0)]), (count, 1, 1))
    right = np.tile(np.vstack([d + x[0], excess, *[x[: n + 1]] * limits]), (count, 1, 1))
    right[:, cut : cut + limits] -= _floats(found.laws)
    ends = np.tile(np.reshape([(-s.low, s.high) for s in tests.limits], (-1, 2)), (count, 1, 1))
    # Round the equilibrium there is no constant term, and h's stays at 0 by symmetry.
    ball[at_origin] = right[at_origin, :cut] = right[at_origin, :, 0] = 0
    ends[at_origin] = ends[at_origin].min(axis=2, keepdims=True)
    units = np.ones((count, len(x), 1))
    units[:, 0, 0], units[:, 1 : 1 + cut, 0] = np.linalg.norm(centre, axis=1) + at_origin, half
    y = np.zeros((count, 1 + left.shape[1]))
    y[:, 0], y[:, 1 : 1 + cut], y[:, 1 + cut : 1 + cut + limits] = 1.0, 0.2 * half**2, 30.0
    is_cut = np.pad(half < 1, ((0, 0), (0, n - cut)))
    radius = np.sqrt(np.maximum(room(centre, half, Balls), 1e-6))
    sizes = np.ones((count, limits, n))
    return Programs(ball, left, right, units, is_cut, radius, ends * (1 - 1e-4), sizes, y)


def _in_cube(W: Array, is_off: Array, cut: int) -> Array:
    """Off the central path, a thin axis can get moments far beyond its cube. They would linger."""
    squares = np.einsum("bii->bi", W)
    scale = np.minimum(_LEEWAY * np.sqrt(squares[:, :1] / squares), 1)
    scale[:, 1 + cut :] = scale[~is_off] = 1
    return W * scale[:, None] * scale[:, :, None]


def _size(linear: Array, W: Array) -> Array:
    """Return the root mean square of each form, if x has the second moments W."""
    return np.sqrt(np.maximum((linear @ W * linear).sum(axis=2), 0) + TINY)


def _about_point(
    found: Enclosure, p: Array, m: Array, W: Array, is_off: Array
) -> tuple[Array, Array, Array, Array]:
    """Return the mean of x, and for each m its exact part, then p - p0 and m - m0."""
    point = W[:, 0] / W[:, :1, 0] * is_off[:, None]
    dp, dm = p[:, found.rows], m.copy()
    p0, m0 = dp @ point[:, :, None], dm @ point[:, :, None]
    dp[:, :, :1] -= p0
    dm[:, :, :1] -= m0
    return point, p0 * m + m0 * dp, dp, dm


def _form(
    found: Enclosure, p: Array, a: Array, m: Array, R: Array, W: Array, is_off: Array, cut: int
) -> tuple[Array, Array, Array, Array]:
    """Choose the point, t and s that are best for W. Return the bound on -V' / 2c, then them."""
    point, exact, dp, dm = _about_point(found, p, m, W, is_off)
    s, x = np.sqrt(np.einsum("bii->bi", W)), np.eye(W.shape[1])
    spread, t = R @ s[:, :, None], np.ones((*p.shape[:2], 1 + cut))
    t[:, :, 0] = (spread[:, :, 0] + TINY) / _size(p, W)
    t[:, found.rows, found.axes] = _size(dm, W) / _size(dp, W)
    t_m, t_r = t[:, found.rows, found.axes, None], t[:, :, :1]
    S = p.mT @ (a + p * t_r / 2) + x[:, found.axes] @ exact
    S += (dp.mT @ (dp * t_m) + dm.mT @ (dm / t_m)) / 2
    S += x * ((R * spread / t_r).sum(axis=1) / s / 2)[:, None]
    S = -(S + S.mT) / 2
    S[~is_off, 0] = S[~is_off, :, 0] = 0
    S[~is_off, 0, 0] = 1e4
    return S, point, t, s
