"""The loop on Taylor models: its law across an angle's seam, and one period of a hold.

At a sample the law is computed, and joins the delay buffer. With L = ceil(delay/period), the oldest
of these L + 1 inputs acts for the time delay - (L - 1) period, and the next one for the rest of the
period.
"""

import itertools
import math
from functools import partial

from flint import arb, arb_mat, fmpq

from .balls import UNIT, Undefined
from .exact import is_zero
from .expressions import Program
from .forms import Form
from .integrator import Averaging, Integrator, magnitude
from .loop import Loop
from .models import STEP, Basis, Model

MOST_SUBSTEPS = 2000


def wrapped(x: list[Model], angles: list[int]) -> list[list[Model]]:
    """Copies of x, whole turns away. They hold each point of x once it is wrapped."""
    choices = [[a] for a in x]
    for i in angles:
        turns = x[i].range / (2 * arb.pi())
        if not turns.rad() < 1:
            raise Undefined("an angle is spread over more than two turns")
        nearest = round(float(turns))
        near = [k for k in range(nearest - 2, nearest + 3) if not abs(turns - k) > 0.5]
        choices[i] = [x[i] - 2 * k * arb.pi() for k in near]
    return [list(copy) for copy in itertools.product(*choices)]


class Dynamics:
    """The loop's functions. `q` has a model for each range; for a disturbance, of its mean."""

    def __init__(self, loop: Loop) -> None:
        self.loop, self.n = loop, len(loop.states)
        z = loop.z[: self.n]
        self._plant = Program(loop.plant, [*z, *loop.u, *loop.q])
        self._noise = Program(loop.noise, loop.q)
        self._law = Program(loop.law, [*z, *loop.q])
        self._clipped = Program(loop.clipped(loop.u), [*loop.u, *loop.q, *z])
        # These signals change within a step. The others keep one value until it ends.
        kinds = (
            () if loop.discrete else ("disturbance",) if loop.period else ("disturbance", "noise")
        )
        self.varying = [i for i, r in enumerate(loop.ranges) if r.kind in kinds]
        self.legs = []
        if loop.period:
            first = (
                loop.delay - loop.period * (loop.lag - 1)
                if loop.delay and loop.lag
                else loop.period
            )
            self.legs = [leg.ball() for leg in (first, loop.period - first) if not is_zero(leg)]

    def law(self, x: list[Model], q: list[Model], clip: bool = True) -> list[Model]:
        """The law's values. At a seam they hold both sides, and all that lies between."""
        seen = [a + error for a, error in zip(x[: self.n], self._noise(q))]
        sides = [self._law([*copy, *q]) for copy in wrapped(seen, self.loop.seams)]
        values, *others = [
            [
                x[0].basis.lift(u)
                for u in (self._clipped([*side, *q, *x[: self.n]]) if clip else side)
            ]
            for side in sides
        ]
        if others and x[0].basis.anchored:
            raise Undefined("the law may jump next to the equilibrium")
        for side in others:
            values = [(u + v) * arb(0.5) + (u - v).range * UNIT / 2 for u, v in zip(values, side)]
        return values

    def plant(self, x: list[Model], u: list[Model], q: list[Model]) -> list[Model]:
        return [x[0].basis.lift(f) for f in self._plant([*x, *u, *q])]

    def closed(self, x: list[Model], q: list[Model]) -> list[Model]:
        return self.plant(x, self.law(x, q), q)

    def instantaneous(self, q: list[Model]) -> list[Model]:
        """q, with the basis' last v for the signals that change within a step."""
        q = list(q)
        for k, i in enumerate(self.varying):
            basis = q[i].basis
            q[i] = (
                basis.lift(UNIT)
                if basis.anchored
                else basis.v(basis.generators.nrows() - len(self.varying) + k)
            )
        return q

    def period(
        self, z: list[Model], q: list[Model], integrator: Integrator
    ) -> tuple[list[Model], list[list[Model]]]:
        """The offsets at the next sample, and tubes of the states and inputs until then."""
        x, width, anchored = z[: self.n], len(self.loop.inputs), z[0].basis.anchored
        rest = [u.ball() for u in self.loop.rest_input]
        sent = [u - u0 for u, u0 in zip(self.law(x, q), rest)]
        queue = z[self.n :] + [u.without_constant() if anchored else u for u in sent]
        inputs = [
            [queue[age * width + i] + u0 for i, u0 in enumerate(rest)]
            for age in range(len(self.legs))
        ]
        fields = [partial(self.plant, u=u, q=self.instantaneous(q)) for u in inputs]
        means = [] if anchored else [q[i] for i in self.varying]
        averaging = Averaging(fields[0], x, means, sum(self.legs))
        tubes: list[list[Model]] = []
        for field, u, length in zip(fields, inputs, self.legs):
            left = fmpq(1)
            while left > 0:
                count = max(1, math.ceil(float(length * left) / integrator.step))
                if count + len(tubes) > MOST_SUBSTEPS:
                    raise Undefined("a period takes too many steps")
                if tube := integrator.attempt(averaging.field(field), x, length * (left / count)):
                    x, left = [a.basis.model(a.at(arb(1))) for a in tube], left - left / count
                    tubes.append(averaging.states(tube) + u)
        return x + queue[width:], tubes


class Hold:
    """One period on second-order forms, for the rules about levels."""

    TOLERANCE = 2e-5  # The error of a step, as a share of the box's size.

    def __init__(self, loop: Loop, parts: int = 1) -> None:
        """Each step gives a tube for each of these equal parts of its time."""
        self.dynamics = Dynamics(loop)
        self.times = [(STEP + k) / parts for k in range(parts)]

    def advance(
        self, z: list[Form], q: list[Form | arb], anchored: bool
    ) -> tuple[list[Form], list[list[Form]]]:
        """The offsets' change over a period, and tubes of the states. May raise Undefined.

        q has this sample's noise, and each disturbance's mean. `anchored` says that d = 0 is x*,
        and that it is at rest for every q. Then the change has no constant term.
        """
        dynamics, space = self.dynamics, z[0].space
        signals = 0 if anchored else len(dynamics.varying)
        basis = Basis(space.m, arb_mat(signals, signals) ** 0, anchored)
        start = [basis.lift(a) for a in z]
        scales = [float(magnitude(a - a.ranges[0])) + 1e-12 for a in start[: dynamics.n]]
        integrator = Integrator(scales, self.TOLERANCE, math.inf)
        end, tubes = dynamics.period(start, [basis.lift(a) for a in q], integrator)
        change = [(b - a).form(space, arb(1)) for a, b in zip(start, end)]
        return change, [
            [a.form(space, t) for a in x[: dynamics.n]] for x in tubes for t in self.times
        ]
