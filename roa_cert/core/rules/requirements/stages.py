"""Follows boxes of starts through the stages of a specification.

A motion leaves a stage at the first time that its `until` holds. So each set in which that may be
so starts a flowpipe in the later stage: in a flow, a whole tube, and otherwise the set at a sample.
The first flowpipe goes on for the motions that have not left, until `until` is sure for all of
them. A box meets a task if all flowpipes that descend from it end. No phase is assumed to end.

A driver outside the core only decides when to step and when to give up.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.tube_models import Tube, added, number
from roa_cert.core.arrays import Array
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.conditions import Condition, compared, joined
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.model.clock import PHASE_TIME, TIME
from roa_cert.core.model.loop import Equations
from roa_cert.core.model.steady_state import SteadyState
from roa_cert.core.ode.monitor import Monitor, surely
from roa_cert.core.ode.sets import Sets, gathered
from roa_cert.core.rules.reach.flowpipes import (
    Driver,
    FlowpipeBounds,
    Flowpipes,
    Reachability,
    StepAdvice,
)
from roa_cert.core.rules.reach.paving import Follow
from roa_cert.core.rules.reach.reach_avoid import ReachAvoid, Target
from roa_cert.core.rules.requirements.cases import Cases
from roa_cert.core.rules.requirements.task import Task

_MOST_BRANCHES = 256  # flowpipes that one flowpipe may start
_MOST_SPLITS = 5  # into the cases of a sample, one after another
_NEVER = compared(-ex.ONE)


@dataclass(frozen=True)
class Outcome:
    """An entry or a column for each box. The rest is about those that `meet` the task."""

    meets: Array
    record: Array  # the worst over its flowpipes
    time: Array
    top: Array
    low: Array
    high: Array


class StagePrograms(Reachability):
    """The recorded programs for one stage."""

    def __init__(self, task: Task, index: int, advice: StepAdvice, driver: type[Driver]) -> None:
        spec, self.task, self.index = task.specification, task, index
        self.stage, self.is_last = spec.stages[index], index == len(spec.stages) - 1
        stage, target = self.stage, Target((ex.ZERO,))
        target = task.ending.target if task.ending and self.is_last else target
        monitor = Monitor(task.goals[index], stage.until)
        problem = ReachAvoid(stage.loop, task.domains[index], target, monitor=monitor)
        # Rescaled time keeps a set narrow on its way to a guard, but blurs its clock.
        is_rescaled = advice.rescaled and (stage.until is not None or len(spec.stages) == 1)
        super().__init__(problem, replace(advice, rescaled=is_rescaled), driver)
        misses = [compared(g * side) for g in spec.constraints for side in (-1, 1)]
        until = stage.until or _NEVER
        self.decided = self.decider(
            until, ~until, stage.is_over or _NEVER, joined("or", [_NEVER, *misses])
        )
        self.as_sets, self.cases = Balls.program(_as_sets), Cases(self.integrator, self.decider)

    def decider(self, *conditions: Condition) -> Callable[[Sets], Array]:
        """Return a program that tells on which sets each condition is surely true."""
        roots = [TIME, *(e for each in conditions for e in each.margins if e.variables)]

        def decide(sets: Sets) -> Array:
            models = self.integrator.enclose(sets.tube(), roots)
            values = {root: model.values() for root, model in zip(roots, models)}
            return np.stack([np.where(surely(each, values)[0], 1.0, 0.0) for each in conditions])

        if not any(e.variables for each in conditions for e in each.margins):
            truths = np.array(
                [surely(each, {TIME: number(np.zeros(1))})[0] for each in conditions], bool
            ).reshape(-1, 1)
            return lambda sets: truths.repeat(sets.centre.shape[1], axis=1)
        program = Balls.program(decide)
        return lambda sets: program(sets) > 0


def _as_sets(tube: Tube) -> Sets:
    """Enclose a tube in one set. Its path's slope is one more direction of error."""
    bends = (tube.path[:, k].sizes() for k in range(2, tube.path.mid.shape[1]))
    return gathered(
        tube.path[:, 0], number(tube.generators), tube.path[:, 1:2], added(tube.box, *bends)
    )


