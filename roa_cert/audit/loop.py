"""A statement as one loop, in the offsets z from its equilibrium x*."""

from copy import copy
from functools import cached_property
from typing import Any

from flint import arb_mat

from .balls import UNIT, Undefined
from .equilibrium import enclose_zero
from .exact import Algebra, is_zero
from .expressions import (
    PI,
    ZERO,
    Expr,
    derivative,
    dot,
    maximum,
    minimum,
    nodes,
    substitute,
    symbol,
)
from .parser import parse
from .positivity import is_definite
from .reading import listed, number, table
from .statement import Bounds, Statement, by_name, names, sign
from .times import NEVER, TIME, in_the_end, names_time
from .verdict import Fails, NotCovered

NONE = ["-inf", "inf"]
START = ["t", "steady_state", "steady_state_within"]


def _is_timed(text: Statement, loop: list[Expr]) -> bool:
    start = by_name(text.problem.get("start", {}), "[start]", text.states + START)
    if {"require", "phases", "memory"} & set(text.problem) or set(start) - set(text.states):
        return True
    if names_time(loop):
        return True
    return any(isinstance(a, str) and not parse(a, text.meaning).constant for a in start.values())


class Loop:
    """The plant, its controller and V. A map's `plant` gives the next offsets.

    `z` has the offsets of the n states, and then those of the delay buffer. `law` has no noise and
    no limits; `commanded` has the noise, and `applied` has both. None of them wraps an angle.
    For a timed statement with an x* this is the last loop, which holds after `last_change`.
    """

    def __init__(self, problem: Any, radius: Any = None):
        text = Statement(problem)
        self.problem, self.states, self.inputs = problem, text.states, text.inputs
        self.n, self.u, self.q, self.ranges = len(text.x), text.u, text.q, text.ranges
        self.noise, self.nominal, self.enclosed = text.noise, text.nominal, radius is not None
        self._read_timing(text)
        self.text, self.has_equilibrium = text, "lyapunov" in problem or "require" not in problem
        self.limits, plant, law = self.read_loop(text)
        self.timed = _is_timed(text, plant + law + [a for pair in self.limits for a in pair if a])
        self.last_change = -NEVER
        if self.has_equilibrium:
            plant, law = self._last_loop(plant), self._last_loop(law)
            pairs = [[a and self._last_loop([a])[0] for a in pair] for pair in self.limits]
            self.limits = [(low, high) for low, high in pairs]
        elif self.enclosed:
            raise Fails("there is a radius, but no equilibrium")

        self.centre = written = text.point(problem.get("equilibrium", {}), "[equilibrium]")[
            : self.n
        ]
        if self.enclosed:
            f = self.nominal(substitute(plant, dict(zip(self.u, self.clipped(law)))))
            f = [a - x for a, x in zip(f, text.x)] if self.discrete else f
            zero = enclose_zero(f, text.x, written, number(radius))
            self.centre = [Expr("ball", (), a) for a in zero]

        self.z = [symbol(f"z{i}") for i in range(self.n + self.lag * len(self.u))]
        self.shift = shift = {x: centre + z for x, centre, z in zip(text.x, self.centre, self.z)}
        self.close(plant, law)
        self.rest_input = self.nominal(self.at_origin(self.applied))
        self.constraints = []
        for entry in listed(problem.get("constraints", []), "`constraints`"):
            left, right = listed(str(entry).split("="), "the sides of a constraint", 2)
            self.constraints += substitute([text.read(f"({left}) - ({right})", text.x)], shift)
        if self.has_equilibrium:
            self._check_equilibrium()
        self.read_angles()
        self._read_boxes(text)
        if self.has_equilibrium:
            self._read_lyapunov(text, written)

    def read_loop(
        self, text: Statement, law: Any = None
    ) -> tuple[list[Bounds], list[Expr], list[Expr]]:
        """The limits, the plant and the law, with the names as in this text. They may name t."""
        given = by_name(text.controller.get("limits", {}), "`limits`", self.inputs)
        limits = [text.bounds(given.get(k, NONE), "a limit", [*self.q, TIME]) for k in self.inputs]
        dynamics = by_name(self.problem["dynamics"], "[dynamics]", self.states, full=True)
        plant = [text.read(dynamics[k], [*text.x, *self.u, *self.q, TIME]) for k in self.states]
        return limits, plant, text.law(self.text, law)

    def close(self, plant: list[Expr], law: list[Expr]) -> None:
        """Takes a plant and a law in the states themselves."""
        self.plant, self.law = substitute(plant, self.shift), substitute(law, self.shift)
        if self.discrete:
            self.plant = [a - centre for a, centre in zip(self.plant, self.centre)]
        self.commanded = substitute(self.law, {z: z + e for z, e in zip(self.z, self.noise)})
        self.applied = self.clipped(self.commanded)
        self.closed = substitute(self.plant, dict(zip(self.u, self.applied)))

    def _last_loop(self, exprs: list[Expr]) -> list[Expr]:
        exprs, since = in_the_end(exprs)
        self.last_change = max(self.last_change, since)
        return exprs

    def clipped(self, values: list[Expr]) -> list[Expr]:
        values = [maximum(a, low) if low else a for a, (low, _) in zip(values, self.limits)]
        return [minimum(a, high) if high else a for a, (_, high) in zip(values, self.limits)]

    def at_origin(self, exprs: list[Expr]) -> list[Expr]:
        return substitute(exprs, dict.fromkeys(self.z, ZERO))

    def _read_timing(self, text: Statement) -> None:
        if self.problem.get("time", "continuous") not in ("continuous", "discrete"):
            raise Fails("`time` is neither continuous nor discrete")
        self.discrete, given = self.problem.get("time") == "discrete", text.controller
        self.period = text.constant(given["period"]) if "period" in given else None
        self.delay = text.constant(given["delay"]) if "delay" in given else None
        if self.period and (self.discrete or sign(self.period) <= 0):
            raise Fails("a period has to be positive, and needs continuous time")
        self.lag = 0
        if self.delay and (not self.period or sign(self.delay) < 0):
            raise Fails("a delay needs a period, and must not be negative")
        while self.delay and self.period and sign(self.delay - self.lag * self.period) > 0:
            self.lag += 1
            if self.lag > 16:
                raise Fails("the delay is longer than 16 periods")

    def _check_equilibrium(self) -> None:
        rest = [] if self.enclosed else self.nominal(self.at_origin(self.closed))
        for e in rest + self.at_origin(self.constraints):
            try:
                if not e.ball().contains(0):
                    raise Fails("x* is no equilibrium, or breaks a constraint")
            except Undefined:
                raise NotCovered("the loop may be singular at x*") from None
            if not is_zero(e):
                raise NotCovered("no identity at hand shows that x* is exactly an equilibrium")

    @cached_property
    def rests(self) -> bool:
        """Whether x* is proved to rest for every q; with a period, under one and the same input."""
        inputs = [a - b for a, b in zip(self.applied, self.rest_input)] if self.period else []
        signs = [e for e in nodes(self.closed) if e.op == "sign"]
        free = {e: Expr("ball", (), UNIT) for e in signs if is_zero(*self.at_origin([e.args[0]]))}
        rates = self.at_origin(substitute(self.closed, free))
        for e, nominal in zip(rates, self.nominal(self.at_origin(self.closed))):
            # The nominal numerator is 0, and so is each of its multiples.
            algebra = Algebra([e, nominal])
            top, known = algebra.of[e][0], algebra.of[nominal][0]
            if top % known if known else top:
                return False
        return all(map(is_zero, self.at_origin(inputs)))

    def read_angles(self) -> None:
        """`seams` are the angles in which the law is not proved to be periodic."""
        angles = dict.fromkeys(names(self.problem.get("angles", []), "`angles`"))
        self.angles = [self.states.index(k) for k in table(angles, "`angles`", (), self.states)]
        self.seams = []
        for i in self.angles:
            turn = {self.z[i]: self.z[i] + 2 * PI}
            for j, (a, b) in enumerate(zip(substitute(self.plant, turn), self.plant)):
                if not (is_zero(a - b) or self.discrete and i == j and is_zero(a - b - 2 * PI)):
                    raise NotCovered(f"the plant is not proved periodic in {self.states[i]}")
            if not all(is_zero(a - b) for a, b in zip(substitute(self.law, turn), self.law)):
                self.seams.append(i)

    def _read_boxes(self, text: Statement) -> None:
        def offsets(entry: Any, centre: Expr) -> Bounds:
            low, high = text.bounds(entry, "a pair of bounds", [])
            return low and low - centre, high and high - centre

        domain = by_name(self.problem.get("domain", {}), "[domain]", self.states + self.inputs)
        self.domain = [offsets(domain.get(k, NONE), a) for k, a in zip(self.states, self.centre)]
        self.input_domain = [offsets(domain.get(k, NONE), ZERO) for k in self.inputs]
        self.start: list[Bounds] | None = None
        if "start" in self.problem and not self.timed:
            start = by_name(self.problem["start"], "[start]", self.states)
            pairs = {k: [a, a] if isinstance(a, str) else a for k, a in start.items()}
            self.start = [
                offsets(pairs[k], a) if k in pairs else (ZERO, ZERO)
                for k, a in zip(self.states, self.centre)
            ]

    def _read_lyapunov(self, text: Statement, written: list[Expr]) -> None:
        given = table(self.problem.get("lyapunov"), "[lyapunov]", (), ("V", "P"))
        if len(given) != 1:
            raise Fails("[lyapunov] needs either V or P")
        if "P" in given:
            P = text.matrix(given["P"], "`P`", len(self.z), len(self.z))
            self.V = dot([dot(row, self.z) for row in P], self.z)
            return
        sent = [f"{k}_sent{age}" for age in range(self.lag, 0, -1) for k in self.inputs]
        buffer = [symbol(name) for name in sent]
        text = copy(text)
        text.known = text.known | {k: a for k, a in zip(sent, buffer) if k not in text.known}
        V, rest = text.read(given["V"], text.x + buffer), self.rest_input * self.lag
        if self.enclosed:  # V is centred on the shortest decimals of the nearest doubles.
            rest = [text.constant(repr(float(a.ball()))) for a in rest]
        shift = {x: a + z for x, a, z in zip(text.x + buffer, written + rest, self.z)}
        self.V = substitute([V], shift)[0]

    @cached_property
    def half_hessian(self) -> list[list[Expr]]:
        slopes = [derivative(self.V, z) for z in self.z]
        return [self.at_origin([derivative(a, z) / 2 for z in self.z]) for a in slopes]

    @cached_property
    def quadratic(self) -> arb_mat | None:
        """The symmetric P, if V is proved to be z'Pz."""
        P = self.half_hessian
        if not is_zero(self.V - dot([dot(row, self.z) for row in P], self.z)):
            return None
        return arb_mat([[a.ball() for a in row] for row in P])

    @cached_property
    def convex(self) -> bool:
        """Whether V is proved to be z'Pz with P positive definite."""
        return self.quadratic is not None and is_definite(self.quadratic.tolist())
