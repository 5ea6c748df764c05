"""Paves a window of starts: flies its cells, the largest first, and splits those that fail."""

import math
import time
from dataclasses import dataclass, fields

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.rules.paving import (
    MAX_PIECES_LOG,
    OPEN,
    PROVED,
    Course,
    Ground,
    Paving,
    Window,
    pieces,
)
from roa_cert.core.rules.tree import MAX_NODES, Tree, children
from roa_cert.search.flights.crew import Crew, Job
from roa_cert.search.flights.simulation import LANDED, Fates
from roa_cert.search.interval.growth import breadth_first

_CHUNK, _LEAST_CHUNK = 1536, 96
_ROUND = 8 * _CHUNK  # cells
_THINNEST = 2.0**-40
_MAX_STEP_BYTES = 400_000_000


@dataclass
class Cells:
    """Leaves that are open, a row for each."""

    node: Array
    centre: Array
    half: Array
    depths: Array
    blame: Array
    hope: Array  # the share of it that may converge
    is_tried: Array

    def __getitem__(self, rows: Array | slice) -> "Cells":
        return Cells(*(getattr(self, field.name)[rows] for field in fields(self)))

    def __add__(self, other: "Cells") -> "Cells":
        return Cells(*map(np.concatenate, zip(vars(self).values(), vars(other).values())))

    def __len__(self) -> int:
        return len(self.node)


