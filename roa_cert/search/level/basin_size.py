"""Guesses, from a few short simulations, how far the basin reaches. It proves nothing."""

import math

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.model.statement import Statement
from roa_cert.core.rules.reach.reach_avoid import reach_avoid
from roa_cert.numerics.lattice import lattice
from roa_cert.numerics.simulation import AT_REST, BLOCKED, LOST, Simulator
from roa_cert.reading.problem import Problem
from roa_cert.search.level.floats import FloatConditions

_STARTS, _STEPS = 48, 24
_ROOM, _LITTLE = 10.0, 3.5  # as multiples of the level's volume: what is tried, and what is much
_ESCAPED = 1e7  # times the region's extents
_MAX_STATES = 12  # with more, `basin` seldom proves more than the level


def is_little(statement: Statement, in_floats: FloatConditions, level: float) -> bool:
    """Start in a larger copy of the region, and count the motions that end lower than they were."""
    system, n, rng = statement.system, in_floats.n, np.random.default_rng(0)
    if system.constraints or system.signals or not system.is_ideal or n > _MAX_STATES:
        return False
    rays = rng.normal(size=(_STARTS, n)) @ in_floats.whitening.T
    edge = rays * np.nan_to_num(in_floats.exit_radii(rays, level), posinf=0)[:, None]
    z = edge * (_ROOM * (np.arange(_STARTS)[:, None] + 0.5) / _STARTS) ** (1 / n)
    starts, scale = np.pad(z, ((0, 0), (0, len(system.q)))), np.abs(edge).max(axis=0)
    # A coarse scale makes for long steps. The first of them only has to be short enough.
    simulate = Simulator(reach_avoid(statement), np.r_[30 * scale, [1.0] * len(system.q)], 0.01)
    fates = simulate(starts, math.inf, _STEPS)
    has_fallen = in_floats.V(fates.end) < np.maximum(in_floats.V(starts), level)
    has_fallen &= ~np.isin(fates.kind, (BLOCKED, LOST))
    is_allowed = np.all(in_floats.clipped(starts) == starts, axis=1)  # by the invariant faces
    return bool(_ROOM * has_fallen[is_allowed].sum() > _LITTLE * is_allowed.sum())


def has_a_failing_start(problem: Problem, extents: Array) -> bool:
    """Start ever further beyond a region, and look for a motion that escapes or ends elsewhere."""
    z = lattice(4 * _STARTS, len(extents)) * extents * np.geomspace(4, 1000, 4 * _STARTS)[:, None]
    fates = Simulator(reach_avoid(problem.statement), extents, 1e-4)(z, math.inf, 250)
    distances = np.abs(fates.end / extents).max(axis=1)
    is_home = (fates.kind == AT_REST) & (distances < 1)
    return bool(np.any((fates.has_failed & ~is_home) | (distances > _ESCAPED)))
