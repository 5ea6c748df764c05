"""Design on constraints: in the plane that touches them at the equilibrium."""

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import jacobian, substitute
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.zeros import is_zero
from roa_cert.core.model.constraints import pivots
from roa_cert.core.model.feedback import Plant
from roa_cert.core.model.system import System
from roa_cert.numerics.evaluate import floats, slopes_at_origin


def _slopes(roots: list[Expr], plant: Plant, centre: list[Expr]) -> list[list[Expr]]:
    at = dict(zip(plant.scope.x, centre))
    return [substitute(row, at) for row in jacobian(roots, plant.scope.x)]


def tangent_plane(plant: Plant, centre: list[Expr]) -> Array:
    """Return orthonormal columns that span the directions in which the state can move."""
    if not plant.constraints:
        return np.eye(len(centre))
    normals = np.nan_to_num(floats(_slopes(plant.constraints, plant, centre)))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
    _, sizes, rows = np.linalg.svd(normals)
    if sizes.min() < 1e-9:
        raise ProblemError("constraints: they are not independent at the equilibrium")
    return rows[len(normals) :].T


def tangent_slopes(plant: Plant, system: System) -> tuple[Array, Array]:
    """Return the closed loop's linearisation in that plane, and the plane."""
    plane = tangent_plane(plant, list(system.centre))
    with np.errstate(all="ignore"):
        return plane.T @ slopes_at_origin(system, system.f) @ plane, plane


def extended(P: Array, plane: Array) -> Array:
    """Extend a quadratic form from the plane to all directions, keeping it definite."""
    if plane.shape[0] == plane.shape[1]:
        return P
    across = np.eye(len(plane)) - plane @ plane.T
    whole = plane @ P @ plane.T + np.linalg.eigvalsh(P).mean() * across
    return np.where(np.abs(whole) < 1e-14 * np.abs(whole).max(), 0.0, (whole + whole.T) / 2)


def multipliers(V: Expr, plant: Plant, centre: list[Expr]) -> tuple[list[Expr], float]:
    """Return m and k such that V + sum (m g + k g^2) has a minimum at x* in all directions."""
    gradient, *normals = _slopes([V, *plant.constraints], plant, centre)
    k, chosen = len(normals), pivots(plant.constraints, plant.scope.x, centre)
    rows = [[*(normal[i] for normal in normals), -gradient[i]] for i in chosen]
    for j in range(k):  # Gauss-Jordan, in the order of the pivots
        rows[j] = [entry / rows[j][j] for entry in rows[j]]
        rows = [r if r is rows[j] else [a - r[j] * b for a, b in zip(r, rows[j])] for r in rows]
    m = [ex.ZERO if is_zero(row[k]) else row[k] for row in rows]
    levelled = V + ex.dot(m, plant.constraints)
    hessian = np.nan_to_num(floats(_slopes(jacobian([levelled], plant.scope.x)[0], plant, centre)))
    G, plane = floats(normals), tangent_plane(plant, centre)
    wanted = np.linalg.eigvalsh(plane.T @ hessian @ plane)[0] / 4
    for weight in (0.0, *2.0 ** np.arange(-20, 40)):
        if np.linalg.eigvalsh(hessian + 2 * weight * G.T @ G)[0] >= wanted:
            return m, weight
    return m, 0.0
