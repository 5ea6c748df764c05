"""Simulates many starts through the stages of a specification, in floats. It proves nothing."""

import math
from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arrays import Array
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.conditions import Condition
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.model.clock import PHASE_TIME
from roa_cert.core.model.phases import Stage
from roa_cert.core.model.specification import Specification
from roa_cert.core.ode.monitor import Monitor
from roa_cert.core.rules.reach.cells import ProvedCells
from roa_cert.core.rules.requirements.task import Ending
from roa_cert.numerics.breakpoints import Breakpoints
from roa_cert.numerics.evaluate import Evaluator, Jacobian
from roa_cert.numerics.integration import Batch, FloatIntegrator, Function
from roa_cert.numerics.observer import SAME_TIME, Findings, Observer, Windows
from roa_cert.numerics.simulation import ARRIVED, AT_REST, BLOCKED, LOST, UNDECIDED, Fates
from roa_cert.numerics.sliding import sliding_rates

TOLERANCE = 1e-5
_LOOK_EVERY = 32  # steps, for stiffness and for rest
_GRACE = 60  # steps that a failed motion goes on for, to find the worst of its failure
_FAR = ex.const(1e30)

Recorder = Callable[[Array, Array, Array], None]  # gets the rows, their stages and their variables


def slack_of(condition: Condition) -> Expr:
    """Return an expression that is negative where the condition is false."""
    if condition.op == "atom":
        return condition.margin
    slacks = [*map(slack_of, condition.parts)]
    if condition.op in ("unless", "given"):
        slacks[0] *= _FAR
    return reduce(ex.maximum if condition.op in ("or", "unless") else ex.minimum, slacks)


def start_states(spec: Specification, points: Array) -> Array:
    """Turn rows (y, clocks, q) into rows of offsets."""
    loop, n, start = spec.loop, len(spec.z), spec.start
    z, q = points[:, :n].copy(), points[:, len(loop.states) :][:, : len(loop.parameters)]
    if start and start.steady:
        steady, x = start.steady, np.tile([float(b.mid()) for b in start.steady.box], (len(z), 1))
        names = [*steady.x, *steady.q]
        residual, slopes = (
            Evaluator(steady.residual, names),
            Jacobian(steady.residual, steady.x, names),
        )
        for _ in range(12):
            at = np.hstack([x, q])
            x -= (np.linalg.pinv(slopes.finite(at)) @ residual(at)[..., None])[..., 0]
        z += x
    return np.asarray(
        z + Evaluator(start.shifts, spec.z + loop.parameters)(np.hstack([z, q])) if start else z
    )


class _StageFunctions:
    def __init__(
        self, spec: Specification, stage: Stage, indices: Sequence[int], widths: Array
    ) -> None:
        loop = stage.loop
        names = loop.variables + loop.parameters + loop.signals

        def compiled(roots: Sequence[Expr]) -> Function:
            evaluate = Evaluator(roots, names, compiled=True)
            return lambda x, e: evaluate(np.vstack([x, e]).T).T

        of_angles, of_inputs, faces = spec.domain(stage)
        # A start on a face may be rounded to just beyond it.
        clear = [_FAR, *of_angles, *(ex.const(1e-6 * widths.max()) - face for face in faces)]
        clear += [] if loop.is_sampled else of_inputs
        conditions = (stage.conditions[k] for k in indices)
        slacks = [slack_of(each) if each else ex.ONE for each in conditions]
        until = slack_of(stage.until) if stage.until else -ex.ONE
        self.rates = compiled(sliding_rates(loop, widths))
        self.slacks = compiled([*slacks, reduce(ex.minimum, clear), until])
        self.jumps = [compiled(loop.with_parameters(jump)) for jump in loop.jumps]
        self.inputs_clear = compiled([reduce(ex.minimum, [_FAR, *of_inputs])])


