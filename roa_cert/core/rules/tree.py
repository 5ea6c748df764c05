"""A tree of boxes that tiles the cube [-1, 1]^m by construction.

The coordinates are the parameters q, then the states w. A box is halved along one axis, except
that one centred on the equilibrium is cut in three along a state's axis, so that its middle
part is centred there again. All ends are dyadic, and so exact.
"""

from dataclasses import dataclass

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved

# A node's code is the axis that it is split along, or one of these.
OUTSIDE, DECREASES, NEAR_ORIGIN, UNREACHED, MIRRORED = range(251, 256)
FIRST_LEAF = OUTSIDE
MAX_NODES = 4_000_000
# In units of the parent's half-width: the two halves, then the three parts.
_SHIFTS, _SHARES = np.array([[-0.5, 0.5, -0.75, 0.0, 0.75], [0.5, 0.5, 0.25, 0.5, 0.25]])


def can_split(centre: Array, half: Array) -> Array:
    """Whether the children's centres and ends still fit in a float's 53 bits."""
    return (half > 2.0**-46 * np.abs(centre)) & (half > 2.0**-200)


def children(centre: Array, half: Array, axis: Array, n_q: int) -> tuple[Array, Array, Array]:
    """Split boxes of shape (count, m). Return the children in order, and each one's parent."""
    rows = np.arange(len(axis))
    middle, width = centre[rows, axis], half[rows, axis]
    if not can_split(middle, width).all():
        raise NotProved("a box is too thin to split")
    in_three = (axis >= n_q) & ~centre[:, n_q:].any(axis=1)
    counts = 2 + in_three
    parent = rows.repeat(counts)
    new = np.arange(len(parent))
    kind = new + (2 * in_three + counts - counts.cumsum())[parent]
    centre, half = centre.take(parent, axis=0), half.take(parent, axis=0)
    at, width = (new, axis[parent]), width[parent]
    centre[at], half[at] = middle[parent] + width * _SHIFTS[kind], width * _SHARES[kind]
    return centre, half, parent


@dataclass
class Tree:
    """Nodes with their boxes; a node's children are the `count` nodes from `first` on."""

    n_q: int
    code: Array
    centre: Array
    half: Array
    first: Array
    count: Array

    @classmethod
    def from_codes(cls, codes: Array, n_q: int, n: int) -> "Tree":
        """Rebuild the boxes from the codes in breadth-first order."""
        m = n_q + n
        if len(codes) > MAX_NODES or np.any((codes >= m) & (codes < FIRST_LEAF)):
            raise NotProved("the tree of boxes is too large, or holds an unknown code")
        centres, halves, counts, done = [np.zeros((1, m))], [np.ones((1, m))], [], 0
        while size := len(centres[-1]):
            layer = codes[done : done + size]
            if len(layer) < size:
                raise NotProved("the tree of boxes is cut short")
            split = np.flatnonzero(layer < m)
            axes = layer[split].astype(np.intp)
            centre, half, parent = children(
                centres[-1].take(split, axis=0), halves[-1].take(split, axis=0), axes, n_q
            )
            centres.append(centre)
            halves.append(half)
            counts.append(np.bincount(split[parent], minlength=size))
            done += size
        if done != len(codes):
            raise NotProved("the tree of boxes has codes left over")
        count = np.concatenate(counts)
        first = 1 + np.cumsum(count) - count
        return cls(n_q, codes, np.concatenate(centres), np.concatenate(halves), first, count)

    def children_of(self, nodes: Array) -> tuple[Array, Array]:
        """Return the children of `nodes`, and for each the position of its parent in `nodes`."""
        counts = self.count[nodes]
        parent = np.repeat(np.arange(len(nodes)), counts)
        rank = np.arange(len(parent)) - np.repeat(np.cumsum(counts) - counts, counts)
        return self.first[nodes][parent] + rank, parent

    def touching(self, low: Array, high: Array, wanted: Array) -> tuple[Array, Array]:
        """Pair each closed box [low, high] with every leaf in the mask `wanted` that it meets."""
        query, nodes = np.arange(len(low)), np.zeros(len(low), dtype=np.intp)
        inside = np.all((low <= 1) & (high >= -1), axis=1)
        query, nodes = query[inside], nodes[inside]
        found = [(query[:0], nodes[:0])]
        while len(query):
            hit = wanted[nodes] & (self.count[nodes] == 0)
            found.append((query[hit], nodes[hit]))
            below, parent = self.children_of(nodes)
            query, axis = query[parent], self.code[nodes[parent]]
            centre, half = self.centre[below, axis], self.half[below, axis]
            meets = (low[query, axis] <= centre + half) & (high[query, axis] >= centre - half)
            query, nodes = query[meets], below[meets]
        return np.concatenate([q for q, _ in found]), np.concatenate([n for _, n in found])

    def neighbours(self, nodes: Array, wanted: Array) -> tuple[Array, Array]:
        centre, half = self.centre[nodes], self.half[nodes]
        query, leaves = self.touching(centre - half, centre + half, wanted)
        return nodes[query], leaves
