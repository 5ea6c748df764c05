"""The cells of a paving: a tree of bisections of a window, with a rank for each proved cell."""

from typing import Any

from flint import arb

from .reading import OPEN, OUTSIDE, PROVED, Leaf, leaves, numbers, unpack
from .sets import Box
from .verdict import Fails


class Cells:
    def __init__(self, claim: dict[str, Any], ranks: Any, n: int, angles: list[int]) -> None:
        self.mid, self.half = ([arb(a) for a in numbers(claim[key], n)] for key in ("mid", "half"))
        found, self.angles = leaves(claim["tree"], n), angles
        if any(half < 0 for half in self.half) or any(
            leaf[0] not in (PROVED, OPEN) for leaf in found
        ):
            raise Fails("the window is inside out, or a cell is neither proved nor open")
        self.proved = [(mid, half) for code, mid, half in found if code == PROVED]
        self.all_proved, self.ranks = len(self.proved) == len(found), unpack(ranks, "H")
        if len(self.ranks) != len(self.proved):
            raise Fails("there has to be one rank for each proved cell")
        # For each node: the position of a split's lower child, or a proved cell's rank.
        self.codes, self.entries = unpack(claim["tree"]), []
        child, rank = 1, iter(self.ranks)
        for code in self.codes:
            self.entries.append(next(rank) if code == PROVED else child)
            child += 2 * (code < OUTSIDE)

    def offset(self, axis: int, u: float) -> arb:
        return self.mid[axis] + self.half[axis] * u

    def box(self, cell: int) -> Box:
        return [
            (self.offset(i, mid - half).lower(), self.offset(i, mid + half).upper())
            for i, (mid, half) in enumerate(zip(*self.proved[cell]))
        ]

    def cover(self, box: Box, rank: int) -> bool:
        """Does the box lie in proved cells below this rank, up to whole turns of the angles?"""
        parts, turn = [box], 2 * arb.pi()
        for i in self.angles:
            # Each part is cut where a turn from the window's lower edge ends, and moved back to it.
            (low, high), edge = box[i], self.offset(i, -1).upper()
            if not high - low < turn:
                return False
            nearest = round(float((low - edge) / turn))
            shifts = [turn * (nearest + k) for k in range(-2, 3)]
            sides = [
                (max(edge, (low - s).lower()), (high - s).min(edge + turn).upper()) for s in shifts
            ]
            parts = [
                [*part[:i], (a, b), *part[i + 1 :]] for part in parts for a, b in sides if a <= b
            ]
        return (
            self._cover(box, rank) or bool(self.angles) and all(self._cover(p, rank) for p in parts)
        )

    def _cover(self, box: Box, rank: int) -> bool:
        if not all(
            self.offset(i, -1) <= a and b <= self.offset(i, 1) for i, (a, b) in enumerate(box)
        ):
            return False
        waiting = [(0, [(-1.0, 1.0)] * len(box))]
        while waiting:
            node, sides = waiting.pop()
            axis, entry = self.codes[node], self.entries[node]
            if axis >= OUTSIDE:
                if axis != PROVED or entry >= rank:
                    return False
                continue
            low, high = sides[axis]
            middle = (low + high) / 2
            cut = self.offset(axis, middle)
            if not box[axis][0] > cut:
                waiting.append((entry, [*sides[:axis], (low, middle), *sides[axis + 1 :]]))
            if not box[axis][1] < cut:
                waiting.append((entry + 1, [*sides[:axis], (middle, high), *sides[axis + 1 :]]))
        return True


def proved_boxes(nodes: list[Leaf]) -> list[Leaf]:
    """The largest nodes of a tree that hold no open cell."""
    children, count = {}, 1
    for i, (code, _, _) in enumerate(nodes):
        if code < OUTSIDE:
            children[i], count = (count, count + 1), count + 2
        elif code not in (PROVED, OPEN):
            raise Fails("a cell is neither proved nor open")
    full = [code == PROVED for code, _, _ in nodes]
    for i in reversed(children):
        full[i] = all(full[k] for k in children[i])
    tops = [0, *(k for i, pair in children.items() if not full[i] for k in pair)]
    return [nodes[i] for i in tops if full[i]]
