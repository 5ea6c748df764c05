"""Chooses how heavily a proof on constraints discounts the states that break them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions.calculus import jacobian
from roa_cert.core.rules.lyapunov.reduction import Reduction, reduced
from roa_cert.numerics.evaluate import slopes_at_origin
from roa_cert.search.level import radial
from roa_cert.search.level.bracket import Bracket
from roa_cert.search.level.floats import FloatConditions, inverse_root

_FEW_STATES = 4


def penalty(bracket: Bracket, in_floats: FloatConditions) -> Reduction | None:
    """Return weights that make the decrease definite at x*, if any do."""
    system, W, n = in_floats.system, in_floats.whitening, in_floats.n
    normals, _ = _normals(in_floats)
    fall = -W.T @ slopes_at_origin(system, jacobian([system.change], system.z)[0]) @ W / 2
    scale, across = np.sqrt(np.abs(fall).max()), normals.T @ normals

    def level_with(weights: Reduction) -> float:
        scratch = replace(bracket, system=reduced(system, weights), asked=None, progress=None)
        radial.search(scratch, FloatConditions(scratch.system), 3)
        return scratch.ceiling

    for weight in scale * 2.0 ** np.arange(12):
        if inverse_root(fall + weight**2 / 4 * across - 1e-9 * scale**2 * np.eye(n)) is not None:
            least_gain = 1.01 if n <= _FEW_STATES else 1.5
            return best_weights(in_floats, weight * 2.0 ** np.arange(8), level_with, least_gain)
    return None


def best_weights(
    in_floats: FloatConditions,
    scales: Array,
    level_with: Callable[[Reduction], float],
    least_gain: float,
) -> Reduction | None:
    """A larger weight needs smaller boxes, so go up the scales only while the level gains."""
    best, level, sizes = None, 0.0, _normals(in_floats)[1]
    for scale in scales:
        trial = Reduction(tuple((2.0 ** np.round(np.log2(scale / sizes))).tolist()))
        if not (found := level_with(trial)) > least_gain * level and level > 0:
            break
        best, level = trial, found
    return best


def _normals(in_floats: FloatConditions) -> tuple[Array, Array]:
    """Return the direction and the size of each constraint's slope at x*, once whitened."""
    slopes = slopes_at_origin(in_floats.system, in_floats.system.constraints) @ in_floats.whitening
    sizes = np.linalg.norm(slopes, axis=1)
    if not (np.isfinite(sizes).all() and sizes.all()):
        raise NotProved("a constraint has no slope at the equilibrium")
    return slopes / sizes[:, None], sizes
