"""Flies a batch of boxes: chooses their steps, and sees where they land."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.jets import root
from roa_cert.core.arrays import Array
from roa_cert.core.rules.flights import LENGTHS, Flights
from roa_cert.core.rules.goals import Goal, Landing
from roa_cert.core.rules.paving import Ground
from roa_cert.core.statement.motion import Motion
from roa_cert.numerics.simulation import Simulator
from roa_cert.reading.projection import Projection
from roa_cert.search.flights.blame import Blame

MAX_STEPS = 100_000
# Flights multiply with the n-th power of their errors, for n axes. The work is least when a step's
# length causes about these shares, over n, of the error: by truncation, and by widening the tube.
_TRUNCATION, _WIDENING = 0.5, 0.4
_TOLERANCE = 1e-4  # of the set's size, for a step in which that size itself causes no error
FLOOR = 1e-6  # a set counts as at least this share of the goal's size
_FLATTEST = 2e-3  # and at its first step, as at least this share of its own largest width
_BLAME_EVERY = 8
_MAX_REFUSALS = 6  # in a row


@dataclass(frozen=True)
class Log:
    """A row for each box."""

    landed: Array
    counts: Array  # of steps; 0 unless it landed
    steps: Array
    summary: Array  # the time, the height in the goal, and the lows and highs
    blame: Array  # on each axis


class Pilot:
    """`scale` is about the goal's size in each variable, and `pace` a short time."""

    def __init__(
        self, motion: Motion, goal: Goal, scale: Array, pace: float, has_clocks: bool = False
    ) -> None:
        self.motion, self.landing, self.has_clocks = motion, Landing(motion, goal), has_clocks
        felt = frozenset().union(*(rate.variables for rate in motion.law.values))
        weights = [(has_clocks and z.data in felt) / size for z, size in zip(motion.states, scale)]
        self.flights = Flights(motion, np.array(weights))
        self.simulator = Simulator(motion, self.landing, scale, pace)
        self._scale, self._blame = scale[:, None], Blame(self.flights, goal)
        self._step = Balls.program(self._steered_step)

    @property
    def short_time(self) -> float:
        """A time that any flowpipe may take."""
        return 100 * self.simulator.pace + 5 * self.motion.discrete

    def with_clocks(self) -> "Pilot":
        scale, pace = self.simulator.scale, self.simulator.pace
        return Pilot(self.motion, self.landing.goal, scale, pace, has_clocks=True)

    def starts_in(self, boxes: Balls, half: Array) -> Array:
        """Return a row (z, q) to simulate for each box: its centre, moved onto any constraints.

        A box that seems to hold no start gets the equilibrium, so that it is flown at once.
        """
        points, n = boxes.mid.T.copy(), len(self.motion.states)
        if constraints := self.landing.goal.constraints:
            z, half = points[:, :n], half.T[:, :n]
            z, is_on = Projection(constraints, self.motion.states)(z, half, (z - half, z + half))
            points[:, :n] = z * is_on[:, None]
        return points

    def _steered_step(self, table: Array, h: Array, helm: Array) -> tuple[Array, ...]:
        """Return the table, the helm, whose step counts, who may land, the hulls, and who is lost.

        The helm's rows are the next h, the refusals in a row, the largest size so far, whether a
        wall refused the step, whether to give up early, and the least size that the set counts as.
        """
        after, moved, is_clear, advice = self.flights.step(table, h)
        sets, axes, refusals = self.flights.read(after).sets, self.flights.axes, helm[1]
        hull = sets.hull()
        # A set that is flat in some state has no width there yet to compare a first error with.
        largest_width = np.maximum.reduce(hull / self._scale)
        least = (
            helm[5] + np.where(self.flights.read(table).time > 0.0, 0.0, _FLATTEST) * largest_width
        )
        size, time, room = (
            np.add.reduce(advice[k] / (hull + least * self._scale)) for k in range(3)
        )
        widening = room * (axes / _WIDENING / len(hull))
        haste = np.maximum(time / (_TRUNCATION / axes * size + _TOLERANCE), widening * widening)
        # A step that is proved but rough is forgotten, and so is a guess that has gone wild.
        is_sane = (size < 0.3) & (haste < np.inf)
        is_kept = (moved & ((haste < 4.0) | (refusals >= 3.0))) | (~moved & is_sane)
        ease = root(root(1.0 / np.where(moved | is_sane, haste, 8.0)))
        factor = np.clip(0.97 * ease * root(ease), 0.3, 1.4)
        moved &= is_kept
        # The first guess is none at all, so its failure says nothing about h.
        retry = np.where(helm[2] > 0.0, np.minimum(factor, 0.92 / (1.0 + 0.6 * refusals)), 1.0)
        own = np.add.reduce(np.swapaxes(abs(sets.generators[:, :axes]), 0, 1))
        linear, errors = (np.maximum.reduce(part / self._scale) for part in (own, hull - own))
        largest, refusals = (
            np.maximum(helm[2], linear + 1e-300),
            np.where(moved, 0.0, refusals + 1.0),
        )
        is_stuck = refusals > (0.0 if self.motion.discrete else float(_MAX_REFUSALS))
        # With ground to land on, a short flight of a smaller box is cheaper than hoping on.
        is_eager = (helm[4] > 0.0) & (not self.motion.signals)
        is_wide = errors > 3.0 * largest + (20.0 if self.motion.signals else 1.0)
        is_wide |= is_eager & (
            (errors > 1.5 * largest + 0.05) | (size > 0.15) & (errors > linear + 0.03)
        )
        is_lost = is_stuck | (moved & is_wide)
        wanted = np.where(moved, helm[0] * factor, h * retry)
        helm = np.stack([wanted, refusals, largest, is_stuck & ~is_clear, helm[4], helm[5]])
        may_land = moved & (self.flights.read(after).clock <= 0.0)
        return np.where(is_kept, after, table), helm, is_kept, may_land, hull, is_lost

    def _land(
        self, table: Array, hull: Array, rows: Array, ground: Ground | None
    ) -> tuple[Array, Array]:
        """Tell which rows of a mask have landed, and bound their heights if they are near."""
        centre, top = self.flights.read(table).sets.centre, np.full(len(rows), np.inf)
        has_landed, rest = (
            np.zeros(len(rows), bool),
            np.zeros((len(self.motion.signals), len(rows))),
        )
        if ground and len(near := np.flatnonzero(rows & ground.may_hold(centre))):
            has_landed[near] = ground.holds(centre[:, near], hull[:, near])
        is_near = self.simulator.heights(centre, rest).max(axis=0) <= self.landing.goal.level
        is_near |= bool(self.landing.goal.constraints)  # a set may miss them anywhere
        if len(near := np.flatnonzero(rows & is_near & ~has_landed)):
            has_landed[near], top[near] = self.landing(self.flights.read(table.take(near, 1)).sets)
        return has_landed, top

    def fly(
        self,
        centre: Balls,
        half: Array,
        limit: Array,
        ground: Ground | None,
        goes_on: Callable[[], bool],
        floor: float = FLOOR,
    ) -> Log:
        """Fly each box until it lands, or has no hope of that by the time `limit`."""
        flights, count = self.flights, half.shape[1]
        landed, at_wall = np.zeros((2, count), dtype=bool)
        summary = np.zeros((count, 2 + 2 * len(self.motion.states + self.motion.watched)))
        blame, blamed_until = np.zeros((flights.axes, count)), np.zeros(count)
        if not goes_on():
            return Log(landed, *_by_box([], landed), summary, blame.T)
        table = flights.launch(centre, half)
        closest, lowest = table.copy(), np.full(count, np.inf)  # to the goal, or at a wall
        rows: Array = np.arange(count)
        helm: Array = np.zeros((6, count))
        helm[4], helm[5] = ground is not None and not self.motion.discrete, floor
        helm[0], hull, taken = self.simulator.pace, flights.read(table).sets.hull(), []
        may_land, is_over = ~landed, landed.copy()
        stride = 1 if self.motion.discrete or self.motion.cycle else 2
        for k in range(MAX_STEPS):
            if k % stride == 0:
                flight = flights.read(table)
                has_landed, top = self._land(table, hull, may_land, ground if k else None)
                is_over |= has_landed | (flight.time > limit[rows]) | (not goes_on())
                at_wall[rows] = helm[3] > 0
                is_best = (top < lowest[rows]) | (
                    is_over & (at_wall[rows] | (lowest[rows] == np.inf))
                )
                is_best = np.flatnonzero(is_best & ~has_landed)
                lowest[rows[is_best]], closest[:, rows[is_best]] = top[is_best], table[:, is_best]
                if has_landed.any():
                    ends = np.vstack([flight.time, top, flight.low, flight.high])
                    landed[rows[has_landed]], summary[rows[has_landed]] = (
                        True,
                        ends[:, has_landed].T,
                    )
                if is_over.all():
                    break
                if is_over.any():
                    keep = np.flatnonzero(~is_over)
                    rows, table, helm, is_over = (
                        a.take(keep, -1) for a in (rows, table, helm, is_over)
                    )
            codes = np.searchsorted(LENGTHS[1:], 1.09 * helm[0]).astype(np.uint8)
            table, helm, is_kept, may_land, hull, is_lost = self._step(table, LENGTHS[codes], helm)
            taken.append((rows[is_kept], codes[is_kept]))
            is_over |= is_lost
            if (
                k % (_BLAME_EVERY // 4 if self.motion.discrete else _BLAME_EVERY)
                == (stride - 1) * 3
            ):
                time, sizes = flights.read(table).time, hull + FLOOR * self._scale
                blame[:, rows] += (time - blamed_until[rows]) * self._blame.for_errors(table, sizes)
                blamed_until[rows] = time
        for is_at_wall in (False, True) if goes_on() else ():
            if len(failed := np.flatnonzero(~landed & (at_wall == is_at_wall))):
                blame[:, failed] += self._blame.for_missing(closest[:, failed], is_at_wall)
        return Log(landed, *_by_box(taken, landed), summary, blame.T)


def _by_box(taken: list[tuple[Array, Array]], landed: Array) -> tuple[Array, Array]:
    """Sort the steps of those that landed by their box. Return how many each has, and the codes."""
    owners, codes = map(np.concatenate, zip((np.zeros(0, np.intp), np.zeros(0, np.uint8)), *taken))
    owners, codes = owners[landed[owners]], codes[landed[owners]]
    order = np.argsort(owners.astype(np.min_scalar_type(len(landed))), kind="stable")
    return np.bincount(owners, minlength=len(landed)), codes[order]