class StageFlowpipes(Flowpipes):
    """Here a flowpipe `has_arrived` once all of its motions have ended, or left the stage.

    `branches` lists a later stage, tables for it, and the flowpipe that each column comes from.
    If it `may_split` into the cases of a sample, it also lists this very stage.
    """

    def __init__(self, programs: StagePrograms, table: Array, may_split: bool = False) -> None:
        self._programs, self.cells, self._may_split = programs, None, may_split and programs.cases
        self._begin(programs, table)
        self.record = self.state.record.copy()
        self.branches: list[tuple[int, Array, Array]] = []
        self.branch_count = np.zeros(len(self.rows), dtype=int)
        self._look(np.ones(len(self.rows), dtype=bool))

    def step(self, notes: Array) -> Array:
        programs, before = self._programs, self.table
        self.table, notes, self.hull, moved, *tubes = programs.step(before, notes)
        moved = (moved > 0) & ~self.has_arrived[self.rows]
        if tubes and len(k := np.flatnonzero(moved & (self.state.record[-1] > 0))):
            # A `reaches` that this step met may have come after the switch, so it is left out.
            table, (tube,) = before.take(k, 1), tubes
            parts = (part.take(k, -1) for part in (tube.generators, tube.box, tube.hull))
            sets = programs.as_sets(Tube(tube.path[..., k], *parts))
            for old, new in zip(
                vars(programs.integrator.read(table).sets).values(), vars(sets).values()
            ):
                old[:] = new
            self._branch(k, programs.stage.after, table)
        self._look(moved)
        return notes

    def _branch(self, columns: Array, index: int, table: Array, ends_phase: bool = True) -> None:
        loop = self._programs.stage.loop
        if ends_phase and PHASE_TIME in loop.clocks:
            for part in vars(self._programs.integrator.read(table).sets).values():
                part[loop.states.index(PHASE_TIME)] = 0.0
        self.branch_count[self.rows[columns]] += 1
        is_kept = self.branch_count[self.rows[columns]] <= _MOST_BRANCHES
        self.branches.append((index, table[:, is_kept], self.rows[columns[is_kept]]))

    def _look(self, is_new: Array) -> None:
        """Act on sets that have just been reached."""
        if not is_new.any():
            return
        programs, state = self._programs, self.state
        is_sure, is_excluded, is_over, is_empty = programs.decided(state.sets)
        has_ended = is_new & (is_empty | (self._may_end() & (programs.task.ending is None)))
        self._close(has_ended, np.where(is_empty, -np.inf, state.record))
        is_at_sample = is_new & ~has_ended & (state.position <= 0)
        may_leave = ~is_excluded if programs.stage.loop.jumps else is_sure
        for leaves, index, ends_phase in (
            (is_at_sample & may_leave & ~is_over, programs.stage.after, True),
            (is_at_sample & is_over, programs.index + 1, False),
        ):
            if len(k := np.flatnonzero(leaves)):
                self._branch(k, index, self.table.take(k, 1), ends_phase)
        is_reach = programs.integrator.monitor.is_reach[:, None]
        self._close(is_at_sample & (is_sure | is_over), np.where(is_reach, -np.inf, state.record))
        if self._may_split and len(k := np.flatnonzero(is_at_sample & ~is_sure & ~is_over)):
            for columns, table in programs.cases(self.table.take(k, 1)):
                self._branch(k[columns], programs.index, table, ends_phase=False)
                is_split = np.isin(np.arange(len(is_new)), k[columns])
                self._close(is_split, np.where(is_reach, -np.inf, state.record))

    def _values(self, variable: Expr) -> Balls:
        i = self._programs.stage.loop.states.index(variable)
        return Balls.around(self.state.sets.centre[i], self.hull[i])

    def _may_end(self) -> Array:
        met = self.state.record[self._programs.integrator.monitor.is_reach] < np.inf
        return np.asarray(met.all(axis=0) & (self._values(TIME).lower() > self._programs.task.last))

    def _close(self, is_closed: Array, record: Array) -> None:
        if len(k := np.flatnonzero(is_closed)):
            self._arrive(k)
            self.record[:, self.rows[k]] = record[:, k]

    def test(self, in_target: Array, in_cells: Array) -> tuple[Array, Array]:
        programs, top = self._programs, np.full(len(self.rows), np.inf)
        if (ending := programs.task.ending) and programs.is_last and in_target.any():
            is_due = in_target & self._may_end() & (self._values(TIME).lower() >= ending.after)
            for i, (least, most) in ending.turns.items():
                # An angle within 3.14 of these turns has no others taken off by wrapping.
                angle = self._values(programs.stage.loop.states[i])
                is_due &= angle.lower() > 2 * math.pi * least - 3.14
                is_due &= angle.upper() < 2 * math.pi * most + 3.14
            inside, top = super().test(is_due & ~self.has_arrived[self.rows], in_cells)
            self.record[:, self.rows[inside]] = self.state.record[:, inside]
        return self.has_arrived[self.rows] | (self.branch_count[self.rows] > _MOST_BRANCHES), top


