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
"""

from flint import fmpq_mat

from .balls import KINKS
from .exact import Algebra, is_zero, sign_of
from .expressions import (
    PI,
    Expr,
    along,
    derivative,
    difference,
    dot,
    nodes,
    substitute,
    symbol,
)
from .loop import Loop
from .reading import Lemma, level_claim, numbers, table
from .statement import sign
from .verdict import Clock, Fails, NotCovered

SIDES = {-1: "lower", 1: "upper"}


class Conditions:
    """On K each wall must be negative, and nothing `inside` is."""

    def __init__(self, loop: Loop, lemma: Lemma):
        self.loop, (self.c, self.b) = loop, level_claim(lemma)
        if [used.rule for used in lemma.uses] not in ([], ["reduction"]):
            raise Fails("a level may use one reduction, and nothing else")
        if not is_zero(loop.at_origin([loop.V])[0]):
            raise NotCovered("V is not proved to be 0 at x*")
        self.flows = not (loop.discrete or loop.period)
        self.kinked = any(e.op in KINKS for e in nodes([loop.V]))
        self.gradient = [derivative(loop.V, z) for z in loop.z]
        # D is in terms of z and of `steps`, which stand for z' or for the change of z.
        self.steps = [symbol(f"step {i}") for i in range(len(loop.z))]
        self.D = dot(self.gradient, self.steps)
        if not self.flows:
            self.D = difference(loop.V, dict(zip(loop.z, self.steps)))
        elif self.kinked:  # So each kink's slope occurs only once.
            self.D = along(loop.V, dict(zip(loop.z, self.steps)))
        if any(e.op == "sign" and (e.constant or not self.flows) for e in nodes([loop.V])):
            raise NotCovered("a sign in V is covered only for a flow")
        self.motion = [f - z for f, z in zip(loop.closed, loop.z)] if loop.discrete else loop.closed
        self._read_domain()
        if loop.constraints:
            _check_constraints(loop)

    def keeps_behind(self, wall: Expr) -> bool:
        """Whether a flat wall a'z + a0 is at most touched by z'Pz <= c: c a'P^-1 a <= a0^2."""
        loop = self.loop
        a0, *a = loop.at_origin([wall, *(derivative(wall, z) for z in loop.z)])
        if not loop.convex or any(e.op != "number" for row in [a, *loop.half_hessian] for e in row):
            return False
        P, normal = [[e.value for e in row] for row in loop.half_hessian], [[e.value] for e in a]
        reach = dot(a, fmpq_mat(P).solve(fmpq_mat(normal)).entries()) * self.c
        flat = a0.constant and is_zero(wall - a0 - dot(a, loop.z))
        return flat and sign_of(a0) == -1 and sign_of(a0**2 - reach) in (0, 1)

    def outward(self, i: int, side: int, bound: Expr) -> Expr:
        """The rate across a face, on that face; or how far a map lands beyond it."""
        f = self.loop.closed[i]
        on_face = substitute([f], {self.loop.z[i]: bound})[0]
        return side * (f - bound if self.loop.discrete else on_face)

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


def _check_constraints(loop: Loop) -> None:
    """If g' or the next g is a sum of multiples of the g, they stay 0 (Gronwall)."""
    f = dict(zip(loop.z, loop.plant if loop.period else loop.closed))
    if (loop.discrete or loop.period) and loop.quadratic is None:
        raise NotCovered("on constraints, a map or a hold needs a quadratic V")
    for g in loop.constraints:
        after = substitute([g], f)[0] if loop.discrete else along(g, f)
        algebra = Algebra([after, *loop.constraints])
        rest = algebra.of[after][0]
        for divisor in [algebra.of[other][0] for other in loop.constraints] * 2:
            rest = rest % divisor if divisor else rest
        if rest or any(e.op in KINKS for e in nodes([g])):
            raise NotCovered("no identity at hand shows that the loop preserves its constraints")


def check_reduction(loop: Loop, lemma: Lemma, clock: Clock) -> str:
    claim = table(lemma.claim, "the claim", ("terms", "expressions", "scales"))
    table(lemma.evidence, "the evidence")
    if claim["terms"] != [] or claim["expressions"] != []:
        raise NotCovered("this checker does not have LaSalle's principle")
    if not all(scale > 0 for scale in numbers(claim["scales"])):
        raise Fails("a scale is not positive")
    return "the level is checked on the constraints themselves"
