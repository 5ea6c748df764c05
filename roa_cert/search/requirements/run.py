"""What `verify` and `basin` share for a specification: a level, scales, an ending and a sample."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from roa_cert.answers.requirements import RequirementsResult
from roa_cert.answers.result import Result
from roa_cert.answers.start_cells import start_cells
from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved, ProblemError
from roa_cert.core.rules.lyapunov.level import Level
from roa_cert.core.rules.reach.cells import Window
from roa_cert.core.rules.reach.flowpipes import StepAdvice
from roa_cert.core.rules.reach.reach_avoid import turning_angles
from roa_cert.core.rules.reach.targets import into_level
from roa_cert.core.rules.requirements.ending import MAX_TURNS, lasting
from roa_cert.core.rules.requirements.invariant_set import InvariantSet
from roa_cert.core.rules.requirements.met import EndingEvidence, RequirementsMet
from roa_cert.core.rules.requirements.sliding import switch_of
from roa_cert.core.rules.requirements.task import Ending, specification_of
from roa_cert.numerics.budget import Budget
from roa_cert.numerics.observer import Findings
from roa_cert.numerics.phase_simulation import PhaseSimulator, Recorder, start_states
from roa_cert.numerics.projection import Projection
from roa_cert.numerics.scaling import advice_for
from roa_cert.numerics.simulation import ARRIVED, AT_REST, UNDECIDED
from roa_cert.reading.problem import Problem
from roa_cert.search.advice import Advice, sentence
from roa_cert.search.certify import certify
from roa_cert.search.enlargement.best_level import best_level
from roa_cert.search.flowpipes import setting
from roa_cert.search.flowpipes.paver import Paver
from roa_cert.search.flowpipes.run import Run
from roa_cert.search.flowpipes.solver import with_slack
from roa_cert.search.flowpipes.workers import Remote, WorkerPool
from roa_cert.search.level.perturbed.contraction import contracting_level
from roa_cert.search.outcome import reason_of
from roa_cert.search.requirements.endings import lasting_level, with_final_set
from roa_cert.search.requirements.invariant_sets import invariant_set
from roa_cert.search.requirements.solver import RequirementSolver

_FIRST_STEPS, _MOST_STEPS = 3000, 48_000
_PILOTS = 32
_FAR = 1e3  # times the size of the starts
# Shares of the time that is left.
_OWN_V, _BETTER_V, _SIMULATION, _ENDING, _SET = 0.2, 0.4, 0.25, 0.25, 0.6
_FLOOR_SHARES = 1.0, 0.5, 0.2  # of the slack that an ending aims at, in turn
_SLACK_ROOM, _TIME_ROOM = 0.02, 0.01  # of what is proved, so that another integrator can prove it


class RequirementsRun(Run):
    """`goals` has the requirements that may still be proved; `reasons` says why others are not."""

    window: Window
    advice: StepAdvice

    def __init__(
        self, problem: Problem, threads: int | None, progress: Callable[[float], None] | None
    ) -> None:
        super().__init__(problem, threads, progress)
        self.spec = spec = specification_of(problem.statement)
        self.goals = {
            k: 0.0 if each.kind == "always" else each.deadline
            for k, each in enumerate(spec.requirements)
        }
        self.reasons: dict[int, str] = {}
        self.paver: Paver | None = None
        self.ending: EndingEvidence | None = None
        self._set: InvariantSet | None = None  # to end in, in place of the level
        self._misses_level = False  # whether some motion settles elsewhere in simulation
        self._lemma: Level | None = None
        self._lasting_slacks: dict[int, float] = {}
        if spec.start:
            self.window = start_cells(spec)

    def give_up(self, k: int, reason: str) -> None:
        self.goals.pop(k, None)
        self.reasons.setdefault(k, reason)

    def endless(self) -> dict[int, float]:
        return {k: bound for k, bound in self.goals.items() if self.spec.requirements[k].is_endless}

    def is_late(self, k: int) -> bool:
        """Whether a requirement is only proved on the final set, and so gets no time."""
        return bool(self.ending and k in self.ending.final and not self._set)

    def find_level(self) -> None:
        """A lasting condition needs a quadratic V, so the default may replace the given one."""
        problem, budget = self.problem, self.budget
        if not problem.statement.has_equilibrium:
            return
        needs_ellipsoid = bool(lasting(problem.statement, self.goals))
        if needs_ellipsoid and problem.P is None:
            problem = problem.replace(lyapunov=None)
        if self.level.evidence is None:  # a caller may have adopted one
            seconds = _OWN_V * budget.left + 0.01
            self.adopt(certify(problem, tol=0.05, time_limit=seconds, threads=self.threads))
        if self.level.evidence is None:
            self.adopt(contracting_level(problem, budget.share(_OWN_V)) or self.level)
        if self.level.evidence is None and budget.left:
            better = best_level(problem, budget.share(_BETTER_V))
            if better.P is not None or not needs_ellipsoid:
                self.adopt(better)
        if self.level.evidence is not None:
            self.problem, self._lemma = self.level.problem, self.level.certificate().need(Level)
            self.spec = specification_of(self.problem.statement)

    def samples(self, count: int, with_corners: bool) -> Array:
        """Return rows (y, clocks, q). With corners, they go on with a value for each signal."""
        loop, n = self.spec.loop, len(self.spec.z)
        more = len(loop.parameters) + len(loop.signals) * with_corners
        points = setting.spread(self.window, more, count, with_corners)
        signals = points[:, len(loop.states) + len(loop.parameters) :]
        signals[:] = np.round(1.4 * signals)
        if self.spec.constraints:
            mid, half = self.window.mid[:n], self.window.half[:n]
            project = Projection(self.spec.constraints, self.spec.z)
            points[:, :n], is_on = project(points[:, :n], half, (mid - half, mid + half))
            if not len(points := points[is_on]):
                raise ProblemError(
                    "[start]: no state of it was found that satisfies the constraints"
                )
        is_wide = np.ptp(points, axis=0) > 1e-12 * np.abs(points).max(axis=0) + 1e-90
        return np.asarray(
            points[np.sort(np.unique(points * is_wide, axis=0, return_index=True)[1])]
        )

    def _advice(self, extents: Array, near: Array) -> StepAdvice:
        clocks = len(self.spec.loop.clocks)
        each = [advice_for(s.loop, np.r_[extents, [1e-9] * clocks], near) for s in self.spec.stages]
        scales, step = np.max([own.scales for own in each], axis=0), min(own.step for own in each)
        scales[len(extents) : len(extents) + clocks] = 100 * max(step, self.spec.loop.is_map)
        return StepAdvice(scales, step)

    def survey(self) -> Findings:
        """Simulate a few starts into the whole level, and take the scales from where they go."""
        spec, n, m = self.spec, len(self.spec.z), len(self.spec.loop.states)
        points = self.samples(_PILOTS, with_corners=True)
        starts = np.hstack([start_states(spec, points), points[:, n:m]])
        extents, widths = np.abs(starts[:, :n]).max(axis=0), np.full(n, np.inf)
        if self._lemma:
            widths = setting.half_widths(self.level)
            extents = np.maximum(extents, np.where(np.isfinite(widths), widths, 0))
        extents = np.where(
            extents > 1e-90, extents, extents.max() if extents.max() > 1e-90 else 1.0
        )
        self.advice = self._advice(extents, np.resize(starts, (33, m)))
        if self._lemma:
            turns = dict.fromkeys(turning_angles(self.problem.statement), (0, 0))
            self.ending = EndingEvidence(
                self._lemma.level, setting.coordinates(self.level, extents), turns
            )
        seen: list[Array] = []
        findings = self.simulate(
            points, lambda rows, stages, x: seen.append(np.vstack([x[:m], rows]))
        )
        has_settled = (findings.time < findings.fates.end[:, n]).all(axis=0)
        self._misses_level = any(has_settled & np.isin(findings.fates.kind, (AT_REST, UNDECIDED)))
        if len(visited := np.hstack(seen).T):
            # A motion that runs away says nothing of the sizes that the others have.
            is_near = np.all(np.abs(findings.fates.end[:, :n]) < _FAR * extents, axis=1)
            is_near = (is_near | (findings.fates.kind == ARRIVED))[visited[:, m].astype(int)]
            visited = visited[np.isfinite(visited).all(axis=1) & (is_near | ~is_near.any()), :m]
            spans = np.ptp(np.quantile(visited[:, :n], [0.01, 0.99], axis=0), axis=0)
            spans = np.where(spans > 1e-9 * extents, spans, extents)
            extents = np.clip(widths, 1e-2 * spans, 0.25 * spans)
            self.advice = self._advice(
                extents, visited[np.linspace(0, len(visited) - 1, 33).astype(int)]
            )
        if self.ending and lasting(self.problem.statement, self.goals):
            self._fit_ending(points, visited[:, :n])
        return findings

    def _fit_ending(self, points: Array, visited: Array) -> None:
        """Allow for the turns that motions end with, and keep the level to where they go."""
        assert self.ending is not None
        n, ending, P = len(self.spec.z), self.ending, self.level.P
        if ending.turns:  # with no requirement to fail, each motion goes on to its end
            fates = self.simulate(points, indices=[]).fates
            counts = np.round(fates.end[fates.kind == ARRIVED, :n] / (2 * np.pi))
            counts = counts.clip(-MAX_TURNS, MAX_TURNS).astype(int)
            least, most = counts.min(0, initial=0).tolist(), counts.max(0, initial=0).tolist()
            ending = replace(ending, turns={i: (least[i], most[i]) for i in ending.turns})
        if P is not None:
            top = np.einsum("ki,ij,kj->k", visited, P[:n, :n], visited).max(initial=0.0)
            enough = float(max(2 * top, 4 * self.level.inner, 1e-12))
            ending = replace(ending, level=min(ending.level, enough))
        self.ending = ending

    def simulate(
        self, points: Array, record: Recorder | None = None, indices: list[int] | None = None
    ) -> Findings:
        """Go on for longer while nothing fails, and past each deadline of what cannot be proved."""
        indices, ending = [*self.goals] if indices is None else indices, None
        statement, part = self.problem.statement, self.budget.share(_SIMULATION)
        if self._set:
            ending = self._set.ending(statement, {})
        elif self._lemma and (own := self.ending):
            target = into_level(statement, own.level, self._lemma.evidence, own.T).target
            ending = Ending(target, statement.plant.autonomous_from)
        simulator = PhaseSimulator(self.spec, indices, ending, self.advice.scales, self.advice.step)
        until, steps = float(simulator.times.max(initial=-np.inf)), _FIRST_STEPS
        while True:
            findings = simulator.follow(points, steps, lambda: part.left > 0, record, until=until)
            is_open = findings.fates.kind == UNDECIDED
            if not (is_open.any() and part.left > 0.8 * part.seconds and steps < _MOST_STEPS):
                return findings
            if findings.fates.has_failed.any() or (self.endless() and not ending):
                return findings
            steps *= 4

    def choose_ending(self, floors: dict[int, float]) -> None:
        """End in the level, unless a set of cells serves more requirements, or more motions."""
        goals = {k: v for k, v in self.endless().items() if self.spec.stages[-1].conditions[k]}
        self._choose_level(floors)
        served = self.endless().keys()
        if not (len(goals) > len(served) or goals and served == goals.keys()):
            return
        is_needed = len(goals) > len(served) or self._misses_level
        if is_needed or switch_of(self.spec.loop):  # only flowpipes that end in a set can slide
            self._choose_set(goals, has_to_slide=not is_needed)
        for unserved in [k for k in goals if k not in served] * (len(goals) > len(served) + 1):
            if not self._set:  # one that is false should not hold the others up
                self._choose_set({k: goals[k] for k in goals if k != unserved}, False)

    def _choose_set(self, goals: dict[int, float], has_to_slide: bool) -> None:
        statement, points = self.problem.statement, self.samples(_PILOTS, with_corners=True)
        budget = self.budget.share(_SET)
        try:
            found = invariant_set(
                statement,
                [*goals],
                points,
                self.advice,
                budget,
                has_to_slide,
                self.verb == "verify",
            )
        except NotProved as error:
            for k in goals.keys() & self.reasons.keys():
                self.reasons[k] += f", and {error}" * (str(error) not in self.reasons[k])
            return
        for k in self.endless().keys() - goals.keys():
            self.give_up(k, "it is not proved on the set that the other requirements end in")
        self.goals = dict(sorted((self.goals | goals).items()))
        self.reasons = {k: why for k, why in self.reasons.items() if k not in goals}
        self._set, self._lasting_slacks = found, found.slacks

    def _choose_level(self, floors: dict[int, float]) -> None:
        """Lower the level until each lasting condition holds on it, if it can with these slacks."""
        statement, lemma, budget = self.problem.statement, self._lemma, self.budget.share(_ENDING)
        if not (lemma and self.ending):
            why = (
                reason_of(self.level)
                if statement.has_equilibrium
                else "the loop has no equilibrium"
            )
            for k in self.endless():
                self.give_up(k, f"it is about all time, and no region was proved to end in: {why}")
            return
        for k, bound in self.endless().items():
            if (
                lemma.inner
                and self.spec.requirements[k].kind == "converges"
                and self.spec.is_required
            ):
                self.give_up(k, "the motions are only proved to end in an inner level")
                continue
            aims = [share * floors[k] for share in _FLOOR_SHARES] if k in floors else []
            for floor in (*aims, bound):
                try:
                    self.ending = lasting_level(
                        statement, lemma, {k: floor}, self.ending, self.advice, budget
                    )[0]
                    break
                except NotProved as error:
                    failure = str(error)
            else:
                if later := with_final_set(statement, lemma, k, self.ending, self.budget):
                    self.ending = later
                else:
                    self.give_up(k, failure)
        try:
            if goals := {k: bound for k, bound in self.endless().items() if not self.is_late(k)}:
                self.ending, proved = lasting_level(
                    statement, lemma, goals, self.ending, self.advice, budget
                )
                self._lasting_slacks = dict(
                    zip((k for k in goals if self.spec.stages[-1].conditions[k]), proved)
                )
        except NotProved as error:
            for k in self.endless():
                self.give_up(k, str(error))

    def solver(self, goals: dict[int, float]) -> RequirementSolver:
        advice = self.paver.workers.solver.advice if self.paver else self.advice
        return RequirementSolver(
            self.problem.statement, goals, self._lemma, self._set or self.ending, advice
        )

    def start_paving(self, goals: dict[int, float], findings: Findings) -> Paver:
        solver, fates = self.solver(goals), findings.fates
        remote = Remote(self._cluster) if self._cluster else None
        workers = self._pools.enter_context(WorkerPool(solver, self.threads, remote))
        has_arrived = fates.kind == ARRIVED
        patience = 0.5 * fates.time[has_arrived].max(initial=0) + solver.short_time
        self.paver = Paver(workers, self.window, patience, math.inf)
        self.paver.max_steps = int(2.5 * fates.steps[has_arrived].max(initial=0)) + 1000
        return self.paver

    def pave(self, budget: Budget) -> bool:
        """Work on one round of cells, and tell whether another may follow."""
        assert self.paver is not None
        goes_on = budget.left > 0 and self.paver.advance(budget)
        if self.progress:
            self.progress(self.paver.share)
        return goes_on

    def lemma(self) -> RequirementsMet | None:
        """Claim a little less than the cells so far have proved."""
        if not (self.paver and (proved := self.paver.bounds)):
            return None
        solver, m = self.paver.workers.solver, len(self.spec.loop.states)
        assert isinstance(solver, RequirementSolver)
        first, claimed = float(self.window.mid[len(self.spec.z)]), {}
        for k in solver.goals:
            each, record = self.spec.requirements[k], float(proved.high[m + k])
            if self.is_late(k):
                claimed[k] = math.inf
            elif each.kind == "always":
                slack = min(-record, self._lasting_slacks.get(k, math.inf), 1e300)
                claimed[k] = float(slack * (1 - _SLACK_ROOM))
            elif self.spec.loop.is_map and each.kind != "converges":
                claimed[k] = float(
                    min(round(max(record + (each.kind == "settles"), first)), each.deadline)
                )
            else:
                time = max(record, first - float(self.window.half[len(self.spec.z)]))
                time += _TIME_ROOM * abs(time - first) + 1e-4 * self.advice.step * (
                    record > -math.inf
                )
                claimed[k] = (
                    math.inf
                    if each.kind == "converges"
                    else min(time if abs(time) > 1e-90 else 0.0, each.deadline)
                )
        ending = None if isinstance(solver.evidence, InvariantSet) else solver.evidence
        met = RequirementsMet(self.verb, claimed, self.paver.paving(), ending)
        if (
            self.spec.is_required
            or self.verb != "verify"
            or not met.covers_start(self.problem.statement)
        ):
            return met
        assert solver.ending is not None
        own = replace(proved, low=proved.low[:m], high=proved.high[:m])
        return replace(
            met, bounds=with_slack(own, solver.ending.target.level, bool(self.spec.loop.jumps))
        )

    def short_of(self) -> tuple[tuple[str, ...], str | None]:
        """Say why no more cells were proved, and "budget" if they may only need more time."""
        if self.budget.interrupted:
            return ("the run was interrupted",), "budget"
        if self.paver and self.paver.obstacle:
            return (self.paver.obstacle,), None
        return (
            ((), None) if self.budget.left else (("the time ran out", Advice.MORE_TIME), "budget")
        )

    def result(
        self, met: RequirementsMet | None, *clauses: str, **changes: Any
    ) -> RequirementsResult:
        level = self.level if met and met.ending else Result(self.problem, "inconclusive")
        clauses += tuple(self._cluster.notes if self._cluster else ())
        return RequirementsResult.of(
            level,
            None,
            met=met,
            invariant_set=self._set
            if met and self._set and met.claimed.keys() & self._set.slacks.keys()
            else None,
            method="flowpipes",
            interrupted=self.budget.interrupted,
            seconds=self.budget.spent,
            message=sentence(self.problem, *clauses, command=self.verb),
            **changes,
        )
