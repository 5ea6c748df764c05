"""Grows a region for a steep law, such as a network's, by Newton's method on a penalty.

Such a law switches across a thin, bent layer. V can fail only beside it, where few random samples
fall, and `Ascent` measures V' against a speed that the saturated input makes huge. Here samples are
drawn into the layer, and each asks that V' <= -decay V, which is linear in V's coefficients.
"""

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.search.enlargement.candidate import Candidate, lengths, unit
from roa_cert.search.enlargement.conditions import SampledConditions
from roa_cert.search.enlargement.falsification import UNBOUNDED, Falsifier
from roa_cert.search.enlargement.objectives import Volume
from roa_cert.search.enlargement.quadratic_program import penalised

# The decay, as a share of the slowest mode's rate, is the margin that the proof lives on. With more
# states the proof needs more of it, and at a higher degree that costs little volume.
_DECAY_PER_DEGREE, _LEAST_DECAY, _MOST_DECAY = 0.15, 0.25, 0.9
_SLACK = 10.0  # how fast the decrease is let off beyond the boundary
_BEYOND = 1.3  # times the way to the boundary: V still rises there
_RISE = 1.0  # the least V further out, over its multiple of the way to the boundary
_STEP_SIZE = 3.0
_CORNER = 3.6  # of the prover's root box. Another part of {V <= 1} in there would slow it down
_LEAST_SLOPE = 0.3  # where V is flatter, its boundary moves less than the slope predicts
_LONG = 1.5  # a ray that is not lengthened further
_SAMPLES, _POOL, _RAYS = 800, 1500, 1200  # in four states; fewer in fewer
_MAX_STEPS, _WINDOW, _REPAIR_STEPS = 150, 10, 40
_LEAST_PROGRESS = 0.01  # of the size, over the window


