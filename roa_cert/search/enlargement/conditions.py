"""What a candidate has to satisfy, at samples that move with its region.

A sample is a row (u, s, q): the state at the fraction s of the way to the boundary in the
direction u, under the parameters q. Each condition is a number that must not be positive:

- decrease: V' + margin * scale, over scale, where scale = angle (|y| |y'| + rate |y|^2).
  So the flow crosses each level set at about margin * angle, on which the proof's cost depends;
- slope: V rises along each ray, to well beyond the boundary. That keeps V positive, the region
  star-shaped, and any other part of {V <= 1} at a distance;
- limits: the state is clear of its constraints and the singularities, and within reach.
"""

from dataclasses import dataclass, replace

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.numerics.budget import Budget
from roa_cert.search.enlargement.candidate import (
    Candidate,
    first_crossing,
    lengths,
    radial_slope,
    unit,
)
from roa_cert.search.enlargement.dynamics import FloatDynamics
from roa_cert.search.enlargement.peaks import local_maxima, stencil_size

DECREASE, SLOPE, LIMITS = range(3)
_BEYOND = 1.35  # a narrower ridge round the region gains a few percent, and slows the proof
_LEAST_SLOPE = 0.1
_SLOPE_WEIGHT = 0.1  # brings the three conditions to about the same size
_CHUNK = 4096  # keeps the arrays in the cache


