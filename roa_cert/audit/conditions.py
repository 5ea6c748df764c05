"""What a level claims, as inequalities.

K is the part of {V <= c} that is connected to x*; within the domain's box, if x* lies on a face.
D is V' for a flow, and else the change of V over a step or a period. H is V, or its next value.

**Theorem (Lyapunov).** Let V(x*) = 0, and K be bounded. On K let f and V be defined, and
 - no wall be reached: a bound of [domain], or half a turn where the law or [domain] wraps an angle;
 - no face of K be crossed (see `faces.py`);
 - if b = 0: x* rest for every q, and D < 0 but at x*. If b > 0: D < 0 wherever H >= b.
Then each motion from K stays in K, and tends to x*, or gets to V <= b and stays there. (Khalil,
Nonlinear Systems, theorems 4.1 and 4.18.) A map cannot leave K for another part of {V <= c}, as the
image of K is connected and holds x*. If the loop preserves constraints, only their states count.

**Theorem (LaSalle).** If D = -sum w |h|^p with each w > 0 on K, then a motion tends to one on which
the h vanish with their derivatives. So it is enough that only x* is such a state. (Theorem 4.4.)
"""

from fractions import Fraction
from math import prod

from flint import fmpq

from .balls import KINKS
from .exact import Algebra, is_zero
from .expressions import (
    ONE,
    PI,
    ZERO,
    Expr,
    along,
    call,
    derivative,
    difference,
    dot,
    edges,
    maximum,
    minimum,
    nodes,
    substitute,
    symbol,
)
from .loop import Loop
from .parser import UNARY
from .reading import Lemma, level_claim, listed, numbers, table, whole
from .statement import sign
from .verdict import Clock, Fails, NotCovered


class Conditions:
    """On K each wall must be negative, and nothing `inside` is. D counts only at the `zeros`."""

    def __init__(self, loop: Loop, lemma: Lemma):
        self.loop, (self.c, self.b) = loop, level_claim(lemma)
        if [used.rule for used in lemma.uses] not in ([], ["reduction"]):
            raise Fails("a level may use one reduction, and nothing else")
        if not is_zero(loop.at_origin([loop.V])[0]):
            raise NotCovered("V is not proved to be 0 at x*")
        self.flows = not (loop.discrete or loop.period)
        self.gradient = [derivative(loop.V, z) for z in loop.z]
        # D is in terms of z and of `steps`, which stand for z' or for the change of z.
        self.steps = [symbol(f"step {i}") for i in range(len(loop.z))]
        self.D = dot(self.gradient, self.steps)
        if not self.flows:
            self.D = difference(loop.V, dict(zip(loop.z, self.steps)))
        elif any(e.op in KINKS for e in nodes([loop.V])):  # So each kink's slope occurs only once.
            self.D = along(loop.V, dict(zip(loop.z, self.steps)))
        if any(e.op == "sign" and (e.constant or not self.flows) for e in nodes([loop.V])):
            raise NotCovered("a sign in V is covered only for a flow")
        self.motion = [f - z for f, z in zip(loop.closed, loop.z)] if loop.discrete else loop.closed
        self._read_domain()
        self.zeros, self.by_lasalle = list(loop.constraints), False
        self.weights: dict[str, Expr] = {}  # These are walls of LaSalle's argument.
        if loop.constraints:
            _check_constraints(loop)
        terms = [term for used in lemma.uses for term in _terms(loop, used)]
        self.scales = numbers(lemma.uses[0].claim["scales"]) if lemma.uses else []
        if terms:
            self._add_lasalle(terms)

    def are_even(self) -> bool:
        """Whether z -> -z is proved to leave all the conditions as they are."""
        loop = self.loop
        if self.faces or self.zeros or any(r.kind == "noise" for r in loop.ranges):
            return False
        flip = {z: -z for z in loop.z} | {u: 2 * a - u for u, a in zip(loop.u, loop.rest_input)}
        odd = loop.plant + [law - a for law, a in zip(loop.law, loop.rest_input)]
        tests = [a + b for a, b in zip(odd, substitute(odd, flip))]
        tests += [loop.V - substitute([loop.V], flip)[0]]
        for (low, high), a in zip(loop.limits, loop.rest_input):
            tests += [low + high - 2 * a] if low and high else [ONE] if low or high else []
        # An identity says nothing of where its sides are defined, or of the values of a sign.
        plain = not any(e.op == "sign" for e in nodes([*odd, loop.V]))
        groups = [[*self.walls.values()], [*self.state_walls.values()], *edges([*odd, loop.V])]
        return (
            plain
            and all(map(is_zero, tests))
            and all(
                any(is_zero(image - e) for e in group)
                for group in groups
                for image in substitute(group, flip)
            )
        )

    def outward(self, i: int, side: int, bound: Expr) -> Expr:
        """The rate across a face, on that face; or how far a map lands beyond it."""
        f = self.loop.closed[i]
        return side * (
            f - bound if self.loop.discrete else substitute([f], {self.loop.z[i]: bound})[0]
        )

    def closed_D(self) -> Expr:
        """D in terms of z and q, for a loop without a period."""
        return substitute([self.D], dict(zip(self.steps, self.motion)))[0]

    def _read_domain(self) -> None:
        """`faces` has (state, side, bound) for each side z <= side bound that K is cut off by."""
        loop, bounds, turns = self.loop, [], []
        for i, pair in enumerate(loop.domain):
            own = [(i, side, bound) for side, bound in zip((-1, 1), pair) if bound]
            if i in loop.angles:  # A wrapped angle that passes half a turn meets the other bound.
                own = [face for face in own if sign(face[1] * face[2] - PI) < 0]
                turns += [(i, -side, -side * PI) for _, side, _ in own if len(own) == 1]
            bounds += own
        if any(sign(side * bound) < 0 for _, side, bound in bounds):
            raise Fails("x* lies outside [domain]")
        self.faces = bounds if any(sign(bound) == 0 for _, _, bound in bounds) else []
        self.inside = [side * (bound - loop.z[i]) for i, side, bound in self.faces]
        self.state_walls = {  # These hold between the samples too.
            f"{loop.states[i]} reaches its {SIDES[side]} bound": side * (loop.z[i] - bound)
            for i, side, bound in turns + ([] if self.faces else bounds)
        }
        self.walls = {}
        for side in SIDES:
            for i in loop.seams:
                name = f"{loop.states[i]} is half a turn to the {SIDES[side]} side"
                self.walls[name] = side * (loop.z[i] + loop.noise[i]) - PI
            for name, value, pair in zip(loop.inputs, loop.commanded, loop.input_domain):
                if bound := pair[side > 0]:
                    self.walls[f"{name} reaches its {SIDES[side]} bound"] = side * (value - bound)

    def _add_lasalle(self, terms: list[tuple[Expr, Expr, fmpq]]) -> None:
        loop, self.by_lasalle = self.loop, True
        varying = any(r.kind != "parameter" for r in loop.ranges)
        if not self.flows or self.b or varying or any(e.op == "sign" for e in nodes(loop.closed)):
            raise NotCovered("LaSalle's principle is applied only to a continuous, constant flow")
        self.weights = {f"the weight of term {k} is 0": -w for k, (w, _, _) in enumerate(terms)}
        latest = [h for _, h, _ in terms]
        self.zeros = latest + self.zeros
        for _ in loop.z:
            if len(self.zeros) < len(self.scales):
                latest = [_modulo(rate(loop, h, loop.closed), self.zeros) for h in latest]
                self.zeros += latest


