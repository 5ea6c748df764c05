"""Grows a region for a steep law, such as a network's, by Newton's method on a penalty.

Such a law switches across a thin, bent layer. V can fail only beside it, where few random sites
fall, and `Ascent` measures V' against a speed that the saturated input makes huge. Here sites are
drawn into the layer, and each asks that V' <= -decay V, which is linear in V's coefficients.
"""

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.search.enlargement.aims import Volume
from roa_cert.search.enlargement.candidate import Candidate, lengths, unit
from roa_cert.search.enlargement.conditions import Conditions
from roa_cert.search.enlargement.falsification import ENDLESS, SiteSampler
from roa_cert.search.enlargement.quadratic_program import penalised

# The decay, as a share of the slowest mode's rate, is the margin that the proof lives on. With more
# states the proof needs more of it, and at a higher degree that costs little volume.
_DECAY_PER_DEGREE, _LEAST_DECAY, _MOST_DECAY = 0.15, 0.25, 0.9
_RELIEF = 10.0  # how fast the decrease is let off beyond the edge
_BEYOND = 1.3  # times the way to the edge: V still rises there
_RISE = 1.0  # the least V further out, over its multiple of the way to the edge
_BOLDNESS = 3.0
_CORNER = 3.6  # of the prover's root box. Another part of {V <= 1} in there would slow it down
_LEAST_SLOPE = 0.3  # where V is flatter, its edge moves less than the slope predicts
_LONG = 1.5  # a ray that is not lengthened further
_SITES, _POOL, _RAYS = 800, 1500, 1200  # in four states; fewer in fewer
_MAX_STEPS, _WINDOW, _CALM_STEPS = 150, 10, 40
_LEAST_PROGRESS = 0.01  # of the size, over the window


