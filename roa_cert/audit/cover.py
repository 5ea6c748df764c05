"""Boxes that cover K, in coordinates (q, w) with z = T w. The file's tree only suggests them.

For V = z'Pz with P positive definite, K lies in the cube |w_i| <= 1 if c (T'PT)^-1 has no diagonal
entry above 1. For any other V, K is connected and holds x*. So it lies within some boxes about x*
if V > c wherever they meet the cube's edge, or a box that was left open.
"""

import math
from collections.abc import Iterator
from contextlib import suppress

from flint import arb, arb_mat

from .balls import Undefined
from .conditions import Conditions
from .expressions import Program
from .forms import Form, Space
from .reading import (
    MIRROR,
    OPEN,
    OUTSIDE,
    PROVED,
    Leaf,
    Lemma,
    Point,
    listed,
    matrix,
    split,
    table,
    tree_nodes,
    unpack,
)
from .subdivision import Sets, settle, unknown
from .verdict import Clock, Fails

EVIDENCE = {
    "boxes": (("T", "tree", "multipliers", "near_origin"), ("ranges", "substeps")),
    "squares": (("T", "graded", "order", "proofs"), ["windows"]),
    "slices": (("T", "cut", "width", "tree", "multipliers"), ()),
    "slopes": (["weights"], ()),
}
Box = tuple[Point, Point]