class Paver:
    """`patience` is how much longer than its centre a cell may fly, and `horizon` how long at all.

    With `builds`, flights may end in cells that are proved.
    """

    def __init__(
        self, crew: Crew, window: Window, patience: float, horizon: float, builds: bool = False
    ) -> None:
        self.crew, self.window, self.patience, self.horizon = crew, window, patience, horizon
        motion, n = crew.pilot.motion, len(window.mid)
        self._builds, n_q = builds and Ground.suits(motion), len(motion.parameters)
        self._is_wide = window.half > 1e-12 * (np.abs(window.mid) + crew.scale[:n])
        blame = np.r_[window.half / crew.scale[:n] * self._is_wide, np.full(n_q, 0.1)][None]
        zero, one = np.zeros(1, dtype=np.intp), np.ones(1)
        depths = np.zeros((1, n_q), dtype=np.uint8)
        self.open = Cells(zero, np.zeros((1, n)), np.ones((1, n)), depths, blame, one, one < 0)
        self._size, self._rounds, self._bytes = 1, 0, 0
        self._splits: list[tuple[Array, Array, Array]] = []  # nodes, their axes, their first child
        self._proved: list[tuple[Array, ...]] = []  # nodes, ranks, depths, counts, steps
        self.share, self.max_steps = 0.0, 20_000
        self.course: Course | None = None
        self.last_seen = np.zeros((0, n + n_q)), Fates(*np.zeros((4, 0)))  # rows (z, q), simulated
        self.obstacle = ""

    def advance(self, deadline: float) -> bool:
        """Work on one round of cells, and tell whether there is more to do."""
        if self._size > MAX_NODES - 20 * _ROUND or self._bytes > _MAX_STEP_BYTES:
            self.obstacle = "the limit on the size of a certificate was reached"
            return False
        worth = self.open.half.prod(axis=1) * self.open.hope / 2.0 ** self.open.depths.sum(axis=1)
        if not worth.any():
            self.obstacle = "the cells that are left cannot be split further" * bool(len(worth))
            return False
        order = np.argsort(-worth, kind="stable")
        flights = np.cumsum(2 ** self.open.depths[order].sum(axis=1, dtype=np.intp))
        count = max(int(np.searchsorted(flights, _ROUND, "right")), 1)
        count = min(
            count,
            max(int((worth > worth.max() / 4).sum()), 2 * _LEAST_CHUNK),
            int(np.count_nonzero(worth)),
        )
        cells, others = self.open[order[:count]], self.open[order[count:]]
        self._rounds += 1
        fresh = self._try(cells[~cells.is_tried], deadline)
        stale = cells[cells.is_tried]
        if time.monotonic() < deadline:
            is_due = fresh.hope == 1
            stale, fresh = stale + fresh[is_due], fresh[~is_due]
        self.open = others + fresh + self._split(stale, len(others))
        return bool(len(self.open))

    def _try(self, cells: Cells, deadline: float) -> Cells:
        """Fly the cells whose centres land in simulation, and return all that are not proved."""
        if not len(cells):
            return cells
        centre, half, cell = pieces(cells.centre, cells.half, cells.depths)
        boxes, widths = self.window.boxes(centre, half)
        fates = self.crew.simulate(boxes.mid.T, self.horizon, self.max_steps, deadline)
        self.last_seen, kinds, times = (boxes.mid.T, fates), fates.kind, fates.time
        is_good = np.bincount(cell, kinds != LANDED, len(cells)) == 0
        rows = np.flatnonzero(is_good[cell])
        rows = rows[np.argsort(times[rows], kind="stable")]
        limit = np.minimum(1.5 * times + self.patience, self.horizon)
        ground = None
        if self._builds and self._proved and len(rows):
            ground = Ground(self.window, self.open.centre, self.open.half)
        count = max(math.ceil(len(rows) / _CHUNK), min(len(rows) // _LEAST_CHUNK, 2), 1)
        parts = np.array_split(rows, count + count % 2 * (count > 1)) if len(rows) else []
        jobs = [Job(boxes[:, part], widths[:, part], limit[part], ground) for part in parts[::-1]]
        logs = self.crew.fly(jobs, deadline)[::-1]
        cells.is_tried[:], cells.hope = True, np.where(is_good, 1.0, 0.55 * cells.hope)
        if not logs:
            return cells
        landed, counts, steps, summary, blame = map(
            np.concatenate, zip(*(vars(log).values() for log in logs))
        )
        is_proved = is_good & (np.bincount(cell[rows], ~landed, len(cells)) == 0)
        total = np.zeros(cells.blame.shape)
        np.add.at(total, cell[rows], np.nan_to_num(blame, posinf=0) * ~landed[:, None])
        known = total.any(axis=1)
        cells.blame[known] = total[known] + 0.01 * total[known].max(axis=1, keepdims=True) * _unit(
            cells.blame[known]
        )
        kept = np.flatnonzero(is_proved[cell[rows]])
        kept = kept[np.argsort(rows[kept])]
        self._record(cells[is_proved], counts[kept], _runs(steps, counts, kept), summary[kept])
        return cells[~is_proved]

    def _record(self, cells: Cells, counts: Array, steps: Array, summary: Array) -> None:
        if not len(cells):
            return
        ranks = np.full(len(cells), self._rounds if self._builds else 1)
        low, high = np.split(summary[:, 2:], 2, axis=1)
        time, top = summary[:, :2].max(axis=0).tolist()
        course = Course(time, low.min(axis=0), high.max(axis=0), top)
        self.course = course | (self.course or course)
        self._proved.append((cells.node, ranks, cells.depths, counts, steps))
        self.share += float(cells.half.prod(axis=1).sum())
        self._bytes += len(steps)

    def _split(self, cells: Cells, waiting: int) -> Cells:
        """A small round costs as much as a fair one, so few cells are split several times."""
        n, done = len(self.window.mid), cells[:0]
        for _ in range(int(np.clip(math.log2(_LEAST_CHUNK / max(len(cells) + waiting, 1)), 1, 3))):
            may_halve = cells.depths.sum(axis=1, keepdims=True) < MAX_PIECES_LOG
            allowed = np.hstack(
                [(cells.half > _THINNEST) & self._is_wide, may_halve & (cells.depths >= 0)]
            )
            need = np.where(allowed, _unit(cells.blame) + 1e-9, 0)
            cells.hope = cells.hope * need.any(axis=1)
            done, cells, axis = (
                done + cells[cells.hope == 0],
                cells[cells.hope > 0],
                need.argmax(axis=1)[cells.hope > 0],
            )
            cells.blame[np.arange(len(cells)), axis] *= 0.45
            cells.is_tried[:] = False
            ranged, cells, axis, q = (
                cells[axis >= n],
                cells[axis < n],
                axis[axis < n],
                axis[axis >= n] - n,
            )
            ranged.depths[np.arange(len(q)), q] += 1
            centre, half, parent = children(cells.centre, cells.half, axis, n)
            new = self._size + np.arange(len(parent))
            self._splits.append((cells.node, axis, new[::2]))
            self._size += len(new)
            cells = cells[parent]
            cells.node, cells.centre, cells.half = new, centre, half
            cells += ranged
        return done + cells

    def paving(self) -> Paving:
        """Write out what is proved. It is safe after Ctrl-C in the middle of a round."""
        code, (first, count) = (
            np.full(self._size, OPEN, np.uint8),
            np.zeros((2, self._size), np.intp),
        )
        for nodes, axes, firsts in self._splits:
            is_made = firsts < self._size
            code[nodes[is_made]], first[nodes[is_made]], count[nodes[is_made]] = (
                axes[is_made],
                firsts[is_made],
                2,
            )
        empty = np.zeros(0, dtype=np.intp)
        parts = [(empty, empty, self.open.depths[:0], empty, empty.astype(np.uint8)), *self._proved]
        nodes, ranks, depths, counts, steps = map(np.concatenate, zip(*parts))
        code[nodes] = PROVED
        order = breadth_first(Tree(0, code, empty, empty, first, count))
        place = np.zeros(self._size, dtype=np.intp)
        place[nodes] = np.arange(len(nodes))
        cells = place[order[code[order] == PROVED]]
        flights = _runs(np.arange(len(counts)), 2 ** depths.sum(axis=1, dtype=np.intp), cells)
        return Paving(
            self.window,
            code[order],
            ranks[cells],
            depths[cells],
            counts[flights],
            _runs(steps, counts, flights),
            self.crew.pilot.flights.weights,
        )


def _unit(blame: Array) -> Array:
    return blame / (blame.max(axis=1, keepdims=True) + 1e-300)


def _runs(values: Array, lengths: Array, wanted: Array) -> Array:
    """Cut `values` into runs of these lengths, and join the wanted ones."""
    starts, parts = np.cumsum(lengths) - lengths, [values[:0]]
    for some in np.array_split(wanted, len(values) // 2_000_000 + 1):
        sizes = lengths[some]
        parts.append(
            values[
                np.repeat(starts[some] - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())
            ]
        )
    return np.concatenate(parts)
