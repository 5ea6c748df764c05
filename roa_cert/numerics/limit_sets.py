"""Tells whether simulated motions have reached an equilibrium or a cycle. It proves nothing."""

from collections.abc import Callable

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.numerics.integration import Batch, FloatIntegrator
from roa_cert.numerics.linear import growth

_ROUNDING = 1e-11  # of a variable's size


def are_at_rest(
    integrator: FloatIntegrator,
    drift: Callable[[Batch], Array],
    batch: Batch,
    n: int,
    within: Array,
    has_steps: bool,
) -> Array:
    """Tell which motions are at a zero of `drift`, or `within` so many sizes of a stable one.

    To move slowly is not enough: a stiff loop does that all the way. The first `n` variables move.
    With `has_steps`, the drift is the change over one step, and otherwise the rate.
    """
    size, start = integrator.size(batch.x)[:n], batch.x[:n].copy()
    slopes = integrator.slopes(drift, batch)[:, :n, :n]
    norms = np.abs(slopes).max(axis=2) + 1e-300  # so that a fast equation hides no slow one
    inverse = np.linalg.pinv(slopes / norms[:, :, None], 1e-9)
    for _ in range(6):
        residual = drift(batch)[:n] / size / norms.T
        batch.x[:n] -= size * np.einsum("kij,jk->ik", inverse, residual)
    distance = (np.abs(batch.x[:n] - start) / size).max(axis=0)
    is_near = (np.abs(residual).max(axis=0) < _ROUNDING) & (distance < within)
    modes = np.linalg.eigvals(slopes[is_near])
    is_stable = growth(modes + has_steps, has_steps).max(axis=1) <= 1e-12 * np.abs(modes).max(
        axis=1
    )
    is_near[is_near] = is_stable | (distance[is_near] < 1e-3 * _ROUNDING)
    return np.asarray(is_near)


class Returns:
    """Watches for motions that come back to where they were when it was made.

    `turns` is 2 pi for each variable in which the loop is periodic, and otherwise 0.
    """

    def __init__(self, batch: Batch, turns: Array, size: Array) -> None:
        self._rows, self._anchor, self._turns = batch.row, batch.x.copy(), turns[:, None]
        self._size, self._reach = size, np.zeros(size.shape)

    def _offsets(self, batch: Batch) -> tuple[Array, Array]:
        """Return each motion's place in this record, and its offset from where it was."""
        k = np.searchsorted(self._rows, batch.row)
        offset = batch.x - self._anchor[:, k]
        if self._turns.any():
            offset -= self._turns * np.rint(offset / (2 * np.pi))
        self._reach[:, k] = np.maximum(self._reach[:, k], np.abs(offset))
        return k, offset

    def of_a_map(self, batch: Batch) -> Array:
        k, offset = self._offsets(batch)
        return self._is_back(k, offset, 1e-9, 1e-3)

    def of_a_flow(self, batch: Batch, move: Array, ends: Array, tolerance: float) -> Array:
        """Look along the last step: a cubic that makes this `move`, with these `ends` as slopes."""
        k, offset = self._offsets(batch)
        weights = move / self._size[:, k] ** 2
        weights = weights / (weights * move).sum(axis=0)
        back = (weights * offset).sum(axis=0)  # as a share of the step
        is_passing = (back >= 0) & (back < 0.999)
        if is_passing.any():
            first, last = ends - move
            for _ in range(4):
                miss = offset - back * (move + (1 - back) * ((1 - back) * last - back * first))
                back = back + (weights * miss).sum(axis=0)
            is_passing &= self._is_back(k, miss, tolerance, 100 * tolerance)
        return np.asarray(is_passing)

    def _is_back(self, k: Array, miss: Array, tolerance: float, least: float) -> Array:
        """Each variable is judged by its own swing, so that one which drifts rules a cycle out."""
        reach, size = self._reach[:, k], self._size[:, k]
        is_close = np.all(np.abs(miss) <= tolerance * reach + _ROUNDING * size, axis=0)
        return np.asarray(is_close & ((reach / size).max(axis=0) > least))