class PhaseSimulator:
    """Follows the requirements with these indices, as far as their flowpipes would go.

    `scale` is a typical size of each variable, and `pace` a time that suits a step.
    """

    def __init__(
        self,
        spec: Specification,
        indices: Sequence[int],
        ending: Ending | None,
        scale: Array,
        pace: float,
        tolerance: float = TOLERANCE,
    ) -> None:
        self.spec, self.indices, self.scale, self.pace = spec, list(indices), scale, pace
        self.loop, self._ending = spec.loop, ending
        self._stages = [
            _StageFunctions(spec, s, indices, 25 * tolerance * scale) for s in spec.stages
        ]
        self._is_timed = np.array([stage.is_over is not None for stage in spec.stages])
        self._is_last = np.array([stage.until is None for stage in spec.stages])
        self._after = np.array([stage.after for stage in spec.stages])
        self._integrator = FloatIntegrator(self._by_stage(lambda own: own.rates), scale, tolerance)
        self._slacks = self._by_stage(lambda own: own.slacks)
        self._windows = Windows([spec.requirements[k] for k in indices])
        self.times = self._windows.times
        roots = [e for s in spec.stages for e in (*s.loop.dynamics.values, *s.loop.inputs)]
        self._breakpoints = Breakpoints(self.loop, roots, Monitor())
        names = self.loop.variables + self.loop.parameters
        self._heights = Evaluator(ending.target.heights if ending else (), names, compiled=True)
        cells = ending.target.cells if ending else None
        self._places = Evaluator(cells[0] if cells else (), names, compiled=True)
        overs = [s.is_over.margin if s.is_over else ex.ONE for s in spec.stages]
        self._are_over = Evaluator(overs, names, compiled=True)
        self._dwells = np.array([*map(approximate, self.loop.dwells)])

    def _by_stage(self, pick: Callable[[_StageFunctions], Function]) -> Function:
        """The last row of the signals holds each motion's stage."""

        def function(x: Array, e: Array) -> Array:
            first, last = int(e[-1].min()), int(e[-1].max())
            values = pick(self._stages[first])(x, e[:-1])
            for k in range(first + 1, last + 1):
                if (own := e[-1] == k).any():
                    values[:, own] = pick(self._stages[k])(x[:, own], e[:-1, own])
            return values

        return function

    def __call__(
        self,
        points: Array,
        horizon: float,
        max_steps: int,
        goes_on: Callable[[], bool] = lambda: True,
        proved: ProvedCells | None = None,
    ) -> Fates:
        return self.follow(points, max_steps, goes_on, grace=0).fates

    def _batch(self, points: Array) -> Batch:
        loop, n, count = self.loop, len(self.spec.z), len(points)
        axes, m = len(loop.states) + len(loop.parameters), len(loop.states)
        x = np.insert(points.T[:axes], [m] * (len(loop.variables) - m), 0.0, axis=0)
        x[:n] = start_states(self.spec, points).T
        e = np.zeros((len(loop.signals) + 1, count))
        e[: points.shape[1] - axes] = points.T[axes:]
        return Batch(
            np.arange(count), x, e, 0 * x, np.full(count, self.pace), *np.zeros((3, count))
        )

    def follow(
        self,
        points: Array,
        max_steps: int,
        goes_on: Callable[[], bool] = lambda: True,
        record: Recorder | None = None,
        grace: float = _GRACE,
        until: float = -math.inf,
    ) -> Findings:
        """Follow rows (y, clocks, q), which may go on with a value for each signal.

        A motion that does not fail is followed at least `until` then.
        """
        batch, count, n = self._batch(points), len(points), len(self.spec.z)
        kind = np.full(count, UNDECIDED)
        fates = Fates(kind, np.zeros(count), batch.x.T.copy(), np.zeros(count), np.zeros(count))
        observer = Observer(self._windows, fates, batch.x[n], self.pace, self.loop.is_map)
        found = observer.findings

        def observe(slacks: Array) -> None:
            if record:
                record(batch.row, batch.signals[-1], batch.x)
            observer.observe(batch.row, batch.x[n], slacks[:-1])

        (due, failed_for), jump = np.zeros((2, count)), np.zeros(count, dtype=int)
        looked, rates = batch.x.copy(), self._by_stage(lambda own: own.rates)
        batch.rate, before = rates(batch.x, batch.signals), None
        for k in range(max_steps + 1):
            rows = batch.row
            is_due = batch.t >= due[rows] - SAME_TIME * self.pace
            is_at_sample = is_due & (jump[rows] == 0)
            slacks = self._slacks(batch.x, batch.signals)
            if k or not self.loop.jumps:
                if self._switch(batch, before, slacks[-1], is_at_sample, probe=True):
                    slacks = self._slacks(batch.x, batch.signals)
                if k and not self.loop.is_map:
                    observe(slacks)
            while self._switch(batch, None, slacks[-1], is_at_sample):
                slacks = self._slacks(batch.x, batch.signals)
                batch.rate = rates(batch.x, batch.signals)
                observer.restart(rows)
            if self.loop.is_map or not (k or self.loop.jumps):
                observe(slacks)
            is_done = self._is_done(found, batch, is_at_sample) & (batch.x[n] >= until)
            if self.loop.is_sampled and is_due.any():
                self._sample(found, batch, is_due, due, jump)
                batch.rate = rates(batch.x, batch.signals)
                observer.restart(rows[is_due])
                observe(self._slacks(batch.x, batch.signals))
            fate = np.where(is_done, ARRIVED, UNDECIDED)
            if k and k % _LOOK_EVERY == 0:
                fate[self._look(batch, looked[:, rows], until) & ~is_done] = AT_REST
                looked[:, rows] = batch.x
            is_near = np.all(
                np.abs(batch.x[:n]) < 1e9 * np.maximum(self.scale[:n, None], 1), axis=0
            )
            fate[~is_near | ~(batch.h > 1e-15 * batch.t + 1e-60 * self.pace)] = LOST
            has_failed = (found.fails_at[:, rows] < np.inf).any(axis=0)
            failed_for[rows] += has_failed
            is_over = (fate != UNDECIDED) & ~(is_done & has_failed) | (failed_for[rows] > grace)
            if (is_over := is_over | (k == max_steps or not goes_on())).any():
                done = batch.take(np.flatnonzero(is_over))
                ends = np.where(has_failed, BLOCKED, fate)[is_over], done.t, done.x.T, k, done.work
                for whole, part in zip(vars(fates).values(), ends):
                    whole[done.row] = part
                if not len((batch := batch.take(np.flatnonzero(~is_over))).row):
                    break
            if self._is_timed.any():  # the law of a phase that is over need not be defined
                stages = batch.signals[-1].astype(int)
                are_over = self._are_over(batch.x.T)[np.arange(len(stages)), stages] > 0
                batch.signals[-1] += are_over & self._is_timed[stages]
            before = batch.x, batch.t
            self._advance(batch, due, rates, observer.time_to_reach(batch.row))
        return found

    def _advance(self, batch: Batch, due: Array, rates: Function, to_reach: Array) -> None:
        if self.loop.is_map:
            batch.x, batch.t = rates(batch.x, batch.signals), batch.t + 1
            return
        left = [self.times[:, None] - batch.x[len(self.spec.z)], to_reach]
        left += [self._breakpoints.left(batch.x)] if self._breakpoints else []
        left += [due[None, batch.row] - batch.t] * self.loop.is_sampled
        ahead = np.vstack(left)
        ahead = np.where(ahead > SAME_TIME * self.pace, ahead, np.inf).min(axis=0, initial=np.inf)
        # A condition may change faster than the states do, so the steps stay short at first.
        self._integrator.step(batch, np.minimum(ahead, 2 * self.pace + 0.02 * batch.t))

    def _switch(
        self,
        batch: Batch,
        before: tuple[Array, Array] | None,
        until: Array,
        is_at_sample: Array,
        probe: bool = False,
    ) -> bool:
        """End the phases whose `until` holds. A `probe` only moves a flow back to that edge."""
        if not len(k := np.flatnonzero((until >= 0) & is_at_sample)):
            return False
        if not probe:
            batch.signals[-1, k] = self._after[batch.signals[-1, k].astype(int)]
            if PHASE_TIME in self.loop.clocks:
                batch.x[len(self.spec.z) + 1, k] = 0.0
            return True
        if before is None or self.loop.jumps:
            return False
        x, t, share = before[0][:, k], before[1][k], np.ones(len(k))
        for size in 0.5 ** np.arange(1, 13):
            trial = x + (share - size) * (batch.x[:, k] - x)
            share -= size * (self._slacks(trial, batch.signals[:, k])[-1] >= 0)
        batch.x[:, k], batch.t[k] = x + share * (batch.x[:, k] - x), t + share * (batch.t[k] - t)
        return True

    def _sample(
        self, found: Findings, batch: Batch, is_due: Array, due: Array, jump: Array
    ) -> None:
        for j in range(len(self._dwells)):
            if len(k := np.flatnonzero(is_due & (jump[batch.row] == j))):
                at = batch.x[:, k], batch.signals[:, k]
                if j == 0:
                    is_out = self._by_stage(lambda own: own.inputs_clear)(*at)[0] < 0
                    found.fails_at[-1, batch.row[k[is_out]]] = at[0][len(self.spec.z), is_out]
                batch.x[:, k] = self._by_stage(lambda own, j=j: own.jumps[j])(*at)  # type: ignore[misc]
        rows = batch.row[is_due]
        due[rows] += self._dwells[jump[rows]]
        jump[rows] = (jump[rows] + 1) % len(self._dwells)

    def _is_done(self, found: Findings, batch: Batch, is_at_sample: Array) -> Array:
        t, stages = batch.x[len(self.spec.z)], batch.signals[-1].astype(int)
        is_done = (t >= self._windows.closes) & (found.time[:, batch.row] < np.inf).all(axis=0)
        if not self._windows.is_endless:
            return np.asarray(is_done)
        if not (ending := self._ending):
            return np.zeros(len(t), dtype=bool)
        is_done &= self._is_last[stages] & is_at_sample & (t >= ending.after)
        if is_done.any():
            is_done &= self._heights(batch.x.T).max(axis=1) <= ending.target.level
            is_done &= self._are_over(batch.x.T)[np.arange(len(t)), stages] > 0
        if (cells := ending.target.cells) and is_done.any():
            is_done[is_done] = cells[1](Balls.around(self._places(batch.x.T[is_done]).T))
        return np.asarray(is_done)

    def _look(self, batch: Batch, earlier: Array, until: float) -> Array:
        """Renew the estimate of stiffness, and tell which motions are at rest for good."""
        n = len(self.spec.z)
        if not self.loop.is_map:
            self._integrator.measure_stiffness(batch)
        is_still = (np.abs(batch.x - earlier) / self._integrator.size(batch.x))[:n].max(
            axis=0
        ) < 1e-6
        is_still &= batch.x[n] - earlier[n] > self.pace * (not self.loop.jumps)
        is_still &= batch.x[n] > max(until, self.times.max(initial=-np.inf))
        if self._breakpoints:
            is_still &= (self._breakpoints.left(batch.x) < 0).all(axis=0)
        return np.asarray(is_still)
