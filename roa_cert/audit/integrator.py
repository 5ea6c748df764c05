"""One validated step of x' = f(x), by Picard's iteration on Taylor models.

Theorem. Let p(t) be a polynomial, and let the tube be x(0) + t (p(t) + e) for |e_i| <= r_i. Suppose
that f is defined on the tube, and that the mean over [0, t] of f's enclosure on the tube differs
from p(t) by less than r, for each t in [0, 1]. Then every motion exists and lies in the tube, and
so in x(0) + t times that mean.

Proof. Up to the first time at which a motion leaves the tube, its mean rate is such a mean. So it
is strictly inside at that time. No derivative of f is used, so this covers kinks, measurable
signals and Filippov's solutions.

The theorem is applied for each value of the models' variables. In an anchored basis r is multiplied
by max |d_i|; the motion from d = 0 is at rest, since f is Lipschitz and 0 there.
"""

from collections.abc import Callable

from flint import arb, arb_poly

from .balls import UNIT, Undefined
from .models import ORDER, STEP, ZERO, Model

Field = Callable[[list[Model]], list[Model]]
ATTEMPTS = 8
TINY = arb(2) ** -100


def magnitude(model: Model) -> arb:
    """An upper bound on the model's size; in an anchored basis, on its size over max |d_i|."""
    if model.basis.anchored:
        return sum((p(STEP).abs_upper() for p in model.terms[1:]), arb(0)).upper()
    return model.range.abs_upper()


def widened(model: Model, radius: arb) -> Model:
    error, basis = radius * UNIT, model.basis
    return model + (basis.model([arb(0)] + [error] * basis.m) if basis.anchored else error)


def moved(start: list[Model], rates: list[Model]) -> list[Model]:
    """start + t rates."""
    return [x + Model(x.basis, [p.left_shift(1) for p in r.terms]) for x, r in zip(start, rates)]


def mean_rates(field: Field, tube: list[Model], h: arb) -> list[Model]:
    """h times the field's mean over [0, t]. As t^k >= 0, a ball may be taken out of it."""
    rates = [f.without_constant() if f.basis.anchored else f for f in field(tube)]
    return [Model(f.basis, [p.integral().right_shift(1) * h for p in f.terms]) for f in rates]


class Integrator:
    """Takes steps and chooses their lengths. `tolerance` is a step's error, in `scales`."""

    def __init__(self, scales: list[float], tolerance: float, step: float) -> None:
        self.scales, self.tolerance, self.step = scales, tolerance, step
        self.failures = 0

    def attempt(self, field: Field, start: list[Model], h: arb) -> list[Model] | None:
        """The motions from `start` at the time h t; or None, with a shorter `step` to try."""
        rates = mean_rates(field, start, h)
        # What the set's own width costs, which no shorter step would save.
        unavoidable = self._error(rates)
        try:
            closed = self._close(field, start, rates, h)
        except Undefined:
            closed = None
        excess = (
            (self._error(closed) - unavoidable) / (unavoidable + self.tolerance) if closed else 8.0
        )
        if closed is None or not excess <= 1:
            self.step, self.failures = float(h) / 2, self.failures + 1
            if self.failures > 30:
                raise Undefined("no step can be validated")
            return None
        growth = min(1.0 if self.failures else 1.3, (0.6 / max(excess, 0.01)) ** 0.25)
        self.step, self.failures = float(h) * growth, 0
        return moved(start, closed)

    def _close(
        self, field: Field, start: list[Model], rates: list[Model], h: arb
    ) -> list[Model] | None:
        for _ in range(ORDER - 1):
            rates = mean_rates(field, moved(start, [r.midpoint() for r in rates]), h)
        guess = [r.midpoint() for r in rates]
        radii = [magnitude(r - p) for r, p in zip(rates, guess)]
        for _ in range(ATTEMPTS):
            radii = [(1.5 * r + TINY).upper() for r in radii]
            if not all(r.is_finite() for r in radii):
                return None
            rates = mean_rates(
                field, moved(start, [widened(p, r) for p, r in zip(guess, radii)]), h
            )
            needed = [magnitude(r - p) for r, p in zip(rates, guess)]
            if all(a < b for a, b in zip(needed, radii)):
                return rates
            radii = [max(a, (b / 2).upper()) for a, b in zip(needed, radii)]
        return None

    def _error(self, rates: list[Model]) -> float:
        ends = [r.basis.model([c - c.mid() for c in r.at(arb(1))]) for r in rates]
        return sum(float(magnitude(e)) / s for e, s in zip(ends, self.scales))


class Averaging:
    """Replaces signals s(t) in [-1, 1] by their means over a time h.

    For a constant matrix B, put x = y + B n(t), where n is the integral of s less its mean. Then y
    = x at both ends, |n_j| <= h (1 - mean_j^2)/2, and y' = (f(y + B n, s) - B s) + B mean. If B is
    about the slope of f in s, the bracket hardly depends on s, and little is lost in bounding it.
    The basis' last v stand for s(t).
    """

    def __init__(self, f: Field, start: list[Model], means: list[Model], h: arb) -> None:
        self.means, self.first = means, start[0].basis.size - len(means)
        self.slopes = [
            [c.mid() for c in rate.at(arb(0))[self.first :]]
            for rate in (f(start) if means else start)
        ]
        swings = [h * (1 - mean.range.abs_lower() ** 2) / 2 * UNIT for mean in means]
        self.gaps = [sum((b * n for b, n in zip(row, swings)), arb(0)) for row in self.slopes]

    def states(self, y: list[Model]) -> list[Model]:
        return [a + gap for a, gap in zip(y, self.gaps)]

    def field(self, f: Field) -> Field:
        def averaged(y: list[Model]) -> list[Model]:
            rates = []
            for rate, row in zip(f(self.states(y)), self.slopes):
                rest = sum(
                    ((p - b) * UNIT for p, b in zip(rate.terms[self.first :], row)), arb_poly([])
                )
                bounded = Model(rate.basis, rate.terms[: self.first] + [ZERO] * len(row)) + rest
                rates.append(sum((mean * b for mean, b in zip(self.means, row)), bounded))
            return rates

        return averaged if self.means else f
