"""Finds zeros of expressions in floating point. It proves nothing."""

from collections.abc import Sequence

import numpy as np
from flint import arb, arb_mat

from roa_cert.core.arrays import Array
from roa_cert.core.expressions.exact import precision
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.model.equilibrium import holds_one_zero
from roa_cert.numerics.evaluate import Evaluator, Jacobian

_STEPS = 60
_SHARES = np.array([1.0, 0.5, 0.2, 0.03, 1e-3])  # of Newton's step


class Zeros:
    """Newton's method on `residual` = 0, from many starts at once."""

    def __init__(self, residual: Sequence[Expr], x: Sequence[Expr]) -> None:
        self.residual, self.x, self.n = residual, x, len(x)
        self.f, self.slopes = Evaluator(residual, x), Jacobian(residual, x)
        self.count = int(np.clip(20_000 // self.n**2, 8, 600))

    def around(self, point: Array, reach: Array, found: Array) -> Array:
        """Add zeros to those `found`, the nearest to `point` first, from starts within `reach`."""
        rng = np.random.default_rng(0)
        for _ in range(4):
            if len(found):
                reach = np.full(self.n, distance := float(np.linalg.norm(found[0] - point)))
                if self.is_alone(point, distance):
                    break
            sizes = np.geomspace(0.03, 1, self.count)[:, None]
            starts = point + sizes * reach * rng.uniform(-1, 1, (self.count, self.n))
            before = found[:1]
            found = by_distance(np.vstack([found, self.from_starts(starts)]), point)
            if np.array_equal(before, found[:1]):
                break
        return found

    def is_alone(self, point: Array, distance: float) -> bool:
        """Tell whether at most one zero is shown to lie within `distance` of `point`."""
        if distance == 0 or len(self.residual) != self.n:
            return distance == 0
        inverse = np.linalg.pinv(self.slopes.finite(point))
        with precision():
            middle, radii = arb_mat(self.n, 1, point.tolist()), [arb(2 * distance)] * self.n
            return holds_one_zero(
                self.residual, self.slopes.entries, self.x, middle, arb_mat(inverse.tolist()), radii
            )

    def are_simple(self, points: Array) -> Array:
        """Tell at which points the slopes have full rank, so that a zero there is isolated."""
        J = self.slopes.finite(points)
        # Next to a multiple zero the slopes are small but not 0, and rounding blurs its place.
        blur = np.einsum("bij,bj->bi", np.abs(inverses(J)), self.f.with_noise(points)[1])
        is_sharp = blur.max(axis=1) <= 1e-9 * np.abs(points).max(axis=1) + 1e-13
        return is_sharp & (np.linalg.matrix_rank(_balanced(J)[0], tol=1e-9) == self.n)

    def from_starts(self, points: Array) -> Array:
        """Return the zeros that the starts lead to, with repeats."""
        found = [points[:0]]
        with np.errstate(all="ignore"):
            for _ in range(_STEPS):
                (f, noise), J = self.f.with_noise(points), self.slopes(points)
                is_zero = _vanish(f, noise)
                usable = ~is_zero & np.isfinite(J).all(axis=(1, 2)) & np.isfinite(f).all(axis=1)
                found.append(points[is_zero])
                if not usable.any():
                    break
                points, f, inverse = points[usable], f[usable], inverses(J[usable])
                step = np.einsum("bij,bj->bi", inverse, f)
                trials = points - _SHARES[:, None, None] * step
                # Deuflhard's test: the next step, by the same matrix, is to be shorter.
                left = np.linalg.norm(np.einsum("bij,sbj->sbi", inverse, self.f(trials)), axis=2)
                is_better = left < np.linalg.norm(step, axis=1)
                points = trials[is_better.argmax(axis=0), np.arange(len(points))]
                # A coordinate whose true value is 0 would shrink for ever.
                points = np.where(np.abs(points) < 1e-14 * np.abs(step), 0.0, points)
                is_tiny = np.abs(points) < 1e-30 * np.abs(points).max(axis=1, keepdims=True)
                points = np.where(is_tiny, 0.0, points)
            else:  # Newton's method only creeps towards a multiple zero
                rounded = np.round(points, 4)
                found.append(rounded[_vanish(*self.f.with_noise(rounded))])
        return np.vstack(found)


def _vanish(f: Array, noise: Array) -> Array:
    return np.all((np.abs(f) <= 4 * noise) & np.isfinite(noise), axis=-1)


def _balanced(J: Array) -> tuple[Array, Array, Array]:
    rows = np.abs(J).max(axis=2, keepdims=True) + 1e-150
    columns = np.abs(J / rows).max(axis=1, keepdims=True) + 1e-150
    return J / rows / columns, rows, columns


def inverses(J: Array) -> Array:
    """Return the pseudo-inverse of each matrix."""
    # Scaled first, or a state in large units would be cut off as noise.
    J, rows, columns = _balanced(J)
    result, is_plain = np.empty(J.mT.shape), np.zeros(len(J), dtype=bool)
    if J.shape[1] == J.shape[2]:  # many times quicker
        is_plain = np.abs(np.linalg.det(J)) > 1e-10
        result[is_plain] = np.linalg.inv(J[is_plain])
    result[~is_plain] = np.linalg.pinv(J[~is_plain], rcond=1e-13)
    return result / columns.mT / rows.mT


def by_distance(points: Array, origin: Array) -> Array:
    """Sort by distance from `origin`, and keep one of each point."""
    points = points[np.argsort(np.linalg.norm(points - origin, axis=1), kind="stable")]
    kept = []
    while len(points):
        kept.append(first := points[0])
        slack = 1e-9 * np.abs(first) + 1e-12 * np.abs(first).max()
        points = points[np.any(np.abs(points - first) > slack, axis=1)]
    return np.array(kept).reshape(-1, len(origin))
