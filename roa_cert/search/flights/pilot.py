"""Flies a batch of boxes: chooses their steps, sees where they land, and says what to split."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.sets import Sets
from roa_cert.core.arrays import Array
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.rules.flights import LENGTHS, Flights
from roa_cert.core.rules.goals import Goal, Landing
from roa_cert.core.rules.paving import Ground
from roa_cert.core.statement.motion import Motion
from roa_cert.search.flights.simulation import Simulator

MAX_STEPS = 40_000
CLOCKS = 1
# Flights multiply with the n-th power of their errors, for n axes. The work is least when a step's
# length causes about these shares, over n, of the error: by truncation, and by widening the tube.
_TRUNCATION, _WIDENING = 0.6, 0.6
_TOLERANCE = 1e-4  # of the set's size, for a step in which that size itself causes no error
_FLOOR = 1e-6  # a set counts as at least this share of the goal's size
_BLAME_EVERY = 8
_MAX_REFUSALS = 9  # in a row


@dataclass(frozen=True)
class Log:
    """A row for each box."""

    landed: Array
    counts: Array  # of steps; 0 unless it landed
    steps: Array
    summary: Array  # the time, the height in the goal, and the lows and highs
    blame: Array  # on each axis


class Pilot:
    def __init__(self, motion: Motion, goal: Goal, scale: Array, pace: float) -> None:
        """`scale` is about the goal's size in each variable, and `pace` a short time."""
        self.motion, self.landing = motion, Landing(motion, goal)
        felt = frozenset().union(*(rate.variables for rate in motion.law.values))
        weights = [(z.data in felt) / size for z, size in zip(motion.states, scale)]
        self.flights = Flights(motion, np.array(weights) * CLOCKS)
        self.simulator = Simulator(motion, self.landing, scale, pace)
        self._scale = scale[:, None]
        self._first_code = int(np.clip(np.searchsorted(LENGTHS, pace), 0, 255))
        self._step = Balls.program(self._judged_step)
        self._errors = Balls.program(self._shares_of_error)
        self._widths = [
            Balls.program(lambda sets, roots=roots: self._nearest_width(sets, roots))
            for roots in (goal.heights, (*motion.faces, *(-e for e in motion.law.clear)))
        ]

    def _judged_step(self, table: Array, h: Array) -> tuple[Array, ...]:
        table, moved, is_clear, advice = self.flights.step(table, h)
        sets, axes = self.flights.read(table).sets, self.flights.axes
        hull = sets.hull()
        size, time, room = (
            np.add.reduce(row / (hull + _FLOOR * self._scale))
            for row in (advice[k] for k in range(3))
        )
        widening = room * (axes / _WIDENING / len(hull))
        haste = np.maximum(time / (_TRUNCATION / axes * size + _TOLERANCE), widening * widening)
        # A tube that is too wide makes the next guess wider still.
        haste = np.where(moved | (size < 0.3), haste, np.inf)
        own = np.add.reduce(np.swapaxes(abs(sets.generators[:, :axes]), 0, 1))
        linear, errors = (np.maximum.reduce(part / self._scale) for part in (own, hull - own))
        return table, moved, is_clear, haste, linear, errors, hull

    def _shares_of_error(self, sets: Sets) -> Array:
        jets = self.flights.enclose(sets.tube(), self.motion.law.values)
        return np.stack([jet.error[1] for jet in jets])

    def _nearest_width(self, sets: Sets, roots: tuple[Expr, ...]) -> Array:
        """Return the logarithm-like size of the root that is nearest to 0, for its own width."""
        best, width = np.full(1, -np.inf), np.ones(1)
        for jet in self.flights.enclose(sets.tube(), roots):
            height = (
                jet.poly.mid[0] - self.landing.goal.level * (roots is self.landing.goal.heights)
            ) / jet.width
            best, width = np.maximum(best, height), np.where(height > best, jet.width, width)
        return (width + 0 * sets.centre[0])[None]

    def _effects(self, program: Callable[[Sets], Array], table: Array) -> tuple[Array, Array]:
        """Return a program's result, and how much of it goes with half of each axis."""
        sets, axes = self.flights.read(table).sets, self.flights.axes
        centre, generators, slack = (np.tile(part, axes + 1) for part in vars(sets).values())
        count = table.shape[1]
        for j in range(axes):
            generators[:, j, (j + 1) * count : (j + 2) * count] *= 0.5
        values = program(Sets(centre, generators, slack)).reshape(-1, axes + 1, count)
        return values[:, 0], np.nan_to_num(np.maximum(values[:, :1] - values[:, 1:], 0), posinf=0)

    def fly(
        self,
        centre: Balls,
        half: Array,
        limit: Array,
        ground: Ground | None,
        goes_on: Callable[[], bool],
    ) -> Log:
        """Fly each box until it lands, or has no hope of that by the time `limit`."""
        flights, count, level = self.flights, half.shape[1], self.landing.goal.level
        table = flights.launch(centre, half)
        rows: Array = np.arange(count)
        seen = len(flights.read(table).low)
        landed, summary = np.zeros(count, dtype=bool), np.zeros((count, 2 + 2 * seen))
        blame, closest, lowest = (
            np.zeros((flights.axes, count)),
            table.copy(),
            np.full(count, np.inf),
        )
        at_wall, taken = np.zeros(count, dtype=bool), list[tuple[Array, Array]]()
        code: Array = np.full(count, float(self._first_code))
        refusals: Array = np.zeros(count)
        largest, blamed_until = np.zeros(count), np.zeros(count)
        hull, is_hopeless = flights.read(table).sets.hull(), np.zeros(count, dtype=bool)
        moved, rest = np.ones(count, dtype=bool), np.zeros((len(self.motion.signals), count))
        for k in range(MAX_STEPS):
            flight, has_landed = flights.read(table), np.zeros(len(rows), dtype=bool)
            may_land, top = moved & (flight.clock == 0), np.full(len(rows), np.inf)
            heights = self.simulator.heights(flight.sets.centre, rest[:, : len(rows)]).max(axis=0)
            if len(near := np.flatnonzero(may_land & (heights <= level))):
                has_landed[near], top[near] = self.landing(flights.read(table[:, near]).sets)
                better = near[top[near] < lowest[rows[near]]]
                lowest[rows[better]], closest[:, rows[better]] = top[better], table[:, better]
            if ground and k and (k % 2 == 0 or self.motion.discrete):
                near = np.flatnonzero(may_land & ~has_landed & ground.may_hold(flight.sets.centre))
                has_landed[near] = ground.holds(flight.sets.centre[:, near], hull[:, near])
            is_over = has_landed | is_hopeless | (flight.time > limit[rows]) | (not goes_on())
            if is_over.any():
                landed[rows[has_landed]] = True
                ends = np.vstack([flight.time, top, flight.low, flight.high])
                summary[rows[is_over]] = ends[:, is_over].T
                far = is_over & ((lowest[rows] == np.inf) | at_wall[rows])
                closest[:, rows[far]] = table[:, far]
                if is_over.all():
                    break
                keep = np.flatnonzero(~is_over)
                state = rows, table, code, refusals, largest, blamed_until, hull
                rows, table, code, refusals, largest, blamed_until, hull = (
                    a.take(keep, -1) for a in state
                )
            steps = np.clip(code, 0, 255).astype(np.uint8)
            after, moved, is_clear, haste, linear, errors, reach = self._step(table, LENGTHS[steps])
            # A step that is proved but rough is forgotten, and so is a guess that has gone wild.
            is_kept = np.where(moved, (haste < 4) | (refusals >= 4), haste < np.inf)
            after[:, ~is_kept], reach[:, ~is_kept] = table[:, ~is_kept], hull[:, ~is_kept]
            taken.append((rows[is_kept], steps[is_kept]))
            table, hull, moved = after, reach, moved & is_kept
            refusals = np.where(moved, 0, refusals + 1)
            change = np.clip(-1.3 * np.log2(np.where(haste < np.inf, haste, 8)) - 0.2, -6, 2)
            code = code + np.where(
                moved,
                change,
                np.where(
                    refusals > 1, np.minimum(change, -refusals), (k > 0) * np.minimum(change, -0.5)
                ),
            )
            largest = np.maximum(largest, linear)
            is_stuck = refusals > (_MAX_REFUSALS if not self.motion.discrete else 0)
            is_hopeless = is_stuck | (
                moved & (errors > 3 * largest + (20 if self.motion.signals else 1))
            )
            at_wall[rows] = is_stuck & ~is_clear
            if k % _BLAME_EVERY == 2 or self.motion.discrete and k % 2 == 0:
                time = flights.read(table).time
                effects = (
                    self._effects(self._errors, table)[1] / (hull + _FLOOR * self._scale)[:, None]
                )
                blame[:, rows] += (time - blamed_until) * effects.sum(axis=0)
                blamed_until = time
        for program, is_cause in zip(self._widths, (~at_wall, at_wall)):
            if len(failed := np.flatnonzero(~landed & is_cause)):
                width, effects = self._effects(program, closest[:, failed])
                blame[:, failed] += np.nan_to_num(effects[0] / width) * 0.5
        owners = np.concatenate([rows[:0], *(part[0] for part in taken)])
        codes = np.concatenate([np.zeros(0, np.uint8), *(part[1] for part in taken)])[
            landed[owners]
        ]
        owners = owners[landed[owners]]
        order = np.argsort(owners.astype(np.uint16 if count < 2**16 else np.intp), kind="stable")
        return Log(landed, np.bincount(owners, minlength=count), codes[order], summary, blame.T)
