"""What a candidate has to satisfy, at sites that move with its region.

A site is a row (u, s, q): the state at the fraction s of the way to the edge in the direction u,
under the parameters q. Each condition is a number that must not be positive there:

- decrease: V' + margin * scale, over scale, where scale = angle (|y| |y'| + rate |y|^2).
  So the flow crosses each level set at about margin * angle, on which the proof's cost depends;
- slope: V rises along each ray, to well beyond the edge. That keeps V positive, the region
  star-shaped, and any other part of {V <= 1} at a distance;
- limits: the state is clear of its constraints and the singularities, and within reach.
"""

from dataclasses import dataclass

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
from roa_cert.search.enlargement.flow import Flow

DECREASE, SLOPE, LIMITS = range(3)
_BEYOND = 1.35  # a narrower ridge round the region gains a few percent, and slows the proof
_LEAST_SLOPE = 0.1
_SLOPE_WEIGHT = 0.1  # brings the three conditions to about the same size
_CHUNK = 4096  # keeps the arrays in the cache


@dataclass(frozen=True)
class Conditions:
    flow: Flow
    margin: float
    angle: float  # below 1 for a lightly damped flow, which nearly follows the level sets
    rate: float  # of the slowest mode; it keeps the region off other equilibria
    reach: Array  # the largest |z_i|; without one, a search in an endless basin would not end
    nearest: float  # the least s; there the decrease is the linearisation's Lyapunov inequality
    budget: Budget  # any evaluation after its end raises TimeoutError

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draw sites: a third on the edge, some at every scale, and the rest between."""
        u = unit(rng.normal(size=(count, self.flow.n)))
        s = np.minimum(1.5 * rng.uniform(size=count) ** 0.8, 1)
        s[::7] = self.nearest ** rng.uniform(size=count)[::7]
        s = np.maximum(s, self.nearest)
        return np.column_stack([u, s, self.flow.draw_parameters(count, rng)])

    def excess(self, candidate: Candidate, sites: Array) -> Array:
        """Evaluate the conditions, as an array of shape (sites, 3); inf where f is undefined."""
        parts = np.split(sites, range(_CHUNK, len(sites), _CHUNK))
        return np.fmin(np.hstack([self._excess(candidate, part) for part in parts]), np.inf).T

    def _excess(self, candidate: Candidate, sites: Array) -> list[Array]:
        if not self.budget.left:
            raise TimeoutError
        u, s, q = self._split(sites)
        polynomials = candidate.along(u)
        r = s * first_crossing(polynomials)
        y = r[:, None] * u
        change, scale, _ = self._change(candidate, y, q)
        slope = radial_slope(polynomials, _BEYOND * r) / s**2
        return [
            change / scale + self.margin,
            _SLOPE_WEIGHT * (_LEAST_SLOPE - slope),
            self._trespass(candidate, y, q),
        ]

    def gradients(self, candidate: Candidate, sites: Array) -> Array:
        """Differentiate `excess` by the coefficients, giving shape (sites, 3, coefficients).

        The decrease's divisor is held fixed, which changes nothing where that condition binds.
        """
        u, s, q = self._split(sites)
        basis, polynomials = candidate.basis, candidate.along(u)
        edge = first_crossing(polynomials)
        r = s * edge
        y, h = r[:, None] * u, 1e-5
        stretch = candidate.stretch(edge[:, None] * u)
        change, scale, motion = self._change(candidate, y, q)
        inner, inner_scale, _ = self._change(candidate, (1 - h) * y, q)
        outward = change - inner + self.margin * (scale - inner_scale)
        decrease = (self.flow.change(basis.values, y, motion) + outward / h * stretch) / scale
        bend = radial_slope(polynomials, _BEYOND * r, times=2)
        slope = basis.degrees[:, None] * basis.values(_BEYOND * y) + bend * stretch
        nearer = self._trespass(candidate, y, q) - self._trespass(candidate, (1 - h) * y, q)
        rows = [decrease, -_SLOPE_WEIGHT * slope / s**2, nearer / h * stretch]
        return np.stack(rows, axis=1).T

    def _split(self, sites: Array) -> tuple[Array, Array, Array]:
        # Column by column, numpy's loops are long ones.
        n, sites = self.flow.n, np.asfortranarray(sites)
        return sites[:, :n], sites[:, n], sites[:, n + 1 :]

    def _change(self, candidate: Candidate, y: Array, q: Array) -> tuple[Array, Array, Array]:
        """Return V's rate or its change in a step, the scale to judge that by, and y's motion."""
        motion, size = self.flow.motion_in(candidate, y, q), lengths(y)
        change = self.flow.change(candidate.along, y, motion).sum(axis=0)
        return change, self.angle * size * (lengths(motion) + self.rate * size), motion

    def _trespass(self, candidate: Candidate, y: Array, q: Array) -> Array:
        far = np.abs(candidate.frame / self.reach[:, None] @ y.T).max(axis=0) - 1
        near = self.flow.trespass(y @ candidate.frame.T, q)
        return np.maximum(far, near.T.max(axis=0, initial=-np.inf))
