"""A tree of boxes that tiles the cube [-1, 1]^m by construction.

The coordinates are the parameters q, then the states w. A box is halved along one axis, except
that one centred on the equilibrium is cut in three along a state's axis, so that its middle
part is centred there again. All ends are dyadic, and so exact.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved

# A node's code is the axis that it is split along, or one of these.
OUTSIDE, DECREASES, NEAR_ORIGIN, UNREACHED, MIRRORED = range(251, 256)
FIRST_LEAF = OUTSIDE
MAX_NODES = 4_000_000
MAX_ENTRIES = 40_000_000  # boxes times axes, at 16 bytes each
_PAIRS_AT_ONCE = 2_000_000
# In units of the parent's half-width: the two halves, then the three parts.
_SHIFTS, _SHARES = np.array([[-0.5, 0.5, -0.75, 0.0, 0.75], [0.5, 0.5, 0.25, 0.5, 0.25]])


def most_nodes(axes: int) -> int:
    return min(MAX_NODES, MAX_ENTRIES // axes)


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


def halves(centre: Array, half: Array, axis: Array | int) -> tuple[Array, Array]:
    """Halve boxes of shape (count, m): the lower halves come first, then the upper ones."""
    step = np.eye(half.shape[1])[axis] * half / 2
    return np.vstack([centre - step, centre + step]), np.vstack([half - step] * 2)


def passes_by_bisection(
    test: Callable[[Array, Array], Array | None],
    centre: Array,
    half: Array,
    most: int,
    thinnest: float,
    is_wide: Array | bool = True,
) -> bool:
    """Halve each box that fails along its longest wide axis, and tell whether all parts pass.

    `test` returns a mask of the boxes that pass, or None if some point is seen to fail. It is given
    up after `most` boxes, or when all are thinner than `thinnest`.
    """
    while (passes := test(centre, half)) is not None:
        if passes.all():
            return True
        centre, half, most = centre[~passes], half[~passes], most - len(passes)
        if most < 0 or (half * is_wide).max() < thinnest:
            break
        centre, half = halves(centre, half, (half * is_wide).argmax(axis=1))
    return False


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
        if len(codes) > most_nodes(m):
            raise NotProved(f"a tree in {m} axes is past the limit of {most_nodes(m):,} boxes")
        if np.any((codes >= m) & (codes < FIRST_LEAF)):
            raise NotProved("the tree of boxes holds an unknown code")
        if not len(codes):
            raise NotProved("the tree of boxes is cut short")
        centre, half = np.zeros((2, len(codes), m))
        half[0], count = 1.0, np.zeros(len(codes), dtype=np.intp)
        done, made, most = 0, 1, _PAIRS_AT_ONCE // m
        while done < made:
            split = done + np.flatnonzero(codes[done : (end := min(made, done + most))] < m)
            *boxes, parent = children(centre[split], half[split], codes[split].astype(np.intp), n_q)
            if made + len(parent) > len(codes):
                raise NotProved("the tree of boxes is cut short")
            centre[made : made + len(parent)], half[made : made + len(parent)] = boxes
            count[split] = np.bincount(parent)
            done, made = end, made + len(parent)
        if done != len(codes):
            raise NotProved("the tree of boxes has codes left over")
        return cls(n_q, codes, centre, half, 1 + np.cumsum(count) - count, count)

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
        found, due, pairs = [(query[:0], nodes[:0])], [(query[inside], nodes[inside])], 0
        while due:
            query, nodes = due.pop()
            hit = wanted[nodes] & (self.count[nodes] == 0)
            found.append((query[hit], nodes[hit]))
            if (pairs := pairs + len(found[-1][0])) > MAX_ENTRIES:
                raise NotProved(f"the boxes that touch are past the limit of {MAX_ENTRIES:,} pairs")
            below, parent = self.children_of(nodes)
            query, axis = query[parent], self.code[nodes[parent]]
            centre, half = self.centre[below, axis], self.half[below, axis]
            meets = (low[query, axis] <= centre + half) & (high[query, axis] >= centre - half)
            query, nodes, most = query[meets], below[meets], _PAIRS_AT_ONCE
            due += [(query[k : k + most], nodes[k : k + most]) for k in range(0, len(query), most)]
        return np.concatenate([q for q, _ in found]), np.concatenate([n for _, n in found])

    def neighbours(self, nodes: Array, wanted: Array) -> tuple[Array, Array]:
        centre, half = self.centre[nodes], self.half[nodes]
        query, leaves = self.touching(centre - half, centre + half, wanted)
        return nodes[query], leaves