def _add_steady_state(steady: SteadyState, sets: Sets, centre: Balls, half: Array) -> None:
    """Add x0 + S (q - q0) to the set of each box, whose last axes are q; or make it NaN."""
    n, first = len(steady.x), len(half) - len(steady.q)
    for k in range(half.shape[1]):
        q, widths = centre[first:, k], half[first:, k]
        rows = steady.enclose(tuple(q.mid.tolist()), tuple(added(widths, q.rad).tolist()))
        if rows is None:
            sets.centre[:, k] = np.nan
            continue
        x, *slopes = (Balls.column(column)[:, 0] for column in zip(*rows))
        x += number(sets.centre[:n, k], sets.slack[:n, k])
        for j, slope in enumerate(slopes):
            side = slope * number(widths[j])
            x += number(0.0, side.rad) + slope * number(0.0, q.rad[j])
            sets.generators[:n, first + j, k] = side.mid
        sets.centre[:n, k], sets.slack[:n, k] = x.mid, x.rad


Drive = Callable[[StagePrograms, StageFlowpipes, Array], None]  # also gets the box of each flowpipe


class Stages:
    """The programs for a task. A start has to be behind each of the `faces`, or its box fails."""

    def __init__(
        self, task: Task, advice: StepAdvice, driver: type[Driver], faces: tuple[Expr, ...] = ()
    ) -> None:
        self.task, spec = task, task.specification
        self.programs = [StagePrograms(task, k, advice, driver) for k in range(len(spec.stages))]
        self.integrator = self.programs[0].integrator
        self._is_behind = self.programs[0].decider(*(compared(-face) for face in faces))
        self._shifted = None
        if spec.start and (spec.start.guards or any(e is not ex.ZERO for e in spec.start.shifts)):
            names, n = spec.loop.variables, len(spec.z)
            values = (*map(Expr.__add__, names, spec.start.shifts), *names[n:])
            self._shifted = self.integrator.mapper(Equations(values, spec.start.guards))

    def start(self, centre: Balls, half: Array) -> Array:
        """Return the table for boxes of y, the clocks and q. A box that fails gets NaN."""
        table, start = self.integrator.start(centre, half), self.task.specification.start
        sets = (state := self.integrator.read(table)).sets
        if start and start.steady:
            _add_steady_state(start.steady, sets, centre, half)
        if self._shifted:
            shifted, is_defined = self._shifted(sets)
            for old, new in zip(vars(sets).values(), vars(shifted).values()):
                old[:] = np.where(is_defined > 0, new, np.nan)
        box = number(sets.centre, sets.hull())[: len(state.low)]
        state.low[:], state.high[:] = box.lower(), box.upper()
        table[:, ~self._is_behind(sets).all(axis=0)] = np.nan
        return table

    def follow(self, table: Array, drive: Drive) -> Outcome:
        count, state = table.shape[1], self.integrator.read(table)
        meets = np.isfinite(state.sets.hull() + state.sets.centre).all(axis=0)
        worst = [
            np.full((size, count), -np.inf)
            for size in (len(state.record), 1, 1, *[len(state.low)] * 2)
        ]
        due: list[list[tuple[Array, Array]]] = [[] for _ in self.programs]
        due[0].append((table, np.arange(count)))
        for programs, splits in itertools.product(self.programs, range(_MOST_SPLITS + 1)):
            entries, due[programs.index] = due[programs.index], []
            if not entries:
                continue
            table, boxes = (np.concatenate(parts, axis=-1) for parts in zip(*entries))
            size = 1 + 4_000_000 // len(state.sets.centre) ** 3
            for part in np.array_split(np.arange(len(boxes)), len(boxes) // min(size, 2048) + 1):
                if not len(part := part[meets[boxes[part]]]):
                    continue
                pipes = StageFlowpipes(programs, table.take(part, 1), splits < _MOST_SPLITS)
                drive(programs, pipes, own := boxes[part])
                meets[own[~pipes.has_arrived | (pipes.branch_count > _MOST_BRANCHES)]] = False
                for whole, new in zip(
                    worst, (pipes.record, pipes.time[None], pipes.top[None], -pipes.low, pipes.high)
                ):
                    np.maximum.at(whole.T, own, new.T)
                for index, columns, rows in pipes.branches:
                    due[index].append((columns, own[rows]))
        record, time, top, low, high = worst
        return Outcome(meets, record[:-1], time[0], top[0], -low, high)


def follower(stages: Stages, bounds: FlowpipeBounds | None = None) -> Follow:
    def follow(
        centre: Balls, half: Array, durations: Array, goes_on: Callable[[], bool], attempt: int
    ) -> tuple[Array, Array | None]:
        axes = half.argmax(axis=0)

        def drive(programs: StagePrograms, pipes: StageFlowpipes, boxes: Array) -> None:
            chosen = programs.driver.follow(pipes, durations[boxes], np.inf, goes_on, attempt)
            if chosen is not None:  # the later stage has the last word only where it fails
                is_used = ~pipes.has_arrived | (programs.index == 0)
                axes[boxes[is_used]] = chosen[is_used]

        found = stages.follow(stages.start(centre, half), drive)
        meets = found.meets & (
            bounds.hold(found.time, found.low, found.high, found.top) if bounds else True
        )
        return meets, axes if attempt else None

    return follow
