"""Computes what a problem leaves to us, in floats: the LQR's gain and the default V."""

import contextlib

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.expressions.expr import ZERO, Expr
from roa_cert.core.expressions.zeros import sign_of
from roa_cert.core.model.feedback import Feedback, Plant, Point, oriented
from roa_cert.core.model.regular import regular_at
from roa_cert.core.model.scope import located
from roa_cert.core.model.statement import Statement, in_offsets
from roa_cert.core.model.tables import Spec, require_keys
from roa_cert.numerics import linear, tangent
from roa_cert.numerics.evaluate import Jacobian, floats, to_float
from roa_cert.numerics.period_map import sampled_slopes
from roa_cert.reading.identities import missing_identity
from roa_cert.reading.numbers import exact_text, matrix_texts
from roa_cert.reading.printing import expression_text

_NO_V = "the linearisation gives no V, so V = |x - x*|^2 was used"


def linearisation(plant: Plant, point: Point) -> tuple[Array, Array]:
    """Return the plant's A and B at a point, for the nominal parameters."""
    scope, n = plant.scope, len(plant.f)
    f, guards = regular_at(plant.f, plant.guards, point)
    point = point | scope.nominal
    oriented(guards, point, "[dynamics]")
    values = Jacobian(f, [*scope.x, *scope.u], list(point))(floats([[*point.values()]])[0])
    if not np.all(np.isfinite(values)):
        raise ProblemError("[dynamics]: the linearisation is beyond the range of floating point")
    return values[:, :n], values[:, n:]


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
        N = tangent.tangent_plane(plant, [about[x] for x in plant.scope.x])
        with located("[controller] lqr"):
            Q, R = linear.symmetric(Q, "Q"), linear.symmetric(R, "R")
            try:
                K, P = linear.lqr(N.T @ A @ N, N.T @ B, N.T @ Q @ N, R, plant.discrete)
            except ProblemError as error:
                raise ProblemError(missing_identity(plant, about) or str(error)) from None
        K, self._cost_to_go = K @ N.T, tangent.extended(P, N)
        if plant.constraints:
            K[np.abs(K) < 1e-14 * np.abs(K).max()] = 0
        kept = {key: value for key, value in table.items() if key != "lqr"}
        self._tables["controller"] = {"gain": matrix_texts(K), **kept}

    def lyapunov(self, feedback: Feedback, centre: list[Expr]) -> None:
        table, n = self._tables.get("lyapunov", {}), len(centre)
        if "P" in table:
            if isinstance(table["P"], list) and feedback.timing and len(table["P"]) > n:
                n += feedback.timing.delayed_samples * len(feedback.inputs)
            P = floats(self._plant.scope.matrix(table["P"], (n, n), "[lyapunov] P"))
            with located("[lyapunov]"):
                linear.symmetric(P, "P")
        elif not table:
            self._tables["lyapunov"] = {"P": matrix_texts(self._default_P(feedback, centre))}
        else:
            with contextlib.suppress(ProblemError):  # the statement says what is wrong with V
                self._level_V(table["V"], centre)

    def _level_V(self, text: str, centre: list[Expr]) -> None:
        """Make V 0 at x*. On constraints, also add terms that give it a minimum there."""
        plant, scope = self._plant, self._plant.scope
        V = scope.expression(text, "[lyapunov] V", {}, "x")
        digits = [
            scope.constant(repr(approximate(c)), "V") if c.op == "ball" else c for c in centre
        ]
        value, added = substitute([V], dict(zip(scope.x, digits)))[0], []
        if sign_of(value):
            added.append(f"- ({expression_text(value, {})})")
            self._notes.append(
                f"V is {approximate(value):.6g} at the equilibrium, and levels count from there"
            )
        if plant.constraints:
            slopes, weight = tangent.multipliers(V, plant, digits)
            for m, constraint in zip(slopes, self._tables["constraints"]):
                g = "(({}) - ({}))".format(*map(str.strip, constraint.split("=")))
                added += [f"+ ({expression_text(m, {})})*{g}"] * (m is not ZERO)
                added += [f"+ {exact_text(weight)}*{g}^2"] * bool(weight)
        if added:
            self._tables["lyapunov"] = {"V": " ".join([f"({text})", *added])}

    def _default_P(self, feedback: Feedback, centre: list[Expr]) -> Array:
        if self._cost_to_go is not None:
            return self._cost_to_go
        system = in_offsets(feedback, centre)
        A, N = tangent.tangent_slopes(self._plant, system)
        if not np.all(np.isfinite(A)):
            raise ProblemError("the closed loop's linearisation is beyond floating point")
        if (
            linear.is_stable(A, system.discrete)
            and np.isfinite(P := linear.lyapunov(A, system.discrete)).all()
        ):
            return tangent.extended(P, N)
        self._notes.append(_NO_V)
        return np.eye(system.n)

    def for_the_hold(self, statement: Statement) -> Statement:
        """Where the default V does not fall from one sample to the next, take one that does."""
        step, plane = sampled_slopes(statement, statement.system.loop.timing)
        if not (np.isfinite(step).all() and linear.is_stable(step, discrete=True)):
            return statement
        P = plane.T @ np.array([[*map(to_float, row)] for row in statement.full.P or ()]) @ plane
        if not np.isfinite(P).all() or np.linalg.eigvalsh(P - step.T @ P @ step)[0] > 0:
            return statement
        # With Q = I and mixed units, V falls by a tiny share of itself in some direction, and that
        # is slow to prove. With that first solution as Q, it falls evenly.
        P = np.eye(len(step))
        for _ in range(2):
            if not np.isfinite(P := linear.lyapunov(step, True, P)).all():
                return statement
        P = tangent.extended(P, plane)
        self._notes[:] = [note for note in self._notes if note != _NO_V]
        self._notes.append("V solves the discrete Lyapunov equation of the sampled loop")
        return Statement(statement.tables | {"lyapunov": {"P": matrix_texts(P)}}, statement.radius)
