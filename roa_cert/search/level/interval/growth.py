"""The growing tree of boxes, with the kernel's verdict on each leaf."""

from collections.abc import Callable

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.rules.tree import MIRRORED, OUTSIDE, Tree, can_split
from roa_cert.search.level.interval.kernel import Verdicts
from roa_cert.search.level.interval.splitting import split_leaves

Judge = Callable[[Array, Array], Verdicts]


class Growth:
    """Nodes are only ever appended, so the first `size` of them are an earlier tree."""

    def __init__(self, n_q: int, n: int, judge: Judge, mirror: bool) -> None:
        self.judge, self.mirror = judge, mirror
        centre, half = np.zeros((1, n_q + n)), np.ones((1, n_q + n))
        zero = np.zeros(1, dtype=np.intp)
        self._tree = Tree(n_q, np.full(1, OUTSIDE, np.uint8), centre, half, zero, zero.copy())
        self.verdicts = self._verdicts = judge(centre, half)  # the second has room to grow
        self.size = 1

    def tree(self, size: int | None = None) -> Tree:
        """Return the tree as it was with `size` nodes. Its leaves have no meaningful codes yet."""
        size, t = size or self.size, self._tree
        count = np.where(t.first[:size] < size, t.count[:size], 0)
        return Tree(t.n_q, t.code[:size], t.centre[:size], t.half[:size], t.first[:size], count)

    def boxes(self, nodes: Array) -> tuple[Array, Array]:
        return self._tree.centre.take(nodes, axis=0), self._tree.half.take(nodes, axis=0)

    def splittable(self, nodes: Array) -> Array:
        is_needed = self._verdicts.need.take(nodes, axis=0) > 0
        return np.any(can_split(*self.boxes(nodes)) & is_needed, axis=1)

    def split(self, nodes: Array, rounds: int) -> Array:
        """Split leaves `rounds` times over, judge the new leaves, and return them."""
        start, most = self.size, len(nodes) * (3 ** (rounds + 1) // 2)
        self._reserve(start + most)
        t, queue = self._tree, np.zeros((most, 2), dtype=np.intp)
        queue[: len(nodes), 0] = nodes
        arrays, need = (t.code, t.centre, t.half, t.first, t.count), self._verdicts.need
        end = split_leaves(queue, len(nodes), rounds, start, t.n_q, self.mirror, arrays, need)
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

    def _reserve(self, size: int) -> None:
        t = self._tree
        if size > len(t.code):

            def longer(part: Array) -> Array:
                grown = np.zeros((2 * size, *part.shape[1:]), dtype=part.dtype)
                grown[: len(part)] = part
                return grown

            self._tree = Tree(t.n_q, *map(longer, (t.code, t.centre, t.half, t.first, t.count)))
            self._verdicts = Verdicts(*map(longer, self._verdicts.parts()))