SIDES = {-1: "lower", 1: "upper"}


def rate(loop: Loop, e: Expr, f: list[Expr]) -> Expr:
    return dot([derivative(e, z) for z in loop.z[: loop.n]], f)


def _modulo(e: Expr, zeros: list[Expr]) -> Expr:
    """What is left of e without multiples of the zeros. It equals e where they vanish."""
    algebra = Algebra([e, *zeros])
    rest, bottom = algebra.of[e]
    for g in [algebra.of[g][0] for g in zeros] * 2:
        rest = rest % g if g else rest
    return algebra.expression(rest) / algebra.expression(bottom) if rest else ZERO


def _check_constraints(loop: Loop) -> None:
    """If g' or the next g is a sum of multiples of the g, they stay 0 (Gronwall)."""
    f = loop.plant if loop.period else loop.closed
    if (loop.discrete or loop.period) and loop.quadratic is None:
        raise NotCovered("on constraints, a map or a hold needs a quadratic V")
    for g in loop.constraints:
        after = substitute([g], dict(zip(loop.z, f)))[0] if loop.discrete else rate(loop, g, f)
        if any(e.op in KINKS for e in nodes([g])) or _modulo(after, loop.constraints) is not ZERO:
            raise NotCovered("no identity at hand shows that the loop preserves its constraints")


def _terms(loop: Loop, lemma: Lemma) -> list[tuple[Expr, Expr, fmpq]]:
    """The w, h and p of a reduction."""
    claim = table(lemma.claim, "a reduction", ("terms", "expressions", "scales"))
    table(lemma.evidence, "a reduction's evidence")
    if not all(scale > 0 for scale in numbers(claim["scales"])):
        raise Fails("a scale is not positive")
    made = [*loop.z, *loop.q, *loop.centre, PI]

    def node(position: int) -> Expr:
        return made[whole(position, 0, len(made) - 1)]

    def fraction(text: object) -> fmpq:
        parts = [int(k, 16) for k in text.split("/")] if isinstance(text, str) else [text]
        return fmpq(*Fraction(*parts).as_integer_ratio())

    for op, positions, data in listed(claim["expressions"], "`expressions`"):
        args = [node(position) for position in positions]
        if op == "sum":
            made.append(dot(map(fraction, data), [ONE, *args]))
        elif op == "mul":
            made.append(
                prod((a ** fraction(p) for a, p in zip(args, data, strict=True)), start=ONE)
            )
        elif op in ("min", "max") and len(args) == 2:
            made.append(maximum(*args) if op == "max" else minimum(*args))
        elif op in ("recip", "sqrt") and len(args) == 1:
            made.append(args[0] ** (fmpq(1, 2) if op == "sqrt" else -1))
        elif op in (*UNARY, "abs") and len(args) == 1:
            made.append(call(op, args[0]))
        else:
            raise NotCovered(f"the operation {op!r:.40} is not read")
    terms = [(node(w), node(h), fraction(p)) for w, h, p in listed(claim["terms"], "`terms`")]
    if not all(0 < p <= 200 for _, _, p in terms):
        raise Fails("a term's power is not positive, or too large")
    return terms


def check_reduction(loop: Loop, lemma: Lemma, clock: Clock) -> str:
    terms = _terms(loop, lemma)
    if not terms:
        return "it has no terms, and the level is checked on the constraints themselves"
    sizes = [h**p if p.q == 1 and p.p % 2 == 0 else call("abs", h) ** p for _, h, p in terms]
    total = rate(loop, loop.V, loop.closed) + dot([w for w, _, _ in terms], sizes)
    if loop.discrete or loop.period or _modulo(total, loop.constraints) is not ZERO:
        raise NotCovered("no identity at hand shows that V' is minus the sum of the terms")
    return "V' is exactly minus the sum of the terms"
