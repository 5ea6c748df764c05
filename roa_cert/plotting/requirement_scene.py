"""The scene of a result about requirements, time or phases. It may have no equilibrium and no V."""

import math
from functools import cached_property

import numpy as np

from roa_cert.answers.requirements import RequirementsResult
from roa_cert.answers.start_cells import is_in_domain, start_cells
from roa_cert.answers.windows import window_between
from roa_cert.core.arrays import Array
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.rules.reach.cells import Window
from roa_cert.core.rules.reach.flowpipes import StepAdvice
from roa_cert.core.rules.reach.paving import PROVED
from roa_cert.core.rules.reach.targets import into_level
from roa_cert.core.rules.requirements.task import Ending, specification_of
from roa_cert.numerics.budget import Budget
from roa_cert.numerics.evaluate import Evaluator
from roa_cert.numerics.phase_simulation import PhaseSimulator, start_states
from roa_cert.numerics.scaling import advice_for
from roa_cert.numerics.simulation import ARRIVED
from roa_cert.plotting.motions import Motions
from roa_cert.plotting.scene import Scene
from roa_cert.search.flowpipes.setting import spread

_SAMPLES, _MAX_STEPS = 100, 3000


class RequirementsScene(Scene):
    """Its planes are those of a basin: the starts that are proved to meet all requirements."""

    result: RequirementsResult
    P = None

    def __init__(self, result: RequirementsResult) -> None:
        super().__init__(result)
        self.kind, self.level, self.is_proved, met = "basin", None, False, result.met
        self.spec = spec = specification_of(self.problem.statement)
        self.violations = result.violations.found if result.violations else ()
        self.is_basin = bool(met and met.verb == "basin") or result.simulated_share is not None
        self.paving = met.paving if met else None
        self.has_planes = result.window is not None and result.window_share is not None
        self.has_planes &= self.is_basin or result.status == "inconclusive"
        clocks = np.zeros((2, len(spec.loop.clocks)))
        is_of_plant = np.arange(self.n) < len(self.state_names)
        about_origin = window_between(*np.hstack([np.outer([-1, 1], is_of_plant), clocks]))
        cells = self.paving.window if self.paving else spec.has_start and start_cells(spec)
        self._cells: Window = cells or about_origin
        self.window = Window(self._cells.mid[: self.n], self._cells.half[: self.n])
        self.witnesses = self.witnesses[:0]  # they are drawn over time
        self.start_time = float(self._cells.mid[self.n])
        self.is_wide = self.window.half > 1e-12 * (np.abs(self.window.mid) + 1)
        self.box = self.window.mid + np.outer([-1, 1], np.where(self.is_wide, self.window.half, 1))
        self.motions = Motions(spec, self.problem.statement.tables, self._advice)

    @cached_property
    def _advice(self) -> StepAdvice:
        if source := self.paving or next(iter(self.violations), None):
            return source.advice
        sizes = np.abs(start_states(self.spec, self.samples)).max(axis=0)
        sizes = np.r_[np.where(sizes > 1e-90, sizes, 1.0), np.ones(len(self.spec.loop.clocks))]
        each = (advice_for(stage.loop, sizes) for stage in self.spec.stages)
        return min(each, key=lambda advice: advice.step)

    @cached_property
    def samples(self) -> Array:
        """Rows (y, clocks, q, signals), corners among them. For `basin`, only proved starts."""
        loop, m = self.spec.loop, len(self._cells.mid)
        points = spread(self._cells, len(loop.ranges), _SAMPLES, with_corners=True)
        if self.is_basin and self.paving and not self.paving.is_whole:
            tree, cells = self.paving.tree, self._cells
            centres = cells.mid + cells.half * tree.centre[tree.code == PROVED]
            if len(centres):  # most cells are small ones, along the edge
                points[:, :m] = centres[np.linspace(0, len(centres) - 1, len(points)).astype(int)]
            is_in = is_in_domain(self.problem.statement, points[:, : self.n].T)
            points = points[is_in] if is_in.any() else points
        return points

    @cached_property
    def witness_starts(self) -> Array:
        statement = self.problem.statement
        rows = [
            [*map(approximate, v.offsets(statement)), *v.q, *v.signals] for v in self.violations
        ]
        return np.reshape(rows, (len(rows), self.samples.shape[1]))

    @property
    def slice_point(self) -> Array:
        """No level covers the window's edge, so a slice keeps off it."""
        is_inside = np.abs(self.window.mid) < 0.999 * self.window.half
        return np.where(is_inside & self.problem.statement.has_equilibrium, 0.0, self.window.mid)

    def starts_at(self, z: Array) -> Array:
        """Complete rows of offsets with the starting time and the nominal ranges."""
        loop = self.spec.loop
        nominal = {r.variable: approximate(r.nominal) for r in loop.ranges}
        rest = np.r_[
            self._cells.mid[self.n :], [nominal[q] for q in loop.parameters + loop.signals]
        ]
        points = np.hstack([0 * z, np.tile(rest, (len(z), 1))])
        n = len(self.state_names)  # the memory is at its own start
        points[:, :n] = (z - start_states(self.spec, points))[:, :n]
        return points

    def with_memory(self, z: Array) -> Array:
        """The cells hold what is added to the memory's start, which is nothing."""
        return z

    def is_in_region(self, z: Array) -> Array:
        states = (z + self.problem.equilibrium)[..., : len(self.state_names)]
        return np.asarray(self.result.contains(states, self.start_time))

    def is_in_level(self, z: Array) -> Array:
        """The level says nothing about the requirements."""
        return np.zeros(z.shape[:-1], dtype=bool)

    def depth(self, z: Array) -> Array:
        return np.full(z.shape[:-1], -1.0)

    def violation(self, z: Array, known: list[int] | None = None) -> Array:
        faces = self.spec.domain(self.spec.stages[0])[2]
        if known is not None:
            faces = [e for e in faces if e.variables <= {self.spec.z[i].data for i in known}]
        return np.asarray(Evaluator(faces, self.spec.z)(z).max(axis=-1, initial=-1e300) - 1e-300)

    def succeeds(self, z: Array, budget: Budget) -> Array:
        indices, advice = range(len(self.spec.requirements)), self._advice
        statement, met, ending = self.problem.statement, self.result.met, None
        if met and met.ending and self.result.evidence is not None:
            level = into_level(statement, met.ending.level, self.result.evidence, met.ending.T)
            ending = Ending(level.target, statement.plant.autonomous_from)
        simulator = PhaseSimulator(self.spec, indices, ending, advice.scales, advice.step)
        fates = simulator(self.starts_at(z), math.inf, _MAX_STEPS, lambda: budget.left > 0)
        return np.asarray(fates.kind == ARRIVED)

    def trajectories(
        self, z: Array, horizon: float = np.inf, q: Array | None = None
    ) -> list[Array]:
        motions = self.motions.survey(self.starts_at(z), -math.inf)[1] if len(z) else []
        return [np.column_stack([motion.t, motion.rows]) for motion in motions]

    def rate(self, z: Array) -> Array:
        """At the start, with the inputs that the law then gives."""
        loop, rows = self.spec.stages[0].loop, z.reshape(-1, self.n)
        names = loop.states + loop.parameters + loop.signals
        rates = Evaluator(loop.at_samples.values[: self.n], names + loop.memory)
        points = np.pad(self.starts_at(rows), [(0, 0), (0, len(loop.memory))])
        points[:, : self.n] = start_states(self.spec, points)
        return np.asarray(rates(points).reshape(z.shape) - z * loop.is_map)
