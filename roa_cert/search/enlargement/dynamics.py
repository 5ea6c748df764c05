"""The closed loop in floats, apart from any V."""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy.sparse.csgraph import connected_components

from roa_cert.core.arrays import Array
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import jacobian
from roa_cert.numerics.evaluate import at_nominal, evaluator, nominal_q
from roa_cert.numerics.period_map import as_map
from roa_cert.reading.problem import Problem
from roa_cert.search.enlargement.candidate import Candidate

_MAX_GROUPS = 8  # of states, for every combination of them to be tried as a symmetry


def _joined(z: Array, q: Array) -> Array:
    return np.hstack([z, q]) if q.shape[1] else z


class FloatDynamics:
    """Evaluates at offsets z of shape (count, n) and parameters q of shape (count, k)."""

    def __init__(self, problem: Problem) -> None:
        # The problem's own V is about to be replaced, and its guards must go with it.
        plain = problem.replace(lyapunov={"P": np.eye(len(problem.states))})
        system = as_map(plain.statement.full)
        self.n, self.k, self.discrete = system.n, len(system.q), system.discrete
        self.nominal = nominal_q(system)
        # Membership wraps angles, so volume beyond half a turn would be of no use.
        angles = [system.z[i] for i in problem.statement.turns]
        constraints = [
            *(-inequality for inequality in system.state_constraints),
            *(ex.PI + z * s for z in angles for s in (1, -1)),
        ]
        self._f = evaluator(system, system.f)
        self._A = evaluator(system, [e for row in jacobian(system.f, system.z) for e in row])
        self._limits = evaluator(system, [*constraints, *(guard.value for guard in system.guards)])
        self._at_origin = self._limits(at_nominal(system, np.zeros(self.n)))
        # The prover can follow a state constraint closely, but f may be wild next to a singularity.
        self._clearance = np.array([2e-3] * len(constraints) + [1e-2] * len(system.guards))

    def motion(self, z: Array, q: Array) -> Array:
        """Return z', or in discrete time the next z minus this one."""
        f = self._f(_joined(z, q))
        return f - z if self.discrete else f

    def motion_in(self, candidate: Candidate, y: Array, q: Array) -> Array:
        """Like `motion`, in the candidate's coordinates."""
        return np.asarray(self.motion(y @ candidate.frame.T, q) @ candidate.inverse_frame.T)

    def change(self, function: Callable[..., Array], y: Array, motion: Array) -> Array:
        """Return the rate of `Basis.values` or `Candidate.along`, or its change in one step."""
        return function(y + motion) - function(y) if self.discrete else function(y, motion)

    def is_rounding_noise(self, z: Array, q: Array) -> bool:
        """Whether the offsets are so small that rounding, as in x* + z, spoils the motion."""
        f, noise = self._f.with_noise(_joined(z, q))
        size = np.abs(f) + np.abs(z) if self.discrete else np.abs(f)
        return bool(np.any(np.median(noise, axis=0) > 1e-6 * np.median(size, axis=0)))

    def intrusion(self, z: Array, q: Array) -> Array:
        """Give each constraint and guard a column: near -1 at z = 0, and positive next to it."""
        if not len(self._clearance):
            return np.empty((len(z), 0))
        return self._clearance - self._limits(_joined(z, q)) / self._at_origin

    def linearisations(self, q: Array) -> Array:
        """Return the Jacobians of f at the equilibrium, of shape (count, n, n)."""
        return self._A(np.hstack([np.zeros((len(q), self.n)), q])).reshape(-1, self.n, self.n)

    def draw_parameters(self, count: int, rng: np.random.Generator) -> Array:
        """Draw q, mostly at the ends of its ranges, where the worst case usually is."""
        return np.clip(rng.uniform(-4, 4, (count, self.k)), -1, 1)

    def symmetries(self, extents: Array, rng: np.random.Generator) -> Array:
        """Find the sets of states whose signs can change together and leave the problem as it is.

        The test is on samples. A wrong answer could cost volume, but not soundness.
        """
        z = rng.normal(size=(60, self.n)) * extents * np.geomspace(0.1, 10, 60)[:, None]
        q = self.draw_parameters(len(z), rng)
        motion, intrusion = self.motion(z, q), np.sort(self.intrusion(z, q))

        def keeps(signs: Array) -> bool:
            pairs = (
                (self.motion(z * signs, q) * signs, motion),
                (np.sort(self.intrusion(z * signs, q)), intrusion),
            )
            return all(np.allclose(a, b, rtol=1e-8, atol=0, equal_nan=True) for a, b in pairs)

        # States that the linearisation couples can only change sign together.
        count, group = connected_components(self.linearisations(self.nominal[None])[0] != 0)
        if count <= _MAX_GROUPS:
            tried = np.array(list(product((0, 1), repeat=count)))
        else:
            tried = np.vstack([np.zeros(count), np.ones(count), np.eye(count)]).astype(int)
        return np.array([flip for flip in tried[:, group] if keeps(1 - 2 * flip)])
