"""What is true at a state, and how far a picture has to reach. States are offsets z here."""

import itertools
from functools import cached_property

import numpy as np

from roa_cert.answers.result import Result
from roa_cert.core.arrays import Array
from roa_cert.numerics.evaluate import at_nominal, evaluator, invariant_box, nominal_q
from roa_cert.reading.stepping import as_map

_MAX_CORNERS = 16
_VISIBLE_GAP = 0.01


class Scene:
    """A result, evaluated in floats at offsets of shape (..., n)."""

    def __init__(self, result: Result) -> None:
        self.result, self.problem = result, result.problem
        self.system = system = result.problem.system
        self.n = system.n
        self.is_proved = result.status in ("certified", "global")
        self.level = result.proved_level
        # Beside a proved region, the upper bound is drawn only as a clearly larger ellipsoid.
        is_apart = result.gap is None or (result.gap > _VISIBLE_GAP and self.P is not None)
        self.upper = result.upper_bound if is_apart and result.upper_bound else None
        self.inner = result.inner_level or None
        self.witness = (
            None if result.witness is None else result.witness[: self.n] - result.equilibrium
        )
        # With a period, this is the map from sample to sample. Its z has the inputs in flight.
        self.loop = loop = as_map(result.problem.statement.full)
        self._V = evaluator(system, [system.V])
        self._decrease = evaluator(loop, [loop.decrease])
        self._guards = evaluator(system, [guard.value for guard in system.guards])
        self._state_constraints = evaluator(system, system.state_constraints)
        self._invariant_faces = evaluator(system, system.invariant_faces)

    def V(self, z: Array) -> Array:
        return self._V(at_nominal(self.system, z))[..., 0]

    def contains(self, z: Array) -> Array:
        # An angle's copies of the region, a whole turn away, are left out.
        is_own = self.V(z) <= (self.level or np.inf)
        inside = np.zeros(is_own.shape, dtype=bool)
        if is_own.any():
            inside[is_own] = self.result.contains(z[is_own] + self.result.equilibrium)
        return inside

    def depth(self, z: Array) -> Array:
        """Return a number that is positive exactly in the proved region, and smooth at its edge."""
        depth = np.full(z.shape[:-1], 1.0 if self.is_proved else -1.0)
        if self.level is not None:
            size = np.fmax(np.abs(1 - self.V(z) / self.level), 1e-12)
            depth = np.where(self.contains(z), size, -size)
        # So steep a drop keeps the outline from being interpolated across a fence.
        return np.where(
            np.any(self._invariant_faces(at_nominal(self.system, z)) > 0, axis=-1), -1e3, depth
        )

    def decrease(self, z: Array) -> Array:
        """Return the largest V' over the sampled parameters; NaN where it is not defined."""
        z = self.padded(z)
        values = (
            self._decrease(np.concatenate([z, np.broadcast_to(q, (*z.shape[:-1], len(q)))], -1))
            for q in self._parameters
        )
        return np.max(list(values), axis=0)[..., 0]

    def padded(self, z: Array) -> Array:
        """Append the inputs in flight, at rest."""
        return np.concatenate([z, np.zeros((*z.shape[:-1], self.loop.n - self.n))], axis=-1)

    def trespass(self, z: Array) -> Array:
        """Return a number that is not negative outside the domain or beyond a singularity."""
        points = at_nominal(self.system, z)
        invariant_faces = self._invariant_faces(points) - 1e-300  # a state on one is in the domain
        measures = np.concatenate(
            [self._state_constraints(points), invariant_faces, -self._guards(points)], axis=-1
        )
        return np.where(np.isnan(measures), 1.0, measures).max(axis=-1, initial=-np.inf)

    @cached_property
    def _parameters(self) -> list[Array]:
        """The nominal q, the witness's, and corners of the ranges."""
        count, witness, rng = len(self.loop.q), self.result.failing_point, np.random.default_rng(0)
        if not count:
            return [nominal_q(self.loop)]
        corners = rng.choice([-1.0, 1.0], (_MAX_CORNERS, count))
        if count <= 12:
            corners = rng.permutation([*itertools.product((-1.0, 1.0), repeat=count)])[
                :_MAX_CORNERS
            ]
        own = [np.array(witness.q)] if witness and len(witness.q) == count else []
        return [nominal_q(self.loop), *corners, *own]

    @cached_property
    def P(self) -> Array | None:
        """V's matrix, if its sublevel sets are ellipsoids that no fence cuts."""
        P = self.problem.P
        P = None if P is None else P[: self.n, : self.n]
        if P is None or self.system.invariant_faces or np.any(np.diag(P) <= 0):
            return None
        scale = np.diag(P) ** -0.5
        return P if np.linalg.eigvalsh(P * np.outer(scale, scale))[0] > 1e-14 else None

    @cached_property
    def box(self) -> Array:
        """The lowest and highest corner of a box round the region, or round what stands for it."""
        if self.level is not None:
            return np.array(self.result.bounds()) - self.result.equilibrium
        reach = np.full(self.n, 2.0)
        if self.upper is not None and self.P is not None:
            reach = np.sqrt(self.upper * np.diag(np.linalg.inv(self.P)))
        elif self.upper is not None:
            reach = self._reach(np.eye(self.n), np.geomspace(1e-9, 1e9, 400))
            rays = np.random.default_rng(0).normal(size=(500, self.n)) * reach
            reach = self._reach(rays, np.geomspace(1e-2, 1e2, 100))
        return np.clip([-reach, reach], *invariant_box(self.system))

    def _reach(self, rays: Array, steps: Array) -> Array:
        """Return how far each state gets along the rays before V passes the upper bound."""
        points = np.vstack([rays, -rays])[:, None] * steps[:, None]
        passed = self.V(points) > (self.upper or 0.0)
        ends = points[np.arange(len(points)), passed.argmax(axis=1)][passed.any(axis=1)]
        reach = np.abs(ends).max(axis=0, initial=0.0)
        return np.where(reach > 0, reach, 2.0)
