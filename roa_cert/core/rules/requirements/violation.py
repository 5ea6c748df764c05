"""Starts that break a requirement, or leave [domain].

Theorem. A requirement is about every start, value of the ranges and signal. So fix one of each, and
let its flowpipes keep to the negated condition: at one time that an `always` or a `settles` covers,
or up to the deadline of a `reaches`. Then the requirement is broken. `converges` is broken if the
flowpipes end in a level of another equilibrium. They need not keep to [domain].
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.conditions import Condition, compared, joined
from roa_cert.core.expressions.exact import enclose
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.zeros import sign_of
from roa_cert.core.model.phases import Stage
from roa_cert.core.model.requirements import Requirement
from roa_cert.core.model.specification import Specification
from roa_cert.core.model.statement import Statement
from roa_cert.core.ode.integrator import Domain
from roa_cert.core.ode.monitor import Goal
from roa_cert.core.rules import fields
from roa_cert.core.rules.lemma import Json, Lemma, Lemmas, Rules, Tools
from roa_cert.core.rules.reach.counterexample import start_boxes, start_next_to
from roa_cert.core.rules.reach.flowpipes import StepAdvice
from roa_cert.core.rules.reach.other_equilibrium import other_proof, other_target, other_written
from roa_cert.core.rules.requirements.ending import timeless_from
from roa_cert.core.rules.requirements.stages import Stages, follower
from roa_cert.core.rules.requirements.task import Ending, Task, during, past, specification_of
from roa_cert.core.rules.requirements.text import violation_text

_CLAIM = "requirement", "start", "q", "signals", "time"
_ROUNDING = 1e-9  # of a number's size, by which clipping may move it
_DOMAIN = Requirement("[domain]", "always")


def _clipped(value: float, low: Expr | None, high: Expr | None) -> Expr:
    """Return the double itself, or the end of the range that it stands for."""
    for end, side in ((low, -1), (high, 1)):
        if end is not None and sign_of(gap := (ex.const(value) - end) * side) not in (-1, 0):
            if not abs(enclose([gap])[0]) <= _ROUNDING * abs(value):
                raise NotProved("the witness or its time is out of its range")
            return end
    return ex.const(value)


@dataclass(frozen=True, eq=False)
class Violation:
    requirement: int | None  # none for [domain]
    start: tuple[float, ...]  # what [start] gives to each state, and then t
    q: tuple[float, ...]
    signals: tuple[float, ...]  # each is held at one value
    time: float | None  # none for `reaches` and `converges`
    duration: float
    advice: StepAdvice
    other: Lemmas | None = None  # for `converges`, a level of another equilibrium

    def offsets(self, statement: Statement) -> list[Expr]:
        spec = specification_of(statement)
        if not (spec.start and spec.has_start) or any(abs(q) > 1 for q in (*self.q, *self.signals)):
            raise NotProved("the witness is not in [start], or not in the ranges")
        y = [
            _clipped(value, *entry) + (box[0] - entry[0])
            for value, entry, box in zip(self.start, spec.start.entries, spec.start.box)
        ]
        if spec.constraints:
            if spec.start.varies:
                raise NotProved("a start that varies is not shown to satisfy the constraints")
            near = start_next_to(statement, np.array(self.start[:-1]))
            sizes = (_ROUNDING * max(abs(x), 1.0) for x in self.start)
            if not all(
                abs(e) <= size for e, size in zip(enclose(map(Expr.__sub__, near, y)), sizes)
            ):
                raise NotProved("the witness does not satisfy the constraints")
            y[:-1] = near
        return [*y, ex.ZERO][: len(spec.loop.states)]

    def task(self, statement: Statement) -> Task:
        """Return what the flowpipes from the witness have to show."""
        held = zip(specification_of(statement).loop.signals, map(ex.const, self.signals))
        spec = statement.specified(dict(held))
        requirement = _DOMAIN if self.requirement is None else spec.requirements[self.requirement]
        kind, is_map, count = requirement.kind, spec.loop.is_map, len(spec.stages)
        has_time, has_other = kind in ("always", "settles"), kind == "converges"
        if (self.time is not None, self.other is not None) != (has_time, has_other):
            raise NotProved(f"the evidence does not suit {kind}")
        task = Task(spec, ((),) * count, (Domain(),) * count)
        if self.other:
            target = other_target(statement, self.other)
            return replace(task, ending=Ending(target, timeless_from(statement, {})))
        first, last = self._window(requirement, is_map)
        if sign_of(last - self.offsets(statement)[len(spec.z)]) not in (0, 1):
            raise NotProved("the time is before the start")
        goals = []
        for stage in spec.stages:
            if self.requirement is None:
                broken = [during(_outside(spec, stage), first, last, is_map)]
                broken += [during(c, None, last, is_map) for c in _unmet(spec, stage, last)]
            else:
                condition = stage.conditions[self.requirement]
                assert condition is not None
                broken = [during(~condition, first, last, is_map)]
            goals.append(tuple(Goal("always", condition, 0.0) for condition in broken))
        return replace(task, goals=tuple(goals), last=past(last, is_map))

    def _window(self, requirement: Requirement, is_map: bool) -> tuple[Expr | None, Expr]:
        """Return the first and the last time at which the condition is claimed to fail."""
        kind, first, last = requirement.kind, requirement.first, requirement.last
        if kind != "always" and last is None:
            raise NotProved(f"a {kind} with no deadline cannot be refuted in a finite time")
        if self.time is None:
            assert last is not None
            return None, last
        time = _clipped(self.time, *((last, None) if kind == "settles" else (first, last)))
        if is_map and not (time.op == "const" and time.data.denominator == 1):
            raise NotProved("the time is no whole step")
        return time, time

    def check(self, statement: Statement, tools: Tools) -> None:
        task, box = self.task(statement), start_boxes([self.offsets(statement)], np.array([self.q]))
        if self.other:
            self.other.check(tools)
        follow = follower(Stages(task, self.advice, tools.step_control))
        durations = np.full(1, self.duration)
        if not any(follow(box, 0 * box.mid, durations, lambda: True, k)[0].all() for k in range(3)):
            raise NotProved("the motion from the witness is not shown to fail")


def _unmet(spec: Specification, stage: Stage, time: Expr) -> list[Condition]:
    """[domain] holds only until all is met. Return what must hold up to a time to bar that."""
    for each in spec.requirements:
        is_open = each.kind == "always" and each.last and sign_of(each.last - time) in (0, 1)
        if each.is_endless or is_open:
            return []
    pairs = zip(spec.requirements, stage.conditions)
    if not (reaches := [(each.deadline, c) for each, c in pairs if c and each.kind == "reaches"]):
        raise NotProved("[domain] need not hold for so long")
    return [~max(reaches, key=lambda pair: pair[0])[1]]


def _outside(spec: Specification, stage: Stage) -> Condition:
    """A bound on a sampled input is about the samples alone, so it is left out."""
    of_angles, of_inputs, faces = spec.domain(stage)
    margins = [*of_angles, *(() if stage.loop.is_sampled else of_inputs)]
    return joined("or", map(compared, [-ex.ONE, *faces, *(-e for e in margins)]))


@dataclass(frozen=True, eq=False)
class Violations(Lemma):
    RULE = "violations"

    found: tuple[Violation, ...]

    def check(self, given: Lemmas, tools: Tools) -> None:
        for each in self.found:
            each.check(given.statement, tools)

    def text(self, given: Lemmas) -> list[str]:
        parts = ([getattr(each, key) for key in (*_CLAIM, "other")] for each in self.found)
        return [line for part in parts for line in violation_text(given.statement, *part)]

    def written(self, statement: Statement) -> tuple[Json, Json]:
        claims = [{key: getattr(each, key) for key in _CLAIM} for each in self.found]
        evidence = [
            {"duration": each.duration, "other": each.other and other_written(each.other)}
            | each.advice.written()
            for each in self.found
        ]
        return {"broken": claims}, {"flowpipes": evidence}

    @classmethod
    def read(cls, claim: Any, evidence: Any, statement: Statement, rules: Rules) -> Self:
        spec, found = specification_of(statement), list[Violation]()
        loop, count = spec.loop, len(spec.requirements)
        claims = fields.items(fields.table(claim, "claim", ("broken",))[0], "broken", count + 1, 1)
        (pipes,) = fields.table(evidence, "evidence", ("flowpipes",))
        for own, pipe in zip(claims, fields.items(pipes, "flowpipes", len(claims), len(claims))):
            k, start, q, signals, time = fields.table(own, "broken", _CLAIM)
            duration, other, *advice = fields.table(
                pipe, "flowpipes", ("duration", "other", *StepAdvice.KEYS)
            )
            k = None if k is None else fields.integer(k, "requirement", 0, count - 1)
            if k in (each.requirement for each in found):
                raise NotProved("a requirement is refuted twice")
            found.append(
                Violation(
                    k,
                    fields.numbers(start, "start", len(spec.z) + 1),
                    q := fields.numbers(q, "q", len(loop.parameters)),
                    fields.numbers(signals, "signals", len(loop.signals)),
                    None if time is None else fields.number(time, "time"),
                    fields.number(duration, "duration"),
                    StepAdvice.read(advice, loop),
                    None if other is None else other_proof(other, statement, q, rules),
                )
            )
        return cls(tuple(found))
