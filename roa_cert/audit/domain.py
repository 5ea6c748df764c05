"""Does a step of a flowpipe keep to [domain]?

It does if its tubes do. A tube may also reach across a face that no motion can cross: one on which
the flow points strictly inwards, or on which it is Lipschitz and has no part across the face at all
(Nagumo).
"""

import math

from flint import arb

from .exact import is_zero, sign_of
from .expressions import PI, Expr, nodes, substitute
from .flowpipes import Step
from .hold import Dynamics, wrapped
from .models import STEP, Model
from .sets import Box

Bound = tuple[int, int, Expr]  # (i, side, b) stands for side (x_i - b) <= 0.


def keeps_to(model: Model, side: int, bound: arb, t: arb = STEP, halvings: int = 5) -> bool:
    """Is side (model - bound) <= 0 at the times t?"""
    if model.largest(side, t) <= side * bound:
        return True
    halves = (arb(t.mid() + s * t.rad() / 2, t.rad() / 2) for s in (1, -1))
    return halvings > 0 and all(keeps_to(model, side, bound, half, halvings - 1) for half in halves)


def listed(pairs: list[tuple[Expr | None, Expr | None]]) -> list[Bound]:
    return [(i, side, b) for i, pair in enumerate(pairs) for side, b in zip((-1, 1), pair) if b]


class Domain:
    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self.loop = dynamics, dynamics.loop
        self.inputs = listed(self.loop.input_domain)
        # A wrapped angle cannot break a bound that is half a turn away, or more.
        self.states = [
            (i, side, b)
            for i, side, b in listed(self.loop.domain)
            if i not in self.loop.angles or sign_of(b * side - PI) not in (0, 1)
        ]
        self.angles = sorted({i for i, _, _ in self.states if i in self.loop.angles})
        self.invariant = [bound for bound in self.states if self._is_invariant(*bound)]

    def _is_invariant(self, i: int, side: int, b: Expr) -> bool:
        rate = (self.loop.plant if self.loop.period or self.loop.seams else self.loop.closed)[i]
        on_face = substitute([rate], {self.loop.z[i]: b})[0]
        return all(e.op != "sign" for e in nodes([rate])) and is_zero(on_face)

    def contains(self, box: list) -> bool:
        """Does this box of constant offsets lie within the states' bounds?"""
        for i, side, b in self.states:
            low, high = box[i]
            if i in self.angles:
                turns = 2 * round(float(low.ball() + high.ball()) / (4 * math.pi))
                low, high = low - turns * PI, high - turns * PI
                if sign_of(low + PI) != 1 or sign_of(high - PI) != -1:
                    return False
            if sign_of(side * ((low if side < 0 else high) - b)) not in (0, -1):
                return False
        return True

    def clip(self, box: Box) -> Box | None:
        """A box round this one's part within the states' bounds; or None, if it has none."""
        box = list(box)
        for i in {i for i, _, _ in self.states}:
            (low, high), turn = box[i], 2 * arb.pi()
            ends = {-1: -turn / 2, 1: turn / 2} if i in self.angles else {-1: low, 1: high}
            ends |= {side: b.ball() for j, side, b in self.states if j == i}
            shifts = [arb(0)]
            if i in self.angles:
                if not high - low < turn:
                    continue
                shifts = [turn * (round(float(low / turn)) + k) for k in range(-1, 3)]
            parts = [
                (max(low, (ends[-1] + s).lower()), min(high, (ends[1] + s).upper())) for s in shifts
            ]
            parts = [(a, b) for a, b in parts if a <= b]
            if not parts:
                return None
            box[i] = (parts[0][0], parts[-1][1])
        return box

    def laws(self, step: Step) -> list[Model]:
        """The law's values before clipping: throughout the step, or at its sample."""
        if self.loop.discrete or self.loop.period:
            return self.dynamics.law(step.start, step.q, clip=False)
        return self.dynamics.law(step.tubes[0], self.dynamics.instantaneous(step.q), clip=False)

    def holds(self, step: Step) -> bool:
        """Given that the step starts within the states' bounds."""
        laws = self.laws(step) if self.inputs else []
        if not all(keeps_to(laws[i], side, b.ball()) for i, side, b in self.inputs):
            return False
        for tube in step.tubes:
            copies = wrapped(tube, self.angles)
            for i, side, b in self.states:
                if all(keeps_to(copy[i], side, b.ball()) for copy in copies):
                    continue
                # A map, or an angle at its seam, could jump across the face.
                if self.loop.discrete or len(copies) > 1:
                    return False
                if (i, side, b) not in self.invariant:
                    face = [*copies[0][:i], tube[i].basis.lift(b.ball()), *copies[0][i + 1 :]]
                    if not side * self._rates(face, step.q)[i].range < 0:
                        return False
        return True

    def _rates(self, tube: list[Model], q: list[Model]) -> list[Model]:
        dynamics, n, q = self.dynamics, self.loop.n, self.dynamics.instantaneous(q)
        return (
            dynamics.plant(tube[:n], tube[n:], q) if self.loop.period else dynamics.closed(tube, q)
        )

    def is_left(self, step: Step) -> bool:
        """Is there a time in this step at which every motion is strictly beyond one bound?"""
        times = [arb(k / 8) for k in range(9)]

        def beyond(copies: list[Model], side: int, b: Expr) -> bool:
            return any(all(a.largest(-side, t) < -side * b.ball() for a in copies) for t in times)

        laws = self.laws(step) if self.inputs else []
        return any(beyond([laws[i]], side, b) for i, side, b in self.inputs) or any(
            beyond([copy[i] for copy in wrapped(tube, self.angles)], side, b)
            for tube in step.tubes
            for i, side, b in self.states
        )
