"""Reads [[phases]], and writes a run through them as stages, each with one `Loop`.

A phase that ends by a duration is a branch on a clock within a stage. A stage ends where the
`until` of a phase holds, or once its branches are surely over, so that they then cost nothing.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import accumulate
from typing import Any

from roa_cert.core.errors import ProblemError, shown
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.conditions import Condition, branch, compared, joined
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.parser import name_key
from roa_cert.core.expressions.zeros import sign_of
from roa_cert.core.model.clock import TIME, crossing
from roa_cert.core.model.edges import value_range
from roa_cert.core.model.feedback import Feedback, Plant, Point
from roa_cert.core.model.loop import Equations, Loop
from roa_cert.core.model.requirements import read_condition
from roa_cert.core.model.scope import Scope, located
from roa_cert.core.model.tables import SAMPLING_KEYS, Spec, require_keys
from roa_cert.core.model.timing import Timing

MAX_PHASES = 20


@dataclass(frozen=True)
class Phase:
    """The plant and the feedback of a phase, or of the file's own loop, in the states as named."""

    feedback: Feedback
    place: str
    duration: Expr | None = None
    until: Condition | None = None


@dataclass(frozen=True)
class Mode:
    """A phase in offsets. With a period, `f` and the conditions use the held inputs."""

    f: Equations
    inputs: Equations  # as they are applied
    laws: tuple[Expr, ...]  # before their limits
    conditions: tuple[Condition | None, ...]  # one for each requirement
    duration: Expr | None
    until: Condition | None


@dataclass(frozen=True)
class Stage:
    """Where `until` first holds, a motion goes on in the stage `after`, with a new phase clock.

    Where `is_over` holds, the next stage has the same loop, so a motion may go on there.
    """

    loop: Loop
    laws: tuple[Expr, ...]
    conditions: tuple[Condition | None, ...]
    until: Condition | None = None
    after: int = 0
    is_over: Condition | None = None


def read_phases(tables: Spec, own: Feedback, point: Point) -> list[Phase]:
    """Return the phases, and last the file's own loop."""
    if len(tables.get("phases", ())) > MAX_PHASES:
        raise ProblemError(f"[[phases]]: more than the limit of {MAX_PHASES}")
    given = enumerate(tables.get("phases", ()), 1)
    phases = [_phase(tables, table, f"[[phases]] {k}", own, point) for k, table in given]
    # A phase of no length would still count on its edge.
    return [*(p for p in phases if p.duration is not ex.ZERO), Phase(own, "the closed loop")]


def with_parameters(tables: Spec, values: Any, place: str, scope: Scope) -> Plant:
    """Return the plant with other values for some of its parameters."""
    values = require_keys(values, list(tables.get("parameters", ())), place)
    overrides = {
        name_key(k): scope.expression(v, f"{place}.{k}", {}, "q") for k, v in values.items()
    }
    with located(place):
        plant = Plant(tables, True, overrides)
    if plant.scope.ranges != scope.ranges:
        raise ProblemError(f"{place}: the bounds of a range, a disturbance or noise cannot change")
    return plant


def _phase(tables: Spec, given: Any, place: str, own: Feedback, point: Point) -> Phase:
    table, scope = (
        require_keys(given, ("duration", "until", "parameters", "law"), place),
        own.plant.scope,
    )
    if ("duration" in table) == ("until" in table):
        raise ProblemError(
            f"{place} needs one end: a duration, or the condition until which it runs"
        )
    plant = with_parameters(tables, table.get("parameters", {}), f"{place} parameters", scope)
    controller = tables.get("controller", {})
    if "law" in table:
        if not plant.inputs:
            raise ProblemError(f"{place} has a law, and the plant has no inputs")
        controller = {k: v for k, v in controller.items() if k in ("limits", *SAMPLING_KEYS)}
        controller["law"] = table["law"]
    with located(place):  # a gain keeps the point that it acts about
        feedback = Feedback(plant, {k: v for k, v in controller.items() if k != "about"}, own.about)
    if feedback.timing != own.timing:
        raise ProblemError(f"{place} parameters: the period and the delay cannot change")
    if "until" in table:
        return Phase(
            feedback, place, until=read_condition(table["until"], f"{place} until", plant.scope)
        )
    duration = scope.expression(table["duration"], f"{place} duration", {}, "q")
    low, high = value_range(duration, dict.fromkeys(scope.nominal, (Fraction(-1), Fraction(1))))
    if low < 0 or high == math.inf:
        raise ProblemError(
            f"{place} duration: {shown(table['duration'])} may be negative or endless"
        )
    return Phase(feedback, place, duration)


