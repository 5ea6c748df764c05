"""The tree of boxes that every search grows, and its codes as a certificate lists them."""

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.rules.tree import OUTSIDE, Tree, children


class GrowingTree:
    """Starts as the cube. Of the axes, the first `halved` are never cut in three.

    Nodes are only appended, so the first `size` of them are an earlier tree, even after Ctrl-C.
    """

    def __init__(self, axes: int, halved: int) -> None:
        centre, half, zero = np.zeros((1, axes)), np.ones((1, axes)), np.zeros(1, dtype=np.intp)
        self._tree = Tree(halved, np.full(1, OUTSIDE, np.uint8), centre, half, zero, zero.copy())
        self.size = 1

    def tree(self, size: int | None = None) -> Tree:
        """Return the tree as it was with `size` nodes. Its leaves have no meaningful codes yet."""
        size, t = size or self.size, self._tree
        count = np.where(t.first[:size] < size, t.count[:size], 0)
        return Tree(t.n_q, t.code[:size], t.centre[:size], t.half[:size], t.first[:size], count)

    def boxes(self, nodes: Array) -> tuple[Array, Array]:
        return self._tree.centre.take(nodes, axis=0), self._tree.half.take(nodes, axis=0)

    def split(self, nodes: Array, axes: Array) -> tuple[Array, Array]:
        """Split leaves. Return their children, and each child's parent as a position in `nodes`."""
        centre, half, parent = children(*self.boxes(nodes), axes, self._tree.n_q)
        start, end = self.size, self.size + len(parent)
        self._reserve(end)
        t, count = self._tree, np.bincount(parent, minlength=len(nodes))
        t.centre[start:end], t.half[start:end] = centre, half
        t.code[nodes], t.first[nodes] = axes, start + count.cumsum() - count
        t.count[nodes], self.size = count, end
        return np.arange(start, end), parent

    def _reserve(self, size: int) -> None:
        if size > len(self._tree.code):
            n_q, *arrays = vars(self._tree).values()
            self._tree = Tree(n_q, *(lengthened(part, 2 * size) for part in arrays))


def lengthened(rows: Array, count: int) -> Array:
    longer = np.zeros((count, *rows.shape[1:]), dtype=rows.dtype)
    longer[: len(rows)] = rows
    return longer


def breadth_first(tree: Tree, leaf_codes: Array) -> tuple[Array, Array]:
    """Return the nodes in breadth-first order, and their codes. `leaf_codes` has one a node."""
    layers = [np.zeros(1, dtype=np.intp)]
    while len(layers[-1]):
        layers.append(tree.children_of(layers[-1])[0])
    order = np.concatenate(layers)
    return order, np.where(tree.count > 0, tree.code, leaf_codes)[order].astype(np.uint8)
