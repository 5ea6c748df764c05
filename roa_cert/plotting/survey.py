"""What the pictures of `verify` and `basin` share: boxes, walls and simulated motions."""

from functools import cached_property

import numpy as np

from roa_cert.answers.reached import Reached
from roa_cert.answers.windows import start_window, window_between
from roa_cert.core.arrays import Array
from roa_cert.core.rules.reach.reach_avoid import reach_avoid, start_faces
from roa_cert.numerics.budget import Budget
from roa_cert.numerics.evaluate import Evaluator, nominal_q
from roa_cert.plotting.scene import Scene
from roa_cert.plotting.trajectories import motions
from roa_cert.search.flowpipes import setting
from roa_cert.search.flowpipes.sampling import simulated
from roa_cert.search.flowpipes.solver import FlowpipeSolver
from roa_cert.search.flowpipes.workers import WorkerPool


class Survey:
    """A result with cells, in floats. States are offsets z, and `scene` is its level alone."""

    def __init__(self, result: Reached) -> None:
        self.result, self.problem, self.n = result, result.problem, len(result.problem.states)
        self.scene, self.reach_avoid = (
            Scene(result.level_alone),
            reach_avoid(self.problem.statement),
        )
        window = result.reach.paving.window if result.reach else start_window(self.problem)
        self.window = window or window_between(*self.scene.box)
        self.box = self.window.mid + np.outer([-1, 1], self.window.half)
        is_start = result.reach is None or result.start_share is not None
        self.box_layer = "start" if is_start else "window"
        system = self.problem.system
        self.q = nominal_q(system)[[system.q.index(q) for q in system.loop.parameters]]

    @cached_property
    def solver(self) -> FlowpipeSolver:
        return setting.solver_for(self.scene.result, self.window)[0]

    def cells(self, code: int) -> tuple[Array, Array]:
        """Return the lowest and the highest corners of the proved, or the open, cells."""
        assert self.result.reach is not None
        tree, window = self.result.reach.paving.tree, self.window
        centre, half = (part[tree.code == code] * window.half for part in (tree.centre, tree.half))
        return window.mid + centre - half, window.mid + centre + half

    def trespass(self, z: Array, known: list[int] | None = None) -> Array:
        """Return a number that is positive beyond a wall, of those on the `known` states alone."""
        loop, domain = self.reach_avoid.loop, self.reach_avoid.domain
        state_constraints = [
            e for own in (loop.dynamics, *loop.jumps) for e in domain.positive(loop, own)
        ]
        state_constraints += [-face for face in start_faces(self.problem.statement)]
        if known is not None:
            state_constraints = [
                e for e in state_constraints if e.variables <= {loop.states[i].data for i in known}
            ]
        rest = np.r_[np.zeros(len(loop.variables) - self.n), self.q, np.zeros(len(loop.signals))]
        points = np.concatenate([z, np.broadcast_to(rest, (*z.shape[:-1], len(rest)))], axis=-1)
        values = (
            -Evaluator(state_constraints, loop.variables + loop.parameters + loop.signals)(points)
            - 1e-300
        )
        return np.where(np.isnan(values), 1.0, values).max(axis=-1, initial=-np.inf)

    def converges(self, z: Array, seconds: float) -> Array:
        """Tell which rows are seen to reach the level within about that much work."""
        if not len(z):
            return np.zeros(0, dtype=bool)
        with WorkerPool(self.solver) as workers:
            points = np.hstack([z, np.tile(self.q, (len(z), 1))])
            return simulated(workers, points, Budget(seconds)).has_arrived

    def motions(self, z: Array, horizon: float, q: Array | None = None) -> list[Array]:
        """Return rows (t, z) for each start, until it fails or rests, or up to the horizon."""
        if not len(z):
            return []
        points = np.hstack([z, np.tile(self.q if q is None else q, (len(z), 1))])
        return motions(self.reach_avoid, points, self.box, horizon)[0]
