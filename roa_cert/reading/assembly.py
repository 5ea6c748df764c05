"""Builds the closed loop from a problem's tables: controller, equilibrium, V and domain."""

from dataclasses import replace

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.errors import ProblemError, shown
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import jacobian, substitute, without_idle_kinks
from roa_cert.core.expressions.exact import approximate, enclose, is_zero, round_up, sign_of
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.functions import FAILURES, Guard, Guards
from roa_cert.core.statement.equilibrium import refine
from roa_cert.core.statement.norms import require_centred_norms, with_norms
from roa_cert.core.statement.scope import Scope, located
from roa_cert.core.statement.system import System
from roa_cert.reading import linear
from roa_cert.reading.numeric import Evaluator, slopes_at_origin
from roa_cert.reading.spec import Spec, exact_text, require_keys

MAX_OPERATIONS = 30_000

Matrix = list[list[Expr]]


def _floats(matrix: Matrix) -> Array:
    return np.array([[approximate(entry) for entry in row] for row in matrix])


def _exact(matrix: Array) -> Matrix:
    return [[ex.const(float(entry)) for entry in row] for row in matrix]


def _texts(matrix: Array) -> list[list[str]]:
    return [[exact_text(entry) for entry in row] for row in matrix]


class Assembly:
    """Reads a spec step by step. `resolved` is the spec with each computed K and P written in."""

    def __init__(self, spec: Spec) -> None:
        self.spec, self.resolved = spec, dict(spec)
        self.scope = scope = Scope(spec)
        self.discrete = spec.get("time") == "discrete"
        self.notes: list[str] = []
        self.K: Array | None = None
        self.refined = False
        self._cost_to_go: Array | None = None
        self._guards: Guards = {}
        self._plant = [
            scope.expression(spec["dynamics"][name], f"[dynamics] {name}", self._guards)
            for name in spec["states"]
        ]
        _require_small(self._plant, "[dynamics]")
        given = spec.get("equilibrium", {})
        self._typed = {
            variable: scope.constant(given.get(name, "0"), f"[equilibrium] {name}", True)
            for name, variable in zip([*spec["states"], *spec.get("inputs", ())], scope.x + scope.u)
        }
        self._plant, self._guards = with_norms(self._plant, self._guards, self._typed)
        self._oriented(self._guards, self._typed, "[dynamics]")
        self.A, self.B = self._linearise()
        inputs = dict(zip(scope.u, self._controller()))
        loop = substitute(self._plant, inputs)
        values = substitute([guard.value for guard in self._guards], inputs)
        guards = {Guard(guard.kind, value): None for guard, value in zip(self._guards, values)}
        typed = {x: self._typed[x] for x in scope.x}
        loop, guards = with_norms(loop, guards, typed)
        self._oriented(guards, typed, "the closed loop")
        self.system = self._with_V(self._in_offsets(loop, guards, self._equilibrium(loop)))
        require_centred_norms(self.system)

    def _linearise(self) -> tuple[Array, Array]:
        variables = [*self.scope.x, *self.scope.u]
        entries = [entry for row in jacobian(self._plant, variables) for entry in row]
        point = self._typed | self.scope.nominal
        values = Evaluator(entries, list(point))(np.array([*map(approximate, point.values())]))
        if not np.all(np.isfinite(values)):
            raise ProblemError(
                "[dynamics]: the linearisation is beyond the range of floating point"
            )
        n = len(self.scope.x)
        return values.reshape(n, -1)[:, :n], values.reshape(n, -1)[:, n:]

    def _controller(self) -> list[Expr]:
        table, scope, names = self.spec.get("controller"), self.scope, self.spec.get("inputs", [])
        if not table:
            return []
        if "law" in table:
            laws = require_keys(table["law"], names, "[controller] law")
            if missing := [name for name in names if name not in laws]:
                raise ProblemError(f"[controller] law has no entry for {shown(missing[0])}")
            inputs = [
                scope.expression(laws[name], f"[controller] law.{name}", self._guards, "xq")
                for name in names
            ]
        else:
            gain = self._gain(table)
            self.K = _floats(gain)
            offsets = [x - self._typed[x] for x in scope.x]
            inputs = [self._typed[u] - ex.dot(row, offsets) for u, row in zip(scope.u, gain)]
        for name, pair in require_keys(
            table.get("limits", {}), names, "[controller] limits"
        ).items():
            low, high = scope.bounds(pair, f"[controller] limits.{name}", self._guards, "q")
            i = names.index(name)
            inputs[i] = inputs[i] if low is None else ex.maximum(inputs[i], low)
            inputs[i] = inputs[i] if high is None else ex.minimum(inputs[i], high)
        _require_small(inputs, "[controller]")
        return inputs

    def _gain(self, table: Spec) -> Matrix:
        n, m = self.B.shape
        if "gain" in table:
            return self.scope.matrix(table["gain"], (m, n), "[controller] gain")
        weights = require_keys(table["lqr"], ("Q", "R"), "[controller] lqr")
        if len(weights) < 2:
            raise ProblemError("[controller] lqr needs both Q and R")
        Q = _floats(self.scope.matrix(weights["Q"], (n, n), "[controller] lqr.Q", True))
        R = _floats(self.scope.matrix(weights["R"], (m, m), "[controller] lqr.R", True))
        with located("[controller] lqr"):
            K, self._cost_to_go = linear.lqr(self.A, self.B, Q, R, self.discrete)
        kept = {key: value for key, value in table.items() if key != "lqr"}
        self.resolved["controller"] = {"gain": _texts(K), **kept}
        return _exact(K)

    def _equilibrium(self, loop: list[Expr]) -> list[Expr]:
        x = self.scope.x
        typed = [self._typed[v] for v in x]
        residual = [f - v for f, v in zip(loop, x)] if self.discrete else loop
        nominal = self.scope.nominal

        def residual_at(point: list[Expr]) -> list[Expr]:
            # A limit that is a range, and is not reached here, does not move the equilibrium.
            return without_idle_kinks(substitute(residual, dict(zip(x, point))), nominal)

        with located("the closed loop at the equilibrium"):
            there = residual_at(typed)
        if all(map(is_zero, there)):
            return typed
        centre = typed
        if not all(map(is_zero, substitute(there, nominal))):
            size = max(abs(approximate(value)) for value in self._typed.values())
            centre = refine(substitute(residual, nominal), x, typed, size)
        moving = frozenset().union(*(e.variables for e in residual_at(centre)))
        if names := [r.name for r in self.scope.ranges if r.variable.data in moving]:
            raise ProblemError(
                f"[parameters]: the range of {', '.join(names)} moves the equilibrium"
                f"{'' if centre is typed else ', or [equilibrium] is not exact'}, so no one state "
                "attracts for every value; fix the parameter, or write the dynamics in offsets"
            )
        self.refined = centre is not typed
        point = ", ".join(f"{approximate(value):.10g}" for value in centre)
        self.notes += [f"the equilibrium was refined to [{point}] and enclosed"] * self.refined
        return centre

    def _oriented(self, guards: Guards, point: dict[Expr, Expr], place: str) -> list[Guard]:
        """Return the guards, each signed so that it is positive at `point`."""
        oriented = []
        for guard in guards:  # inner guards come first, so each value exists
            sign = sign_of(substitute([guard.value], point | self.scope.nominal)[0])
            if not sign or (sign < 0 and guard.kind != "pole"):
                raise ProblemError(f"{place}: at the equilibrium, {FAILURES[guard.kind]}")
            oriented.append(Guard(guard.kind, guard.value * sign))
        return oriented

    def _in_offsets(self, loop: list[Expr], guards: Guards, centre: list[Expr]) -> System:
        scope = self.scope
        z = ex.variables("z", len(centre))
        shift = {x: c + offset for x, c, offset in zip(scope.x, centre, z)}
        f = substitute(loop, shift)
        if self.discrete:
            f = [value - c for value, c in zip(f, centre)]
        oriented = self._oriented(guards, dict(zip(scope.x, centre)), "the closed loop")
        walls = []
        for name, pair in self.spec.get("domain", {}).items():
            i = self.spec["states"].index(name)
            for side, bound in zip((-1, 1), scope.bounds(pair, f"[domain] {name}", {}, "")):
                if bound is not None:
                    if sign_of((centre[i] - bound) * side) != -1:
                        raise ProblemError(f"[domain] {name}: the equilibrium is not inside it")
                    walls.append((centre[i] + z[i] - bound) * side)
        shifted = tuple(Guard(g.kind, substitute([g.value], shift)[0]) for g in oriented)
        ranges = tuple(scope.ranges)
        return System(
            tuple(f), ex.ZERO, shifted, tuple(walls), ranges, self.discrete, tuple(centre)
        )

    def _with_V(self, system: System) -> System:
        table = self.spec.get("lyapunov", {})
        if "V" in table:
            return self._with_given_V(system, table["V"])
        if "P" in table:
            P = self.scope.matrix(table["P"], (system.n, system.n), "[lyapunov] P")
            if not np.allclose(_floats(P), _floats(P).T, rtol=1e-9, atol=0):
                raise ProblemError("[lyapunov] P must be symmetric")
        else:
            computed = self._default_P(system)
            self.resolved["lyapunov"] = {"P": _texts(computed)}
            P = _exact(computed)
        return replace(system, V=ex.dot(system.z, [ex.dot(row, system.z) for row in P]))

    def _default_P(self, system: System) -> Array:
        if self._cost_to_go is not None:
            return self._cost_to_go
        A = slopes_at_origin(system, system.f)
        if not np.all(np.isfinite(A)):
            raise ProblemError("the closed loop's linearisation is beyond floating point")
        if (
            linear.is_stable(A, self.discrete)
            and np.isfinite(P := linear.lyapunov(A, self.discrete)).all()
        ):
            return P
        self.notes.append("the linearisation gives no V, so V = |x - x*|^2 was used")
        return np.eye(system.n)

    def _with_given_V(self, system: System, text: str) -> System:
        guards: Guards = {}
        V = self.scope.expression(text, "[lyapunov] V", guards, "x")
        _require_small([V], "[lyapunov] V")

        def about(centre: tuple[Expr, ...]) -> System:
            shift = {x: c + z for x, c, z in zip(self.scope.x, centre, system.z)}
            oriented = self._oriented(guards, dict(zip(self.scope.x, centre)), "[lyapunov] V")
            own = [Guard(g.kind, substitute([g.value], shift)[0]) for g in oriented]
            if self.discrete:  # V is also evaluated at the next state
                step = dict(zip(system.z, system.f))
                own += [Guard(g.kind, substitute([g.value], step)[0]) for g in own]
            return replace(system, V=substitute([V], shift)[0], guards=(*system.guards, *own))

        as_written = about(system.centre)
        if self.refined and not as_written.V_is_centred:
            # No text can spell an enclosed equilibrium, so its 17 reported digits stand for it.
            digits = (self.scope.constant(repr(approximate(c)), "V") for c in system.centre)
            if (moved := about(tuple(digits))).V_is_centred:
                self.notes.append("V is centred on that equilibrium, not on its rounded digits")
                return moved
        return as_written


def _require_small(roots: list[Expr], place: str) -> None:
    nodes = ex.in_order(roots)
    if sum(1 + len(e.args) for e in nodes) > MAX_OPERATIONS:
        raise ProblemError(f"{place} has more operations than the limit of {MAX_OPERATIONS:,}")
    constants = [arg for e in nodes if e.variables for arg in e.args if not arg.variables]
    constants += [ex.const(c) for e in nodes if e.op == "sum" for c in (e.data[0], *e.data[1])]
    if any(round_up(abs(ball)) == np.inf for ball in enclose(constants)):
        raise ProblemError(f"{place}: a constant is beyond the range of floating point")
