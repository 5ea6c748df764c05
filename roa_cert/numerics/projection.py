"""Moves points onto the constraints, in floats. It proves nothing."""

from collections.abc import Sequence

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.expressions.expr import Expr
from roa_cert.numerics.evaluate import Evaluator, Jacobian

_STEPS = 40
_NOISE_FACTOR = 8


class Projection:
    """Points are rows of offsets from the equilibrium."""

    def __init__(self, constraints: Sequence[Expr], z: Sequence[Expr]) -> None:
        self._g, self._jacobian = Evaluator(constraints, z), Jacobian(constraints, z)
        self.slopes = self._jacobian.finite
        self.is_linear = not any(entry.variables for entry in self._jacobian.entries)

    def determined(self, weights: Array, elsewhere: Array) -> list[int]:
        """Choose states of positive weight that the constraints determine, given the others.

        The slopes at the equilibrium decide. Where they are 0, those `elsewhere` do.
        """
        here, there = self.slopes(np.array([0 * elsewhere, elsewhere]))
        rows, chosen = (here + 1e-4 * there) * (weights > 0), list[int]()
        rows /= np.abs(rows).max(axis=1, keepdims=True) + 1e-300
        while (sizes := np.abs(rows) * (np.abs(rows) > 1e-12) * weights).any():
            k, i = np.unravel_index(sizes.argmax(), sizes.shape)
            chosen.append(int(i))
            rows = rows - np.outer(rows[:, i], rows[k] / rows[k, i])
        return chosen

    def __call__(
        self, points: Array, scale: Array, box: tuple[Array, Array] | None = None
    ) -> tuple[Array, Array]:
        """Return the points after Gauss-Newton steps, and which of them are on the constraints.

        Each entry moves in proportion to its `scale`, and stays in any box.
        """
        points, rows = points.copy(), np.arange(len(points))
        scale = np.broadcast_to(scale, points.shape)
        low, high = (np.broadcast_to(end, points.shape) for end in box or (-np.inf, np.inf))
        with np.errstate(all="ignore"):
            for _ in range(_STEPS):
                g, noise = self._g.with_noise(points[rows])
                is_off = ~(np.abs(g) <= _NOISE_FACTOR * noise).all(axis=1)
                if not len(rows := rows[is_off]):
                    break
                J = self.slopes(points[rows]) * scale[rows, None]
                sizes = np.linalg.norm(J, axis=2, keepdims=True) + 1e-150
                J, g = J / sizes, np.nan_to_num(g[is_off, :, None] / sizes)
                gram = np.nan_to_num(J @ J.swapaxes(1, 2)) + 1e-14 * np.eye(J.shape[1])
                step = (J * np.linalg.solve(gram, g)).sum(axis=1) * scale[rows]
                points[rows] = np.clip(points[rows] - step, low[rows], high[rows])
        return points, ~np.isin(np.arange(len(points)), rows)
