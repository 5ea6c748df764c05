"""The growing tree of a paving: its open cells, how they are split, and the proofs of the rest."""

from dataclasses import dataclass

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.rules.reach.cells import Window
from roa_cert.core.rules.reach.flowpipes import StepAdvice
from roa_cert.core.rules.reach.paving import MAX_PIECES_LOG, OPEN, PROVED, Paving
from roa_cert.numerics.box_tree import GrowingTree, breadth_first
from roa_cert.numerics.splitting import relative

_THINNEST = 2.0**-40


@dataclass
class Cells:
    """Leaves that are open, a row for each."""

    node: Array
    centre: Array
    half: Array
    depths: Array
    scores: Array
    chance: Array  # about the share of it that converges; 0 if it cannot be split
    cost: Array  # about how many flowpipes it takes, for its volume
    is_tried: Array

    def __getitem__(self, rows: Array | slice) -> "Cells":
        return Cells(*(part[rows] for part in vars(self).values()))

    def __add__(self, other: "Cells") -> "Cells":
        return Cells(*map(np.concatenate, zip(vars(self).values(), vars(other).values())))

    def __len__(self) -> int:
        return len(self.node)

    @property
    def flowpipes(self) -> Array:
        return np.asarray(2 ** self.depths.sum(axis=1, dtype=np.intp))


class CellTree:
    """Each entry is made in one go, so what it holds is a paving even after Ctrl-C."""

    def __init__(self, window: Window, n_q: int, is_wide: Array) -> None:
        self._window, self._n_q, self._is_wide = window, n_q, is_wide
        self.nodes = GrowingTree(len(window.mid), len(window.mid))
        self._proved: list[tuple[Array, ...]] = []  # nodes, ranks, depths, durations
        self.flowpipes, self.share = 0, 0.0

    def root(self, scores: Array) -> Cells:
        node, depths = np.zeros(1, dtype=np.intp), np.zeros((1, self._n_q), dtype=np.uint8)
        (chance, cost), is_tried = np.ones((2, 1)), np.zeros(1, dtype=bool)
        return Cells(node, *self.nodes.boxes(node), depths, scores[None], chance, cost, is_tried)

    def prove(self, cells: Cells, rank: int, durations: Array) -> None:
        self._proved.append((cells.node, np.full(len(cells), rank), cells.depths, durations))
        self.share += float(cells.half.prod(axis=1).sum())
        self.flowpipes += int(cells.flowpipes.sum())

    def split(self, cells: Cells, aspect: float = np.inf) -> Cells:
        """Halve each cell, or the pieces of a parameter's range, along the axis that scores most.

        A side that is `aspect` times as long as another is halved first.
        """
        n = len(self._window.mid)
        may_halve = np.repeat(cells.flowpipes[:, None] < 2**MAX_PIECES_LOG, self._n_q, axis=1)
        allowed = np.hstack([(cells.half > _THINNEST) & self._is_wide, may_halve])
        may_split = allowed.any(axis=1) & (cells.chance > 0)
        cells.chance = cells.chance * (may_split | ~cells.is_tried)
        need = relative(cells.scores) + 1e-9
        need[:, :n] += cells.half / cells.half.min(axis=1, keepdims=True) / aspect
        axis = np.where(allowed, need, 0).argmax(axis=1)
        cells.scores[np.arange(len(cells)), axis] *= 0.45
        cells.is_tried &= ~may_split
        is_state, is_range = (axis < n) & may_split, (axis >= n) & may_split
        cells.depths[is_range, axis[is_range] - n] += 1
        new, parent = self.nodes.split(cells.node[is_state], axis[is_state])
        made = cells[is_state][parent]
        made.node, (made.centre, made.half) = new, self.nodes.boxes(new)
        return cells[~is_state] + made

    def paving(self, advice: StepAdvice) -> Paving:
        return self._paving(self._proved, advice)

    def paving_of(self, cells: Cells, durations: Array, advice: StepAdvice) -> Paving:
        """Return the paving in which these cells alone are proved."""
        return self._paving(
            [(cells.node, np.ones_like(cells.node), cells.depths, durations)], advice
        )

    def _paving(self, proved: list[tuple[Array, ...]], advice: StepAdvice) -> Paving:
        empty = np.zeros(0, dtype=np.intp)
        none = empty, empty, np.zeros((0, self._n_q), np.uint8), np.zeros(0)
        nodes, ranks, depths, durations = map(np.concatenate, zip(none, *proved))
        row = np.full(self.nodes.size, -1)
        row[nodes] = np.arange(len(nodes))
        order, codes = breadth_first(self.nodes.tree(), np.where(row < 0, OPEN, PROVED))
        rows = row[order[codes == PROVED]]
        return Paving(self._window, codes, ranks[rows], depths[rows], durations[rows], advice)
