"""Finds the argument next to an equilibrium at which V's decrease is not a definite quadratic."""

import contextlib
import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.taylor import MAX_ORDER
from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.polynomial import Monomial
from roa_cert.core.rules.lyapunov.cover import check_neighbourhood
from roa_cert.core.rules.lyapunov.frame import Frame
from roa_cert.core.rules.lyapunov.singular import (
    MAX_WEIGHT,
    Neighbourhood,
    decrease_terms,
    orthants,
)
from roa_cert.numerics.budget import Budget
from roa_cert.numerics.evaluate import at_nominal, evaluator
from roa_cert.search.advice import Advice
from roa_cert.search.level.diagnosis import flat_directions
from roa_cert.search.level.floats import FloatConditions
from roa_cert.search.level.interval.kernel import MARGIN
from roa_cert.search.level.outline import outline, rising_levels

_HALVINGS = (1, 2, 3, 5, 8, 12, 18, 26, 40)


def find(
    in_floats: FloatConditions, level: float, widening: float, budget: Budget
) -> tuple[Frame, Neighbourhood]:
    """Return coordinates that hold the region, and a neighbourhood proved in them."""
    has_powers = any(map(ex.as_smooth_power, ex.in_order([in_floats.system.decrease])))
    is_kinked = in_floats.V_is_kinked or has_powers
    if is_kinked and (found := _at_kinks(in_floats, level, widening, budget)):
        return found
    for T in _coordinates(in_floats, level) if in_floats.system.V_is_centred else ():
        frame = Frame(in_floats.system, T * widening)
        for order in (4, 8, 14, MAX_ORDER):
            with contextlib.suppress(NotProved):
                terms = _plain_terms(frame, order, budget)
                if (weights := _weights(terms, in_floats.n)) is None:
                    continue
                for halvings in _HALVINGS:
                    near = Neighbourhood(weights, halvings, order)
                    if halvings * max(weights) < 190 and budget.left and _holds(frame, near):
                        return frame, near
                # More terms do not help once each axis has its square.
                if order > 4 or _has_squares(terms, in_floats.n):
                    break
    raise NotProved(
        "V' has no negative definite leading part at the equilibrium, so no proof reaches it",
        "it needs a negative term in each state",
        Advice.OTHER_V,
    )


def exists(in_floats: FloatConditions, budget: Budget) -> bool:
    try:
        return any(
            find(in_floats, level, 1.0, budget) for level in islice(rising_levels(in_floats), 1)
        )
    except NotProved:
        return False


def _at_kinks(
    in_floats: FloatConditions, level: float, widening: float, budget: Budget
) -> tuple[Frame, Neighbourhood] | None:
    """Weigh the axes alike, or so that V, or else its decrease, grows as fast along each."""
    extents = 1.3 * np.abs(outline(in_floats, level)).max(axis=0)
    frame = Frame(in_floats.system, np.diag(2.0 ** np.ceil(np.log2(extents))) * widening)
    points = at_nominal(in_floats.system, np.array([2e-4, 1e-4])[:, None, None] * frame.T)
    changes = evaluator(in_floats.system, [in_floats.system.decrease])(points)[..., 0]
    choices = _balanced(in_floats.V(points), 1), (1,) * in_floats.n, _balanced(changes, 4)
    for weights in dict.fromkeys(w for w in choices if max(w) <= MAX_WEIGHT):
        for halvings in _HALVINGS[1::2]:
            near = Neighbourhood(weights, halvings, 4, kinked=True)
            if halvings * max(weights) < 190 and budget.left and _holds(frame, near):
                return frame, near
    return None


def _balanced(values: Array, parts: int) -> tuple[int, ...]:
    """Weigh each axis against its degree, read to 1/parts from two values on it."""
    slopes = np.nan_to_num(np.log2(values[0] / values[1]), nan=1)
    degrees = np.round(parts * np.clip(slopes, 1, 6)).astype(int)
    return tuple((np.lcm.reduce(degrees) // degrees).tolist())


def _holds(frame: Frame, near: Neighbourhood) -> bool:
    try:
        check_neighbourhood(frame, near, Balls, MARGIN)
    except NotProved:
        return False
    return True


def _coordinates(in_floats: FloatConditions, level: float) -> Iterator[Array]:
    """Yield bases whose first axes are exactly the flat directions, then the states."""
    n = in_floats.n
    flat = flat_directions(in_floats.system)
    bases = [np.eye(n)]
    if flat and max(abs(entry) for vector in flat for entry in vector) < 2**50:
        columns = [np.array(vector, dtype=float) for vector in flat]
        for axis in np.eye(n):
            if np.linalg.matrix_rank(np.array([*columns, axis])) > len(columns):
                columns.append(axis)
        if len(columns) == n and np.count_nonzero(columns) > n:
            bases.insert(0, np.array(columns).T)
    for basis in bases:
        if in_floats.system.P is None:
            extents = 1.3 * np.abs(np.linalg.solve(basis, outline(in_floats, level).T)).max(axis=1)
        else:
            metric = basis.T @ in_floats.hessian_of_V @ basis / 2
            extents = 1.001 * np.sqrt(level * np.diag(np.linalg.inv(metric)))
        yield basis * 2.0 ** np.ceil(np.log2(extents))  # powers of 2 keep the directions exact


def _has_squares(terms: list[Monomial], n: int) -> bool:
    return len({m for m in terms if max(m) == sum(m) == 2}) == n


def _plain_terms(frame: Frame, order: int, budget: Budget) -> list[Monomial]:
    """List the terms of the decrease that surely are there."""
    tiny = Neighbourhood((1,) * frame.system.n, 30, order)
    expansions = (
        decrease_terms(frame, tiny, orthant) for orthant in orthants(frame) if budget.left
    )
    return [m for terms in expansions for m, (mid, rad) in terms.items() if abs(mid) > rad]


def _weights(terms: list[Monomial], n: int) -> tuple[int, ...] | None:
    """Weigh the axes so that the lowest pure power of each has the same degree."""
    lowest = [min((m[i] for m in terms if m[i] == sum(m)), default=0) for i in range(n)]
    if not all(lowest):
        return None
    weights = tuple(math.lcm(*lowest) // power for power in lowest)
    return weights if max(weights) <= MAX_WEIGHT else None
