"""The growing tree of boxes, with the kernel's verdict on each leaf."""

from collections.abc import Callable

import numpy as np

from roa_cert.core.arithmetic.compiling import compiled
from roa_cert.core.arrays import Array
from roa_cert.core.rules.tree import MIRRORED, OUTSIDE, can_split
from roa_cert.numerics.box_tree import GrowingTree, lengthened
from roa_cert.search.level.interval.kernel import Verdicts

Judge = Callable[[Array, Array], Verdicts]
_EASED = 0.4  # what is left of an axis's need once it is split


class Growth(GrowingTree):
    """With `mirror`, the loop is symmetric, so one of two mirrored parts is never judged."""

    def __init__(self, n_q: int, n: int, judge: Judge, mirror: bool) -> None:
        super().__init__(n_q + n, n_q)
        self.judge, self.mirror = judge, mirror
        root = self._tree.centre, self._tree.half
        self.verdicts = self._verdicts = judge(*root)  # the second has room to grow

    def splittable(self, nodes: Array) -> Array:
        is_needed = self._verdicts.need.take(nodes, axis=0) > 0
        return np.any(can_split(*self.boxes(nodes)) & is_needed, axis=1)

    def refine(self, nodes: Array, rounds: int) -> Array:
        """Split leaves `rounds` times over, judge the new leaves, and return them."""
        start, most = self.size, len(nodes) * (3 ** (rounds + 1) // 2)
        self._reserve(start + most)
        if len(self._verdicts.low) < (room := len(self._tree.code)):
            self._verdicts = Verdicts(*(lengthened(part, room) for part in self._verdicts.parts()))
        t, queue = self._tree, np.zeros((most, 2), dtype=np.intp)
        queue[: len(nodes), 0] = nodes
        arrays, need = (t.code, t.centre, t.half, t.first, t.count), self._verdicts.need
        end = _split_leaves(queue, len(nodes), rounds, start, t.n_q, self.mirror, arrays, need)
        new = slice(start, end)
        leaves = start + np.flatnonzero((t.code[new] != MIRRORED) & (t.count[new] == 0))
        self._verdicts.low[new] = self._verdicts.safe[new] = np.inf
        if len(leaves):
            judged = self.judge(*self.boxes(leaves))
            for whole, part in zip(self._verdicts.parts(), judged.parts()):
                whole[leaves] = part
        self.size = end
        self.verdicts = Verdicts(*(part[:end] for part in self._verdicts.parts()))
        return leaves


@compiled
def _split_leaves(
    queue: Array,
    given: int,
    rounds: int,
    end: int,
    n_q: int,
    mirror: bool,
    tree: tuple[Array, Array, Array, Array, Array],
    need: Array,
) -> int:
    """Split the first `given` nodes of `queue`, then their children, and return the tree's size.

    Each goes along the axis that needs it most. A second column of `queue` counts the rounds.
    This is the core's `children`, compiled: small batches would spend their time in numpy's calls.
    """
    code, centre, half, first, count = tree
    done = 0
    while done < given:
        node, depth = queue[done, 0], queue[done, 1] + 1
        done += 1
        axis, most, is_central = -1, 0.0, True
        for i in range(centre.shape[1]):
            is_wide = half[node, i] > 2.0**-46 * abs(centre[node, i]) and half[node, i] > 2.0**-200
            if is_wide and need[node, i] > most:
                axis, most = i, need[node, i]
            if i >= n_q and centre[node, i] != 0:
                is_central = False
        if axis < 0:
            continue
        parts = 3 if is_central and axis >= n_q else 2
        code[node], first[node], count[node] = axis, end, parts
        for rank in range(parts):
            for i in range(centre.shape[1]):
                centre[end, i], half[end, i] = centre[node, i], half[node, i]
                need[end, i] = need[node, i]
            shift = rank - 0.5 if parts == 2 else 0.75 * (rank - 1)
            centre[end, axis] += shift * half[node, axis]
            half[end, axis] *= 0.5 if parts == 2 or rank == 1 else 0.25
            need[end, axis] *= _EASED
            code[end], count[end] = OUTSIDE, 0
            if mirror and parts == 3 and rank == 0:
                code[end] = MIRRORED
            elif depth < rounds:
                queue[given, 0], queue[given, 1] = end, depth
                given += 1
            end += 1
    return end
