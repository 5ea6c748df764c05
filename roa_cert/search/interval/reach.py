"""Which leaves the region can reach from the equilibrium, when V is not quadratic."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from roa_cert.core.arrays import Array
from roa_cert.core.rules.tree import Tree

_PAIRS_AT_ONCE = 200_000


class Contacts:
    """The graph of the leaves that may meet V <= level, joined where they touch."""

    def __init__(self, tree: Tree, low: Array, level: float) -> None:
        self.low, self.size = low, len(low)
        inside = (tree.count == 0) & (low < level)
        self.seeds = np.flatnonzero(inside & ~tree.centre[:, tree.n_q :].any(axis=1))
        self.left, self.right = _touching_pairs(tree, inside)
        # A minimum spanning forest joins the same leaves at every level, with far fewer edges.
        rank = np.argsort(np.argsort(low, kind="stable")) + 1.0
        weights = np.maximum(rank[self.left], rank[self.right])
        forest = csgraph.minimum_spanning_tree(self._graph(self.left, self.right, weights)).tocoo()
        self._forest = forest.row, forest.col

    def _graph(self, left: Array, right: Array, weights: Array) -> sparse.csr_array:
        return sparse.csr_array((weights, (left, right)), shape=(self.size, self.size))

    def _below(self, left: Array, right: Array, level: float) -> tuple[Array, Array]:
        keep = (self.low[left] < level) & (self.low[right] < level)
        return left[keep], right[keep]

    def reached(self, level: float) -> Array:
        """Return a mask of the leaves that the part of V <= level round x* may meet."""
        left, right = self._below(*self._forest, level)
        labels = csgraph.connected_components(self._graph(left, right, np.ones(len(left))), False)[
            1
        ]
        return np.isin(labels, labels[self.seeds])

    def best_level(self, safe: Array, level: float) -> float:
        """Return the highest level, up to `level`, at which every reached leaf is settled."""
        options = np.unique(np.minimum(np.concatenate([safe, self.low]), level))
        options = options[options > 0]
        good, bad = -1, len(options)
        middle = bad - 1
        while bad - good > 1:
            if np.all(safe[self.reached(options[middle])] >= options[middle]):
                good = middle
            else:
                bad = middle
            middle = (good + bad) // 2
        return float(options[good]) if good >= 0 else 0.0

    def ways(self, level: float, costs: Array) -> tuple[Array, Array]:
        """Return each leaf's distance from x*, and the leaf before it on the cheapest way."""
        left, right = self._below(self.left, self.right, level)
        graph = self._graph(left, right, costs[left] + costs[right])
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
    """List each pair of wanted leaves that touch, by descending from neighbouring siblings."""
    inner = np.flatnonzero(tree.count > 0)
    alive = wanted | (tree.count > 0)
    volumes = np.where(tree.count > 0, np.log2(tree.half).sum(axis=1), -np.inf)
    firsts = np.r_[tree.first[inner], tree.first[inner[tree.count[inner] == 3]] + 1]
    pending, found = [(firsts, firsts + 1)], [(firsts[:0].astype(np.int32),) * 2]
    while pending:
        a, b = pending.pop()
        if len(a) > _PAIRS_AT_ONCE:
            pending += zip(np.array_split(a, 4), np.array_split(b, 4))
            continue
        a, b = a[keep := alive[a] & alive[b]], b[keep]
        done = wanted[a] & wanted[b]
        found.append((a[done].astype(np.int32), b[done].astype(np.int32)))
        a, b = a[~done], b[~done]
        if len(a):
            a, b = np.where(volumes[a] >= volumes[b], (a, b), (b, a))
            below, parent = tree.children_of(a)
            b, axis = b[parent], tree.code[a[parent]]
            distance = np.abs(tree.centre[below, axis] - tree.centre[b, axis])
            meets = distance <= tree.half[below, axis] + tree.half[b, axis]
            pending.append((below[meets], b[meets]))
    left, right = map(np.concatenate, zip(*found))
    return left, right
