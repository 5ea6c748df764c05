"""The one model of a loop: variables that flow, and that jump at fixed times.

    a loop in continuous time    a flow, and no jump
    a map                        one jump, and no flow
    a sampled loop               a flow with the inputs held, and a jump that takes each sample
    a delay                      a buffer in the memory, and a second jump within the period

A loop knows no equilibrium and no target. It may be written in the states, or in their offsets.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.functions import Guard
from roa_cert.core.model.scope import PARAMETER, Range
from roa_cert.core.model.timing import Timing

Rewriting = Callable[[Sequence[Expr]], Sequence[Expr]]


@dataclass(frozen=True)
class Equations:
    """The rates, or the next values, of a loop's variables. They hold where the guards do."""

    values: tuple[Expr, ...]
    guards: tuple[Guard, ...] = ()

    @property
    def expressions(self) -> list[Expr]:
        return [*self.values, *(guard.value for guard in self.guards)]

    def rewritten(self, rewrite: Rewriting) -> "Equations":
        new, count = rewrite(self.expressions), len(self.values)
        guards = (Guard(guard.kind, value) for guard, value in zip(self.guards, new[count:]))
        return Equations(tuple(new[:count]), tuple(guards))


@dataclass(frozen=True)
class Loop:
    """From time 0 the jumps happen in turn, for ever, each followed by the flow for its dwell.

    The variables are the states, the held inputs and the memory. The first jump forgets the held
    inputs, so the others are all that a motion carries from one period to the next. A parameter
    is one unknown constant in [-1, 1], and a signal is any measurable function of time into it.
    """

    states: tuple[Expr, ...]
    flow: Equations | None
    jumps: tuple[Equations, ...] = ()
    dwells: tuple[Expr, ...] = ()
    held: tuple[Expr, ...] = ()
    memory: tuple[Expr, ...] = ()
    inputs: tuple[Expr, ...] = ()  # as they are applied; with a hold, what a sample sends to it
    ranges: tuple[Range, ...] = ()
    clocks: tuple[Expr, ...] = ()  # the last of the states, if they only count time

    @classmethod
    def of(
        cls, states: Sequence[Expr], f: Equations, is_map: bool, ranges: Sequence[Range] = ()
    ) -> "Loop":
        """Return x' = f, or the map whose steps each take one unit of time."""
        loop = cls(tuple(states), f, ranges=tuple(ranges))
        return replace(loop, flow=None, jumps=(f,), dwells=(ex.ONE,)) if is_map else loop

    def with_hold(
        self, held: Sequence[Expr], law: Equations, timing: Timing, buffer: Sequence[Expr] = ()
    ) -> "Loop":
        """Close a flow whose rates use `held`, by samples of `law` that pass through `buffer`."""
        assert self.flow is not None and len(buffer) == len(held) * timing.delayed_samples
        x, m = self.states, len(held)
        jumps = (
            Equations((*x, *buffer, *law.values), law.guards),
            Equations((*x, *buffer[:m], *buffer)),
        )
        flow = Equations(self.flow.values + (ex.ZERO,) * (m + len(buffer)), self.flow.guards)
        parts = jumps[: len(timing.dwells)], timing.dwells, tuple(held), tuple(buffer), law.values
        return Loop(x, flow, *parts, self.ranges)

    @property
    def is_map(self) -> bool:
        return self.flow is None

    @property
    def is_sampled(self) -> bool:
        return self.flow is not None and bool(self.jumps)

    @property
    def variables(self) -> tuple[Expr, ...]:
        return self.states + self.held + self.memory

    @property
    def dynamics(self) -> Equations:
        """The flow, or else the map."""
        return self.flow or self.jumps[0]

    def with_parameters(self, equations: Equations) -> tuple[Expr, ...]:
        """Extend the values of the flow or a jump to the parameters, as variables that stay put."""
        return equations.values + tuple(
            ex.ZERO if equations is self.flow else q for q in self.parameters
        )

    @cached_property
    def parameters(self) -> tuple[Expr, ...]:
        return tuple(r.variable for r in self.ranges if r.kind == PARAMETER)

    @cached_property
    def signals(self) -> tuple[Expr, ...]:
        return tuple(r.variable for r in self.ranges if r.kind != PARAMETER)

    @property
    def period(self) -> Expr:
        return ex.linear((1, dwell) for dwell in self.dwells)

    @property
    def timing(self) -> Timing:
        return Timing(self.dwells, len(self.memory) // len(self.held))

    @property
    def plant(self) -> Equations:
        """The rates of the states alone."""
        assert self.flow is not None
        return Equations(self.flow.values[: len(self.states)], self.flow.guards)

    @cached_property
    def at_samples(self) -> Equations:
        """The states' rates, or next values, under inputs that are computed at that instant."""
        if not self.is_sampled:
            return self.dynamics
        rates = substitute(self.plant.values, dict(zip(self.held, self.inputs)))
        return Equations(tuple(rates), self.jumps[0].guards)

    def with_law(self, rewrite: Rewriting) -> "Loop":
        """Rewrite all that holds the control law. A sample leaves the states as they are."""
        if not self.is_sampled:
            return Loop.of(self.states, self.dynamics.rewritten(rewrite), self.is_map, self.ranges)
        law = Equations(self.inputs, self.jumps[0].guards).rewritten(rewrite)
        sample = Equations((*self.states, *self.memory, *law.values), law.guards)
        return replace(self, jumps=(sample, *self.jumps[1:]), inputs=law.values)

    def with_flow(self, rewrite: Rewriting) -> "Loop":
        return replace(self, flow=self.flow and self.flow.rewritten(rewrite))


def substitution(mapping: Mapping[Expr, Expr]) -> Rewriting:
    return lambda roots: substitute(roots, mapping)
