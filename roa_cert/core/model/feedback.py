"""The plant and the feedback law that a statement's tables spell, in the states as named."""

import math
from collections.abc import Mapping, Sequence

from roa_cert.core.errors import ProblemError, shown
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.exact import enclose, round_up
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.functions import FAILURES, Guard, Guards
from roa_cert.core.expressions.zeros import is_zero, sign_of
from roa_cert.core.model.clock import eventually, uses_time
from roa_cert.core.model.network import network_laws
from roa_cert.core.model.regular import idle_signs, signs_in, without_removable_poles
from roa_cert.core.model.scope import Scope, located
from roa_cert.core.model.tables import Spec, require_keys
from roa_cert.core.model.timing import timing_of

MAX_OPERATIONS = 30_000

Point = dict[Expr, Expr]


class Plant:
    """x' = f(x, u), or the next state, defined where the guards hold.

    Unless it `keeps_time`, it and its feedback are those after the time `autonomous_from`.
    """

    def __init__(
        self, tables: Spec, keeps_time: bool = False, overrides: Mapping[str, Expr] | None = None
    ) -> None:
        self.keeps_time, self.autonomous_from = keeps_time, -math.inf
        self.states: list[str] = tables["states"]
        self.inputs: list[str] = tables.get("inputs", [])
        self.scope = scope = Scope(tables, overrides)
        self.discrete = tables.get("time") == "discrete"
        self.guards: Guards = {}
        self.f = [
            scope.expression(tables["dynamics"][name], f"[dynamics] {name}", self.guards)
            for name in self.states
        ]
        require_small(self.f, "[dynamics]")
        self.f, self.guards = self.timeless(self.f, self.guards, "[dynamics]")
        self.constraints = [self._constraint(text) for text in tables.get("constraints", ())]

    def timeless(self, roots: list[Expr], guards: Guards, place: str) -> tuple[list[Expr], Guards]:
        if self.keeps_time or not uses_time(both := [*roots, *(g.value for g in guards)]):
            return roots, guards
        both, after = eventually(both)
        if uses_time(both) or after == math.inf:
            raise ProblemError(
                f"{place}: it depends on time, 't', for ever, so it has no equilibrium; state what "
                "it has to do up to some time in [[require]], bound what varies in [disturbances], "
                "or define t in [parameters] if it is not time"
            )
        self.autonomous_from = max(self.autonomous_from, after)
        later = zip(guards, both[len(roots) :])
        return both[: len(roots)], {Guard(guard.kind, value): None for guard, value in later}

    def _constraint(self, text: str) -> Expr:
        place = f"constraints: {shown(text)}"
        if text.count("=") != 1:
            raise ProblemError(f'{place} needs one "=", as in "s^2 + c^2 = 1"')
        left, right = (self.scope.expression(s, place, self.guards, "x") for s in text.split("="))
        if not (g := left - right).variables or g.has_sign:
            raise ProblemError(f"{place} must be a continuous function of the states")
        return g

    def point(self, table: Spec, place: str) -> Point:
        """Read values of the states and inputs; what is left out is 0."""
        names = self.states + self.inputs
        given = require_keys(table, names, place)
        return {
            variable: self.scope.constant(given.get(name, "0"), f"{place} {name}")
            for name, variable in zip(names, self.scope.x + self.scope.u)
        }

    def turn(self, i: int) -> Expr | None:
        """Return what a whole turn of state i adds to f_i, if it is proved to change nothing else.

        That is 0, or for a map also 2 pi. Then a motion from a turned start is the turned motion.
        """
        angle = self.scope.x[i]
        changes = changes_by_a_turn(self.f + self.constraints, self.guards, angle)
        if changes is None or not all(map(is_zero, changes[:i] + changes[i + 1 :])):
            return None
        allowed = (ex.ZERO, 2 * ex.PI) if self.discrete else (ex.ZERO,)
        return next((shift for shift in allowed if is_zero(changes[i] - shift)), None)


def changes_by_a_turn(roots: Sequence[Expr], guards: Guards, angle: Expr) -> list[Expr] | None:
    """Return how each root changes; None unless they are proved to stay defined as before."""
    turned = {angle: angle + 2 * ex.PI}
    for guard, value in zip(guards, substitute([guard.value for guard in guards], turned)):
        if not (
            is_zero(value - guard.value) or guard.kind == "pole" and is_zero(value + guard.value)
        ):
            return None
    return [after - before for before, after in zip(roots, substitute(roots, turned))]


