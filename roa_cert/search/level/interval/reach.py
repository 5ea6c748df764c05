"""Which leaves the region can reach from the equilibrium, when V is not quadratic."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from roa_cert.core.arithmetic.compiling import compiled
from roa_cert.core.arrays import Array
from roa_cert.core.rules.tree import Tree

_PAIRS_PER_LEAF = 12  # a first guess, for each state


class Contacts:
    """The graph of the leaves that may meet V <= level, joined where they touch."""

    def __init__(self, tree: Tree, low: Array, level: float) -> None:
        self.low, self.size = low, len(low)
        inside = (tree.count == 0) & (low < level)
        self.seeds = np.flatnonzero(inside & ~tree.centre[:, tree.n_q :].any(axis=1))
        self.left, self.right = _touching_pairs(tree, inside)
        # A leaf is reached at every level above this: the highest `low` on the best way to it.
        self._joins = np.full(self.size, np.inf)
        self._joins[self.seeds] = low[self.seeds]
        _lower_joins(self.left, self.right, low, self._joins)
        self._joins[self.seeds] = -np.inf

    def reached(self, level: float) -> Array:
        """Return a mask of the leaves that the part of V <= level round x* may meet."""
        return self._joins < level

    def best_level(self, safe: Array, level: float) -> float:
        """Return the highest level, up to `level`, at which every reached leaf is settled."""
        return max(float(np.maximum(self._joins, safe).min(initial=level)), 0.0)

    def ways(self, level: float, costs: Array) -> tuple[Array, Array]:
        """Return each leaf's distance from x*, and the leaf before it on the cheapest way."""
        keep = (self.low[self.left] < level) & (self.low[self.right] < level)
        left, right = self.left[keep], self.right[keep]
        graph = sparse.csr_array((costs[left] + costs[right], (left, right)), (self.size,) * 2)
        found = csgraph.dijkstra(graph, False, self.seeds, return_predecessors=True, min_only=True)
        return found[0], found[1]

    def larger_at_border(self, nodes: Array, tree: Tree) -> Array:
        """Of each leaf in `nodes` and each other leaf that it touches, return the larger."""
        chosen = np.zeros(self.size, dtype=bool)
        chosen[nodes] = True
        crosses = chosen[self.left] != chosen[self.right]
        left, right, sizes = self.left[crosses], self.right[crosses], tree.half.max(axis=1)
        return np.unique(
            np.r_[left[sizes[left] >= sizes[right]], right[sizes[right] >= sizes[left]]]
        )

    def around(self, nodes: Array) -> Array:
        chosen = np.zeros(self.size, dtype=bool)
        chosen[nodes] = True
        return np.unique(np.r_[nodes, self.right[chosen[self.left]], self.left[chosen[self.right]]])


def _touching_pairs(tree: Tree, wanted: Array) -> tuple[Array, Array]:
    """List each pair of wanted leaves that touch."""
    m, arrays = tree.centre.shape[1], (tree.code, tree.centre, tree.half, tree.first, tree.count)
    stack = np.empty((2000 * m, 2), dtype=np.intp)  # an axis is split at most 200 times
    room = _PAIRS_PER_LEAF * m * int(wanted.sum())
    while True:
        pairs = np.empty((2, room), dtype=np.int32)
        found = _descend(arrays, wanted.copy(), np.zeros(len(wanted), np.intp), stack, pairs)
        if found <= room:
            return pairs[0, :found], pairs[1, :found]
        room = found


@compiled
def _descend(
    tree: tuple[Array, Array, Array, Array, Array],
    alive: Array,
    depth: Array,
    stack: Array,
    pairs: Array,
) -> int:
    """Go down from each two neighbouring siblings. Return the count, even if `pairs` is full."""
    code, centre, half, first, count = tree
    for node in range(len(code)):  # children come after their parent
        for child in range(first[node], first[node] + count[node]):
            depth[child] = depth[node] + 1
    found = 0
    for node in range(len(code) - 1, -1, -1):
        top = 0
        for child in range(first[node], first[node] + count[node]):
            alive[node] |= alive[child]
            if child > first[node] and alive[child - 1] and alive[child]:
                stack[top, 0], stack[top, 1] = child - 1, child
                top += 1
        while top:
            top -= 1
            a, b = stack[top, 0], stack[top, 1]
            if count[b] and (count[a] == 0 or depth[b] < depth[a]):
                a, b = b, a
            if count[a] == 0:
                if found < pairs.shape[1]:
                    pairs[0, found], pairs[1, found] = a, b
                found += 1
            i = code[a]
            for part in range(first[a], first[a] + count[a]):
                meets = abs(centre[part, i] - centre[b, i]) <= half[part, i] + half[b, i]
                if meets and alive[part]:
                    stack[top, 0], stack[top, 1] = part, b
                    top += 1
    return found


@compiled
def _lower_joins(left: Array, right: Array, low: Array, joins: Array) -> None:
    """Pass each leaf's level on to its neighbours, sweeping to and fro until none changes."""
    is_changing, is_forward = True, False
    while is_changing:
        is_changing, is_forward = False, not is_forward
        for step in range(len(left)):
            k = step if is_forward else len(left) - 1 - step
            a, b = left[k], right[k]
            if joins[b] < joins[a]:
                a, b = b, a
            through = joins[a] if joins[a] > low[b] else low[b]
            if through < joins[b]:
                joins[b], is_changing = through, True