def stages_of(
    modes: Sequence[Mode], blank: Loop, timing: Timing | None, clock: Expr
) -> list[Stage]:
    """`blank` has the variables, and `clock` measures the durations."""
    stages, timed = list[Stage](), list[Mode]()
    for mode in modes:
        if mode.duration is not None:
            timed.append(mode)
            continue
        after = len(stages) + 1 + bool(timed)
        for some in ([*timed, mode], [mode]) if timed else ([mode],):
            stages.append(replace(_stage(some, blank, timing, clock), after=after))
        timed = []
    return stages


def _stage(modes: list[Mode], blank: Loop, timing: Timing | None, clock: Expr) -> Stage:
    ends = list(accumulate(mode.duration for mode in modes[:-1] if mode.duration is not None))
    period = timing.period if timing else ex.ONE if blank.is_map else None
    at_samples = [between_samples(end, period) for end in ends]
    ends = at_samples if blank.is_map else ends

    def blended(rows: Sequence[Sequence[Expr]], ends: list[Expr]) -> tuple[Expr, ...]:
        values = tuple(rows[-1])
        for row, end in zip(rows[-2::-1], ends[::-1]):
            values = tuple(branch(compared(end - clock), a, b) for a, b in zip(row, values))
        return values

    def equations(parts: list[Equations], ends: list[Expr]) -> Equations:
        guards = dict.fromkeys(guard for part in parts for guard in part.guards)
        return Equations(blended([part.values for part in parts], ends), tuple(guards))

    def by_cases(cases: tuple[Condition | None, ...]) -> Condition | None:
        if len({*cases}) == 1:
            return cases[0]
        early, late = ([compared((end - clock) * side) for end in ends] for side in (1, -1))
        others = (joined("or", early[:k][-1:] + late[k : k + 1]) for k in range(len(cases)))
        return joined(
            "cases", (Condition("unless", (other, c)) for other, c in zip(others, cases) if c)
        )

    f, until = equations([mode.f for mode in modes], ends), modes[-1].until
    ticks = tuple(c + 1 if blank.is_map else ex.ONE for c in blank.clocks)
    loop = Loop.of(blank.states, replace(f, values=f.values + ticks), blank.is_map, blank.ranges)
    law = equations([mode.inputs for mode in modes], at_samples)
    loop = (
        loop.with_hold(blank.held, law, timing, blank.memory)
        if timing
        else replace(loop, inputs=law.values)
    )
    if until and ends:
        until = joined("and", [compared(clock - at_samples[-1], False), until])
    return Stage(
        replace(loop, clocks=blank.clocks),
        blended([mode.laws for mode in modes], at_samples),
        tuple(map(by_cases, zip(*(mode.conditions for mode in modes)))),
        until,
        is_over=compared(clock - ends[-1]) if ends else None,
    )


def off_samples(until: Condition, first: Expr, period: Expr) -> Condition:
    """Move each comparison with a fixed t off the samples, which count from `first`.

    Its truth at every sample stays, and no enclosure of the clock leaves that in doubt.
    """

    def moved(atom: Condition) -> Condition:
        if not (found := crossing(atom.margin)):
            return atom
        time, side = found
        way = -1 if atom.is_strict == (side > 0) else 1  # -1 if that instant goes with the past
        time = first + between_samples((time - first) * way, period) * way
        return replace(atom, margin=(TIME - time) * side)

    return until.with_atoms(moved)


def between_samples(end: Expr, period: Expr | None) -> Expr:
    """Move a fixed time to half a period before the first sample that is not earlier.

    The samples then fall on the same sides of it, and none falls on it, where both would count.
    """
    if period is None or end.variables:
        return end
    near = round(approximate(end / period))
    side = sign_of(period * near - end)
    return end if side is None else period * (near + (side < 0) - Fraction(1, 2))
