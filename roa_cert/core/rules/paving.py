"""A paving: cells of a window of starts, each with flights that end in what is already proved.

Theorem. Let every state of a goal converge, staying in the domain. A cell of rank 1 has, for each
piece of the parameters' ranges, a flight that stays in the domain and ends in the goal; so all its
states converge too. A cell of rank r may also end in cells of lower ranks, by induction. The loop
does not depend on time, and with a sampled law a flight ends at a sampling instant.
"""

import itertools
import threading
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arrays import Array
from roa_cert.core.cores import run_all
from roa_cert.core.errors import NotProved
from roa_cert.core.progress import counted
from roa_cert.core.rules.flights import LENGTHS, Flights
from roa_cert.core.rules.goals import Goal, Landing
from roa_cert.core.rules.tree import DECREASES, FIRST_LEAF, UNREACHED, Tree
from roa_cert.core.statement.motion import Motion

PROVED, OPEN = DECREASES, UNREACHED
MAX_PIECES_LOG = 10  # of the parameters' ranges, for one cell
_BATCH, _BATCH_ENTRIES = 1024, 400_000  # flights, and entries of their square matrices


@dataclass(frozen=True)
class Window:
    """The offsets mid + half * u, for u in the unit cube."""

    mid: Array
    half: Array

    def boxes(self, centre: Array, half: Array) -> tuple[Balls, Array]:
        """Turn rows (u, q) into columns (z, q). The halves are powers of 2, so they stay exact."""
        more = (0, centre.shape[1] - len(self.mid))
        mid, scale = np.pad(self.mid, more)[:, None], np.pad(self.half, more, constant_values=1)
        number = Balls.around
        return number(mid) + number(scale[:, None]) * number(centre.T), (half * scale).T

    def places(self, z: Balls) -> tuple[Array, Array]:
        """Bound u, in rows, for columns of offsets."""
        u = (z - z.around(self.mid[:, None])) * z.around(self.half[:, None]).reciprocal()
        return u.lower().T, u.upper().T


@dataclass(frozen=True, eq=False)
class Paving:
    window: Window
    codes: Array  # a tree of bisections, in breadth-first order
    ranks: Array  # of each proved leaf, in that order
    depths: Array  # for each, how often each parameter's range is halved
    counts: Array  # the number of steps of each flight, in the order of `pieces`
    steps: Array  # their codes, one flight after another
    weights: Array  # for the flights' clocks

    @cached_property
    def tree(self) -> Tree:
        return Tree.from_codes(self.codes, len(self.window.mid), 0)

    @property
    def is_whole(self) -> bool:
        return not np.any(self.codes == OPEN)

    def holds(self, z: Balls) -> Array:
        """Tell which offsets, of shape (n, count), lie in proved cells."""
        low, high = self.window.places(z)
        inside = np.all((low >= -1) & (high <= 1), axis=1)
        inside[self.tree.touching(low, high, self.codes == OPEN)[0]] = False
        return inside


@dataclass(frozen=True)
class Course:
    """Bounds over flights: on their times, what they watch, and their heights in the goal."""

    time: float
    low: Array
    high: Array
    top: float

    def __or__(self, other: "Course") -> "Course":
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return Course(max(self.time, other.time), low, high, max(self.top, other.top))

    def is_within(self, other: "Course") -> bool:
        ends = np.all(other.low <= self.low) and np.all(self.high <= other.high)
        return bool(ends and self.time <= other.time and self.top <= other.top)


def course_of(flights: Flights, table: Array, top: Array) -> Course:
    flight = flights.read(table)
    ends = flight.low.min(axis=1, initial=np.inf), flight.high.max(axis=1, initial=-np.inf)
    return Course(float(flight.time.max(initial=0)), *ends, float(top.max(initial=-np.inf)))


def pieces(centre: Array, half: Array, depths: Array) -> tuple[Array, Array, Array]:
    """Return rows (u, q) for the flights of cells, and the cell of each."""
    counts = 2 ** depths.sum(axis=1, dtype=np.intp)
    cell = np.repeat(np.arange(len(counts)), counts)
    index = np.arange(len(cell)) - np.repeat(np.cumsum(counts) - counts, counts)
    centre, half = centre[cell], half[cell]
    for parts in 2 ** depths[cell].T.astype(np.intp):
        index, place = np.divmod(index, parts)
        centre = np.column_stack([centre, (2 * place + 1) / parts - 1])
        half = np.column_stack([half, 1 / parts])
    return centre, half, cell