class Fit:
    """Stands in for `Ascent`."""

    def __init__(
        self, conditions: Conditions, candidate: Candidate, rng: np.random.Generator, aim: Volume
    ) -> None:
        self.candidate, self.conditions, self._rng, self._aim = candidate, conditions, rng, aim
        self._flow = flow = conditions.flow
        self._pool = np.zeros((0, flow.n + flow.k))  # rows (z, q), the nearest to failing first
        self._has_failed = False  # then the candidate is mended, and grows no more
        self._effort = min(flow.n**2 / 16, 1.5)

    def grow(self, degree: int, seconds: float) -> bool:
        """Return whether the time sufficed."""
        budget, sizes = self.conditions.budget.at_most(seconds), list[float]()
        is_done = self._has_failed and degree == self.candidate.basis.degree
        self.candidate, self._has_failed = self.candidate.with_degree(degree), False
        boldness = _BOLDNESS / (self._flow.n * degree**1.5)
        while not is_done and budget.left > 0.4 * budget.seconds:
            self._step(boldness)
            sizes.append(self._aim.size(self.candidate))
            is_slow = len(sizes) > _WINDOW and sizes[-1] < sizes[-_WINDOW] + _LEAST_PROGRESS
            is_done = is_slow or len(sizes) == _MAX_STEPS
        excesses = [np.inf]
        while len(excesses) < _CALM_STEPS and max(excesses[-4:]) > self._decay / 2:
            if len(excesses) > 3 and not budget.left:
                break
            excesses.append(self._step(boldness, pull=0.0))
        return is_done

    @property
    def _decay(self) -> float:
        wanted = _DECAY_PER_DEGREE * self.candidate.basis.degree * self._effort
        return min(max(wanted, _LEAST_DECAY), _MOST_DECAY)

    def avoid(self, z: Array, q: Array) -> None:
        self._pool = np.vstack([np.tile(np.r_[z, q], (20, 1)), self._pool])
        self._has_failed = True

    def _step(self, boldness: float, pull: float = 1.0) -> float:
        """Maximise the aim's size, less the step's length and the squares of all excesses.

        Return the largest excess of the decrease before the step.
        """
        if not self.conditions.budget.left:
            raise TimeoutError
        self.candidate = old = self.candidate.rounded(0.05)
        basis, c, degrees, n = old.basis, old.coefficients, old.basis.degrees[:, None], old.basis.n
        sampler = SiteSampler(self.conditions, old, self._rng)
        u = self._rays(int(_RAYS * self._effort))
        radii = sampler.radii(u)
        unbounded = basis.values(ENDLESS * u[radii >= ENDLESS])
        far = self._rng.uniform(_BEYOND, np.maximum(_CORNER / radii, _BEYOND))
        sites, y, depths = sampler.sites(self._pool, int(_SITES * self._effort), 4 if pull else 24)
        values, motion = basis.values(y), self._flow.motion_in(old, y, sites[:, n:])
        V = c @ values
        scale = np.maximum(V, 0.1 * depths**2)
        is_barred = self._is_barred(sites) | ~np.isfinite(motion).all(axis=1)
        motion[is_barred] = 0.0
        rates = self._flow.change(basis.values, y, motion) / self.conditions.rate
        decay = self._decay * (1.0 if pull else 0.8)  # the last steps need room, to be short
        is_out = (V > 1) & (c @ rates + decay * V > 0)  # the others may come in as they are
        # Each condition is: coefficients @ column + constant <= 0.
        conditions = [
            ((rates + (decay - _RELIEF * is_out) * values) / scale, _RELIEF * is_out / scale),
            (-3 * degrees * values / scale, (0.45 * depths**2 + 0.6 * V) / scale),
            (-degrees * basis.values(u * _BEYOND * radii[:, None]), np.full(len(u), _RISE)),
            (-basis.values(u * (far * radii)[:, None]) / far, np.full(len(u), _RISE)),
            (-3 * unbounded, np.full(unbounded.shape[1], 3.0)),
        ]
        conditions[0][0][:, is_barred] = -3 * values[:, is_barred]
        conditions[0][1][is_barred] = 3.2
        columns, constants = (np.hstack(parts) for parts in zip(*conditions))
        moves = old.stretch(u * radii[:, None], _LEAST_SLOPE)
        inner = (values / scale)[:, :: max(len(y) // 1000, 1)]
        metric = moves @ moves.T / len(u) + 0.2 * inner @ inner.T / inner.shape[1]
        metric += 1e-10 * np.diag(np.diag(metric))
        shares = self._aim.shares(old) * (lengths(old.edge) < _LONG)
        gain = pull * n * old.stretch(old.edge, _LEAST_SLOPE) @ shares  # in the logarithmic volume
        change = penalised(metric / boldness, gain, columns, c @ columns + constants)
        change *= min(1.0, 0.5 / (np.abs(change @ values / scale).max() + 1e-300))
        # The sites to remember are those that the least change of V would make fail.
        own = columns[:, : 2 * len(y)]
        whitened = np.linalg.inv(np.linalg.cholesky(metric)) @ own
        nearness = ((c + change) @ own + constants[: 2 * len(y)]) / lengths(whitened.T)
        order = np.argsort(-nearness.reshape(2, -1).max(axis=0))
        self._pool = sites[order[: int(_POOL * self._effort) * (1 if pull else 3)]]
        self.candidate = _tamed(old, change)
        return float((c @ columns + constants)[: len(y)].max())

    def _is_barred(self, sites: Array) -> Array:
        z, q = np.hsplit(sites, [self._flow.n])
        is_far = np.any(np.abs(z) > 100 * self.conditions.reach, axis=1)
        return np.asarray(is_far | ~np.all(self._flow.trespass(z, q) < 0, axis=1))

    def _rays(self, count: int) -> Array:
        """Return random directions, and those in which V rises least beyond the edge."""
        old = self.candidate
        ridge = old.along(_BEYOND * old.edge).sum(axis=0)
        lowest = old.edge[np.argsort(ridge)[: count // 4]]
        return unit(np.vstack([lowest, self._rng.normal(size=(count, old.basis.n))]))


def _tamed(old: Candidate, change: Array) -> Candidate:
    """Shorten a step that lets the region leak out between the rays."""
    for share in 0.6 ** np.arange(8):
        new = old.moved(share * change)
        if np.all(lengths(new.edge) < _BEYOND * lengths(old.edge)):
            return new
    return old
