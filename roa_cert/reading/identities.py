"""Finds quantities that a plant conserves, to name the constraint that a problem lacks."""

import itertools
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import jacobian, substitute
from roa_cert.core.expressions.effort import limited_effort
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.zeros import is_zero
from roa_cert.core.model.feedback import Plant, Point
from roa_cert.numerics.evaluate import Evaluator, Jacobian
from roa_cert.reading.printing import signed_sum

MAX_STATES_FOR_QUADRATICS = 24

Monomial = tuple[int, ...]  # the indices of its one or two states


def missing_identity(plant: Plant, point: Point) -> str | None:
    """Name what the plant conserves, for every input and parameter, beyond its constraints.

    Only a quantity with a slope at `point` counts: it takes other values arbitrarily near, and
    motions that start on those cannot reach `point`.
    """
    try:
        with limited_effort(), np.errstate(all="ignore"):
            found = list(_uncovered(plant, point))
    except (ProblemError, np.linalg.LinAlgError):  # too large, or beyond floating point
        return None
    if not found:
        return None
    keys = ", ".join(f'"{text} = {value:.12g}"' for text, value in found)
    advice = f"add {keys} to constraints" if plant.constraints else f"add constraints = [{keys}]"
    return (
        f"the dynamics conserve {' and '.join(text for text, _ in found)}, so no single state can "
        f"attract all its neighbours; {advice}"
    )


def _uncovered(plant: Plant, point: Point) -> Iterator[tuple[str, float]]:
    """Yield the text of each conserved quantity whose slope is new, and its value at `point`."""
    scope, n = plant.scope, len(plant.states)
    x = scope.x
    centre = np.array([approximate(point.get(v, ex.ZERO)) for v in (*x, *scope.u)])

    def slope(g: Expr) -> Array:
        row = Jacobian([g], x)(centre[:n])[0]
        return np.nan_to_num(row / np.linalg.norm(row))

    slopes = [np.zeros(n), *map(slope, substitute(plant.constraints, scope.nominal))]
    linear: list[Monomial] = [(i,) for i in range(n)]
    quadratic = [*itertools.combinations_with_replacement(range(n), 2), *linear]
    for monomials in [linear, quadratic][: 1 + (n <= MAX_STATES_FOR_QUADRATICS)]:
        for row in _null_rows(_changes(plant, centre, monomials)):
            terms = [(_fraction(c), m) for c, m in zip(row.tolist(), monomials) if c]
            g = ex.linear([(c, ex.product([(x[i], 1) for i in m])) for c, m in terms])
            ranks = [
                np.linalg.matrix_rank(rows, tol=1e-8) for rows in (slopes, [*slopes, slope(g)])
            ]
            if ranks[1] > ranks[0] and _is_conserved(plant, g):
                slopes.append(slope(g))
                text = signed_sum([(c, _spelled(m, plant.states)) for c, m in terms])
                value, noise = Evaluator([g], x).with_noise(centre[:n])
                yield text, float(value[0]) if abs(value[0]) > 8 * noise[0] else 0.0


def _is_conserved(plant: Plant, g: Expr) -> bool:
    x = plant.scope.x
    if plant.discrete:
        return is_zero(substitute([g], dict(zip(x, plant.f)))[0] - g)
    return is_zero(ex.dot(jacobian([g], x)[0], plant.f))


def _changes(plant: Plant, centre: Array, monomials: list[Monomial]) -> Array:
    """Return how each monomial changes, with a row for each of many states and inputs."""
    scope, rng = plant.scope, np.random.default_rng(0)
    count, n = 4 * len(monomials) + 200, len(scope.x)
    points = centre + np.where(centre == 0, 1, centre) * rng.uniform(
        -0.9, 0.9, (count, len(centre))
    )
    points = np.hstack([points, rng.uniform(-1, 1, (count, len(scope.nominal)))])
    f = Evaluator(plant.f, [*scope.x, *scope.u, *scope.nominal])(points).T
    x = points[:, :n].T
    if plant.discrete:
        columns = [f[list(m)].prod(axis=0) - x[list(m)].prod(axis=0) for m in monomials]
    else:
        columns = [f[m[0]] * x[m[1]] + x[m[0]] * f[m[1]] if m[1:] else f[m[0]] for m in monomials]
    rows = np.array(columns).T
    return rows[np.isfinite(rows).all(axis=1)]


def _null_rows(matrix: Array) -> list[Array]:
    """Return a basis of the null space in reduced echelon form, which has the shortest numbers."""
    if len(matrix) < matrix.shape[1]:
        return []
    sizes = np.abs(matrix).max(axis=0)
    sizes[sizes == 0] = 1
    _, values, vectors = np.linalg.svd(matrix / sizes, full_matrices=False)
    basis, done = vectors[values <= 1e-11 * values[0]], 0
    for column in basis.T:  # a view, so it follows the elimination
        if done < len(basis) and np.abs(column[done:]).max() > 1e-7:
            pivot = done + int(np.abs(column[done:]).argmax())
            basis[[done, pivot]] = basis[[pivot, done]]
            row = basis[done] / column[done]
            basis -= np.outer(column, row)
            basis[done] = row
            done += 1
    rows = np.where(np.abs(basis[:done]) > 1e-9, basis[:done], 0.0) / sizes
    return [row / row[np.flatnonzero(row)[0]] for row in rows]


def _fraction(value: float) -> Fraction:
    if abs(value) < 1:
        return 1 / _fraction(1 / value)
    guesses = (Fraction(value).limit_denominator(10**digits) for digits in range(13))
    return next(guess for guess in guesses if abs(guess - value) <= 1e-10 * abs(value))


def _spelled(monomial: Monomial, names: list[str]) -> str:
    if len(set(monomial)) < len(monomial):
        return f"{names[monomial[0]]}^2"
    return "*".join(names[i] for i in monomial)