class Cover:
    """`boxes` hold K for every q, once `check` has passed."""

    def __init__(self, conditions: Conditions, lemma: Lemma):
        self.conditions, self.loop = conditions, conditions.loop
        self.evidence = table(lemma.evidence, "the evidence", *EVIDENCE[lemma.rule])
        if (near := self.evidence.get("near_origin")) is not None:
            table(near, "`near_origin`", ("weights", "halvings", "order", "kinked"))
        self.k, size = len(self.loop.q), len(self.loop.z)
        self.space, self.w = Space(self.k + size), range(self.k, self.k + size)
        self.T = matrix(self.evidence["T"], size) if "T" in self.evidence else self._round()
        if conditions.c == math.inf or not abs(arb_mat(self.T).det()) > 0:
            raise Fails("boxes need a finite level, and a T with an inverse")
        self._level = Program([conditions.c - self.loop.V], self.loop.z)
        self._faces = Program(conditions.inside, self.loop.z)
        whole_cube = [(PROVED, (0.0,) * self.space.m, (1.0,) * self.space.m)]
        leaves = list(self._leaves()) if lemma.rule == "boxes" else whole_cube
        convex = self.loop.convex  # Then no box need be left open.
        self.open = [leaf[1:] for leaf in leaves if leaf[0] == OPEN and not convex]
        self.boxes = [leaf[1:] for leaf in leaves if leaf[0] != OPEN or convex]

    def _round(self) -> list[list[float]]:
        """A T in which V is round, by Cholesky's method on c/P."""
        if (P := self.loop.quadratic) is None or not self.loop.convex:
            raise Fails("V is not a positive definite quadratic")
        rest, columns = P.inv() * (self.conditions.c * 1.001), []
        for j in range(rest.nrows()):
            columns.append([rest[i, j] / rest[j, j].sqrt() for i in range(rest.nrows())])
            rest -= arb_mat([columns[-1]]).transpose() * arb_mat([columns[-1]])
        return [[float(a) for a in row] for row in zip(*columns)]

    def _leaves(self) -> Iterator[Leaf]:
        """The tree's leaves with their mirror images. Its axes of noise and signs are not split."""
        tree, size = self.evidence["tree"], len(self.w)
        stored, proved = len(unpack(self.evidence["multipliers"])), unpack(tree).count(PROVED)
        axes = stored // (16 * proved) if proved else self.space.m  # Each has 2 axes + 1 doubles.
        if "ranges" in self.evidence:
            axes = len(listed(self.evidence["ranges"], "`ranges`")) + size
        if not size <= axes < OUTSIDE or stored != 8 * (2 * axes + 1) * proved:
            raise Fails("the multipliers do not fit the tree")
        w = range(axes - size, axes)
        shared = min(sum(r.kind != "noise" for r in self.loop.ranges), w.start)
        codes = {(mid, half): code for code, mid, half in tree_nodes(tree, axes, w)}
        waiting = [((0.0,) * axes, (1.0,) * axes, False)]
        while waiting:
            mid, half, mirrored = waiting.pop()
            mirrored = mirrored or codes[mid, half] == MIRROR
            image = (*mid[: w.start], *(-m for m in mid[w.start :])) if mirrored else mid
            code = codes.get((image, half), PROVED)
            if code < OUTSIDE:
                parts = split(mid, half, code, w)[: 1 if shared <= code < w.start else 3]
                waiting += [(a, b, mirrored) for a, b in parts]
            else:
                rest = self.k - shared
                mid = (*mid[:shared], *[0.0] * rest, *mid[w.start :])
                yield code, mid, (*half[:shared], *[1.0] * rest, *half[w.start :])

    def offsets(self, space: Space, mid: Point, half: Point) -> list[Form]:
        """z on a box, in a space whose last variables are those of w."""
        mid, half, before = mid[self.k :], half[self.k :], [0] * (space.m - len(self.w))
        return [
            space.affine(
                sum(t * m for t, m in zip(row, mid)), before + [t * h for t, h in zip(row, half)]
            )
            for row in ([arb(t) for t in row] for row in self.T)
        ]

    def inside(self, z: list[Form]) -> list[Form]:
        """None of these is negative on K. The first is c - V, but outside [domain]."""
        faces = self._faces(z)
        if any(form.range < 0 for form in faces):
            return faces  # There V need not be defined.
        return [z[0].space.form(a) for a in self._level(z) + faces]

    def where(self, mid: Point) -> str:
        centre = [float(a.ball()) for a in self.loop.centre + self.loop.rest_input * self.loop.lag]
        x = [a + sum(t * m for t, m in zip(row, mid[self.k :])) for a, row in zip(centre, self.T)]
        q = f", with q = {[round(a, 6) for a in mid[: self.k]]}" if self.k else ""
        return f" at about ({', '.join(f'{a:.6g}' for a in x)}){q}"

    def check(self, clock: Clock) -> None:
        if (P := self.loop.quadratic) is not None and self.loop.convex:
            T = arb_mat(self.T)
            reach = (T.transpose() * P * T).inv() * self.conditions.c
            if all(reach[i, i] <= 1 for i in range(len(self.w))):
                return
        if any(all(abs(mid[i]) <= half[i] for i in self.w) for mid, half in self.open):
            raise Fails("x* lies in a box that is left open")
        zeros, ones = (0.0,) * self.space.m, (1.0,) * self.space.m
        edge = [
            ((*zeros[:i], side, *zeros[i + 1 :]), (*ones[:i], 0.0, *ones[i + 1 :]))
            for i in self.w
            for side in (-1.0, 1.0)
        ]
        for box in _meetings(self.open + edge, self.boxes, clock):
            settle(self._on_border, box, clock, (), self.where)

    def _on_border(self, mid: Point, half: Point) -> Sets:
        forms = unknown([], self.space)
        with suppress(Undefined):
            forms = self.inside(self.offsets(self.space, mid, half))
        return {"V <= c at the border of the boxes": forms}


def _meetings(these: list[Box], those: list[Box], clock: Clock) -> Iterator[Box]:
    """What each of these boxes has in common with each of those. All ends are exact."""
    clock.tick()
    axes = range(len(these[0][0]))
    low = [min(mid[i] - half[i] for mid, half in these) for i in axes]
    high = [max(mid[i] + half[i] for mid, half in these) for i in axes]
    near = []
    for mid, half in those:
        ends = [(max(a, m - h), min(b, m + h)) for a, b, m, h in zip(low, high, mid, half)]
        if all(a <= b for a, b in ends):
            near.append((mid, half))
            if len(these) == 1:
                yield tuple((a + b) / 2 for a, b in ends), tuple((b - a) / 2 for a, b in ends)
    if near and len(these) > 1:
        yield from _meetings(these[: len(these) // 2], near, clock)
        yield from _meetings(these[len(these) // 2 :], near, clock)
