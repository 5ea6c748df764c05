"""Simulates starts, and encloses boxes of them, for some requirements of a statement."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arrays import Array
from roa_cert.core.model.statement import Statement
from roa_cert.core.rules.lyapunov.level import Level
from roa_cert.core.rules.reach.cells import ProvedCells
from roa_cert.core.rules.reach.flowpipes import FlowpipeBounds, StepAdvice
from roa_cert.core.rules.reach.reach_avoid import ReachAvoid, Target
from roa_cert.core.rules.requirements.ending import counted_angles, ending_of
from roa_cert.core.rules.requirements.invariant_set import InvariantSet
from roa_cert.core.rules.requirements.met import EndingEvidence
from roa_cert.core.rules.requirements.stages import StageFlowpipes, StagePrograms, Stages
from roa_cert.core.rules.requirements.task import faces_of, specification_of, task_of
from roa_cert.numerics.phase_simulation import PhaseSimulator
from roa_cert.numerics.step_control import StepControl
from roa_cert.search.flowpipes.solver import Arrivals, FlowpipeSolver


class RequirementSolver(FlowpipeSolver):
    """`goals` has a slack or a time for each requirement to prove, by its index.

    The bounds of its flowpipes go on with an entry for each requirement: the monitor's record.
    """

    def __init__(
        self,
        statement: Statement,
        goals: dict[int, float],
        level: Level | None,
        evidence: EndingEvidence | InvariantSet | None,
        advice: StepAdvice,
    ) -> None:
        self.statement, self.goals, self.level, self.advice = statement, goals, level, advice
        self.spec = spec = specification_of(statement)
        is_endless = any(spec.requirements[k].is_endless for k in goals)
        self.evidence, self.ending = evidence if is_endless else None, None
        if isinstance(own := self.evidence, InvariantSet):
            self.ending = own.ending(statement, goals)
        elif level and own:
            turns = {i: own.turns[i] for i in counted_angles(statement, goals)}
            final = {k: horizon for k, horizon in own.final.items() if k in goals}
            self.evidence = replace(own, turns=turns, final=final)
            self.ending = ending_of(statement, level, goals, own.level, turns, own.T)
        self.loop = spec.loop
        self.problem = ReachAvoid(spec.loop, target=Target((), constraints=spec.constraints))
        self.simulator: Any = PhaseSimulator(
            spec, [*goals], self.ending, advice.scales, advice.step
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return RequirementSolver, (
            self.statement,
            self.goals,
            self.level,
            self.evidence,
            self.advice,
        )

    def with_goals(self, goals: dict[int, float]) -> "RequirementSolver":
        return RequirementSolver(self.statement, goals, self.level, self.evidence, self.advice)

    def rescaled(self, **changes: Any) -> "RequirementSolver":
        advice = replace(self.advice, rescaled=True, **changes)
        return RequirementSolver(self.statement, self.goals, self.level, self.evidence, advice)

    def rescalings(self) -> Iterator["RequirementSolver"]:
        """The scales decide which states count as ahead. The level's half-widths may suit that."""
        yield self.rescaled()
        if self.level and self.level.level < np.inf and (P := self.statement.full.P) is not None:
            widths = np.sqrt(self.level.level * np.diag(np.linalg.pinv(np.array(P, dtype=float))))
            if np.all((widths > 0) & (widths < np.inf)):
                yield self.rescaled(scales=np.r_[widths, self.advice.scales[len(widths) :]])

    @cached_property
    def _stages(self) -> Stages:
        varies = self.spec.start and self.spec.start.varies
        faces = tuple(faces_of(self.statement)) if varies else ()
        return Stages(
            task_of(self.statement, self.goals, self.ending), self.advice, StepControl, faces
        )

    def enclose(
        self,
        centre: Balls,
        half: Array,
        limit: Array,
        proved: ProvedCells | None,
        goes_on: Callable[[], bool],
        resolution: float = 0.0,
    ) -> Arrivals:
        scores = np.zeros(half.T.shape)

        def drive(programs: StagePrograms, pipes: StageFlowpipes, boxes: Array) -> None:
            if goes_on():
                assert isinstance(programs.driver, StepControl)
                own = programs.driver.run(pipes, limit[boxes], goes_on, resolution=resolution)
                worst = np.zeros(scores.shape)
                np.maximum.at(worst, boxes, np.nan_to_num(own, posinf=0))
                scores[:] += worst

        found = self._stages.follow(self._stages.start(centre, half), drive)
        record = np.full((len(self.spec.requirements), len(limit)), -np.inf)
        record[[k for k in self.goals if self.spec.stages[0].conditions[k]]] = found.record
        low, high = (np.vstack([ends, record]).T for ends in (found.low, found.high))
        return Arrivals(found.meets, found.time, found.top, low, high, scores)

    def with_slack(self, proved: FlowpipeBounds) -> FlowpipeBounds:
        return proved
