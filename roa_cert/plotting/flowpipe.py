"""Encloses a paving's cells again, and gathers shapes that hold all their motions."""

from dataclasses import replace

import numpy as np

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arrays import Array
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.rules.reach.flowpipes import Flowpipes, Reachability
from roa_cert.core.rules.reach.paving import PROVED, Paving, pieces
from roa_cert.core.rules.reach.reach_avoid import ReachAvoid
from roa_cert.core.rules.tree import children
from roa_cert.numerics.step_control import StepControl

_SIDES = 8  # pairs of them, for a polygon
_TURNS = np.pi * np.arange(2 * _SIDES) / _SIDES
_NORMALS = np.column_stack([np.cos(_TURNS), np.sin(_TURNS)])
_BATCH, _MOST_ROWS, _GRID, _MAX_ATTEMPTS = 1024, 60_000, 150, 12
_FINE_STEPS, _MOST_STEPS = 100_000, 3_000_000  # at the first step length


class MergedBounds:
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
    """Shapes that hold the motions of some quantities over time, and of the states in some planes.

    The quantities begin with all the states. `sizes` has about the picture's extent in each, and
    `span` that in time.
    """

    def __init__(
        self, quantities: list[Expr], planes: list[list[int]], sizes: Array, span: float
    ) -> None:
        self._quantities, self._planes, self._sizes = quantities, planes, sizes
        self._in_time = [MergedBounds(np.array([span / 3, size]), 2) for size in sizes]
        self._in_plane = [MergedBounds(np.ones(2), _SIDES) for _ in planes]
        self.first_arrival, self.last_arrival = np.inf, 0.0
        self.share = 0.0  # of the proved starts, that are drawn

    def enclose(self, problem: ReachAvoid, paving: Paving) -> None:
        """Follow each proved cell into the target. One that does not arrive is halved."""
        z = problem.loop.states
        directions = [
            ex.dot([*map(ex.const, (normal / self._sizes[pair]).tolist())], [z[i] for i in pair])
            for pair in self._planes
            for normal in _NORMALS[:_SIDES]
        ]
        problem = replace(problem, watched=(*self._quantities[len(z) :], *directions))
        reach = Reachability(problem, paving.advice, StepControl)
        tree, is_proved = paving.tree, paving.codes == PROVED
        centre, half, cell = pieces(tree.centre[is_proved], tree.half[is_proved], paving.depths)
        durations, whole = paving.durations[cell].astype(float), half.prod(axis=1).sum() or 1.0
        steps = durations.sum() / (1 if problem.loop.is_map else paving.advice.step)
        rows = np.arange(len(cell))[:: int(min(steps // _MOST_STEPS, len(cell))) + 1]
        # Attempt 0 is the search's own. Later ones take shorter steps, which draw a finer picture.
        first = 0 if steps > _FINE_STEPS else 4 if len(rows) <= _BATCH else 1
        due = [
            (first, centre[part], half[part], durations[part])
            for part in np.array_split(rows, len(rows) // _BATCH + 1)
        ]
        retries = _BATCH + 4 * len(rows)
        while due:
            attempt, centre, half, durations = due.pop(0)
            pipes = _Recorded(reach, *paving.window.boxes(centre, half))
            axes = reach.driver.follow(pipes, durations, np.inf, lambda: True, attempt)
            self._gather(pipes)
            self.share += float(half[pipes.has_arrived].prod(axis=1).sum() / whole)
            left = np.flatnonzero(~pipes.has_arrived)
            centre, half, durations = centre[left], half[left], durations[left]
            if axes is not None:
                centre, half, parent = children(centre, half, axes[left], centre.shape[1])
                durations = durations[parent]
            if 0 < len(centre) <= retries and attempt < _MAX_ATTEMPTS:
                retries -= len(centre)
                due.append((attempt + 1, centre, half, durations))

    def _gather(self, pipes: _Recorded) -> None:
        """The bounds are on the quantities, and then in the planes' directions."""
        for rows, *rest in pipes.tubes:
            times, low, high = (part[:, pipes.has_arrived[rows]].T for part in rest)
            for k, merged in enumerate(self._in_time):
                ends = [np.column_stack([t, x[:, k]]) for t, x in zip(times.T, (low, high))]
                merged.add((ends[0] + ends[1]) / 2, *ends)
            for k, merged in enumerate(self._in_plane):
                own = len(self._in_time) + k * _SIDES + np.arange(_SIDES)
                merged.add((low + high)[:, own[:: _SIDES // 2]] / 2, low[:, own], high[:, own])
        self.first_arrival = pipes.earliest[pipes.has_arrived].min(initial=self.first_arrival)
        self.last_arrival = pipes.time[pipes.has_arrived].max(initial=self.last_arrival)

    def over_time(self, k: int) -> Array:
        """Return rectangles in time and the k-th quantity."""
        return rectangles(*self._in_time[k].bounds())

    def in_plane(self, k: int) -> Array:
        """Return polygons of offsets, of shape (count, corners, 2)."""
        low, high = self._in_plane[k].bounds()
        reach = np.hstack([high, -low])
        for _ in range(2 * _SIDES):  # a side that its neighbours cut off would draw a spike
            beside = np.roll(reach, 1, axis=1) + np.roll(reach, -1, axis=1)
            reach = np.minimum(reach, beside / (2 * np.cos(_TURNS[1])))
        crossings = np.linalg.inv(np.stack([_NORMALS, np.roll(_NORMALS, -1, axis=0)], axis=1))
        sides = np.stack([reach, np.roll(reach, -1, axis=1)], axis=-1)
        return np.asarray(
            np.einsum("kij,ckj->cki", crossings, sides) * self._sizes[self._planes[k]]
        )
