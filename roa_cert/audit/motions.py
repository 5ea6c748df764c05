"""Follows a box of starts through the phases, until each task is done.

Each motion is in one of the flowpipes. One whose `until` may hold in a step is in a further
flowpipe, which starts from that step's tube with the tasks as they were before the step. The first
flowpipe goes on until the condition surely holds. Times are exact fractions: t lies between `early`
and `late` for each motion of a flowpipe. A step's tube counts up to its end, but without it, since
the inputs or the phase may change there; the next step starts with that instant.
"""

from copy import copy

from flint import arb, arb_poly, fmpq

from .balls import Undefined
from .domain import keeps_to
from .expressions import Program, number, substitute
from .flowpipes import Flowpipe, Step
from .models import STEP, Model
from .monitor import ALL, Part, restricted
from .phases import parameters
from .sets import Set
from .tasks import Missed, Plan, Task
from .times import NEVER, fraction, rational
from .verdict import NotCovered

AT_ONCE = fmpq(0), fmpq(0)
RETRIES = 12  # Of a step that breaks a bound, in one flowpipe.


class Motions:
    """One flowpipe, and how far it has come."""

    def __init__(self, plan: Plan, pipe: Flowpipe, early: fmpq, late: fmpq) -> None:
        self.plan, self.pipe, self.early, self.late = plan, pipe, early, late
        self.deadline, self.tasks, self.arrived = late + plan.longest, plan.tasks, not plan.arrives
        named = [late, plan.not_before, *(a for t in plan.tasks for a in (t.first, t.last))]
        self.overdue = max(a for a in named if a < NEVER) + number(plan.patience).value
        self.index, self.left, self.since_sample = -1, fmpq(0), plan.period
        self.retries, self.rates = RETRIES, (fmpq(1), fmpq(1))
        self.branches: list[Motions] = []

    def follow(self, stop: fmpq = NEVER) -> None:
        """Raises Missed or Undefined unless each motion does what the plan asks, up to `stop`."""
        self._next_phase()
        self.branches.append(self)
        while self.branches:
            motions = self.branches.pop()
            try:
                while motions.early <= stop and motions._advance():
                    self.plan.clock.tick()
            except Missed as missed:
                missed.error = motions.pipe.set.sizes()[0]
                missed.time = motions.late + number(2 * motions.pipe.integrator.step).value
                raise

    def _next_phase(self) -> None:
        """`left` is the time that the phase has left. A map's may end within a step."""
        self.index += 1
        self.phase, self.rates = self.plan.phases[self.index], (fmpq(1), fmpq(1))
        self.is_rescaled, duration = False, self.phase.duration
        if duration is None:
            self.left = NEVER
            return
        q, now = parameters(self.plan.loop), self.pipe.instant()
        points = [a.terms[0](arb(0)) if a.range.is_exact() else None for a in now.q]
        known = {s: number(fraction(a)) for s, a in zip(q, points) if a is not None}
        if (length := rational(substitute([duration], known)[0])) is not None:
            if length < 0:
                raise NotCovered("a duration is negative")
            self.left = length + (self.left if self.left < 0 else 0)
            return
        if self.plan.period:
            raise NotCovered("with a period or a map, a duration has to be one known fraction")
        d = now.start[0].basis.lift(Program([duration], q)(now.q[: len(q)])[0])
        low, high = (side * fraction(d.largest(side, STEP).upper()) for side in (-1, 1))
        self.is_rescaled, self.left, self.rates = True, fmpq(1), (max(low, fmpq(0)), high)
        if not low > -high / 1000:
            raise Undefined("a duration may be negative")

    def _branch(self, start: Set, after: Part = AT_ONCE) -> None:
        other = copy(self)
        other.pipe = copy(self.pipe)
        other.pipe.set, other.pipe.integrator = start, copy(self.pipe.integrator)
        other.early, other.late = self.early + after[0], self.late + after[1]
        other._next_phase()
        self.branches.append(other)

    def _advance(self) -> bool:
        """Takes the events of this instant and then a step. False once the flowpipe has ended."""
        plan, pipe = self.plan, self.pipe
        while self.left <= 0:
            self._next_phase()
        at_sample, until = self.since_sample == plan.period, self.phase.until
        if until and at_sample:
            now = self._now()
            ends = plan.monitor(until, self.phase.sampler).decide(now.start, now.q)
            # A flow's next step covers this instant, unless a task ends here.
            if ends or (ends is None and (plan.period or self._after_instant() != self.tasks)):
                self._branch(pipe.set)
            if ends:
                return False
        if at_sample and not self.arrived:
            self._try_arrival()
        if plan.loop.period:
            self._hold(at_sample)
        if not self.is_rescaled:
            self.tasks = self._after_instant()
        if self.arrived and not self.tasks:
            return False
        if self.late >= self.deadline and not self.arrived:
            raise Missed("the flowpipe does not arrive in time")
        if self.early > self.overdue and pipe.steps > 100:
            raise Missed("the flowpipe does not get to its end")
        longest = self._longest()
        while True:
            try:
                return self._step(longest)
            except Missed:
                # A shorter step has a thinner tube, and the tasks may be done before its end.
                if not self.retries or plan.loop.discrete:
                    raise
                self.retries, longest = self.retries - 1, self.length / 2

    def _now(self) -> Step:
        self.pipe.dynamics = self.phase.whole.dynamics
        return self.pipe.instant()

    def _try_arrival(self) -> None:
        plan, rows, n = self.plan, self.pipe.set, self.plan.loop.n
        if self.index + 1 < len(plan.phases) or self.early <= plan.not_before or not plan.arrives:
            return
        # A level sees the offsets, and the delay buffer less the equilibrium's input.
        kept = [*range(n), *range(n + 1 + len(plan.rest), len(rows.shape) if plan.rest else 0)]
        origin = [arb(0)] * n + plan.rest * plan.loop.lag
        shape = [[rows.shape[i][0] - a, *rows.shape[i][1:]] for i, a in zip(kept, origin)]
        errors = [[column[i] for i in kept] for column in rows.errors]
        end = Set(rows.m, shape, errors, [rows.scales[i] for i in kept])
        if self.late <= self.deadline and plan.arrives(end):
            self.arrived, self.tasks = True, [task for task in self.tasks if not task.endless]

    def _hold(self, at_sample: bool) -> None:
        """The rows after t are a queue of inputs, whose first is the one that is applied."""
        plan, now = self.plan, self._now()
        n, width = plan.loop.n + 1, len(plan.loop.u)
        x, queue = now.start[:n], now.start[n:]
        if at_sample:
            if plan.in_domain and not self.phase.sampler.holds(now):
                raise Missed("the flowpipe leaves [domain]")
            queue = queue[width:] + self.phase.sampler.dynamics.law(now.start, now.q)
            self.since_sample = fmpq(0)
        elif self.since_sample == plan.lag:
            queue = queue[width : 2 * width] + queue[width:]
        else:
            return
        self.pipe.set = self.pipe.set.moved_to(x + queue)

    def _after_instant(self) -> list[Task]:
        if self.plan.loop.discrete or any(self.early >= t.last or t.once for t in self.tasks):
            now = self._now()
            return self._observe(now.start, now.q, fmpq(0), fmpq(1))
        return self.tasks

    def _longest(self) -> fmpq:
        """The time up to the next event."""
        plan, gaps = self.plan, [self.left, self.deadline - self.late]
        if plan.loop.period:
            gaps += [end - self.since_sample for end in (plan.period, plan.lag) if end]
        for task in self.tasks:
            gaps += [task.first - self.late, task.last - (self.late if task.once else self.early)]
        return self.left if self.is_rescaled else min(gap for gap in gaps if gap > 0)

    def _step(self, longest: fmpq) -> bool:
        plan, pipe, phase = self.plan, self.pipe, self.phase
        flow, valid = (
            (phase.rescaled, NEVER) if self.is_rescaled else phase.between(self.early, self.late)
        )
        pipe.dynamics, planned = flow.dynamics, pipe.integrator.step
        step = pipe.next_step(min(longest, valid))
        self.length = h = number(step.length).value
        if h == min(longest, valid) and self.retries == RETRIES:  # An event cut it short.
            pipe.integrator.step = max(planned, pipe.integrator.step)
        tube, q, switch, end = step.tubes[0], flow.dynamics.instantaneous(step.q), None, None
        if phase.until and not plan.period:
            monitor = plan.monitor(phase.until, phase.whole)
            if (doubt := monitor.first_doubt(tube, q, False, ALL)) is not None:
                end = monitor.first_sure(tube, q, (doubt, ALL[1]))
                switch = doubt, ALL[1] if end is None else end
                step.tubes = [restricted(tube, (ALL[0], switch[1]))]
        if plan.in_domain and not flow.holds(step):
            raise Missed("the flowpipe leaves [domain]")
        for i, side, bound in () if self.arrived else plan.bounds:
            tubes = [step.start, *step.tubes] if plan.loop.discrete else step.tubes
            if not all(keeps_to(rows[i], side, bound) for rows in tubes):
                raise Missed("the flowpipe breaks the claimed bounds")
        tasks = self.tasks
        if not plan.loop.discrete:
            tasks = self._observe(tube, q, h, switch[1] if switch else ALL[1])
        if switch:
            self._branch(_swept(pipe.set, restricted(tube, switch)), (h * switch[0], h * switch[1]))
        if end is not None:
            return False
        pipe.take(step)
        self.tasks, self.left = tasks, self.left - h
        self.early, self.late = self.early + h * self.rates[0], self.late + h * self.rates[1]
        self.since_sample += h if plan.loop.period else 0
        return True

    def _observe(self, tube: list[Model], q: list[Model], h: fmpq, end: fmpq) -> list[Task]:
        """The tasks that are left after this share of a step of the length h, which may be 0."""
        left, slow, fast = [], h * self.rates[0], h * self.rates[1]
        for task in self.tasks:
            monitor = self.plan.monitor(task.conditions[self.index], self.phase.whole)
            if task.once:
                if self.late > task.last:
                    raise Missed(f"{task.name} is not met in time")
                # The step's end is left out, and so is a phase that may take no time.
                stop = min(end * fmpq(63, 64), (task.last - self.late) / fast) if fast else ALL[0]
                if (h and not slow) or monitor.first_sure(tube, q, (ALL[0], stop)) is None:
                    left.append(task)
                continue
            if self.early > task.last:
                continue
            if self.late >= task.first or self.late + fast * end > task.first:
                start = max(ALL[0], (task.first - self.late) / fast) if fast else ALL[0]
                stop = min(end, (task.last - self.early) / slow) if slow else end if h else ALL[0]
                if (
                    monitor.first_doubt(tube, q, True, (start, max(start, stop)), task.slack)
                    is not None
                ):
                    raise Missed(f"{task.name} is not kept near t = {float(self.early):.6g}")
            if h or self.early < task.last:
                left.append(task)
        return left


def _swept(like: Set, tube: list[Model]) -> Set:
    """A set that holds the tube at all its times. Its slope in time is one more generator."""
    slopes = [((a.terms[0](arb(1)) - a.terms[0](arb(0))) / 2).mid() for a in tube]
    rests = [a + arb_poly([s, -2 * s]) for a, s in zip(tube, slopes)]
    swept = like.moved_to([a.basis.model(a.at(STEP)) for a in rests])
    swept.errors = [*swept.errors, slopes]
    return swept
