"""Flies a paving's cells again, and gathers shapes that hold all their motions."""

from dataclasses import replace

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.expressions import expr as ex
from roa_cert.core.rules.flights import LENGTHS, Flights
from roa_cert.core.rules.goals import Landing
from roa_cert.core.rules.paving import PROVED, Paving, pieces
from roa_cert.core.statement.motion import Motion

_SIDES = 8  # pairs of them, for a polygon
_TURNS = np.pi * np.arange(2 * _SIDES) / _SIDES
_NORMALS = np.column_stack([np.cos(_TURNS), np.sin(_TURNS)])
_BATCH, _MOST_ROWS, _GRID = 1024, 60_000, 150
_FINE_STEPS, _MOST_STEPS = 100_000, 3_000_000


class Pile:
    """Sets, as rows of bounds. Those whose centres share a small square are merged outwards."""

    def __init__(self, sizes: Array, width: int) -> None:
        self._square, self._parts = sizes / _GRID, [np.zeros((0, 2 + 2 * width))]
        self._rows, self._most = 0, _MOST_ROWS

    def add(self, centres: Array, low: Array, high: Array) -> None:
        self._parts.append(np.hstack([np.floor(centres / self._square), -low, high]))
        self._rows += len(centres)
        if self._rows > self._most:
            self._most = 2 * len(self.bounds()[0]) + _MOST_ROWS

    def bounds(self) -> list[Array]:
        rows = np.vstack(self._parts)
        if len(rows):
            rows = rows[np.lexsort(rows[:, :2].T)]
            is_new = np.r_[True, np.any(rows[1:, :2] != rows[:-1, :2], axis=1)]
            rows = np.maximum.reduceat(rows, np.flatnonzero(is_new))
        self._parts, self._rows = [rows], len(rows)
        below, high = np.split(rows[:, 2:], 2, axis=1)
        return [-below, high]


def rectangles(low: Array, high: Array) -> Array:
    """Return the corners of boxes in a plane, of shape (count, 4, 2)."""
    return np.where([[0, 0], [1, 0], [1, 1], [0, 1]], high[:, None], low[:, None])


class Flowpipe:
    """The motions of some states over time, and in some planes, until they are in the goal.

    `sizes` is about the picture's extent in each state, and `span` that in time.
    """

    def __init__(
        self, landing: Landing, motion: Motion, planes: list[list[int]], sizes: Array, span: float
    ) -> None:
        self._landing, self._planes, self._sizes = landing, planes, sizes
        watched = [
            ex.dot(
                [*map(ex.const, (normal / sizes[pair]).tolist())], [motion.states[i] for i in pair]
            )
            for pair in planes
            for normal in _NORMALS[:_SIDES]
        ]
        self._motion = replace(motion, watched=tuple(watched))
        self._in_time = [Pile(np.array([span / 3, size]), 2) for size in sizes]
        self._in_plane = [Pile(np.ones(2), _SIDES) for _ in planes]
        self.first_arrival, self.last_arrival = np.inf, 0.0
        self.share = 1.0  # of the proved starts, that are flown

    def fly(self, paving: Paving) -> None:
        tree, counts = paving.tree, paving.counts.astype(np.intp)
        proved = tree.code == PROVED
        centre, half, _ = pieces(tree.centre[proved], tree.half[proved], paving.depths)
        flights, first = Flights(self._motion, paving.weights), np.cumsum(counts) - counts
        rows = np.arange(len(counts))[:: int(counts.sum()) // _MOST_STEPS + 1]
        self.share = float(half[rows].prod(axis=1).sum() / (half.prod(axis=1).sum() or 1))
        rows = rows[np.argsort(-counts[rows], kind="stable")]
        # Shorter steps make a finer picture. Whoever fails to land by them takes the proof's own.
        is_flow = not (self._motion.discrete or self._motion.cycle)
        is_short = counts.sum() < _FINE_STEPS and counts.max(initial=0) < 500
        for start in range(0, len(rows), _BATCH):
            left = rows[start : start + _BATCH]
            for parts in (4, 1) if is_flow and is_short else (1,):
                if len(left):
                    table = flights.launch(*paving.window.boxes(centre[left], half[left]))
                    steps = [paving.steps[first[k] : first[k] + counts[k]] for k in left]
                    left = left[~self._follow(flights, table, steps, parts)]

    def _follow(self, flights: Flights, table: Array, steps: list[Array], parts: int) -> Array:
        """Keep the flights that land, and tell which did. The longest come first."""
        counts, codes = np.array([*map(len, steps)]), np.concatenate(steps)
        first, clock, tubes = np.cumsum(counts) - counts, np.zeros(len(counts)), []
        earliest = np.zeros(len(counts))
        for k in range(parts * counts[0]):
            live = np.arange(np.count_nonzero(parts * counts > k))
            flight = flights.read(table)
            flight.low[:], flight.high[:] = np.inf, -np.inf  # so that they bound one step
            h = LENGTHS[codes[first[live] + k // parts]] / parts
            table[:, : len(live)], moved = flights.step(table[:, : len(live)], h)[:2]
            flight, rows = flights.read(table), live[moved]
            times = np.array([earliest[rows], flight.time[rows]])
            tubes.append((rows, times, flight.low[:, rows], flight.high[:, rows]))
            clock[rows] += h[moved]
            # A clock's speed lies as far below 1 as above it, and `time` adds up the highest.
            earliest[rows] = 2 * clock[rows] - times[1] if flights.weights.any() else times[1]
        flight = flights.read(table)
        has_landed = self._landing(flight.sets)[0] | (parts == 1)
        for rows, *rest in tubes:
            self._keep(*(part[:, has_landed[rows]].T for part in rest))
        self.first_arrival = earliest[has_landed].min(initial=self.first_arrival)
        self.last_arrival = flight.time[has_landed].max(initial=self.last_arrival)
        return np.asarray(has_landed)

    def _keep(self, times: Array, low: Array, high: Array) -> None:
        n, middle = len(self._sizes), (low + high) / 2
        for i, pile in enumerate(self._in_time):
            ends = (np.column_stack([t, x[:, i]]) for t, x in zip(times.T, (low, high)))
            pile.add(np.column_stack([times.mean(axis=1), middle[:, i]]), *ends)
        for k, (pile, pair) in enumerate(zip(self._in_plane, self._planes)):
            own = slice(n + k * _SIDES, n + (k + 1) * _SIDES)
            pile.add(middle[:, pair] / self._sizes[pair], low[:, own], high[:, own])

    def over_time(self, state: int) -> Array:
        """Return rectangles in time and offset."""
        return rectangles(*self._in_time[state].bounds())

    def in_plane(self, pair: list[int]) -> Array:
        """Return polygons of offsets, of shape (count, corners, 2)."""
        low, high = self._in_plane[self._planes.index(pair)].bounds()
        reach = np.hstack([high, -low])
        for _ in range(2 * _SIDES):  # a side that its neighbours cut off would draw a spike
            beside = np.roll(reach, 1, axis=1) + np.roll(reach, -1, axis=1)
            reach = np.minimum(reach, beside / (2 * np.cos(_TURNS[1])))
        crossings = np.linalg.inv(np.stack([_NORMALS, np.roll(_NORMALS, -1, axis=0)], axis=1))
        sides = np.stack([reach, np.roll(reach, -1, axis=1)], axis=-1)
        return np.asarray(np.einsum("kij,ckj->cki", crossings, sides) * self._sizes[pair])
