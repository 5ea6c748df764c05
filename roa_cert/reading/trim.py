"""Completes the point that a gain is to act about, so that the plant rests there."""

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.model.feedback import Plant, Point
from roa_cert.core.model.tables import Spec
from roa_cert.numerics.evaluate import floats
from roa_cert.numerics.newton import Zeros, by_distance
from roa_cert.reading.equilibrium_search import box_of, within, zeros_of


def plant_residual(plant: Plant, fixed: Point) -> list[Expr]:
    """Return what is 0 where the plant rests, with some states or inputs fixed."""
    residual = [f - x for f, x in zip(plant.f, plant.scope.x)] if plant.discrete else plant.f
    return substitute(residual, fixed)


def trim(
    tables: Spec, plant: Plant, typed: Point, given: set[Expr], allowed: Array
) -> dict[Expr, float] | None:
    """Return values that put the plant at rest, changing as little as possible of `typed`.

    First only the inputs that were not given change, then also such states, and at last the given
    states too, by no more than `allowed`. Values within the limits and [domain] come before others.
    """
    names = plant.states + plant.inputs
    limits = box_of(plant, tables["controller"].get("limits", {}), "[controller] limits.", names)
    domain = box_of(plant, tables.get("domain", {}), "[domain] ", names)
    box = np.array([np.maximum(limits[0], domain[0]), np.minimum(limits[1], domain[1])])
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
        low, high = box[:, [list(typed).index(v) for v in zeros.x]]
        boxed = within(low, high, np.random.default_rng(0).random(sizes.shape), sizes)
        boxed = np.where(np.isfinite(boxed), boxed, start + sizes)
        beyond = None
        for starts in (start[None], start + sizes, boxed):
            starts = np.where(np.isfinite(most), start, starts)
            found = by_distance(zeros.from_starts(starts), start)
            found = found[np.all(np.abs(found - start) <= most, axis=1)]
            if len(inside := found[np.all((low <= found) & (found <= high), axis=1)]):
                return dict(zip(zeros.x, inside[0].tolist()))
            if len(found) and beyond is None:
                beyond = dict(zip(zeros.x, found[0].tolist()))
        if beyond:
            return beyond
    return None
