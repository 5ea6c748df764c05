"""Chooses how heavily a proof on constraints discounts the states that break them."""

from dataclasses import replace

import numpy as np

from roa_cert.core.errors import NotProved
from roa_cert.core.expressions.calculus import jacobian
from roa_cert.core.rules.lyapunov.reduction import Reduction, reduced
from roa_cert.numerics.evaluate import slopes_at_origin
from roa_cert.search.level import radial
from roa_cert.search.level.bracket import Bracket
from roa_cert.search.level.floats import FloatConditions, inverse_root

# A larger weight raises the level, but the boxes have to be smaller. So it has to gain this much.
_LEAST_GAIN = {True: 1.01, False: 1.5}  # by whether there are few states
_FEW_STATES = 4


def penalty(bracket: Bracket, in_floats: FloatConditions) -> Reduction | None:
    """Return weights that make the decrease definite at x*, if any do."""
    system, W = in_floats.system, in_floats.whitening
    normals = np.nan_to_num(slopes_at_origin(system, system.constraints)) @ W
    sizes = np.linalg.norm(normals, axis=1)
    if not sizes.all():
        raise NotProved("a constraint has no slope at the equilibrium")
    fall = -W.T @ slopes_at_origin(system, jacobian([system.change], system.z)[0]) @ W / 2
    across = (normals / sizes[:, None]).T @ (normals / sizes[:, None])
    scale = np.sqrt(np.abs(fall).max())
    for weight in scale * 2.0 ** np.arange(12):
        if (
            inverse_root(fall + weight**2 / 4 * across - 1e-9 * scale**2 * np.eye(in_floats.n))
            is not None
        ):
            break
    else:
        return None
    best, level = None, 0.0
    for factor in 2.0 ** np.arange(8):
        trial = Reduction(tuple((2.0 ** np.round(np.log2(factor * weight / sizes))).tolist()))
        scratch = replace(bracket, system=reduced(system, trial), asked=None, progress=None)
        radial.search(scratch, FloatConditions(scratch.system), 3)
        if best and not scratch.ceiling > _LEAST_GAIN[in_floats.n <= _FEW_STATES] * level:
            break
        best, level = trial, scratch.ceiling
    return best
