"""Computes what a problem leaves to us, in floats: the LQR's gain and the default V."""

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions.calculus import jacobian
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.statement.loop import Loop, Plant, Point, oriented
from roa_cert.core.statement.norms import with_norms
from roa_cert.core.statement.scope import located
from roa_cert.core.statement.statement import in_offsets
from roa_cert.core.statement.tables import Spec, require_keys
from roa_cert.reading import linear
from roa_cert.reading.numbers import exact_text
from roa_cert.reading.numeric import Evaluator, floats, slopes_at_origin


def linearisation(plant: Plant, point: Point) -> tuple[Array, Array]:
    """Return the plant's A and B at a point, for the nominal parameters."""
    scope, n = plant.scope, len(plant.f)
    f, guards = with_norms(plant.f, plant.guards, point)
    point = point | scope.nominal
    oriented(guards, point, "[dynamics]")
    entries = [entry for row in jacobian(f, [*scope.x, *scope.u]) for entry in row]
    values = Evaluator(entries, list(point))(np.array([*map(approximate, point.values())]))
    if not np.all(np.isfinite(values)):
        raise ProblemError("[dynamics]: the linearisation is beyond the range of floating point")
    return values.reshape(n, -1)[:, :n], values.reshape(n, -1)[:, n:]


def _texts(matrix: Array) -> list[list[str]]:
    return [[exact_text(entry) for entry in row] for row in matrix]


class Design:
    """Writes its results into `tables` exactly, so their rounding cannot make a proof wrong."""

    def __init__(self, tables: Spec, plant: Plant, notes: list[str]) -> None:
        self._tables, self._plant, self._notes = tables, plant, notes
        self._cost_to_go: Array | None = None

    def controller(self, typed: Point) -> None:
        table, plant = self._tables.get("controller", {}), self._plant
        about = plant.point(table["about"], "[controller] about") if "about" in table else typed
        A, B = linearisation(plant, about)
        if "lqr" not in table:
            return
        weights = require_keys(table["lqr"], ("Q", "R"), "[controller] lqr")
        if len(weights) < 2:
            raise ProblemError("[controller] lqr needs both Q and R")
        Q, R = (
            floats(plant.scope.matrix(weights[key], (size, size), f"[controller] lqr.{key}", True))
            for key, size in zip("QR", B.shape)
        )
        with located("[controller] lqr"):
            K, self._cost_to_go = linear.lqr(A, B, Q, R, plant.discrete)
        kept = {key: value for key, value in table.items() if key != "lqr"}
        self._tables["controller"] = {"gain": _texts(K), **kept}

    def lyapunov(self, loop: Loop, centre: list[Expr]) -> None:
        table, n = self._tables.get("lyapunov", {}), len(centre)
        if "P" in table:
            P = floats(self._plant.scope.matrix(table["P"], (n, n), "[lyapunov] P"))
            if not np.allclose(P, P.T, rtol=1e-9, atol=0):
                raise ProblemError("[lyapunov] P must be symmetric")
        elif not table:
            self._tables["lyapunov"] = {"P": _texts(self._default_P(loop, centre))}

    def _default_P(self, loop: Loop, centre: list[Expr]) -> Array:
        if self._cost_to_go is not None:
            return self._cost_to_go
        system = in_offsets(loop, centre)
        A = slopes_at_origin(system, system.f)
        if not np.all(np.isfinite(A)):
            raise ProblemError("the closed loop's linearisation is beyond floating point")
        if (
            linear.is_stable(A, system.discrete)
            and np.isfinite(P := linear.lyapunov(A, system.discrete)).all()
        ):
            return P
        self._notes.append("the linearisation gives no V, so V = |x - x*|^2 was used")
        return np.eye(system.n)
