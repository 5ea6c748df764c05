"""Simulates many starts at once in floats, to see which are worth a flight. It proves nothing."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from roa_cert.core.arithmetic.sets import Sets
from roa_cert.core.arrays import Array
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.rules.goals import Landing
from roa_cert.core.rules.paving import Ground
from roa_cert.core.statement.motion import Motion
from roa_cert.reading.numeric import Evaluator

LANDED, BLOCKED, AT_REST, LOST, UNDECIDED = range(5)
_TOLERANCE = 2e-4
_LOOK_EVERY = 32  # steps, for a motion that has come to rest
_FAR = 1e7  # times the scale


@dataclass(frozen=True)
class Fates:
    kind: Array
    time: Array
    end: Array  # a row of the variables for each start
    steps: Array


class Simulator:
    """`scale` is a typical size of each variable's offset, and `pace` a time that suits a step."""

    def __init__(self, motion: Motion, landing: Landing | None, scale: Array, pace: float) -> None:
        self.motion, self._landing, self.scale, self.pace = motion, landing, scale, pace
        names = motion.variables + motion.signals

        def compiled(roots: tuple) -> Callable[[Array, Array], Array]:  # type: ignore[type-arg]
            evaluate = Evaluator(roots, names, compiled=True)
            return lambda x, e: evaluate(np.vstack([x, e]).T if len(e) else x.T).T

        self.rates = compiled(motion.law.values)
        self._clear = compiled((*motion.law.clear, *(-face for face in motion.faces)))
        self._has_walls = bool(motion.law.clear or motion.faces or motion.cycle)
        self.heights = compiled(landing.goal.heights if landing else ())
        self._cycle = [
            (compiled(law.values), compiled(law.clear), approximate(duration))
            for law, duration in motion.cycle
        ]

    def variables(self, points: Array) -> Array:
        """Turn rows (z, q) into columns of all variables."""
        n = len(self.motion.states)
        x = np.vstack([points.T[:n], np.zeros((len(self.motion.held), len(points))), points.T[n:]])
        for i, j, slope in self.motion.shear:
            x[i] += slope * points.T[j]
        return x

    def __call__(
        self,
        points: Array,
        horizon: float,
        max_steps: int,
        goes_on: Callable[[], bool] = lambda: True,
        signals: Array | None = None,
        record: Callable[[Array, Array, Array], None] | None = None,
        ground: Ground | None = None,
    ) -> Fates:
        """Follow rows (z, q), with each signal held at a row of `signals`, or else at 0."""
        x, count = self.variables(points), len(points)
        e = np.zeros((len(self.motion.signals), count)) if signals is None else signals.T
        fates = Fates(np.full(count, UNDECIDED), np.zeros(count), x.T.copy(), np.zeros(count))
        rows: Array = np.arange(count)
        t: Array = np.zeros(count)
        h: Array = np.full(count, self.pace)
        before, then, is_clear, rate = x, t, np.ones(count, bool), self.rates(x, e)
        for k in range(max_steps + 1):
            if record:
                record(rows, t, x)
            kind = np.where(self._has_landed(x, e, ground), LANDED, UNDECIDED)
            if k % _LOOK_EVERY == 0:
                size = self.scale[:, None] + 0.1 * np.abs(x)
                is_resting = (np.abs(x - before) / size).max(axis=0) * t < 3e-3 * (t - then)
                kind[is_resting & (kind == UNDECIDED)], before, then = AT_REST, x, t
            if self._has_walls:
                kind[~is_clear | np.any(self._clear(x, e) < 0, axis=0)] = BLOCKED
            kind[~((np.abs(x) / self.scale[:, None]).max(axis=0) < _FAR)] = LOST
            is_over = (kind != UNDECIDED) | (t >= horizon) | (k == max_steps or not goes_on())
            if is_over.any():
                done = rows[is_over]
                fates.kind[done], fates.time[done], fates.steps[done] = kind[is_over], t[is_over], k
                fates.end[done] = x.T[is_over]
                if is_over.all():
                    break
                keep, state = np.flatnonzero(~is_over), (rows, t, h, x, e, rate, before, then)
                rows, t, h, x, e, rate, before, then = (a.take(keep, -1) for a in state)
            is_clear = np.ones(len(rows), dtype=bool)
            if self.motion.discrete:
                x, taken = self.rates(x, e), np.ones(len(rows))
            elif self._cycle:
                x, taken, is_clear = self._period(x, e)
            else:
                x, rate, taken, h = self._adaptive(x, e, rate, h)
            t = t + taken
        return fates

    def _has_landed(self, x: Array, e: Array, ground: Ground | None) -> Array:
        if self._landing is None:
            return np.zeros(x.shape[1], dtype=bool)
        inside = self.heights(x, e).max(axis=0) <= self._landing.goal.level
        on_ground = ground.may_hold(x) if ground else np.zeros(len(inside), dtype=bool)
        inside &= ~on_ground
        if self._landing.goal.part and inside.any():
            size, count = x[:, inside].shape
            columns = size + len(self.motion.states) + len(self.motion.parameters)
            points = Sets(x[:, inside], np.zeros((size, columns, count)), np.zeros((size, count)))
            inside[inside] = self._landing(points)[0]
        return inside | on_ground

    def _step(
        self, x: Array, e: Array, first: Array, h: Array | float
    ) -> tuple[Array, Array, Array]:
        """Bogacki and Shampine's pair: the next state, its rate, and the error."""
        second = self.rates(x + 0.5 * h * first, e)
        third = self.rates(x + 0.75 * h * second, e)
        after = x + h / 9 * (2 * first + 3 * second + 4 * third)
        last = self.rates(after, e)
        return after, last, h / 72 * (6 * second - 5 * first + 8 * third - 9 * last)

    def _adaptive(self, x: Array, e: Array, rate: Array, h: Array) -> tuple[Array, ...]:
        after, last, error = self._step(x, e, rate, h)
        ratio = (np.abs(error) / (self.scale[:, None] + 0.3 * np.abs(x))).max(axis=0) / _TOLERANCE
        is_good = (ratio <= 2) | (h < 1e-9 * self.pace)
        factor = np.clip(0.85 / np.cbrt(np.fmin(ratio, 1e9)), 0.2, 3)
        return np.where(is_good, after, x), np.where(is_good, last, rate), h * is_good, h * factor

    def _period(self, x: Array, e: Array) -> tuple[Array, Array, Array]:
        is_clear = np.ones(x.shape[1], dtype=bool)
        for jump, clear, duration in self._cycle:
            is_clear &= ~np.any(clear(x, e) < 0, axis=0)
            x, count = jump(x, e), int(min(np.ceil(duration / self.pace), 200))
            rate = self.rates(x, e)
            for _ in range(count):
                x, rate, _ = self._step(x, e, rate, duration / count)
        return x, np.full(x.shape[1], sum(part[2] for part in self._cycle)), is_clear