@dataclass(frozen=True)
class SampledConditions:
    dynamics: FloatDynamics
    margin: float
    angle: float  # below 1 for a lightly damped flow, which nearly follows the level sets
    rate: float  # of the slowest mode; it keeps the region off other equilibria
    reach: Array  # the largest |z_i|; without one, a search in an unbounded basin would not end
    nearest: float  # the least s; there the decrease is the linearisation's Lyapunov inequality
    budget: Budget  # any evaluation after its end raises TimeoutError
    rng: np.random.Generator

    def draw(self, count: int) -> Array:
        """Draw samples: a third on the boundary, some at every scale, and the rest between."""
        rng = self.rng
        u = unit(rng.normal(size=(count, self.dynamics.n)))
        s = np.minimum(1.5 * rng.uniform(size=count) ** 0.8, 1)
        s[::7] = self.nearest ** rng.uniform(size=count)[::7]
        s = np.maximum(s, self.nearest)
        return np.column_stack([u, s, self.dynamics.draw_parameters(count, rng)])

    def violation(self, candidate: Candidate, samples: Array) -> Array:
        """Evaluate the conditions, as an array of shape (samples, 3); inf where f is undefined."""
        parts = np.split(samples, range(_CHUNK, len(samples), _CHUNK))
        return np.fmin(np.hstack([self._violation(candidate, part) for part in parts]), np.inf).T

    def _violation(self, candidate: Candidate, samples: Array) -> list[Array]:
        if not self.budget.left:
            raise TimeoutError
        u, s, q = self._split(samples)
        polynomials = candidate.along(u)
        r = s * first_crossing(polynomials)
        y = r[:, None] * u
        change, scale, _ = self._change(candidate, y, q)
        slope = radial_slope(polynomials, _BEYOND * r) / s**2
        return [
            change / scale + self.margin,
            _SLOPE_WEIGHT * (_LEAST_SLOPE - slope),
            self._intrusion(candidate, y, q),
        ]

    def gradients(self, candidate: Candidate, samples: Array) -> Array:
        """Differentiate `violation` by the coefficients, giving shape (samples, 3, coefficients).

        The decrease's divisor is held fixed, which changes nothing where that condition binds.
        """
        u, s, q = self._split(samples)
        basis, polynomials = candidate.basis, candidate.along(u)
        boundary = first_crossing(polynomials)
        r = s * boundary
        y, h = r[:, None] * u, 1e-5
        stretch = candidate.stretch(boundary[:, None] * u)
        change, scale, motion = self._change(candidate, y, q)
        inner, inner_scale, _ = self._change(candidate, (1 - h) * y, q)
        outward = change - inner + self.margin * (scale - inner_scale)
        decrease = (self.dynamics.change(basis.values, y, motion) + outward / h * stretch) / scale
        bend = radial_slope(polynomials, _BEYOND * r, times=2)
        slope = basis.degrees[:, None] * basis.values(_BEYOND * y) + bend * stretch
        nearer = self._intrusion(candidate, y, q) - self._intrusion(candidate, (1 - h) * y, q)
        rows = [decrease, -_SLOPE_WEIGHT * slope / s**2, nearer / h * stretch]
        return np.stack(rows, axis=1).T

    def worst_samples(self, candidate: Candidate, suspects: Array, effort: int = 1) -> Array:
        """Return local maxima of the conditions, from `suspects` and from new samples."""
        n, nearest = self.dynamics.n, self.nearest
        starts = effort * int(np.clip(2400 // stencil_size(suspects.shape[1]), 8, 100))
        drawn = self.draw(starts * 40).reshape(starts, 40, -1)
        violation = self.violation(candidate, drawn.reshape(starts * 40, -1)).reshape(starts, 40, 3)
        # The best of each group, as the best of all would crowd round one peak. Each condition
        # gets some starts, since one that is nowhere the largest may still have a spike.
        kinds = np.resize([DECREASE, DECREASE, SLOPE, DECREASE, DECREASE, LIMITS], starts)
        winners = drawn[np.arange(starts), violation[np.arange(starts), :, kinds].argmax(axis=1)]
        suspects = suspects[:starts]
        if len(suspects):
            kinds = np.concatenate([kinds, self.violation(candidate, suspects).argmax(axis=1)])
        samples = np.vstack([winners, suspects])

        # s and q are sines of free angles, so that a peak on their bounds is a smooth one.
        def to_samples(free: Array) -> Array:
            samples = np.array(free, order="F")
            samples[:, :n], samples[:, n:] = unit(samples[:, :n]), np.sin(samples[:, n:])
            samples[:, n] = nearest + (1 - nearest) * (1 + samples[:, n]) / 2
            return samples

        def height(free: Array) -> Array:
            values = self.violation(candidate, to_samples(free.reshape(-1, free.shape[-1])))
            return values.reshape(len(free), -1, 3)[np.arange(len(free)), :, kinds]

        u, s, q = self._split(samples)
        sines = np.c_[2 * (s - nearest) / (1 - nearest) - 1, q]
        free = np.hstack([u, np.arcsin(np.clip(sines, -1, 1))])
        rounds = (3 if n <= 2 else 6) + 2 * (effort > 1)
        return to_samples(local_maxima(height, free, rounds))

    def shrunk_to_fit(self, candidate: Candidate, suspects: Array) -> Candidate | None:
        """Lower the level until most of the margin is kept everywhere, if a little will do."""
        allowed = 0.6 * self.margin
        for level in 1 / (1 + np.append(0, np.geomspace(2e-3, 100, 16))):
            smaller = replace(candidate, coefficients=candidate.coefficients / level)
            violation = self.violation(smaller, suspects).max(axis=1)
            if violation.max() > allowed or not np.isfinite(smaller.log_volume):
                continue
            peaks = self.worst_samples(smaller, suspects[np.argsort(-violation)], effort=2)
            if self.violation(smaller, peaks).max() <= allowed:
                return smaller
            suspects = np.vstack([peaks, suspects])
        return None

    def _split(self, samples: Array) -> tuple[Array, Array, Array]:
        # Column by column, numpy's loops are long ones.
        n, samples = self.dynamics.n, np.asfortranarray(samples)
        return samples[:, :n], samples[:, n], samples[:, n + 1 :]

    def _change(self, candidate: Candidate, y: Array, q: Array) -> tuple[Array, Array, Array]:
        """Return V's rate or its change in a step, the scale to judge that by, and y's motion."""
        motion, size = self.dynamics.motion_in(candidate, y, q), lengths(y)
        change = self.dynamics.change(candidate.along, y, motion).sum(axis=0)
        return change, self.angle * size * (lengths(motion) + self.rate * size), motion

    def _intrusion(self, candidate: Candidate, y: Array, q: Array) -> Array:
        far = np.abs(candidate.frame / self.reach[:, None] @ y.T).max(axis=0) - 1
        near = self.dynamics.intrusion(y @ candidate.frame.T, q)
        return np.maximum(far, near.T.max(axis=0, initial=-np.inf))
