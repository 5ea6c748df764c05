"""A statement with requirements, time or phases: its stages, its starts, and what they must do."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from roa_cert.core.errors import ProblemError, shown
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.conditions import Condition
from roa_cert.core.expressions.exact import enclose, round_down, round_up
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.zeros import sign_of
from roa_cert.core.model.angles import hold_every_angle, with_wrapped, wrap
from roa_cert.core.model.clock import PHASE_TIME, TIME, eventually, uses_time
from roa_cert.core.model.constraints import along, vanishes_on
from roa_cert.core.model.feedback import Feedback, Plant
from roa_cert.core.model.loop import Equations, Loop, substitution
from roa_cert.core.model.phases import Mode, Phase, Stage, off_samples, read_phases, stages_of
from roa_cert.core.model.regular import regular_at
from roa_cert.core.model.requirements import (
    Requirement,
    read_condition,
    read_requirements,
    unsigned,
)
from roa_cert.core.model.start import Start
from roa_cert.core.model.tables import Spec


class Specification:
    """It is written in offsets from `origin`: x* if there is one, or else [equilibrium] as written.

    With `signals`, each of them but a rounding is held at the given value.

    Attributes
    ----------
    requirements : list of Requirement
        Unless any `is_required`, that every motion converges, or ends in the inner level.
    stages : list of Stage
        The last is the file's own loop. All have the same variables, whose states end with clocks.
    start : Start or None
        With memory there always is one, which says where that starts.
    """

    def __init__(
        self,
        tables: Spec,
        origin: Sequence[Expr] | None,
        signals: Mapping[Expr, Expr] | None = None,
    ) -> None:
        self._tables, self.plant = tables, Plant(tables, keeps_time=True)
        plant, scope, self._signals = (
            self.plant,
            self.plant.scope,
            {
                q: value
                for q, value in (signals or {}).items()
                if q not in self.plant.scope.roundings
            },
        )
        point = plant.point(tables.get("equilibrium", {}), "[equilibrium]")
        own = Feedback(plant, tables.get("controller", {}), point)
        self.origin = tuple(origin or (point[x] for x in scope.x))
        self.z = z = ex.variables("z", len(scope.x))
        self.angles = [plant.states.index(name) for name in tables.get("angles", ())]
        self.requirements = read_requirements(tables.get("require", []), scope)
        self.is_required = bool(self.requirements)
        self.requirements = self.requirements or [Requirement("converges", "converges")]
        self.start = (
            Start(tables, own, self.origin) if tables.keys() & {"start", "memory"} else None
        )
        self.has_start = "start" in tables
        self._require_times()
        phases, timing = read_phases(tables, own, point), own.timing
        late = dict(zip(scope.x, self.origin)) | scope.nominal | own.idle
        buffered = timing.delayed_samples * len(scope.u) if timing else 0
        # A held input is an offset too, so that the delay buffer starts at 0.
        self.resting = (
            substitute(eventually(own.inputs)[0], late) if buffered else [ex.ZERO] * len(scope.u)
        )
        if uses_time(self.resting):
            self.resting = substitute(self.resting, {TIME: ex.ZERO})
        self._shift = {x: c + v for x, c, v in zip(scope.x, self.origin, z)} | self._signals
        self.constraints = tuple(substitute(plant.constraints, self._shift))
        clocks = (TIME, PHASE_TIME) if self._needs_phase_clock(phases) else (TIME,)
        blank = Loop.of((*z, *clocks), Equations(()), plant.discrete, scope.ranges)
        memory = ex.variables("z", len(z) + buffered)[len(z) :]
        blank = replace(blank, held=scope.u if timing else (), memory=memory, clocks=clocks)
        self.stages = stages_of([*map(self._mode, phases)], blank, timing, clocks[-1])
        self.loop = self.stages[-1].loop

    def _require_times(self) -> None:
        earliest = self.start.time[0] if self.start else ex.ZERO
        for k, each in enumerate(self.requirements, 1):
            if each.last is not None and sign_of(each.last - earliest) == -1:
                raise ProblemError(f"[[require]] {k}: its time is over before [start] begins")
            if self.plant.discrete and each.first is not None and each.last is not None:
                first, last = enclose([each.first, each.last])
                if math.ceil(round_down(first)) > round_up(last):
                    raise ProblemError(
                        f"[[require]] {k}: the window is empty, as it holds no whole step"
                    )

    def _needs_phase_clock(self, phases: list[Phase]) -> bool:
        """t itself measures durations that count from the time 0."""
        is_from_zero = not self.start or self.start.time == (ex.ZERO, ex.ZERO)
        for phase in phases:
            if phase.duration is not None and not is_from_zero:
                return True
            is_from_zero &= phase.until is None
        return False

    def _mode(self, phase: Phase) -> Mode:
        feedback, plant, scope = phase.feedback, phase.feedback.plant, phase.feedback.plant.scope
        self._require_the_same_states(phase)
        at_origin = dict(zip(scope.x, self.origin))
        f, guards = regular_at(plant.f, plant.guards, at_origin)
        laws, law_guards = regular_at(
            [*feedback.inputs, *feedback.laws], feedback.law_guards, at_origin
        )
        seams = [self.z[i] for i in self.angles if not feedback.law_is_periodic(i)]
        errors = {
            self.z[scope.x.index(x)]: substitute([e], self._signals)[0]
            for x, e in scope.noise.items()
        }

        def seen(roots: Sequence[Expr]) -> list[Expr]:
            return with_wrapped(substitute(roots, self._shift), seams, errors)

        law, m = Equations(tuple(laws), unsigned(law_guards)).rewritten(seen), len(scope.u)
        at_once = self._shift | dict(zip(scope.u, law.values))
        applied = at_once
        if feedback.timing:
            applied = self._shift | {u: u + rest for u, rest in zip(scope.u, self.resting)}
        rates = [e - c if plant.discrete else e for e, c in zip(f, self.origin)]
        dynamics = Equations(tuple(rates), unsigned(guards)).rewritten(substitution(applied))
        if not feedback.timing:
            dynamics = replace(dynamics, guards=dynamics.guards + law.guards)
        inputs = Equations(tuple(map(Expr.__sub__, law.values, self.resting)), law.guards)
        until = phase.until and phase.until.rewritten(substitution(at_once)).without_kinks()
        period = feedback.timing.period if feedback.timing else ex.ONE if plant.discrete else None
        first, last = self.start.time if self.start else (ex.ZERO, ex.ZERO)
        if until and period and first is last:
            until = off_samples(until, first, period)
        conditions = tuple(
            self._condition(k, feedback, applied) for k in range(len(self.requirements))
        )
        return Mode(dynamics, inputs, law.values[m:], conditions, phase.duration, until)

    def _condition(
        self, k: int, feedback: Feedback, applied: Mapping[Expr, Expr]
    ) -> Condition | None:
        requirement, scope = self.requirements[k], feedback.plant.scope
        if requirement.kind == "converges":
            return None
        condition = read_condition(
            requirement.text, f"[[require]] {k + 1} {requirement.kind}", scope
        )
        if feedback.timing and not any(
            "parameters" in phase for phase in self._tables.get("phases", ())
        ):
            # A held input is within its limits, and saying so lets a bound touch them.
            held = {u: feedback.clipped(i, applied[u]) for i, u in enumerate(scope.u)}
            applied = {**applied, **held}
        return condition.rewritten(substitution(applied)).without_kinks()

    def _require_the_same_states(self, phase: Phase) -> None:
        plant, feedback = phase.feedback.plant, phase.feedback
        for i in self.angles:
            if plant.turn(i) is None:
                name = shown(plant.states[i])
                raise ProblemError(
                    f"angles: in {phase.place}, the plant is not proved periodic in {name}"
                )
        f = plant.f if feedback.timing else feedback.f
        rates = (along(g, plant.scope.x, f, plant.discrete) for g in plant.constraints)
        if plant.constraints != self.plant.constraints or not all(
            vanishes_on(e, plant.constraints) for e in rates
        ):
            raise ProblemError(f"constraints: {phase.place} is not proved to preserve them")

    def domain(self, stage: Stage) -> tuple[list[Expr], list[Expr], list[Expr]]:
        """Return [domain] as margins on the angles, margins on the inputs, and faces."""
        plant, n = self.plant, len(self.z)
        found: tuple[list[Expr], list[Expr], list[Expr]] = [], [], []
        for name, pair in self._tables.get("domain", {}).items():
            i, ends = (
                (plant.states + plant.inputs).index(name),
                plant.scope.bounds(pair, f"[domain] {name}", {}, ""),
            )
            value = (
                stage.laws[i - n]
                if i >= n
                else self.origin[i] + (wrap(self.z[i]) if i in self.angles else self.z[i])
            )
            margins = [(end - value) * side for side, end in zip((-1, 1), ends) if end is not None]
            if i in self.angles:
                found[0].extend(() if hold_every_angle(ends, self.origin[i]) else margins)
            else:
                found[1 if i >= n else 2].extend(e if i >= n else -e for e in margins)
        return found
