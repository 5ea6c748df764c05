"""The rule `violations`. That a condition fails is a task like any other: its negation holds."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from flint import arb, fmpq

from .balls import Undefined
from .exact import sign_of
from .expressions import PI, Expr, call, maximum, minimum
from .expressions import number as exactly
from .logic import Condition, joined
from .loop import Loop
from .motions import Motions
from .phases import Phase, parameters, read_phases, row_scales
from .reading import Lemma, listed, number, numbers, table, whole
from .refutations import ADVICE, SECOND, other_level
from .starts import Start
from .tasks import Missed, Plan, Requirement, Task, read_requirements
from .times import NEVER, exact_time
from .verdict import Clock, Fails, NotCovered

NEAR = fmpq(1, 10**9)


def within(value: float, low: Expr, high: Expr) -> Expr:
    """The number; or the end of its range that it stands for."""
    for side, end in ((-1, low), (1, high)):
        if sign_of((value - end) * side) not in (0, -1):
            if abs((value - end).ball()) > abs(arb(value)) * NEAR:
                raise Fails("a start or a time is outside its range")
            return end
    return exactly(value)


def _time(value: Any, first: fmpq, last: fmpq) -> fmpq:
    if not first <= last or first == NEVER:
        raise Fails("there is no time at which the requirement could be broken")
    return exact_time(within(number(value), exactly(first), exactly(last)))


def outside(phase: Phase) -> Condition:
    """Being strictly beyond a bound of [domain]. Of the inputs, only those of a flow count."""
    loop, margins = phase.loop, []
    values = loop.z[: loop.n] + ([] if loop.period or loop.seams else loop.commanded)
    for i, (x, (low, high)) in enumerate(zip(values, loop.domain + loop.input_domain)):
        if i in loop.angles:
            a, b = maximum(low or -PI, -PI), minimum(high or PI, PI)
            margins.append(call("cos", (b - a) / 2) - call("cos", x - (a + b) / 2))
        else:
            margins += [(x - end) * side for side, end in ((-1, low), (1, high)) if end]
    if any(end for pair in loop.input_domain for end in pair) and len(values) == loop.n:
        raise NotCovered("a violation of [domain] with a bound on a sampled or wrapped law")
    if not margins:
        raise Fails("there is no [domain]")
    return joined("or", [Condition(">", margin=margin) for margin in margins])


class Violations:
    def __init__(self, loop: Loop, clock: Clock, confirm: Callable) -> None:
        self.loop, self.clock, self.confirm = loop, clock, confirm
        self.start, self.requirements = Start(loop), read_requirements(loop)
        # A signal that is held is a parameter. The error of rounding cannot be chosen.
        rounds = "quantum" in loop.text.controller
        self.held = sum(span.kind != "noise" or not rounds for span in loop.ranges)
        held = [replace(span, kind="parameter") for span in loop.ranges[: self.held]]
        self.phases = read_phases(loop, held + loop.ranges[self.held :])

    def _fails(self, asked: Requirement, first: fmpq, last: fmpq) -> Task:
        conditions = [phase.condition(asked.text).negated() for phase in self.phases]
        return Task(f"the negation of {asked.name}", conditions, first, last)

    def check(self, claim: Any, evidence: Any) -> None:
        loop, start, k = self.loop, self.start, claim["requirement"]
        *x, t = numbers(claim["start"], loop.n + 1)
        count = len(parameters(loop))
        q = numbers(claim["q"], count) + numbers(claim["signals"], len(loop.q) - count)
        if any(abs(a) > 1 for a in q):
            raise Fails("a range or a signal is beyond its bounds")
        first, box = _time(t, *start.times), []
        for value, ends, (low, _), derived in zip(x, start.entries, start.spans(), start.derived):
            y = arb(0) if derived else low + (within(value, *ends) - ends[0]).ball()
            box.append((y.lower(), y.upper()))
        box += [
            (arb(first).lower(), arb(first).upper()),
            *((arb(a), arb(a)) for a in q[: self.held]),
        ]
        plan = Plan(loop, self.phases, [], self.clock, 4 * number(evidence["duration"]))
        plan.in_domain = False
        if k is None:
            choices = self._leaves_domain(_time(claim["time"], first, NEVER))
        else:
            asked = self.requirements[whole(k, 0, len(self.requirements) - 1)]
            choices = [self._breaks(asked, first, claim, evidence, plan)]
        why: Exception = Missed("each requirement may be met before the motion leaves [domain]")
        for plan.tasks in choices:
            for tolerance in (1e-3, 1e-4, 1e-5):
                pipe = plan.flowpipe(box, row_scales(self.phases[0], evidence["scales"]), tolerance)
                try:
                    start.place(pipe)
                    return Motions(plan, pipe, first, first).follow()
                except (Missed, Undefined) as error:
                    why = error
        raise plan.refusal(why)(str(why))

    def _breaks(
        self, asked: Requirement, first: fmpq, claim: Any, evidence: Any, plan: Plan
    ) -> list[Task]:
        loop = self.loop
        if asked.kind in ("always", "settles"):
            window = (asked.first, asked.last) if asked.kind == "always" else (asked.last, NEVER)
            time = _time(claim["time"], max(first, window[0]), window[1])
            if loop.discrete and time.q != 1:
                raise Fails("a map has no such time")
            return [self._fails(asked, time, time)]
        if claim["time"] is not None or (asked.kind == "reaches" and asked.last == NEVER):
            raise Fails(f"{asked.name} cannot be refuted in that way")
        if asked.kind == "reaches":
            return [self._fails(asked, -NEVER, asked.last)]
        if asked.kind != "converges" or not loop.has_equilibrium:
            raise NotCovered("another equilibrium is not shown to refute that requirement")
        other = table(evidence["other"], "the second statement's evidence", SECOND)
        lemma = Lemma("", [], {"state": None, "q": claim["q"]}, other)
        plan.arrives = other_level(loop, lemma, self.clock, self.confirm).holds
        plan.not_before = loop.last_change
        return []

    def _leaves_domain(self, time: fmpq) -> list[list[Task]]:
        """The tasks, for each way in which a requirement may still be open then."""
        if self.loop.discrete and time.q != 1:
            raise Fails("a map has no such time")
        task = Task("being outside [domain]", [*map(outside, self.phases)], time, time)
        if any(r.endless or (r.kind == "always" and time <= r.last) for r in self.requirements):
            return [[task]]
        reaches = [r for r in self.requirements if r.kind == "reaches"]
        return [[task, self._fails(asked, -NEVER, time)] for asked in reaches]


def check(loop: Loop, lemma: Lemma, clock: Clock, confirm: Callable) -> str:
    broken = listed(table(lemma.claim, "the claim", ["broken"])["broken"], "`broken`")
    advice = table(lemma.evidence, "the evidence", ["flowpipes"])["flowpipes"]
    violations = Violations(loop, clock, confirm)
    for claim, evidence in zip(broken, listed(advice, "`flowpipes`", len(broken))):
        table(claim, "a violation", ("requirement", "start", "q", "signals", "time"))
        table(evidence, "a violation's evidence", ("duration", "scales", "other"), ADVICE)
        violations.check(claim, evidence)
    if not 0 < len(broken) == len({claim["requirement"] for claim in broken}):
        raise Fails("there has to be a violation, and at most one for each requirement")
    return "each listed start breaks its requirement"
