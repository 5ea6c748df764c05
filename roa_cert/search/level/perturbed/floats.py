"""The Lyapunov conditions of a sampled or perturbed loop, in floating point."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.model.system import System
from roa_cert.numerics.evaluate import Evaluator, at_nominal, evaluator
from roa_cert.numerics.minimiser import minimise
from roa_cert.numerics.period_map import as_map, without_hold
from roa_cert.search.level.floats import FloatConditions


class PerturbedFloatConditions(FloatConditions):
    """Its `system` is the loop without a hold, which is good enough to choose directions by.

    A state at which V does not decrease counts as failing only if H is above `floor`.
    """

    def __init__(self, system: System) -> None:
        self.floor, self._has_steps, self._map = 0.0, system.has_steps, as_map(system)
        super().__init__(without_hold(system), self._map)
        self._system, self.first_state_constraint = system, 1 + len(self._map.guards)
        self.__dict__["pieces"] = []  # a maximum is polished as a whole

    def _counted(self, V: Array, measures: Array) -> tuple[Array, Array]:
        if self.floor:
            D = measures[..., 0]
            excess = (V + D * self._has_steps) / self.floor - 1
            measures[..., 0] = np.minimum(D, 1e6 * excess * (np.abs(D) + 1e-12 * V))
        return V, measures

    def values(self, points: Array) -> tuple[Array, Array]:
        return self._counted(*super().values(points))

    def beyond_noise(self, points: Array, side: int = 1) -> tuple[Array, Array]:
        return self._counted(*super().beyond_noise(points, side))

    def heights(self, points: Array) -> tuple[Array, Array]:
        """Return H and D, as `core.rules.lyapunov.perturbed` defines them."""
        V, measures = FloatConditions.values(self, points)
        return V + measures[..., 0] * self._has_steps, measures[..., 0]

    @cached_property
    def _smooth(self) -> System:
        """The loop with its signs left as signals, so that no jump is taken for a slope."""
        if not self._system.has_signs:
            return self._map
        return as_map(replace(self._system, switches=(), flow_switches=()))

    @cached_property
    def _on_a_side(self) -> tuple[Evaluator, list[int]]:
        """V, D and the signs' arguments for that loop; and where those signs are in a point."""
        own, loop = self._smooth, self._system.loop
        switches = self._system.switches + self._system.flow_switches
        gaps = substitute((s.gap for s in switches), dict(zip(loop.held, loop.inputs)))
        places = [self.n + own.q.index(switch.variable) for switch in switches]
        return evaluator(own, [own.V, own.decrease, *gaps]), places

    @cached_property
    def slopes(self) -> Array:
        """The nominal linearisation of the flow or the map, by central differences."""
        own, steps = self._smooth, 1e-6 * self.whitening.T
        f = evaluator(own, own.f)
        change = f(at_nominal(own, steps)) - f(at_nominal(own, -steps))
        return np.nan_to_num(change.T @ self.unwhitening / 2e-6, posinf=0, neginf=0)

    def rise(self) -> Array:
        """Return the matrix of D next to the equilibrium, where V is a multiple of the identity."""
        A = np.nan_to_num(self.unwhitening @ self.slopes @ self.whitening, posinf=0, neginf=0)
        return np.nan_to_num(A.T @ A - np.eye(self.n) if self._has_steps else A + A.T)

    def weakest(self) -> Array:
        """Return the direction in which V falls the least, next to the equilibrium."""
        return self.whitening @ np.linalg.eigh(self.rise())[1][:, -1]

    def climb(self, start: Array, cap: float) -> tuple[float, Array]:
        """Raise H from a state at which V does not decrease, up to about `cap`. Return both."""
        n, size, u = self.n, len(start), self.unwhitening @ start[: self.n]
        basis, first = np.eye(size), float(self.heights(start)[0])
        basis[:n, :n] = self.whitening.T * (radius := float(np.linalg.norm(u)))
        (values, places), fixed = self._on_a_side, np.zeros(size)
        # Each sign keeps its side.
        fixed[places], basis[places] = np.where(values(start)[2:] < 0, -1, 1), 0

        def rows(y: Array) -> Array:
            V, D, *gaps = values(y @ basis + fixed).T
            H = V + D * self._has_steps
            limits = [gap * side - 1e-7 * radius for gap, side in zip(gaps, fixed[places])]
            limits += [(cap - H) / first] if cap < math.inf else []
            return np.array([-H / first, D / first, *limits, *(1 - y[:, n:].T), *(1 + y[:, n:].T)])

        point = minimise(rows, np.r_[u / radius, start[n:]], 100 + 10 * size) @ basis + fixed
        point[n:] = np.clip(point[n:], -1, 1)
        trials = np.tile(point, (30, 1))
        trials[:, :n] *= 1 - np.r_[0, np.geomspace(1e-9, 0.5, 29)][:, None]
        H, D = self.heights(trials := np.vstack([self.clipped(trials), start]))
        k = int(np.where(np.r_[D[:-1] >= 0, True], np.nan_to_num(H), -np.inf).argmax())
        return float(H[k]), trials[k]
