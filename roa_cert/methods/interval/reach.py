"""Which leaves the region can reach from the equilibrium, when V is not quadratic."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from roa_cert.model.numeric import Array
from roa_cert.rigor.tree import Tree


class Contacts:
    """The graph of the leaves that may meet V <= level, joined where they touch."""

    def __init__(self, tree: Tree, low: Array, level: float) -> None:
        self.low, self.size = low, len(low)
        inside = (tree.count == 0) & (low < level)
        self.seeds = np.flatnonzero(inside & ~tree.centre[:, tree.n_q :].any(axis=1))
        nodes = np.flatnonzero(inside)
        pairs = [tree.neighbours(nodes[k : k + 2048], inside) for k in range(0, len(nodes), 2048)]
        self.left, self.right = (np.concatenate(side).astype(np.int32) for side in zip(*pairs))

    def _graph(self, level: float, weights: Array) -> sparse.csr_array:
        keep = (self.low[self.left] < level) & (self.low[self.right] < level)
        left, right = self.left[keep], self.right[keep]
        return sparse.csr_array((weights[right], (left, right)), shape=(self.size, self.size))

    def reached(self, level: float) -> Array:
        """Return a mask of the leaves that the part of V <= level round x* may meet."""
        labels = csgraph.connected_components(self._graph(level, np.ones(self.size)), False)[1]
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
        graph = self._graph(level, costs)
        found = csgraph.dijkstra(graph, True, self.seeds, return_predecessors=True, min_only=True)
        return found[0], found[1]

    def around(self, nodes: Array) -> Array:
        return np.unique(self.right[np.isin(self.left, nodes)])
