"""Simulates many starts through the stages of a specification, in floats. It proves nothing."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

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
from roa_cert.numerics.simulation import ARRIVED, AT_REST, BLOCKED, LOST, UNDECIDED, Fates
from roa_cert.numerics.sliding import sliding_rates

TOLERANCE = 1e-5
_LOOK_EVERY = 32  # steps, for stiffness and for rest
_GRACE = 60  # steps that a failed motion goes on for, to find the worst of its failure
_SAME_TIME = 1e-9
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


@dataclass(frozen=True)
class Findings:
    """A row for each requirement and last for [domain], and a column for each start."""

    fates: Fates
    slack: Array  # the least at the times that count; for a `reaches`, the greatest
    worst_at: Array  # the time of that
    fails_at: Array  # the first time of a failure, or infinity
    time: Array  # of a `reaches` or a `settles`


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
        own = [spec.requirements[k] for k in indices]
        kinds = np.array([each.kind for each in own] + ["always"])[:, None]
        self._is_reach, self._is_settle = kinds == "reaches", kinds == "settles"
        first, last = (
            np.array([end if e is None else approximate(e) for e in (*ends, None)])[:, None]
            for ends, end in (
                ((r.first for r in own), -math.inf),
                ((r.last for r in own), math.inf),
            )
        )
        self._first, self._last = (
            np.where(self._is_settle, last, first),
            np.where(self._is_settle, np.inf, last),
        )
        self._is_endless = any(each.is_endless for each in own) or not own
        self._closes = float(np.max(last[(kinds == "always") & (last < np.inf)], initial=-np.inf))
        self.times = np.unique([t for t in np.r_[first, last].ravel() if math.isfinite(t)])
        roots = [e for s in spec.stages for e in (*s.loop.dynamics.values, *s.loop.inputs)]
        self._breakpoints = Breakpoints(self.loop, roots, Monitor())
        names = self.loop.variables + self.loop.parameters
        self._heights = Evaluator(ending.target.heights if ending else (), names, compiled=True)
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
        shape, kind = (len(self._first), count), np.full(count, UNDECIDED)
        fates = Fates(kind, np.zeros(count), batch.x.T.copy(), np.zeros(count), np.zeros(count))
        slack = np.where(self._is_reach, -np.inf, np.full(shape, np.inf))
        time = np.where(self._is_reach, np.inf, batch.x[n] + np.zeros(shape))
        found = Findings(fates, slack, np.zeros(shape), np.full(shape, np.inf), time)
        trail = np.full((2, len(self._first) + 1, count), np.nan)  # the last two slacks and times
        (due, failed_for), jump = np.zeros((2, count)), np.zeros(count, dtype=int)
        looked, rates = batch.x.copy(), self._by_stage(lambda own: own.rates)
        batch.rate, before = rates(batch.x, batch.signals), None
        for k in range(max_steps + 1):
            rows = batch.row
            is_due = batch.t >= due[rows] - _SAME_TIME * self.pace
            is_at_sample = is_due & (jump[rows] == 0)
            slacks = self._slacks(batch.x, batch.signals)
            if k or not self.loop.jumps:
                if self._switch(batch, before, slacks[-1], is_at_sample, probe=True):
                    slacks = self._slacks(batch.x, batch.signals)
                if k and not self.loop.is_map:
                    self._observe(found, trail, batch, slacks[:-1], record)
            while self._switch(batch, None, slacks[-1], is_at_sample):
                slacks, batch.rate = (
                    self._slacks(batch.x, batch.signals),
                    rates(batch.x, batch.signals),
                )
                trail[..., rows] = np.nan
            if self.loop.is_map or not (k or self.loop.jumps):
                self._observe(found, trail, batch, slacks[:-1], record)
            is_done = self._is_done(found, batch, is_at_sample) & (batch.x[n] >= until)
            if self.loop.is_sampled and is_due.any():
                self._sample(found, batch, is_due, due, jump)
                batch.rate, trail[..., rows[is_due]] = rates(batch.x, batch.signals), np.nan
                self._observe(
                    found, trail, batch, self._slacks(batch.x, batch.signals)[:-1], record
                )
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
            self._advance(batch, due, rates, self._time_to_reach(found, trail, batch.row))
        return found

    def _time_to_reach(self, found: Findings, trail: Array, rows: Array) -> Array:
        """Extrapolate to each open `reaches`, so that no step passes through a narrow one."""
        earlier, last = trail[..., rows]
        times = -last[:-1] * (last - earlier)[-1] / (last - earlier)[:-1]
        is_nearing = (found.time[:, rows] == np.inf) & (times > 0)
        return np.where(is_nearing, times + 1e-3 * self.pace, np.inf)

    def _advance(self, batch: Batch, due: Array, rates: Function, to_reach: Array) -> None:
        if self.loop.is_map:
            batch.x, batch.t = rates(batch.x, batch.signals), batch.t + 1
            return
        left = [self.times[:, None] - batch.x[len(self.spec.z)], to_reach]
        left += [self._breakpoints.left(batch.x)] if self._breakpoints else []
        left += [due[None, batch.row] - batch.t] * self.loop.is_sampled
        ahead = np.vstack(left)
        ahead = np.where(ahead > _SAME_TIME * self.pace, ahead, np.inf).min(axis=0, initial=np.inf)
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

    def _observe(
        self, found: Findings, trail: Array, batch: Batch, slacks: Array, record: Recorder | None
    ) -> None:
        rows, t = batch.row, batch.x[len(self.spec.z)]
        if record:
            record(rows, batch.signals[-1], batch.x)
        (a, b), now = trail[..., rows], np.vstack([np.where(np.isnan(slacks), -np.inf, slacks), t])
        slacks, is_new = now[:-1], ~(t == b[-1])
        trail[..., rows] = np.where(is_new, [b, now], [a, b])
        # The least slack may lie between the steps, at the vertex of a parabola through three.
        fall, rise = (b - a)[:-1] / (b - a)[-1], (now - b)[:-1] / (now - b)[-1]
        bend = (rise - fall) / (now - a)[-1]
        slope = fall + bend * (b - a)[-1]
        is_dip = (
            (fall < 0) & (rise > 0) & np.isfinite(bend) & ~self._is_reach & (np.abs(a[:-1]) < 1e20)
        )
        at = np.where(is_dip, b[-1] - slope / (2 * bend), t)
        is_dip &= (at >= self._first) & (at <= self._last)
        at, least = (
            np.where(is_dip, at, t),
            np.where(is_dip, b[:-1] - slope**2 / (4 * bend), slacks),
        )
        room = _SAME_TIME * (self.pace + np.abs(t))
        counts = (at >= self._first - room) & (at <= self._last + room)
        if not self._is_endless:  # [domain] holds only until all is met
            is_open = (found.time[:, rows] == np.inf) & (slacks < 0)
            counts[-1] &= (t <= self._closes + room) | is_open.any(axis=0)
        old = found.slack[:, rows]
        is_worse = counts & np.where(self._is_reach, least > old, least < old)
        found.slack[:, rows] = np.where(is_worse, least, old)
        found.worst_at[:, rows] = np.where(is_worse, at, found.worst_at[:, rows])
        share = np.nan_to_num(b[:-1] / (b[:-1] - slacks), nan=1.0) if not self.loop.is_map else 1.0
        crossed, time = t - (1 - share) * np.nan_to_num(t - b[-1]), found.time[:, rows]
        time = np.where(self._is_reach & (slacks >= 0) & (time == np.inf), crossed, time)
        time = np.where(self._is_settle & (slacks >= 0) & (b[:-1] < 0), crossed, time)
        found.time[:, rows] = time = np.where(
            self._is_settle & (slacks < 0), t + self.loop.is_map, time
        )
        is_late = (time > self._last + room) & (t > self._last + room)
        fails = np.where(self._is_reach, is_late, counts & (least < 0))
        found.fails_at[:, rows] = np.minimum(found.fails_at[:, rows], np.where(fails, at, np.inf))

    def _is_done(self, found: Findings, batch: Batch, is_at_sample: Array) -> Array:
        t, stages = batch.x[len(self.spec.z)], batch.signals[-1].astype(int)
        is_done = (t >= self._closes) & (found.time[:, batch.row] < np.inf).all(axis=0)
        if not self._is_endless:
            return np.asarray(is_done)
        if not (ending := self._ending):
            return np.zeros(len(t), dtype=bool)
        is_done &= self._is_last[stages] & is_at_sample & (t >= ending.after)
        if is_done.any():
            is_done &= self._heights(batch.x.T).max(axis=1) <= ending.target.level
            is_done &= self._are_over(batch.x.T)[np.arange(len(t)), stages] > 0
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