class Ground:
    """Tells quickly whether a box meets none of some open cells, by sums over a grid."""

    def __init__(self, motion: Motion, window: Window, centre: Array, half: Array) -> None:
        self._window, n = window, len(window.mid)
        self._turning = np.isin(range(n), motion.turning)[:, None]
        self._size = 2 ** min(21 // n, 16)
        self._sums = np.zeros((self._size + 1,) * n, dtype=np.int32)
        for sign, corner in self._corners(centre - half, centre + half):
            np.add.at(self._sums, corner, np.int32(sign))
        self._is_open = is_open = self._summed(self._sums)[(slice(-1),) * n] > 0
        self._sums = self._summed(np.pad(is_open, (1, 0)).astype(np.int32))

    @staticmethod
    def suits(motion: Motion) -> bool:
        """A cell's claim is about inputs at rest, so it is of no use while some are in flight."""
        return len(motion.states) <= 5 and not motion.remembers

    @staticmethod
    def _summed(grid: Array) -> Array:
        for axis in range(grid.ndim):
            np.cumsum(grid, axis=axis, out=grid)
        return grid

    def _corners(self, low: Array, high: Array) -> list[tuple[int, tuple[Array, ...]]]:
        middle = self._size // 2
        ends = [
            (end.T + middle).astype(np.intp)
            for end in (np.floor(low * middle), np.ceil(high * middle))
        ]
        return [
            ((-1) ** sum(sides), tuple(ends[side][i] for i, side in enumerate(sides)))
            for sides in itertools.product((0, 1), repeat=low.shape[1])
        ]

    def _turns(self, centre: Array) -> Array:
        """The whole turns that bring each angle nearest to the window."""
        away = centre[: len(self._turning)] - self._window.mid[:, None]
        return np.where(self._turning, np.rint(away / (2 * np.pi)), 0.0)

    def may_hold(self, centre: Array) -> Array:
        """A quick look at the centres alone, which proves nothing."""
        mid, half = self._window.mid[:, None], self._window.half[:, None]
        z = centre[: len(mid)] - (2 * np.pi * self._turns(centre) if self._turning.any() else 0)
        place = (z - (mid - half)) * (0.5 * self._size / half)
        inside = np.all((place >= 0) & (place < self._size), axis=0)
        return inside & ~self._is_open[tuple(np.where(inside, place, 0).astype(np.intp))]

    def holds(self, centre: Array, hull: Array) -> Array:
        n = len(self._window.mid)
        z = Balls.around(centre[:n], hull[:n])
        if self._turning.any():  # 2 pi lies within 1e-15 of its float
            z = z - z.around(2 * np.pi, 1e-15) * z.around(self._turns(centre))
        low, high = self._window.places(z)
        inside = np.all((low >= -1) & (high <= 1) & (low < high), axis=1)
        corners = self._corners(low[inside], high[inside])
        inside[inside] = sum(sign * self._sums[corner] for sign, corner in corners) == 0
        return inside


def check_paving(motion: Motion, goal: Goal, paving: Paving) -> Course:
    """Fly every proved cell again, and raise NotProved unless each one lands."""
    tree, counts = paving.tree, paving.counts.astype(np.intp)
    proved, leaves = np.flatnonzero(tree.code == PROVED), np.flatnonzero(tree.code >= FIRST_LEAF)
    if not np.isin(tree.code[leaves], (PROVED, OPEN)).all() or paving.ranks.shape != proved.shape:
        raise NotProved("the cells do not match their ranks")
    halvings = paving.depths.sum(axis=1, dtype=np.intp)
    if np.any(halvings > MAX_PIECES_LOG) or (2**halvings).sum() != len(counts):
        raise NotProved("the flights do not match the cells")
    if counts.sum() != len(paving.steps):
        raise NotProved("the steps do not match the flights")
    centre, half, cell = pieces(tree.centre[proved], tree.half[proved], paving.depths)
    flights, landing, first = (
        Flights(motion, paving.weights),
        Landing(motion, goal),
        np.cumsum(counts) - counts,
    )
    rank = np.full(len(tree.code), np.inf)
    rank[proved] = paving.ranks
    courses = [
        course_of(flights, flights.launch(*paving.window.boxes(centre[:0], half[:0])), half[:0])
    ]
    elsewhere: list[tuple[Array, Array, Array]] = []
    is_over = threading.Event()  # so that Ctrl-C does not wait for long flights

    def fly(rows: Array) -> None:
        table = flights.launch(*paving.window.boxes(centre[rows], half[rows]))
        for k in range(counts[rows[0]]):
            if is_over.is_set():
                raise NotProved("the check was stopped")
            live = rows[counts[rows] > k]
            h = LENGTHS[paving.steps[first[live] + k]]
            table[:, : len(live)] = flights.step(table[:, : len(live)], h)[0]
        flight = flights.read(table)
        if flight.clock.any():
            raise NotProved("a flight ends between two samples")
        inside, top = landing(flight.sets)
        courses.append(course_of(flights, table, top))
        ranks = paving.ranks[cell[rows[~inside]]]
        if len(ranks) and (ranks.min() <= 1 or not Ground.suits(motion)):
            raise NotProved("a flight does not end in the goal")
        elsewhere.append((ranks, flight.sets.centre[:, ~inside], flight.sets.hull()[:, ~inside]))

    order = np.argsort(-counts, kind="stable")
    size = int(np.clip(len(order) // 4, 64, _BATCH))
    size = min(size, _BATCH_ENTRIES // len(motion.variables) ** 2 + 1)
    try:
        jobs = [partial(fly, order[k : k + size]) for k in range(0, len(order), size)]
        run_all(jobs, holds_the_lock=False, what="flowpipes")
    finally:
        is_over.set()
    if any(len(part[0]) for part in elsewhere):
        ranks, centres, hulls = (np.concatenate(parts, axis=-1) for parts in zip(*elsewhere))
        for r in counted("the ends of flowpipes", each := np.unique(ranks), len(each)):
            later, k = leaves[rank[leaves] >= r], ranks == r
            ground = Ground(motion, paving.window, tree.centre[later], tree.half[later])
            if not ground.holds(centres[:, k], hulls[:, k]).all():
                raise NotProved("a flight does not end in what is proved before it")
    return reduce(Course.__or__, courses)
