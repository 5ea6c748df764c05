"""The growing tree of boxes, with the kernel's verdict on each leaf."""

from collections.abc import Callable

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.rules.tree import MIRRORED, OUTSIDE, Tree, can_split, children
from roa_cert.search.interval.kernel import Verdicts

Judge = Callable[[Array, Array], Verdicts]


class Growth:
    """Nodes are only ever appended, so the first `size` of them are an earlier tree."""

    def __init__(self, n_q: int, n: int, judge: Judge, mirror: bool) -> None:
        self.judge, self.mirror = judge, mirror
        centre, half = np.zeros((1, n_q + n)), np.ones((1, n_q + n))
        zero = np.zeros(1, dtype=np.intp)
        self._tree = Tree(n_q, np.full(1, OUTSIDE, np.uint8), centre, half, zero, zero.copy())
        self._verdicts = judge(centre, half)
        self.size = 1

    @property
    def verdicts(self) -> Verdicts:
        return Verdicts(*(part[: self.size] for part in self._verdicts.parts()))

    def tree(self, size: int | None = None) -> Tree:
        """Return the tree as it was with `size` nodes. Its leaves have no meaningful codes yet."""
        size, t = size or self.size, self._tree
        count = np.where(t.first[:size] < size, t.count[:size], 0)
        return Tree(t.n_q, t.code[:size], t.centre[:size], t.half[:size], t.first[:size], count)

    def splittable(self, nodes: Array) -> Array:
        allowed = can_split(self._tree.centre[nodes], self._tree.half[nodes])
        return np.any(allowed & (self._verdicts.need[nodes] > 0), axis=1)

    def split(self, nodes: Array, need: Array, rounds: int) -> Array:
        """Split leaves `rounds` times over, judge the new leaves, and return them."""
        end, pending = self.size, []
        for _ in range(rounds):
            t = self._tree
            need = np.where(can_split(t.centre[nodes], t.half[nodes]), need, 0)
            nodes, need = nodes[need.any(axis=1)], need[need.any(axis=1)]
            axis = need.argmax(axis=1)
            centre, half, parent = children(t.centre[nodes], t.half[nodes], axis, t.n_q)
            counts = np.bincount(parent, minlength=len(nodes))
            first = end + np.cumsum(counts) - counts
            new = np.arange(end, end + len(parent))
            end += len(parent)
            self._reserve(end)
            t = self._tree
            t.centre[new], t.half[new], t.count[new], t.code[new] = centre, half, 0, OUTSIDE
            if self.mirror:
                t.code[first[counts == 3]] = MIRRORED
            pending.append((nodes, axis, first, counts))
            need = need[parent]
            need[np.arange(len(parent)), axis[parent]] *= 0.4
            nodes, need = new[t.code[new] != MIRRORED], need[t.code[new] != MIRRORED]
        t, new = self._tree, np.arange(self.size, end)
        inner = np.concatenate([step[0] for step in pending])
        leaves = np.setdiff1d(new[t.code[new] != MIRRORED], inner)
        self._verdicts.low[new] = self._verdicts.safe[new] = np.inf
        if len(leaves):
            judged = self.judge(t.centre[leaves], t.half[leaves])
            for whole, part in zip(self._verdicts.parts(), judged.parts()):
                whole[leaves] = part
        for nodes, axis, first, counts in pending:
            t.code[nodes], t.first[nodes], t.count[nodes] = axis, first, counts
        self.size = end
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


def breadth_first(tree: Tree) -> Array:
    layers = [np.zeros(1, dtype=np.intp)]
    while len(layers[-1]):
        layers.append(tree.children_of(layers[-1])[0])
    return np.concatenate(layers)
