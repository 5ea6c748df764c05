"""What is true at a state, and how far a picture has to reach. States are offsets z here."""

import itertools
from functools import cached_property
from typing import cast

import numpy as np

from roa_cert.answers.reached import Reached
from roa_cert.answers.result import Result
from roa_cert.answers.windows import start_window, window_between
from roa_cert.core.arrays import Array
from roa_cert.core.model.start import memory_starts
from roa_cert.core.model.system import System
from roa_cert.core.rules.reach.cells import Window
from roa_cert.core.rules.reach.reach_avoid import ReachAvoid, reach_avoid, start_faces, wrapped_loop
from roa_cert.numerics.budget import Budget
from roa_cert.numerics.evaluate import (
    Evaluator,
    at_nominal,
    at_q,
    evaluator,
    invariant_box,
    nominal_parameters,
    nominal_q,
)
from roa_cert.numerics.period_map import as_map
from roa_cert.numerics.scaling import advice_for
from roa_cert.numerics.simulation import BLOCKED, Simulator
from roa_cert.search.flowpipes.sampling import simulated
from roa_cert.search.flowpipes.setting import solver_for
from roa_cert.search.flowpipes.workers import WorkerPool

_MAX_CORNERS, _MAX_STEPS = 16, 3000
_VISIBLE_GAP = 0.01


