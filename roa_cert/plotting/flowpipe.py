"""Encloses a paving's cells again, and gathers shapes that hold all their motions."""

from dataclasses import replace

import numpy as np

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arrays import Array
from roa_cert.core.expressions import expr as ex
from roa_cert.core.rules.reach.flowpipes import Flowpipes, Reachability
from roa_cert.core.rules.reach.paving import PROVED, Paving, pieces
from roa_cert.core.rules.reach.reach_avoid import ReachAvoid
from roa_cert.numerics.step_control import StepControl

_SIDES = 8  # pairs of them, for a polygon
_TURNS = np.pi * np.arange(2 * _SIDES) / _SIDES
_NORMALS = np.column_stack([np.cos(_TURNS), np.sin(_TURNS)])
_BATCH, _MOST_ROWS, _GRID = 1024, 60_000, 150
_FINE_STEPS, _MOST_STEPS = 100_000, 3_000_000  # at the first step length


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


class _Recorded(Flowpipes):
    """Flowpipes that keep the times and the bounds of each step."""

    def __init__(self, reach: Reachability, centre: Balls, half: Array) -> None:
        super().__init__(reach, centre, half)
        self.tubes, self.earliest = list[tuple[Array, ...]](), np.zeros(len(self.rows))

    def step(self, notes: Array) -> Array:
        before, h = self.state, self._reach.driver.length(notes)
        before.low[:], before.high[:] = np.inf, -np.inf  # so that they bound one step
        notes = super().step(notes)
        after = self.state
        moved = np.flatnonzero(after.time > before.time)
        rows, taken = self.rows[moved], (after.time - before.time)[moved]
        times = np.array([self.earliest[rows], after.time[moved]])
        self.tubes.append((rows, times, after.low[:, moved], after.high[:, moved]))
        # Rescaled time's speed lies as far below 1 as above it, and `time` adds up the highest.
        self.earliest[rows] += 2 * h[moved] - taken if self._reach.integrator.rescaled else taken
        return notes


class Flowpipe:
    """The motions of some states over time, and in some planes, until they are in the goal.

    `sizes` is about the picture's extent in each state, and `span` that in time.
    """

    def __init__(
        self, problem: ReachAvoid, planes: list[list[int]], sizes: Array, span: float
    ) -> None:
        self._planes, self._sizes = planes, sizes
        watched = [
            ex.dot(
                [*map(ex.const, (normal / sizes[pair]).tolist())],
                [problem.loop.states[i] for i in pair],
            )
            for pair in planes
            for normal in _NORMALS[:_SIDES]
        ]
        self._problem = replace(problem, watched=tuple(watched))
        self._in_time = [Pile(np.array([span / 3, size]), 2) for size in sizes]
        self._in_plane = [Pile(np.ones(2), _SIDES) for _ in planes]
        self.first_arrival, self.last_arrival = np.inf, 0.0
        self.share = 1.0  # of the proved starts, that are drawn

    def enclose(self, paving: Paving) -> None:
        tree, is_proved = paving.tree, paving.codes == PROVED
        centre, half, cell = pieces(tree.centre[is_proved], tree.half[is_proved], paving.depths)
        reach, durations = (
            Reachability(self._problem, paving.advice, StepControl),
            paving.durations[cell],
        )
        steps = durations.sum() / (1 if self._problem.loop.is_map else paving.advice.step)
        rows = np.arange(len(cell))[:: int(min(steps // _MOST_STEPS, len(cell))) + 1]
        drawn = 0.0
        for left in np.array_split(rows, len(rows) // _BATCH + 1):
            # A careful attempt makes a finer picture. Whoever fails in it takes the search's steps.
            for attempt in (1, 0) if steps < _FINE_STEPS else (0, 1):
                if len(left):
                    pipes = _Recorded(reach, *paving.window.boxes(centre[left], half[left]))
                    reach.driver.follow(pipes, durations[left], np.inf, lambda: True, attempt)
                    self._gather(pipes)
                    drawn += half[left[pipes.has_arrived]].prod(axis=1).sum()
                    left = left[~pipes.has_arrived]
        self.share = float(drawn / (half.prod(axis=1).sum() or 1))

    def _gather(self, pipes: "_Recorded") -> None:
        for rows, *rest in pipes.tubes:
            self._keep(*(part[:, pipes.has_arrived[rows]].T for part in rest))
        self.first_arrival = pipes.earliest[pipes.has_arrived].min(initial=self.first_arrival)
        self.last_arrival = pipes.time[pipes.has_arrived].max(initial=self.last_arrival)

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
