"""Adaptive steps for many motions at once, in floats: explicit ones, and implicit ones if stiff."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from roa_cert.core.arrays import Array

Function = Callable[[Array, Array], Array]  # of the variables and the signals, in columns

_STIFF = 1.2  # of h times the spectral radius; an explicit step is stable up to 2.5
_NUDGE = 1e-7  # of a variable's size, for a finite difference
_GAMMA = 1 / (2 + 2**0.5)


@dataclass
class Batch:
    """The last axis of each array runs over the motions."""

    row: Array  # the number of the start
    x: Array
    signals: Array
    rate: Array
    h: Array  # the step to try next
    t: Array
    radius: Array  # about the Jacobian's spectral radius; 0 until it is measured
    work: Array  # about how many explicit steps the motion so far takes

    def take(self, columns: Array) -> "Batch":
        return Batch(*(part.take(columns, -1) for part in vars(self).values()))

    def put(self, columns: Array, part: "Batch") -> None:
        for whole, values in zip(vars(self).values(), vars(part).values()):
            whole[..., columns] = values


class FloatIntegrator:
    """Keeps each step's error within `tolerance` times the size of each variable.

    Each motion has its own steps, so none depends on the others in its batch.
    """

    def __init__(self, rates: Function, scale: Array, tolerance: float) -> None:
        self._rates, self._scale, self._tolerance = rates, scale[:, None], tolerance

    def size(self, x: Array) -> Array:
        return np.asarray(self._scale + 0.3 * np.abs(x))

    def step(self, batch: Batch, longest: Array | None = None) -> None:
        """Try one step for each motion. One whose error is too large stays where it is."""
        h = batch.h if longest is None else np.minimum(batch.h, longest)
        after, rate, error = self._explicit(batch, h)
        if len(stiff := np.flatnonzero(h * batch.radius > _STIFF)):
            implicit = self._implicit(batch.take(stiff), h[stiff])
            after[:, stiff], rate[:, stiff], error[:, stiff] = implicit
        ratio = (np.abs(error) / self.size(batch.x)).max(axis=0) / self._tolerance
        is_good = ratio <= 2
        batch.x, batch.rate = np.where(is_good, after, batch.x), np.where(is_good, rate, batch.rate)
        taken = np.where(is_good, h, 0.0)
        batch.t, batch.work = batch.t + taken, batch.work + np.maximum(taken * batch.radius / 2, 1)
        wanted = h * np.clip(0.85 / np.cbrt(np.fmin(ratio, 1e9)), 0.2, 3)
        batch.h = np.where(is_good & (h < batch.h), batch.h, wanted)

    def measure_stiffness(self, batch: Batch) -> None:
        """Estimate the spectral radius by the power method, with finite differences."""
        size = _NUDGE * self.size(batch.x)
        way, gains = np.cos(np.arange(1.0, len(size) + 1))[:, None], []
        for _ in range(5):
            way = (self._rates(batch.x + size * way, batch.signals) - batch.rate) / size
            gains.append(np.abs(way).max(axis=0))
            way = way / gains[-1]
        batch.radius = np.nan_to_num(np.sqrt(gains[-1] * gains[-2]), posinf=0)

    def slopes(self, function: Callable[[Batch], Array], batch: Batch) -> Array:
        """Return a function's Jacobian for each motion, in units of the variables' sizes."""
        (m, count), size = batch.x.shape, self.size(batch.x)
        nudged = batch.take(np.repeat(np.arange(count), m + 1))
        nudged.x += _NUDGE * (size[:, :, None] * np.eye(m, m + 1, 1)[:, None]).reshape(m, -1)
        values = function(nudged).reshape(m, count, m + 1)
        slopes = (values[..., 1:] - values[..., :1]) / (_NUDGE * size[:, :, None])
        return np.nan_to_num(slopes.swapaxes(0, 1), posinf=0, neginf=0)

    def _explicit(self, batch: Batch, h: Array) -> tuple[Array, Array, Array]:
        """Bogacki and Shampine's pair: the next state, its rate, and the error."""
        x, e, first = batch.x, batch.signals, batch.rate
        second = self._rates(x + 0.5 * h * first, e)
        third = self._rates(x + 0.75 * h * second, e)
        after = x + h / 9 * (2 * first + 3 * second + 4 * third)
        last = self._rates(after, e)
        return after, last, h / 72 * (6 * second - 5 * first + 8 * third - 9 * last)

    def _implicit(self, batch: Batch, h: Array) -> tuple[Array, Array, Array]:
        """Shampine and Reichelt's L-stable Rosenbrock pair, that of MATLAB's ode23s."""
        x, e, first, size = batch.x, batch.signals, batch.rate, self.size(batch.x)
        slopes = self.slopes(lambda near: self._rates(near.x, near.signals), batch)
        inverse = _inverses(np.eye(len(x)) - _GAMMA * h[:, None, None] * slopes)

        def solved(rate: Array) -> Array:
            return np.asarray(size * np.einsum("kij,jk->ik", inverse, rate / size))

        k1 = solved(first)
        middle = self._rates(x + 0.5 * h * k1, e)
        k2 = solved(middle - k1) + k1
        after = x + h * k2
        last = self._rates(after, e)
        k3 = solved(last - (6 + 2**0.5) * (k2 - middle) - 2 * (k1 - first))
        return after, last, h / 6 * (k1 - 2 * k2 + k3)


def _inverses(matrices: Array) -> Array:
    """A singular matrix gets NaN, which refuses its step."""
    with contextlib.suppress(np.linalg.LinAlgError):
        return np.linalg.inv(matrices)
    if len(matrices) == 1:
        return np.full(matrices.shape, np.nan)
    return np.concatenate([*map(_inverses, np.array_split(matrices, 2))])