class PenaltyAscent:
    """Has the interface of `Ascent`."""

    def __init__(
        self, conditions: SampledConditions, candidate: Candidate, objective: Volume
    ) -> None:
        self.candidate, self.conditions, self._objective = candidate, conditions, objective
        self._dynamics = dynamics = conditions.dynamics
        self._pool = np.zeros((0, dynamics.n + dynamics.k))  # rows (z, q), the worst first
        self._has_failed = False  # then the candidate is mended, and grows no more
        self._effort = min(dynamics.n**2 / 16, 1.5)

    def grow(self, degree: int, seconds: float) -> bool:
        """Return whether the time sufficed."""
        budget, sizes = self.conditions.budget.at_most(seconds), list[float]()
        is_done = self._has_failed and degree == self.candidate.basis.degree
        self.candidate, self._has_failed = self.candidate.with_degree(degree), False
        step_size = _STEP_SIZE / (self._dynamics.n * degree**1.5)
        while not is_done and budget.left > 0.4 * budget.seconds:
            self._step(step_size)
            sizes.append(self._objective.size(self.candidate))
            is_slow = len(sizes) > _WINDOW and sizes[-1] < sizes[-_WINDOW] + _LEAST_PROGRESS
            is_done = is_slow or len(sizes) == _MAX_STEPS
        violations = [np.inf]
        while len(violations) < _REPAIR_STEPS and max(violations[-4:]) > self._decay / 2:
            if len(violations) > 3 and not budget.left:
                break
            violations.append(self._step(step_size, growth=0.0))
        return is_done

    @property
    def _decay(self) -> float:
        wanted = _DECAY_PER_DEGREE * self.candidate.basis.degree * self._effort
        return min(max(wanted, _LEAST_DECAY), _MOST_DECAY)

    def avoid(self, z: Array, q: Array) -> None:
        self._pool = np.vstack([np.tile(np.r_[z, q], (20, 1)), self._pool])
        self._has_failed = True

    def _step(self, step_size: float, growth: float = 1.0) -> float:
        """Maximise the objective's size, less the step's length and the squares of all violations.

        Return the largest violation of the decrease before the step.
        """
        if not self.conditions.budget.left:
            raise TimeoutError
        self.candidate = old = self.candidate.rounded(0.05)
        basis, c, degrees, n = old.basis, old.coefficients, old.basis.degrees[:, None], old.basis.n
        falsifier = Falsifier(self.conditions, old)
        u = self._rays(int(_RAYS * self._effort))
        radii = falsifier.radii(u)
        unbounded = basis.values(UNBOUNDED * u[radii >= UNBOUNDED])
        far = self.conditions.rng.uniform(_BEYOND, np.maximum(_CORNER / radii, _BEYOND))
        count = int(_SAMPLES * self._effort)
        samples, y, depths = falsifier.samples(self._pool, count, 4 if growth else 24)
        values, motion = basis.values(y), self._dynamics.motion_in(old, y, samples[:, n:])
        V = c @ values
        scale = np.maximum(V, 0.1 * depths**2)
        is_forbidden = self._is_forbidden(samples) | ~np.isfinite(motion).all(axis=1)
        motion[is_forbidden] = 0.0
        rates = self._dynamics.change(basis.values, y, motion) / self.conditions.rate
        decay = self._decay * (1.0 if growth else 0.8)  # the last steps need room, to be short
        is_out = (V > 1) & (c @ rates + decay * V > 0)  # the others may come in as they are
        # Each condition is: coefficients @ column + constant <= 0.
        conditions = [
            ((rates + (decay - _SLACK * is_out) * values) / scale, _SLACK * is_out / scale),
            (-3 * degrees * values / scale, (0.45 * depths**2 + 0.6 * V) / scale),
            (-degrees * basis.values(u * _BEYOND * radii[:, None]), np.full(len(u), _RISE)),
            (-basis.values(u * (far * radii)[:, None]) / far, np.full(len(u), _RISE)),
            (-3 * unbounded, np.full(unbounded.shape[1], 3.0)),
        ]
        conditions[0][0][:, is_forbidden] = -3 * values[:, is_forbidden]
        conditions[0][1][is_forbidden] = 3.2
        columns, constants = (np.hstack(parts) for parts in zip(*conditions))
        moves = old.stretch(u * radii[:, None], _LEAST_SLOPE)
        inner = (values / scale)[:, :: max(len(y) // 1000, 1)]
        metric = moves @ moves.T / len(u) + 0.2 * inner @ inner.T / inner.shape[1]
        metric += 1e-10 * np.diag(np.diag(metric))
        shares = self._objective.shares(old) * (lengths(old.boundary) < _LONG)
        table = basis.values(old.boundary)
        slopes = np.maximum((c * basis.degrees) @ table, _LEAST_SLOPE)
        gain = growth * (-n * table @ (shares / slopes))  # in the logarithm of the volume
        change = penalised(metric / step_size, gain, columns, c @ columns + constants)
        change *= min(1.0, 0.5 / (np.abs(change @ values / scale).max() + 1e-300))
        # The samples to remember are those that the least change of V would make fail.
        own = columns[:, : 2 * len(y)]
        whitened = np.linalg.inv(np.linalg.cholesky(metric)) @ own
        nearness = ((c + change) @ own + constants[: 2 * len(y)]) / lengths(whitened.T)
        order = np.argsort(-nearness.reshape(2, -1).max(axis=0))
        self._pool = samples[order[: int(_POOL * self._effort) * (1 if growth else 3)]]
        self.candidate = _shortened(old, change)
        return float((c @ columns + constants)[: len(y)].max())

    def _is_forbidden(self, samples: Array) -> Array:
        z, q = np.hsplit(samples, [self._dynamics.n])
        is_far = np.any(np.abs(z) > 100 * self.conditions.reach, axis=1)
        return np.asarray(is_far | ~np.all(self._dynamics.intrusion(z, q) < 0, axis=1))

    def _rays(self, count: int) -> Array:
        """Return random directions, and those in which V rises least beyond the boundary."""
        old = self.candidate
        ridge = old.along(_BEYOND * old.boundary).sum(axis=0)
        lowest = old.boundary[np.argsort(ridge)[: count // 4]]
        return unit(np.vstack([lowest, self.conditions.rng.normal(size=(count, old.basis.n))]))


def _shortened(old: Candidate, change: Array) -> Candidate:
    """Shorten a step that lets the region leak out between the rays."""
    for share in 0.6 ** np.arange(8):
        new = old.moved(share * change)
        if np.all(lengths(new.boundary) < _BEYOND * lengths(old.boundary)):
            return new
    return old
