"""The growing tree of a paving: its open cells, how they are split, and the proofs of the rest."""

from dataclasses import dataclass

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.rules.reach.cells import Window
from roa_cert.core.rules.reach.flowpipes import StepAdvice
from roa_cert.core.rules.reach.paving import MAX_PIECES_LOG, OPEN, PROVED, Paving
from roa_cert.core.rules.tree import Tree, children
from roa_cert.numerics.splitting import relative
from roa_cert.search.level.interval.growth import breadth_first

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
    cost: Array  # about how many flights it takes, for its volume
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
        self._splits: list[tuple[Array, Array, Array]] = []  # nodes, their axes, their first child
        self._proved: list[tuple[Array, ...]] = []  # nodes, ranks, depths, durations
        self.size, self.flowpipes, self.share = 1, 0, 0.0

    def root(self, scores: Array) -> Cells:
        n, one = len(self._window.mid), np.ones(1)
        depths, node = np.zeros((1, self._n_q), dtype=np.uint8), np.zeros(1, dtype=np.intp)
        return Cells(
            node,
            np.zeros((1, n)),
            np.ones((1, n)),
            depths,
            scores[None],
            one,
            one.copy(),
            one < 0,
        )

    def prove(self, cells: Cells, rank: int, durations: Array) -> None:
        self._proved.append((cells.node, np.full(len(cells), rank), cells.depths, durations))
        self.share += float(cells.half.prod(axis=1).sum())
        self.flowpipes += int(cells.flowpipes.sum())

    def split(self, cells: Cells, aspect: float = np.inf) -> Cells:
        """Halve each cell, or the pieces of a parameter's range, along the axis most to blame.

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
        parents = cells[is_state]
        centre, half, parent = children(parents.centre, parents.half, axis[is_state], n)
        new, made = self.size + np.arange(len(parent)), parents[parent]
        self.size += len(new)
        self._splits.append((parents.node, axis[is_state], new[::2]))
        made.node, made.centre, made.half = new, centre, half
        return cells[~is_state] + made

    def paving(self, advice: StepAdvice) -> Paving:
        code, empty = np.full(self.size, OPEN, np.uint8), np.zeros(0, dtype=np.intp)
        first, count = np.zeros((2, self.size), np.intp)
        for nodes, axes, firsts in self._splits:
            code[nodes], first[nodes], count[nodes] = axes, firsts, 2
        none = empty, empty, np.zeros((0, self._n_q), np.uint8), np.zeros(0)
        nodes, ranks, depths, durations = map(np.concatenate, zip(none, *self._proved))
        code[nodes] = PROVED
        order = breadth_first(Tree(0, code, empty, empty, first, count))
        place = np.zeros(self.size, dtype=np.intp)
        place[nodes] = np.arange(len(nodes))
        cells = place[order[code[order] == PROVED]]
        return Paving(
            self._window, code[order], ranks[cells], depths[cells], durations[cells], advice
        )
