"""Completes the point that a gain is to act about, so that the plant rests there."""

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.statement.loop import Plant, Point
from roa_cert.reading.equilibria import Zeros, by_distance
from roa_cert.reading.numeric import floats
from roa_cert.reading.survey import zeros_of


def plant_residual(plant: Plant, fixed: Point) -> list[Expr]:
    """Return what is 0 where the plant rests, with some states or inputs fixed."""
    residual = [f - x for f, x in zip(plant.f, plant.scope.x)] if plant.discrete else plant.f
    return substitute(residual, fixed)


def trim(plant: Plant, typed: Point, given: set[Expr], allowed: Array) -> dict[Expr, float] | None:
    """Return values that put the plant at rest, changing as little as possible of `typed`.

    First only the inputs that were not given change, then also such states, and at last the given
    states too, by no more than `allowed`.
    """
    x, rng = plant.scope.x, np.random.default_rng(0)
    inputs = [u for u in plant.scope.u if u not in given]
    limit = {v: most for v, most in zip(x, allowed) if v in given}
    stages = inputs, [*inputs, *(v for v in x if v not in given)], [*inputs, *x]
    equations = zeros_of(plant, plant_residual(plant, {}), x).residual
    for unknowns in filter(None, dict.fromkeys(map(tuple, stages))):
        fixed = {v: value for v, value in typed.items() if v not in unknowns}
        try:
            zeros = Zeros(substitute(equations, fixed), unknowns)
        except ProblemError:  # a pole where a state that was left out is 0
            continue
        start = floats([[typed[v] for v in zeros.x]])[0]
        most = np.array([limit.get(v, np.inf) for v in zeros.x])
        sizes = np.geomspace(1e-2, 1e4, 60)[:, None] * rng.uniform(-0.5, 1, (60, len(start)))
        for starts in (start[None], start + np.where(np.isfinite(most), 0, sizes)):
            found = by_distance(zeros.from_starts(starts), start)
            found = found[np.all(np.abs(found - start) <= most, axis=1)]
            if len(found):
                return dict(zip(zeros.x, found[0].tolist()))
    return None