class Scene:
    """A result, evaluated in floats at offsets of shape (..., n).

    Its `kind` is the picture that suits it: "level", "basin" or "verify".
    """

    def __init__(self, result: Result) -> None:
        self.result, self.problem = result, result.problem
        self.n, self.level = len(self.problem.equilibrium), result.proved_level
        self.inner, self.state_names = result.inner_level, self.problem.plant_states
        self.kind, self.reach, self.level_alone = "level", None, result
        if isinstance(result, Reached):
            self.reach = result.reach
            if result.evidence is not None:
                self.kind, self.level_alone = "basin", result.level_alone
            if self.reach.verb == "verify" if self.reach else result.status == "refuted":
                self.kind = "verify"
        self.paving = self.reach.paving if self.reach else None
        self.is_proved = self.level_alone.status in ("certified", "global")
        # Beside a proved region, the upper bound is drawn only as a clearly larger ellipsoid.
        is_apart = result.gap is None or (result.gap > _VISIBLE_GAP and self.P is not None)
        self.upper = result.upper_bound if is_apart and result.upper_bound else None
        self.witnesses = np.empty((0, self.n))  # at most one row
        if result.witness is not None:
            state = result.witness[None, : self.n]
            self.witnesses = state - self.problem.equilibrium[: state.size]

    @property
    def system(self) -> System:
        return self.problem.system

    @cached_property
    def _V(self) -> Evaluator:
        return evaluator(self.system, [self.system.V])

    def with_memory(self, z: Array) -> Array:
        """Put any memory of the controller at its start, for the plant's states in z."""
        if not self.problem.memory:
            return z
        statement, system, n = self.problem.statement, self.system, len(self.state_names)
        starts = memory_starts(statement.tables, statement.plant, system.centre, system.z)[0]
        memory = evaluator(system, starts[n:])(at_nominal(system, z))
        return np.concatenate([z[..., :n], memory], axis=-1)

    def V(self, z: Array) -> Array:
        return self._V(at_nominal(self.system, z))[..., 0]

    def rate(self, z: Array) -> Array:
        """Return z', or for a map the change in one step."""
        states = z + self.problem.equilibrium
        return np.asarray(self.problem.f(states) - states * self.problem.discrete)

    def contains(self, z: Array) -> Array:
        # An angle's copies of the region, a whole turn away, are left out.
        is_own = self.V(z) <= (self.level or np.inf)
        inside = np.zeros(is_own.shape, dtype=bool)
        if is_own.any():
            inside[is_own] = self.level_alone.contains(z[is_own] + self.result.equilibrium)
        return inside

    def depth(self, z: Array) -> Array:
        """Return a number that is positive exactly in the proved region, and smooth at its edge."""
        depth = np.full(z.shape[:-1], 1.0 if self.is_proved else -1.0)
        if self.level is not None:
            size = np.fmax(np.abs(1 - self.V(z) / self.level), 1e-12)
            depth = np.where(self.contains(z), size, -size)
        # So steep a drop keeps the outline from being interpolated across an invariant face.
        faces = evaluator(self.system, self.system.invariant_faces)(at_nominal(self.system, z))
        return np.where(np.any(faces > 0, axis=-1), -1e3, depth)

    def is_in_region(self, z: Array) -> Array:
        return np.asarray(self.result.contains(z + self.problem.equilibrium))

    def is_in_level(self, z: Array) -> Array:
        return np.asarray(self.level_alone.contains(z + self.problem.equilibrium))

    def succeeds(self, z: Array, budget: Budget) -> Array:
        """Tell which rows of starts do in simulation what the proved ones do."""
        points = at_q(z, nominal_parameters(self.system.loop))
        with WorkerPool(solver_for(self.level_alone, self.window)[0]) as workers:
            return simulated(workers, points, budget).has_arrived

    def decrease(self, z: Array) -> Array:
        """Return the largest V' over some values of the parameters; NaN where it is undefined."""
        decrease, rests = self._decrease
        return np.asarray(np.max([decrease(at_q(z, rest))[..., 0] for rest in rests], axis=0))

    @cached_property
    def _decrease(self) -> tuple[Evaluator, list[Array]]:
        """With any delay buffer at rest; at the nominal q, at the witness's, and at corners."""
        system, witness = as_map(self.problem.statement.full), self.result.failing_point
        count, rng = len(system.q), np.random.default_rng(0)
        corners = rng.choice([-1.0, 1.0], (_MAX_CORNERS * bool(count), count))
        if 0 < count <= 12:
            corners = rng.permutation([*itertools.product((-1.0, 1.0), repeat=count)])
        values = [nominal_q(system), *corners[:_MAX_CORNERS]]
        values += [np.array(witness.q)] if witness and 0 < len(witness.q) == count else []
        buffer = np.zeros(system.n - self.n)
        return evaluator(system, [system.decrease]), [np.r_[buffer, q] for q in values]

    @cached_property
    def _reach_avoid(self) -> ReachAvoid:
        """Only a level's trajectories go on outside [domain]."""
        statement = self.problem.statement
        is_free = self.kind == "level"
        return ReachAvoid(wrapped_loop(statement)) if is_free else reach_avoid(statement)

    def violation(self, z: Array, known: list[int] | None = None) -> Array:
        """Return a number that is not negative outside the domain or beyond a singularity.

        With `known`, only the constraints on those states alone count.
        """
        system, loop, domain = self.system, self._reach_avoid.loop, self._reach_avoid.domain
        if self.kind == "level":  # a level also ends where the law switches
            margins = [guard.value for guard in system.guards]
            faces = [*system.state_constraints, *system.invariant_faces]
        else:
            margins = [
                e for own in (loop.dynamics, *loop.jumps) for e in domain.positive(loop, own)
            ]
            faces = start_faces(self.problem.statement)
        roots = [*faces, *(-margin for margin in margins)]
        if known is not None:
            roots = [e for e in roots if e.variables <= {system.z[i].data for i in known}]
        others = loop.variables[self.n :]
        points = at_q(z, np.r_[np.zeros(len(others)), nominal_q(system)])
        values = Evaluator(roots, system.z + others + system.q, compiled=True)(points)
        # A state on a face is in the domain.
        return np.where(np.isnan(values), 1.0, values - 1e-300).max(axis=-1, initial=-np.inf)

    def trajectories(
        self, z: Array, horizon: float = np.inf, q: Array | None = None
    ) -> list[Array]:
        """Return rows of the time and the simulator's variables for each start, until it ends."""
        if not len(z):
            return []
        problem, box = self._reach_avoid, self.main_box
        sizes = np.maximum(np.abs(np.vstack([box, z])).max(axis=0), 1e-3 * np.abs(z).max())
        advice = advice_for(problem.loop, np.where(sizes > 1e-90, sizes, 1.0))
        seen: list[Array] = []
        fates = Simulator(problem, 0.02 * advice.scales, advice.step)(
            at_q(z, nominal_parameters(problem.loop) if q is None else q),
            horizon,
            _MAX_STEPS,
            record=lambda rows, t, x: seen.append(np.column_stack([rows, t, x.T])),
        )
        table = np.vstack(seen)
        table = table[np.isfinite(table).all(axis=1)]
        paths = [table[table[:, 0] == k, 1:] for k in range(len(z))]
        is_past_pole = (fates.kind == BLOCKED) & (self.kind == "level")
        return [path[: max(len(path) - cut, 1)] for path, cut in zip(paths, is_past_pole)]

    @cached_property
    def window(self) -> Window:
        """The box of the cells; or else [start], or the region's box."""
        window = self.paving.window if self.paving else start_window(self.problem)
        return window or window_between(*self.box)

    @cached_property
    def window_box(self) -> Array:
        return np.asarray(self.window.mid + np.outer([-1, 1], self.window.half))

    @property
    def slice_point(self) -> Array:
        """Where a basin's slice holds the other states: the window's nearest offsets to 0."""
        return np.asarray(np.clip(0.0, *self.window_box))

    @property
    def main_box(self) -> Array:
        """What the picture is about: the region's box, or with cells the window."""
        return self.box if self.kind == "level" else self.window_box

    @property
    def is_window_start(self) -> bool:
        return not self.paving or cast(Reached, self.result).start_share is not None

    def cells(self, code: int) -> Array:
        """Return the lowest and the highest corners of the proved, or the open, cells."""
        if self.paving is None:
            return np.zeros((2, 0, self.n))
        tree, window = self.paving.tree, self.window
        centre, half = (
            part[tree.code == code, : self.n] * window.half for part in (tree.centre, tree.half)
        )
        return np.asarray(window.mid + np.array([centre - half, centre + half]))

    @cached_property
    def P(self) -> Array | None:
        """V's matrix, if its sublevel sets are ellipsoids that are drawn whole."""
        P = self.problem.P
        P = None if P is None else P[: self.n, : self.n]
        if P is None or self.system.invariant_faces or self.problem.memory:
            return None
        if np.any(np.diag(P) <= 0):
            return None
        scale = np.diag(P) ** -0.5
        return P if np.linalg.eigvalsh(P * np.outer(scale, scale))[0] > 1e-14 else None

    @cached_property
    def box(self) -> Array:
        """The lowest and highest corner of a box round the region, or round what stands for it."""
        if self.level is not None:
            return np.array(self.level_alone.bounds_with_memory()) - self.result.equilibrium
        reach = np.full(self.n, 2.0)
        if self.upper is not None and self.P is not None:
            reach = np.sqrt(self.upper * np.diag(np.linalg.inv(self.P)))
        elif self.upper is not None:
            reach = self._extent(np.eye(self.n), np.geomspace(1e-9, 1e9, 400))
            rays = np.random.default_rng(0).normal(size=(500, self.n)) * reach
            reach = self._extent(rays, np.geomspace(1e-2, 1e2, 100))
        return np.clip([-reach, reach], *invariant_box(self.system))

    def _extent(self, rays: Array, steps: Array) -> Array:
        """Return how far each state gets along the rays before V passes the upper bound."""
        points = np.vstack([rays, -rays])[:, None] * steps[:, None]
        passed = self.V(points) > (self.upper or 0.0)
        ends = points[np.arange(len(points)), passed.argmax(axis=1)][passed.any(axis=1)]
        reach = np.abs(ends).max(axis=0, initial=0.0)
        return np.where(reach > 0, reach, 2.0)