class Feedback:
    """A plant under its controller. A gain acts about `point`, unless it names its own.

    The laws see the states with their noise. With a `timing`, f is the rate of an undelayed loop
    at a sampling instant.
    """

    def __init__(self, plant: Plant, controller: Spec, point: Point) -> None:
        self.plant, scope, names = plant, plant.scope, plant.inputs
        self.about = point
        self.gain: list[list[Expr]] | None = None
        self.law_guards: Guards = {}
        self.laws = self._laws(controller) if controller else []
        self.laws, self.law_guards = plant.timeless(self.laws, self.law_guards, "[controller]")
        self.has_network = "network" in controller
        self.timing = timing_of(scope, controller)
        if seen := {x: x + error for x, error in scope.noise.items()}:
            self.laws = substitute(self.laws, seen)
            self.law_guards = substituted(self.law_guards, seen)
        self.inputs, self.limits = list(self.laws), dict[int, list[Expr | None]]()  # after clipping
        limits = require_keys(controller.get("limits", {}), names, "[controller] limits")
        for name, pair in limits.items():
            low, high = scope.bounds(pair, f"[controller] limits.{name}", self.law_guards, "q")
            i = names.index(name)
            self.limits[i] = [low, high]
            self.inputs[i] = self.clipped(i, self.inputs[i])
        require_small(self.inputs, "[controller]")
        applied = dict(zip(scope.u, self.inputs))
        roots, guards = without_removable_poles(
            [*substitute(plant.f, applied), *self.laws, *self.inputs],
            substituted(plant.guards | self.law_guards, applied),
            {x: point[x] for x in scope.x},
        )
        n, m = len(plant.f), len(names)
        self.f, self.laws, self.inputs = roots[:n], roots[n : n + m], roots[n + m :]
        self.guards = guards
        self.idle = idle_signs(roots, {x: point[x] for x in scope.x} | scope.nominal)
        f = substitute(self.f, self.idle) if self.idle else self.f
        self.residual = [value - x for value, x in zip(f, scope.x)] if plant.discrete else f

    @property
    def has_signs(self) -> bool:
        own = [*self.f, *self.laws, *(guard.value for guard in self.guards)]
        return bool(signs_in(own + self.plant.f * bool(self.timing)))

    def clipped(self, i: int, value: Expr) -> Expr:
        low, high = self.limits.get(i, (None, None))
        value = value if low is None else ex.maximum(value, low)
        return value if high is None else ex.minimum(value, high)

    def _laws(self, table: Spec) -> list[Expr]:
        scope, names = self.plant.scope, self.plant.inputs
        if "network" in table:
            return network_laws(table["network"], table.get("observation"), scope, self.law_guards)
        if "observation" in table:
            raise ProblemError("[controller] observation is what a network takes")
        if "law" in table:
            laws = require_keys(table["law"], names, "[controller] law")
            if missing := [name for name in names if name not in laws]:
                raise ProblemError(f"[controller] law has no entry for {shown(missing[0])}")
            return [
                scope.expression(laws[name], f"[controller] law.{name}", self.law_guards, "xqT")
                for name in names
            ]
        if "about" in table:
            self.about = self.plant.point(table["about"], "[controller] about")
        self.gain = scope.matrix(table["gain"], (len(names), len(scope.x)), "[controller] gain")
        offsets = [x - self.about[x] for x in scope.x]
        return [self.about[u] - ex.dot(row, offsets) for u, row in zip(scope.u, self.gain)]

    def law_is_periodic(self, i: int) -> bool:
        changes = changes_by_a_turn(self.laws + self.inputs, self.law_guards, self.plant.scope.x[i])
        return changes is not None and all(map(is_zero, changes))

    def residual_at(self, state: Sequence[Expr]) -> list[Expr]:
        """Return what is 0 if the nominal loop rests there."""
        scope = self.plant.scope
        with located("the closed loop at the equilibrium"):
            return substitute(self.residual, dict(zip(scope.x, state)) | scope.nominal)

    def inputs_at(self, state: Sequence[Expr]) -> list[Expr]:
        """Return the nominal inputs at the equilibrium."""
        scope = self.plant.scope
        return substitute(self.inputs, dict(zip(scope.x, state)) | scope.nominal | self.idle)


def substituted(guards: Guards, mapping: Mapping[Expr, Expr]) -> Guards:
    values = substitute([guard.value for guard in guards], mapping)
    return {Guard(guard.kind, value): None for guard, value in zip(guards, values)}


def oriented(guards: Guards, point: Mapping[Expr, Expr], place: str) -> Guards:
    """Return the guards, each signed so that it is positive at `point`."""
    signed: Guards = {}
    for guard in guards:
        try:
            sign = sign_of(substitute([guard.value], point)[0])
        except ProblemError:  # a pole inside it, where a law's guard comes after the plant's
            guard, sign = Guard("pole", guard.value), 0
        if guard.kind == "edge":  # it is 0 there, and is left to the invariant faces
            sign = 1
        if not sign or (sign < 0 and guard.kind not in ("pole", "switch")):
            raise ProblemError(f"{place}: at the equilibrium, {FAILURES[guard.kind]}")
        signed[Guard(guard.kind, guard.value * sign)] = None
    return signed


def require_small(roots: list[Expr], place: str) -> None:
    nodes = ex.in_order(roots)
    if sum(1 + len(e.args) for e in nodes) > MAX_OPERATIONS:
        raise ProblemError(f"{place} has more operations than the limit of {MAX_OPERATIONS:,}")
    constants = [arg for e in nodes if e.variables for arg in e.args if not arg.variables]
    constants += [ex.const(c) for e in nodes if e.op == "sum" for c in (e.data[0], *e.data[1])]
    if any(round_up(abs(ball)) == math.inf for ball in enclose(constants)):
        raise ProblemError(f"{place}: a constant is beyond the range of floating point")
