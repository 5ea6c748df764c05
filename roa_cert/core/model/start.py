"""[start], where it may depend on ranges, on a steady state and on the time."""

from collections.abc import Sequence
from typing import Any

from flint import arb

from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.exact import dyadic, enclose, precision
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.functions import Guard, Guards
from roa_cert.core.expressions.zeros import sign_of
from roa_cert.core.model.clock import TIME
from roa_cert.core.model.feedback import Feedback, Plant
from roa_cert.core.model.loop import Equations, substitution
from roa_cert.core.model.phases import with_parameters
from roa_cert.core.model.requirements import unsigned
from roa_cert.core.model.scope import PARAMETER, Scope, located
from roa_cert.core.model.steady_state import SteadyState
from roa_cert.core.model.tables import Spec, require_keys

AT_REST = "equilibrium"  # as the start of a memory


def is_plain(tables: Spec, scope: Scope) -> bool:
    """Whether [start] is a box of constants, at the time 0."""
    table = tables.get("start", {})
    values = (
        scope.expression(v, f"[start] {k}", {}, "q") for k, v in table.items() if isinstance(v, str)
    )
    return table.keys() <= {*tables["states"]} and not any(e.variables for e in values)


def ends_of(given: Any, place: str, scope: Scope) -> tuple[Expr, Expr]:
    if isinstance(given, list) and (len(given) != 2 or {"inf", "-inf"} & {*map(str, given)}):
        raise ProblemError(f"{place}: expected [low, high], both finite, or one value")
    low, high = (
        scope.constant(end, place) for end in (given if isinstance(given, list) else [given] * 2)
    )
    if sign_of(high - low) not in (0, 1):
        raise ProblemError(f"{place}: the lower bound is above the upper bound")
    return low, high


def steady_residual(tables: Spec, own: Feedback) -> list[Expr]:
    """Return what is 0 where the loop rests with the values of `steady_state`, at the time 0."""
    scope, place = own.plant.scope, "[start] steady_state"
    plant = with_parameters(tables, tables["start"]["steady_state"], place, scope)
    controller = {k: v for k, v in tables.get("controller", {}).items() if k != "about"}
    with located(place):
        f = Feedback(plant, controller, own.about).f
    still = {r.variable: r.nominal for r in scope.ranges if r.kind != PARAMETER} | {TIME: ex.ZERO}
    return substitute([e - x for e, x in zip(f, scope.x)] if plant.discrete else f, still)


def memory_starts(
    tables: Spec, plant: Plant, origin: Sequence[Expr], z: Sequence[Expr]
) -> tuple[list[Expr], tuple[Guard, ...]]:
    """Return the offset at which each memory starts, where the plant has the offsets z; else 0."""
    table, scope, guards, starts = tables.get("memory", {}), plant.scope, Guards(), []
    own = {x.data for name, x in zip(plant.states, scope.x) if name in table}
    for name, centre in zip(plant.states, origin):
        text, place = table.get(name, AT_REST), f"the start of the memory {name}"
        value = centre if text == AT_REST else scope.expression(text, place, guards, "xq")
        if any(e.variables & own for e in (value, *(guard.value for guard in guards))):
            raise ProblemError(f"{place}: it cannot depend on memory")
        starts.append(value - centre)
    at = substitution({x: centre + offset for x, centre, offset in zip(scope.x, origin, z)})
    found = Equations(tuple(starts), unsigned(guards)).rewritten(at)
    return list(found.values), found.guards


class Start:
    """A start is y + shift + steady(q), in offsets from `origin`, for y in a box.

    A shift depends on the ranges, or for a memory also on y. With a steady state, the memory starts
    at rest too.

    Attributes
    ----------
    entries : list
        The lowest and the highest value that [start] gives to each state, and then to t.
    box : list
        The same for y, which differs from an entry by a constant.
    shifts : list of Expr
    guards : tuple of Guard
        Where the shifts are defined.
    is_box : bool
        Whether the plant's states are just y.
    steady : SteadyState or None
        It is none if it does not vary with the ranges, and then is part of the box.
    """

    def __init__(self, tables: Spec, own: Feedback, origin: Sequence[Expr]) -> None:
        table, plant, scope = tables.get("start", {}), own.plant, own.plant.scope
        is_steady = "steady_state" in table and "steady_state" not in plant.states
        if "steady_state_within" in table and not is_steady:
            raise ProblemError("[start] steady_state_within needs a steady_state")
        self.steady, bases = (
            self._steady(tables, own) if is_steady else (None, [ex.ZERO] * len(origin))
        )
        self.entries, self.box, self.shifts = (
            list[tuple[Expr, Expr]](),
            list[tuple[Expr, Expr]](),
            list[Expr](),
        )
        for name, centre, base in zip(plant.states, origin, bases):
            given, place = table.get(name), f"[start] {name}"
            value = (
                scope.expression(given, place, guards := Guards(), "q")
                if isinstance(given, str)
                else None
            )
            is_shift = value is not None and bool(value.variables)
            if is_shift and not all(
                b > 0
                for b in enclose(
                    (g.value for g in unsigned(guards)), dict.fromkeys(scope.nominal, arb(0, 1))
                )
            ):
                raise ProblemError(
                    f"{place}: it is not proved to be defined over all of the ranges"
                )
            default = ex.ZERO if is_steady or is_shift else centre
            low, high = (
                (default,) * 2 if given is None or is_shift else ends_of(given, place, scope)
            )
            self.entries.append((low, high))
            base = ex.ZERO if is_shift and not is_steady else base - centre
            self.box.append((low + base, high + base))
            self.shifts.append(value - centre * (not is_steady) if value and is_shift else ex.ZERO)
        self.is_box, self.guards = not self.varies, tuple[Guard, ...]()
        if not is_steady:
            moved = [*map(Expr.__add__, ex.variables("z", len(origin)), self.shifts)]
            starts, self.guards = memory_starts(tables, plant, origin, moved)
            self.shifts = [*map(Expr.__add__, self.shifts, starts)]
        self.time = ends_of("0" if "t" in plant.states else table.get("t", "0"), "[start] t", scope)
        low, high = self.time
        if plant.discrete and not (low is high and low.op == "const" and low.data.denominator == 1):
            raise ProblemError("[start] t: a map starts at one whole step")
        self.entries.append(self.time)
        self.box.append(self.time)

    @property
    def varies(self) -> bool:
        """Whether a start is more than its y."""
        return bool(self.steady) or any(e is not ex.ZERO for e in self.shifts)

    def _steady(self, tables: Spec, own: Feedback) -> tuple[SteadyState | None, list[Expr]]:
        scope, names, place = own.plant.scope, own.plant.states, "[start] steady_state_within"
        within = require_keys(tables["start"].get("steady_state_within", {}), names, place)
        ends = (enclose(ends_of(within.get(name, []), f"{place}.{name}", scope)) for name in names)
        q = [r.variable for r in scope.ranges if r.kind == PARAMETER]
        with precision():
            box = [low.union(high) for low, high in ends]
        steady = SteadyState(steady_residual(tables, own), scope.x, q, box)
        if steady.varies:
            return steady, [ex.ZERO] * len(names)
        if (rows := steady.enclose((0.0,) * len(q), (0.0,) * len(q))) is None:
            raise ProblemError(f"{place}: no equilibrium is proved to lie in it")
        balls = (
            (f"steady {i}", dyadic(row[0].mid()), dyadic(row[0].rad()))
            for i, row in enumerate(rows)
        )
        return None, [ex.node("ball", data=data) for data in balls]
