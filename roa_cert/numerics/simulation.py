"""Simulates many starts of a loop at once, in floats, and says how each ends. It proves nothing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.ode.sets import Sets
from roa_cert.core.rules.reach.cells import ProvedCells
from roa_cert.core.rules.reach.reach_avoid import ReachAvoid
from roa_cert.core.rules.reach.targets import Containment
from roa_cert.numerics.evaluate import Evaluator
from roa_cert.numerics.integration import Batch, FloatIntegrator, Function
from roa_cert.numerics.limit_sets import Returns, are_at_rest
from roa_cert.numerics.sliding import sliding_rates

# A motion is in the goal; beyond a bound; at an equilibrium; unbounded; periodic; or none yet.
ARRIVED, BLOCKED, AT_REST, LOST, CYCLING, UNDECIDED = range(6)
_STALLED = -1  # no step can be taken, so it stays undecided
TOLERANCE = 2e-4
_LOOK_EVERY = 32  # steps, for stiffness and for rest
_FIRST_RETURN = 128  # from this step on, cycles are looked for, over spans that double (Brent)
_MAX_STEPS_IN_A_HOLD = 5000
_AMPLE_DAMPING = 0.04


@dataclass(frozen=True)
class Fates:
    kind: Array
    time: Array
    end: Array  # a row of the variables for each start
    steps: Array
    work: Array  # about how many steps it takes if all are explicit

    @property
    def has_failed(self) -> Array:
        return np.asarray((self.kind != ARRIVED) & (self.kind != UNDECIDED))


class Simulator:
    """`scale` is a typical size of each variable's offset, and `pace` a time that suits a step."""

    def __init__(
        self,
        problem: ReachAvoid,
        scale: Array,
        pace: float,
        tolerance: float = TOLERANCE,
        containment: Containment | None = None,
    ) -> None:
        self.problem, self.containment, self.scale, self.pace = problem, containment, scale, pace
        self.loop = loop = problem.loop
        names = loop.variables + loop.parameters + loop.signals

        def compiled(roots: Sequence[Expr]) -> Function:
            evaluate = Evaluator(roots, names, compiled=True)
            return lambda x, e: evaluate(np.vstack([x, e]).T if len(e) else x.T).T

        self.rates = compiled(sliding_rates(loop, 25 * tolerance * scale))
        # Steps damp a swing by about their tolerance, which the loop's own damping must outweigh.
        self._tolerance = tolerance * (self._damping() if containment else 1.0)
        self._integrator = FloatIntegrator(self.rates, scale, self._tolerance)
        self._far = 2e5 / tolerance * np.maximum(scale, 1)[:, None]
        self._positive = problem.domain.positive(loop, loop.dynamics)
        self._clear = compiled((*self._positive, *(-face for face in problem.domain.faces)))
        self.heights = compiled(problem.target.heights if containment else ())
        self._cycle = [
            (
                compiled(loop.with_parameters(jump)),
                compiled(problem.domain.positive(loop, jump)),
                approximate(dwell),
            )
            for jump, dwell in zip(loop.jumps if loop.is_sampled else (), loop.dwells)
        ]

    def _damping(self) -> float:
        """Return the least damping ratio at a stable origin, as a share of an ample one."""
        nudges = 1e-6 * np.diag(self.scale)[:, : len(self.loop.states)]
        e = np.zeros((len(self.loop.signals), nudges.shape[1]))
        A = (self.rates(nudges, e) - self.rates(-nudges, e))[: len(e.T)] / (2 * np.diag(nudges))
        modes = np.linalg.eigvals(np.nan_to_num(A, posinf=0, neginf=0))
        if self.loop.is_map or not np.all(modes.real < 0):
            return 1.0
        return float(np.clip((-modes.real / np.abs(modes)).min() / _AMPLE_DAMPING, 0.01, 1))

    def variables(self, points: Array) -> Array:
        """Turn rows (z, q) into columns of all variables."""
        n = len(self.loop.states)
        x = np.insert(points.T, [n] * (len(self.loop.variables) - n), 0.0, axis=0)
        for i, j, slope in self.problem.shear:
            x[i] += slope * points.T[j]
        return np.ascontiguousarray(x)

    def __call__(
        self,
        points: Array,
        horizon: float,
        max_steps: int,
        goes_on: Callable[[], bool] = lambda: True,
        record: Callable[[Array, Array, Array], None] | None = None,
        proved: ProvedCells | None = None,
    ) -> Fates:
        """Follow rows (z, q), with each signal at the middle of its range.

        A start that has not ended by the horizon, within the steps, or when `goes_on` turns false,
        is undecided. For a sampled loop a step is one period.
        """
        x, count = self.variables(points), len(points)
        e, h = np.zeros((len(self.loop.signals), count)), np.full(count, self.pace)
        batch = Batch(np.arange(count), x, e, self.rates(x, e), h, *np.zeros((3, count)))
        kind, steps = np.full(count, UNDECIDED), np.zeros(count)
        fates = Fates(kind.copy(), 0 * steps, x.T.copy(), steps, 0 * steps)
        looked, returns = x.copy(), None
        for k in range(max_steps + 1):
            if record:
                record(batch.row, batch.t, batch.x)
            if k and k % _LOOK_EVERY == 0:
                kind[self._look(batch, looked[:, batch.row]) & (kind == UNDECIDED)] = AT_REST
                looked[:, batch.row] = batch.x
            kind[self._has_arrived(batch, proved) & (kind != BLOCKED)] = ARRIVED
            kind[self._is_blocked(batch)] = BLOCKED
            is_near = np.all(np.abs(batch.x) < self._far, axis=0)
            kind[~is_near & (kind != BLOCKED)] = LOST
            is_over = (kind != UNDECIDED) | (batch.t >= horizon) | (k == max_steps or not goes_on())
            if is_over.any():
                done = batch.take(np.flatnonzero(is_over))
                ends = np.where(kind == _STALLED, UNDECIDED, kind)[is_over], done.t, done.x.T
                for whole, part in zip(vars(fates).values(), (*ends, k, done.work)):
                    whole[done.row] = part
                batch = batch.take(np.flatnonzero(~is_over))
            if not len(batch.row):
                break
            if k >= _FIRST_RETURN and k.bit_count() == 1:
                returns = Returns(batch, self._turns, self._integrator.size(batch.x))
            before = replace(batch)
            kind = self._advance(batch, goes_on)
            if returns:
                kind[self._is_back(returns, before, batch) & (kind == UNDECIDED)] = CYCLING
        return fates

    def _advance(self, batch: Batch, goes_on: Callable[[], bool] = lambda: True) -> Array:
        """Take one step, and return the fate of each motion that cannot go on."""
        kind = np.full(len(batch.row), UNDECIDED)
        if self.loop.is_map:
            batch.x, batch.t = self.rates(batch.x, batch.signals), batch.t + 1
        elif not self._cycle:
            self._integrator.step(batch)
            self._mark_stalls(batch, kind)
        for jump, clear, duration in self._cycle:
            kind[np.any(clear(batch.x, batch.signals) < 0, axis=0)] = BLOCKED
            batch.x = jump(batch.x, batch.signals)
            batch.rate, end = self.rates(batch.x, batch.signals), batch.t + duration
            self._integrator.step(batch, end - batch.t)
            for k in range(1, _MAX_STEPS_IN_A_HOLD + 1):
                rows = np.flatnonzero((end - batch.t > 1e-9 * duration) & (kind == UNDECIDED))
                if not len(rows):
                    break
                part, fate = batch.take(rows), kind[rows]
                if k == _MAX_STEPS_IN_A_HOLD or not goes_on():
                    fate[:] = _STALLED
                if k % _LOOK_EVERY == 0:
                    self._integrator.measure_stiffness(part)
                fate[self._is_blocked(part)] = BLOCKED
                self._integrator.step(part, end[rows] - part.t)
                self._mark_stalls(part, fate)
                batch.put(rows, part)
                kind[rows] = fate
        return kind

    def _mark_stalls(self, batch: Batch, kind: Array) -> None:
        """Steps shrink to nothing where a motion blows up, or where the law ceases to apply."""
        if (is_stalled := ~(batch.h > 1e-15 * batch.t + 1e-60 * self.pace)).any():
            speed = (np.abs(batch.rate) / self._integrator.size(batch.x)).max(axis=0)
            is_at_edge = np.isfinite(speed) & (batch.t > 0) & bool(self._positive)
            fate = np.where(speed * batch.t > 1e9, LOST, np.where(is_at_edge, BLOCKED, _STALLED))
            kind[is_stalled] = fate[is_stalled]

    def _drift(self, batch: Batch) -> Array:
        """Return what is zero at an equilibrium: the rate, or the change over one step."""
        if not (self.loop.is_map or self._cycle):
            return self.rates(batch.x, batch.signals)
        after = batch.take(np.arange(len(batch.row)))
        return np.where(self._advance(after) == UNDECIDED, after.x - batch.x, np.nan)

    def _look(self, batch: Batch, earlier: Array) -> Array:
        """Renew the estimate of stiffness, and tell which motions are at rest."""
        loop, integrator, size = self.loop, self._integrator, self._integrator.size(batch.x)
        if not loop.is_map:
            integrator.measure_stiffness(batch)
        is_still = (np.abs(batch.x - earlier) / size).max(axis=0) < 0.02
        if len(rows := np.flatnonzero(is_still)):
            n = len(loop.variables)
            # Next to the equilibrium itself, a motion has yet to reach a goal that is small.
            away = (np.abs(batch.x) / size)[:n, rows].max(axis=0) if self.containment else 1.0
            within = 5 * self._tolerance * np.clip(away + 0 * rows, 1e-9, 1)
            has_steps = loop.is_map or bool(self._cycle)
            still = batch.take(rows)
            is_still[rows] = are_at_rest(integrator, self._drift, still, n, within, has_steps)
        return np.asarray(is_still)

    def _is_back(self, returns: Returns, before: Batch, batch: Batch) -> Array:
        if self.loop.is_map:
            return returns.of_a_map(batch)
        move, h = batch.x - before.x, batch.t - before.t
        ends = np.array([move, move] if self._cycle else [h * before.rate, h * batch.rate])
        return returns.of_a_flow(batch, move, ends, self._tolerance)

    @cached_property
    def _turns(self) -> Array:
        """Return 2 pi for each variable in which the laws seem periodic, and else 0."""
        m, turns = len(self.scale), np.zeros(len(self.scale))
        x = self.scale[:, None] * np.sin(np.arange(1.0, 8 * m + 1) ** 2).reshape(m, 8)
        e = np.zeros((len(self.loop.signals), 8))
        laws = [self.rates, *(jump for jump, *_ in self._cycle)]
        for i in range(len(self.loop.states)):
            turn = 2 * np.pi * np.eye(m)[:, [i]]
            changes = [law(x + turn, e) - law(x, e) for law in laws]
            expected = [turn * self.loop.is_map] + [turn] * len(self._cycle)
            is_periodic = all(np.abs(a - b).max() < 1e-9 for a, b in zip(changes, expected))
            is_felt = any(
                self.loop.states[i].data in f.variables for f in self.loop.dynamics.values
            )
            turns[i] = 2 * np.pi * (i in self.problem.turning or (is_periodic and is_felt))
        return turns

    def _is_blocked(self, batch: Batch) -> Array:
        if not (self._positive or self.problem.domain.faces):
            return np.zeros(len(batch.row), dtype=bool)
        return np.asarray(np.any(self._clear(batch.x, batch.signals) < 0, axis=0))

    def _has_arrived(self, batch: Batch, proved: ProvedCells | None) -> Array:
        x = batch.x
        if self.containment is None:
            return np.zeros(x.shape[1], dtype=bool)
        inside = self.heights(x, batch.signals).max(axis=0) <= self.problem.target.level
        in_proved = proved.may_hold(x) if proved else np.zeros(len(inside), dtype=bool)
        inside &= ~in_proved
        if self.problem.target.part and inside.any():
            size, count = x[:, inside].shape
            columns = size + len(self.loop.states) + len(self.loop.parameters)
            points = Sets(x[:, inside], np.zeros((size, columns, count)), np.zeros((size, count)))
            inside[inside] = self.containment(points)[0]
        return inside | in_proved
