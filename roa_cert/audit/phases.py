"""A phase as a loop of its own, whose states are the rows of a flowpipe.

The rows are the offsets, t, and with a period the held inputs and the delay buffer. So between two
samples a sampled loop is a flow too, and a step may end at any time. A duration d that is not one
known fraction is taken by rescaling time: the phase runs for one unit, with d times its rates.
"""

from copy import copy
from functools import cached_property
from typing import Any

from flint import fmpq

from .domain import Domain
from .expressions import ONE, ZERO, Expr, substitute, symbol
from .hold import Dynamics
from .logic import Condition
from .loop import Loop
from .reading import listed, numbers, table
from .statement import Statement, by_name
from .times import NEVER, TIME, names_time, resolved
from .verdict import Fails


def with_parameters(loop: Loop, given: Any, law: Any = None) -> tuple[Statement, Loop]:
    """The names and the loop with other values for some parameters, and perhaps another law."""
    allowed = list(by_name(loop.problem.get("parameters", {}), "[parameters]"))
    entries = by_name(given, "the other values of parameters", allowed)
    values = {name: loop.text.read(entry, parameters(loop)) for name, entry in entries.items()}
    text, other = Statement(loop.problem, values), copy(loop)
    if any(loop.text.range_of.get(q) != span for q, span in text.range_of.items()):
        raise Fails("other values of parameters change the bounds of a range")
    other.limits, plant, inputs = loop.read_loop(text, law)
    other.close(plant, inputs)
    return text, other


def parameters(loop: Loop) -> list[Expr]:
    return [q for q, span in zip(loop.q, loop.ranges) if span.kind == "parameter"]


class Phase:
    """`given` is the phase's table, or None for the file's own loop, which has no end."""

    def __init__(self, base: Loop, given: Any, ranges: list) -> None:
        if given is not None:
            table(given, "a phase", (), ("duration", "until", "parameters", "law"))
            if ("duration" in given) == ("until" in given):
                raise Fails("a phase needs either a duration or a condition that ends it")
        given = given or {}
        self.text, self.loop = with_parameters(base, given.get("parameters", {}), given.get("law"))
        self.loop.read_angles()
        self.loop.ranges = ranges
        self.until = self.condition(given["until"]) if "until" in given else None
        self.duration = None
        if "duration" in given:
            self.duration = base.text.read(given["duration"], parameters(base))
        held = len(base.u) * (1 + base.lag) if base.period else 0
        self.held = [symbol(f"held {i}") for i in range(held)]
        self.rows = [*base.z[: base.n], TIME, *self.held]
        self._pieces: list[tuple[fmpq, fmpq, Domain]] = []

    def condition(self, text: Any) -> Condition:
        return self.text.condition(text).substituted(self.loop.shift)

    def _in_rows(self, plant: list[Expr], law: list[Expr], rate: Expr = ONE) -> Domain:
        """The loop with this plant and law, and with [domain]."""
        loop, extra = copy(self.loop), 1 + len(self.held)
        loop.states, loop.n, loop.z = [*loop.states, *["t"] * extra], len(self.rows), self.rows
        loop.period, loop.law, loop.noise = None, law, loop.noise + [ZERO] * extra
        rest = [TIME + 1 if loop.discrete else ONE] + [ZERO] * len(self.held)
        loop.plant = [f * rate for f in plant + rest]
        if law is not self.loop.law and self.loop.period:  # The held inputs are clipped already.
            loop.limits = loop.input_domain = [(None, None)] * len(law)
            loop.seams = []
        commanded = substitute(law, {z: z + e for z, e in zip(loop.z, loop.noise)})
        loop.closed = substitute(loop.plant, dict(zip(loop.u, loop.clipped(commanded))))
        return Domain(Dynamics(loop))

    @cached_property
    def sampler(self) -> Domain:
        """Its law is the controller's, at a sample or at any time. It bounds the inputs alone."""
        sampler = self._in_rows(self.loop.plant, self.loop.law)
        sampler.states = []
        return sampler

    @cached_property
    def _law(self) -> list[Expr]:
        return self.held[: len(self.loop.u)] if self.loop.period else self.loop.law

    @cached_property
    def whole(self) -> Domain:
        """Its law gives the inputs as they are applied."""
        return self._in_rows(self.loop.plant, self._law)

    @cached_property
    def rescaled(self) -> Domain:
        return self._in_rows(self.loop.plant, self._law, self.duration or ONE)

    def between(self, early: fmpq, late: fmpq) -> tuple[Domain, fmpq]:
        """The flow from times in this range on, and for how long it is right."""
        exprs, n = self.loop.plant + self._law, self.loop.n
        if self.loop.discrete or not names_time(exprs):
            return self.whole, NEVER
        if not any(since <= early < until for since, until, _ in self._pieces):
            exprs, since, until = resolved(exprs, early)
            self._pieces.append((since, until, self._in_rows(exprs[:n], exprs[n:])))
        _, until, piece = next(p for p in self._pieces if p[0] <= early < p[1])
        return (piece, until - late) if late < until else (self.whole, until - early)


def read_phases(loop: Loop, ranges: list) -> list[Phase]:
    given = [table(p, "a phase", (), p) for p in listed(loop.problem.get("phases", []), "`phases`")]
    return [Phase(loop, entry, ranges) for entry in [*given, None]]


def row_scales(phase: Phase, advice: Any) -> list[float]:
    """The advice has the states, the clocks, the held inputs and the parameters."""
    scales, n, held = [abs(a) or 1.0 for a in numbers(advice)], phase.loop.n + 1, len(phase.held)
    inputs = scales[n : len(scales) - len(parameters(phase.loop))][-held:] if held else []
    return (scales + [1.0] * n)[:n] + (inputs + [1.0] * held)[:held]
