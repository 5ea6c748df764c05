"""Carries sets of states along a loop, by validated steps and jumps.

A step counts only if its whole tube lies where the loop is defined, and inside the domain. A face
also holds if the flow points inwards on the whole tube: a motion that was behind it stays so.

Time may be rescaled: for any positive s(t, x), x' = s f has the orbits of x' = f, and a step of h
in that time takes at most h max s of the true time.

Every choice comes from a `Control` outside the core. None of them can make a false step count.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Protocol

import numpy as np

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.forms import between
from roa_cert.core.arithmetic.tube_functions import constants
from roa_cert.core.arithmetic.tube_models import Tube, TubeModel, added, mix, multiply, number
from roa_cert.core.arithmetic.tube_tape import enclose_on
from roa_cert.core.arrays import Array, Layout
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import jacobian, substitute
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.model.loop import Equations, Loop
from roa_cert.core.ode.monitor import Monitor
from roa_cert.core.ode.sets import Sets
from roa_cert.core.ode.step import Linear, ProposedTube, Sparsity, Step, StepResult, image

_ROUNDING = 1e-11

Shear = tuple[tuple[int, int, float], ...]  # (i, j, s): a start y stands for x_i = y_i + s y_j


@dataclass(frozen=True)
class Domain:
    """The constraints that a motion has to keep."""

    margins: tuple[Expr, ...] = ()  # positive at all times
    input_margins: tuple[Expr, ...] = ()  # positive whenever the law is computed
    faces: tuple[Expr, ...] = ()  # never positive; nothing is claimed of a start beyond one

    def positive(self, loop: Loop, equations: Equations) -> list[Expr]:
        """Return what has to be positive wherever the flow, or one of the jumps, is applied."""
        found = [guard.value for guard in equations.guards if guard.kind != "switch"]
        if equations is (loop.jumps[0] if loop.jumps else loop.flow):
            return [*found, *self.margins, *self.input_margins]
        return [*found, *self.margins] if equations is loop.flow else found


@dataclass(frozen=True)
class State:
    """All that is known of a batch of flowpipes."""

    sets: Sets
    time: Array  # at least the true time
    periods: Array  # that are complete
    position: Array  # the number of the last jump, plus the share of its dwell that has passed
    low: Array  # bounds so far on the states, and on what is watched
    high: Array
    record: Array  # the monitor's


@dataclass(frozen=True)
class TrialStep:
    """What a step came to, for the control to judge."""

    state: State  # after the step where it is proved, and else before it
    is_proved: Array
    is_inside: Array  # whether the tube kept to the domain
    f: Linear
    flow: StepResult | None  # none for a map
    h: Array
    shift: Array  # of the centre, by a jump at the start of the step
    tube: Tube


class Control(Protocol):
    """Its own state is `notes`, with a column for each flowpipe. Its methods are recorded."""

    def length(self, notes: Array) -> Array:
        """Choose the length of a step."""

    def share(self, notes: Array, left: Array, dwell: Array) -> Array:
        """Choose the share of a dwell to cover, of which the share `left` remains."""

    def candidate(self, notes: Array, start: Sets, shift: Array, h: Array) -> ProposedTube:
        """Propose a tube."""

    def rescaling(self, tube: Tube, f: Sequence[TubeModel], h: Array) -> Array:
        """Choose the a of s = 1 + a d, over the states that are `rescaled`."""

    def review(self, notes: Array, attempt: TrialStep) -> tuple[Array, Array]:
        """Return the next notes, and whose step is wanted."""


class Integrator:
    """The variables of its sets are the loop's, and then the parameters."""

    def __init__(
        self,
        loop: Loop,
        domain: Domain,
        watched: Sequence[Expr] = (),
        rescaled: Sequence[int] = (),
        monitor: Monitor | None = None,
    ) -> None:
        self.monitor = monitor or Monitor()
        self.loop, self.domain, self.variables = loop, domain, loop.variables + loop.parameters
        self.rescaled = [] if loop.jumps else list(rescaled)
        self.axes, size = len(loop.states) + len(loop.parameters), len(self.variables)
        self._observed = (*loop.states, *watched)
        self.sparsity = self._sparsity_of(loop.dynamics)
        rates = loop.dynamics.values[: len(loop.states)]
        if loop.is_map:
            self._faces = substitute(domain.faces, dict(zip(loop.states, rates)))
        else:
            outwards = [ex.dot(normal, rates) for normal in jacobian(domain.faces, loop.states)]
            self._faces = [*domain.faces, *outwards]
        sets, ends = [(size,), (size, self.axes + size), (size,)], (len(self._observed),)
        self._layout = Layout([*sets, (), (), (), ends, ends, self.monitor.first.shape])

    def _sparsity_of(self, equations: Equations) -> Sparsity:
        place = {v.data: j for j, v in enumerate(self.variables)}
        values = enumerate(self.loop.with_parameters(equations))
        entries = [(i, place[v]) for i, e in values for v in e.variables & {*place}]
        entries += [(i, j) for i in range(len(self.loop.states)) for j in self.rescaled]
        loop, held = self.loop, {u.data for u in self.loop.held}
        apart = dict.fromkeys(loop.held + loop.memory + loop.clocks, np.inf)
        # A state that only held inputs drive may be a flag, which is exact but for rounding.
        flags = (
            x
            for x, f in zip(loop.states, loop.dynamics.values)
            if f.variables and f.variables <= held
        )
        apart |= dict.fromkeys(flags, _ROUNDING)
        return Sparsity([*entries, (0, 0)], len(place), [apart.get(v, 0.0) for v in self.variables])

    def read(self, table: Array) -> State:
        parts = self._layout.read(table)
        return State(Sets(*parts[:3]), *parts[3:])

    def _written(self, state: State) -> Array:
        sets, *rest = vars(state).values()
        return self._layout.written([*vars(sets).values(), *rest])

    def start(self, centre: Balls, half: Array, shear: Shear = ()) -> Array:
        """Return the table for boxes of states and parameters. The other variables start at 0."""
        table = np.zeros((self._layout.size, half.shape[1]))
        state = self.read(table)
        sets = state.sets
        place = [self.variables.index(v) for v in self.loop.states + self.loop.parameters]
        sets.centre[place], sets.slack[place] = centre.mid, centre.rad
        sets.generators[place, np.arange(self.axes)] = half
        for i, j, slope in shear:
            s = number(slope)
            moved, side = number(sets.centre[i], sets.slack[i]) + s * centre[j], s * number(half[j])
            sets.centre[i], sets.generators[i, j] = moved.mid, side.mid
            sets.slack[i] = added(moved.rad, side.rad)
        state.low[:], state.high[:] = np.inf, -np.inf
        state.record[:] = self.monitor.first[:, None]
        return table

    def mapper(self, equations: Equations) -> Callable[[Sets], tuple[Sets, Array]]:
        """Return a program for the images of sets under a map, and whether it is defined there."""
        return Balls.program(lambda sets: self._image(sets, equations))

    def _image(self, sets: Sets, equations: Equations) -> tuple[Sets, Array]:
        f, is_defined, _ = self._enclose_equations(sets.tube(), equations)
        sparsity = self._sparsity_of(equations)
        return image(sparsity, sets, sparsity.split(f)), is_defined

    def enclose(self, tube: Tube, roots: Sequence[Expr]) -> list[TubeModel]:
        return enclose_on(tube, roots, self.variables, self.loop.signals)

    def stepper(self, control: Control) -> Callable[..., Any]:
        """Return a program from a table and notes to the next ones, and the sets' hulls.

        It also tells which have moved, and gives their tubes if a phase may end within them.
        """

        def step(table: Array, notes: Array) -> tuple[Any, ...]:
            attempt = self._attempt(self.read(table), control, notes)
            notes, is_wanted = control.review(notes, attempt)
            table = np.where(is_wanted, self._written(attempt.state), table)
            tubes = [attempt.tube] * bool(self.monitor.until and not self.loop.jumps)
            moved = np.where(is_wanted & attempt.is_proved, 1.0, 0.0)
            return table, notes, self.read(table).sets.hull(), moved, *tubes

        return Balls.program(step)

    def _enclose_equations(
        self, tube: Tube, equations: Equations, more: Sequence[Expr] = ()
    ) -> tuple[list[TubeModel], Array, list[TubeModel]]:
        """Return their models, whether they apply on the tube, and the models of `more`."""
        values, positive = (
            self.loop.with_parameters(equations),
            self.domain.positive(self.loop, equations),
        )
        models = self.enclose(tube, [*values, *positive, *more])
        others, models = models[len(values) :], models[: len(values)]
        is_finite = np.bitwise_and.reduce(np.isfinite(np.stack([e.error[0] for e in models])))
        signs = (model.values().lower() > 0.0 for model in others[: len(positive)])
        return models, reduce(np.bitwise_and, signs, is_finite), others[len(positive) :]

    def _attempt(self, before: State, control: Control, notes: Array) -> TrialStep:
        loop, n, count = self.loop, len(self.loop.states), len(self._observed)
        h = control.length(notes)
        start, position, length, is_inside = before.sets, before.position, number(h), h > 0.0
        if loop.is_sampled:
            start, position, length, is_inside = self._jumped(before, control, notes)
        shift, h, flow = start.centre - before.sets.centre, length.mid, None
        if loop.is_map:
            tube = start.tube()
        else:
            step = Step(self.sparsity, start, control.candidate(notes, start, shift, h), length)
            tube = step.tube
        roots, record = self.monitor.roots, before.record
        f, applies, models = self._enclose_equations(
            tube, loop.dynamics, [*roots, *self._observed, *self._faces]
        )
        is_inside &= applies
        if roots:
            record, holds = self.monitor(record, models[: len(roots)])
            is_inside &= holds
        ranges = [model.values() for model in models[len(roots) :]]
        tops, faces = [values.upper() for values in ranges[count:]], len(self.domain.faces)
        for k in range(faces):
            is_behind = tops[k] <= 0.0
            is_inside &= is_behind if loop.is_map else is_behind | (tops[faces + k] < 0.0)
        if loop.is_map:
            linear = self.sparsity.split(f)
            sets, is_proved = image(self.sparsity, start, linear), is_inside
            # No later step sees the last state, which may lie whole turns away.
            ranges[:n] = (_hull(now, later.values()) for now, later in zip(ranges[:n], f))
        else:
            if self.rescaled:
                speed = self._speed(tube, control.rescaling(tube, f, h))
                f[:n] = (multiply(speed, rate) for rate in f[:n])
                is_inside &= speed.width < 1.0
                length = length * speed.values()
            flow = step.end(f)
            sets, linear, is_proved = flow.sets, flow.f, flow.is_proved & is_inside
        is_proved = is_proved & np.bitwise_and.reduce(np.isfinite(sets.hull()))
        low = np.minimum(before.low, np.stack([r.lower() for r in ranges[:count]]))
        high = np.maximum(before.high, np.stack([r.upper() for r in ranges[:count]]))
        after = State(sets, *self._later(before, position, length), position, low, high, record)
        state = self.read(np.where(is_proved, self._written(after), self._written(before)))
        return TrialStep(state, is_proved, is_inside, linear, flow, h, shift, tube)

    def _later(self, before: State, position: Array, length: Balls) -> tuple[Array, Array]:
        """Return the time and the periods. At a sample, the time does not depend on the steps."""
        time = added(before.time, length.upper())
        if not self.loop.jumps:
            return time, before.periods
        periods = before.periods + np.where(position <= 0.0, 1.0, 0.0)
        at_sample = (number(periods) * constants([self.loop.period])[0]).upper()
        return np.where(position <= 0.0, periods if self.loop.is_map else at_sample, time), periods

    def _speed(self, tube: Tube, a: Array) -> TubeModel:
        """Return s = 1 + a d, where d is the offset from the tube's path."""
        linear = mix(tube, number(a), [tube.state(i) for i in self.rescaled])
        return replace(linear, poly=tube.constant(number(1.0)).poly, error=np.zeros((3, 1)))

    def _jumped(
        self, state: State, control: Control, notes: Array
    ) -> tuple[Sets, Array, Balls, Array]:
        """Make the jump that is due, if one is, and choose a step that ends by the next one.

        Return the sets, the position after that step, its length, and whether the jump applies.
        """
        sets, position = state.sets, state.position
        dwell, end, applies = number(0.0), 0.0 * position, position >= 0.0
        for k, (jump, time) in enumerate(zip(self.loop.jumps, self.loop.dwells)):
            after, is_defined = self._image(state.sets, jump)
            is_due, pairs = (
                (position <= k) & (position >= k),
                zip(vars(after).values(), vars(sets).values()),
            )
            sets = Sets(*(np.where(is_due, new, old) for new, old in pairs))
            applies &= is_defined | ~is_due
            dwell = Balls.where(position >= k, constants([time])[0], dwell)
            end = np.where(position >= k, k + 1.0, end)
        # Shares are multiples of 2^-30, so the position is exact.
        left = end - position
        share = (control.share(notes, left, dwell.mid) + 2.0**22) - 2.0**22
        share = np.clip(share, 2.0**-30, left)
        position = np.where(position + share < len(self.loop.jumps), position + share, 0.0)
        return sets, position, dwell * number(share), applies


def _hull(a: Balls, b: Balls) -> Balls:
    return between(a, np.minimum(a.lower(), b.lower()), np.maximum(a.upper(), b.upper()))
