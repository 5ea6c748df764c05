"""Takes a rough point to the nearest equilibrium, and shows that it passed no other on the way."""

from dataclasses import dataclass

import numpy as np

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.tape import Tape
from roa_cert.core.arrays import Array
from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions.effort import limited_effort
from roa_cert.numerics.newton import Zeros, by_distance, inverses

# How far a typed coordinate may be from the true one, relative to its size.
ROUNDED, ROUGH = 0.02, 0.15
_MAX_ROUNDS, _MAX_BOXES, _MAX_COST = 200, 30_000, 30_000_000


def allowance(typed: Array, size: float, rough: bool) -> Array:
    """Return how far each coordinate may move; `size` is the largest typed state or input."""
    if rough:
        return ROUGH * np.abs(typed) + 0.05 * min(size, 1.0) + 1e-9
    return ROUNDED * np.where(np.abs(typed) > 1e-6 * size, np.abs(typed), min(size, 1.0)) + 1e-9


@dataclass(frozen=True)
class Nearest:
    point: Array
    is_sure: bool  # no other equilibrium within the allowance is as near


def nearest(zeros: Zeros, typed: Array, allowed: Array) -> Nearest | None:
    """Return the zero that is nearest to `typed`, unless it is further off than `allowed`."""
    found = zeros.from_starts(typed[None])
    is_near = np.all(np.abs(found - typed) <= allowed, axis=1).any()
    if not is_near and not len(_not_excluded(zeros, typed, allowed, np.inf)):
        return None
    found = zeros.around(typed, allowed, found)
    for _ in range(8):
        is_near = len(found) > 0 and bool(np.all(np.abs(found[0] - typed) <= allowed))
        distance = float(np.linalg.norm(found[0] - typed)) if len(found) else np.inf
        if is_near and zeros.is_alone(typed, distance):
            return Nearest(found[0], True)
        radius = distance * (1 + 1e-6)  # so that a tie is seen
        left = _not_excluded(zeros, typed, np.minimum(allowed, radius), radius)
        more = zeros.from_starts(left[:: 1 + len(left) // zeros.count])
        found = by_distance(np.vstack([found, more]), typed)
        if not len(found) or np.linalg.norm(found[0] - typed) >= distance * (1 - 1e-9):
            break
    else:
        return Nearest(found[0], False) if is_near else None
    if not is_near:
        return None
    slack = 1e-5 * distance + 1e-13 * np.abs(found[0])
    return Nearest(found[0], bool(np.all(np.abs(left - found[0]) <= slack)))


def _not_excluded(zeros: Zeros, typed: Array, reach: Array, distance: float) -> Array:
    """Return the centres of boxes that hold every zero within `reach` and `distance` of `typed`.

    The boxes are tiny, unless the budget ran out.
    """
    centre, half, done = typed[None], reach[None], [typed[None][:0]]
    try:
        with limited_effort():
            tape = Tape(zeros.residual, zeros.x, Balls)
    except ProblemError:  # too large to expand
        return np.array([typed, typed + reach])
    budget = min(_MAX_BOXES, _MAX_COST // (tape.cost + 1))
    least = 1e-7 * reach + 1e-14 * np.abs(typed)
    for _ in range(_MAX_ROUNDS):
        budget -= len(centre)
        if not len(centre) or budget < 0:
            break
        centre, half = _narrowed(tape, centre, half, least)
        gap = np.linalg.norm(np.maximum(np.abs(centre - typed) - half, 0), axis=1)
        is_tiny = np.all(half <= 2 * least, axis=1)
        done.append(centre[is_tiny & (gap <= distance)])
        centre, half = (a[~is_tiny & (gap <= distance)] for a in (centre, half))
        step = np.eye(zeros.n)[(half / least).argmax(axis=1)] * half / 2
        centre, half = np.vstack([centre - step, centre + step]), np.vstack([half - step] * 2)
    return np.vstack([*done, centre])


def _narrowed(tape: Tape, centre: Array, half: Array, least: Array) -> tuple[Array, Array]:
    """Shrink each box to the part that can hold a zero, and drop those with no such part."""
    # On centre + half * d, f is within `rest` of value + slopes d. So for any matrix C, a zero
    # has d = -C value + (I - C slopes) d, give or take |C| rest (Krawczyk, 1969).
    with np.errstate(all="ignore"):
        forms = tape(centre.T, half.T)
        count, n = centre.shape
        affine, rest = np.zeros((count, len(forms), n + 1)), np.zeros((count, len(forms)))
        for k, form in enumerate(forms):
            for (i, j), mid, rad in zip(form.terms, form.balls.mid, form.balls.rad):
                rest[:, k] += rad + np.abs(mid) * (1 if i else 1e-14)
                if not i:
                    affine[:, k, j] = mid
        is_known = np.isfinite(rest)
        affine[~is_known], rest[~is_known] = 0, 1
        value, slopes = affine[..., :1], affine[..., 1:]
        C = inverses(slopes) * is_known[:, None, :]
        middle = -(C @ value)[..., 0]
        spread = np.abs(np.eye(n) - C @ slopes).sum(axis=2) + (np.abs(C) @ rest[..., None])[..., 0]
        low, high = np.fmax(middle - spread, -1), np.fmin(middle + spread, 1)
        is_clear = np.abs(value[..., 0]) > np.abs(slopes).sum(axis=2) + rest
        kept = np.all(low <= high + 1e-9, axis=1) & ~is_clear.any(axis=1)
        centre, half = centre + half * (low + high) / 2, half * (high - low) / 2
    return centre[kept], np.maximum(half[kept], least / 2) + 2e-16 * np.abs(centre[kept])
