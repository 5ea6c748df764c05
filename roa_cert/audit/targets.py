"""Where a flowpipe may end: in a proved level, or in proved cells of lower ranks.

A connected set on which V <= c lies in K if a path on which V <= c joins it to x*. The path here is
a segment; for a quadratic V any will do. If x* lies on a face of [domain], the path has to keep to
that box, so every point gets its own segment. A set may be cut into pieces that end in different
places.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from flint import arb, arb_mat

from .balls import Undefined
from .exact import sign_of
from .expressions import Program
from .flowpipes import Box
from .forms import Form, Space
from .loop import Loop
from .positivity import is_empty
from .sets import Set

HALVINGS = 8


def halves(forms: list[Form], axis: int) -> list[list[Form]]:
    """The forms on the two halves of their cube."""
    m = forms[0].space.m
    shrink = arb_mat(
        m, m, [(0.5 if i == axis else 1) * (i == j) for i in range(m) for j in range(m)]
    )

    def half(f: Form, side: float) -> Form:
        turn = arb_mat(m, 1, [f.H[i, axis] + f.H[axis, i] for i in range(m)])
        centre = f.c + side * f.g[axis, 0] + f.H[axis, axis] / 4
        return Form(f.space, centre, shrink * (f.g + turn * side), shrink * f.H * shrink)

    return [[half(f, side) for f in forms] for side in (-0.5, 0.5)]


class Level:
    """The part of K with V <= top, up to whole turns. `origin` is the offset of its own x*."""

    def __init__(
        self, loop: Loop, level: float, top: float, angles: list[int], origin: list[arb]
    ) -> None:
        self.level, self.top, self.angles, self.origin = level, min(level, top), angles, origin
        self.V = Program([loop.V], loop.z)
        self.is_quadratic = loop.quadratic is not None
        self.on_face = any(
            b is not None and sign_of(b) in (0, None) for pair in loop.domain for b in pair
        )

    def _offsets(self, z: list, centre: list[arb]) -> list:
        turn, shifts = 2 * arb.pi(), list(self.origin)
        for i in self.angles:
            shifts[i] += turn * round(float((centre[i] - shifts[i]) / turn))
        return [a + -shift for a, shift in zip(z, shifts)]

    def may_hold(self, point: list[arb]) -> bool:
        try:
            return bool(self.V(self._offsets(point, point))[0] < self.top)
        except Undefined:
            return False

    def highest(self, forms: list[Form]) -> list[arb]:
        """The corner of a set towards which V rises."""
        slopes = self.V(self._offsets(forms, [f.c for f in forms]))[0].g.entries()
        d = arb_mat([[1 if float(a) > 0 else -1] for a in slopes])
        return [f.c + (d.transpose() * (f.g + f.H * d))[0, 0] for f in forms]

    def holds(self, forms: list[Form]) -> bool:
        z = self._offsets(forms, [f.c for f in forms])
        if not self._is_below(z, self.top):
            return False
        if self.is_quadratic:
            return True
        return self._is_joined([f.range if self.on_face else f.c for f in z], 0.5, 0.5)

    def _is_below(self, z: list[Form], level: float) -> bool:
        try:
            value = self.V(z)[0]
        except Undefined:
            return False
        return level == math.inf or value.range <= level or is_empty([value + arb(-level)])

    def _is_joined(self, ends: list[arb], mid: float, half: float) -> bool:
        """Is V <= c at s times each end, for s within `half` of `mid`?"""
        s = Space(1).affine(mid, [half])
        if not self.V([mid * end.mid() for end in ends])[0] <= self.level:
            return False
        if self._is_below([s * end for end in ends], self.level):
            return True
        return half > 2**-8 and all(
            self._is_joined(ends, mid + k * half / 2, half / 2) for k in (1, -1)
        )


class Target:
    """`in_cells` says whether a box of offsets lies in proved cells."""

    def __init__(
        self, loop: Loop, level: Level, in_cells: Callable[[Box], bool] = lambda box: False
    ) -> None:
        self.level, self.in_cells = level, in_cells
        self.constraints = Program(loop.constraints, loop.z) if loop.constraints else None

    def holds(self, end: Set, scales: list[float]) -> bool:
        if not self.constraints and not self._may_hold([row[0] for row in end.shape]):
            return False
        return self._holds(end.forms(scales), scales, HALVINGS)

    def _may_hold(self, point: list[arb]) -> bool:
        """A quick test of one point, which only saves work."""
        return self.level.may_hold(point) or self.in_cells([(a.mid(), a.mid()) for a in point])

    def _holds(self, forms: list[Form], scales: list[float], halvings: int) -> bool:
        # The constraints are preserved, so a piece that misses one holds no motion that counts.
        if self.constraints and any(not g.range.contains(0) for g in self.constraints(forms)):
            return True
        if self.in_cells([(f.range.lower(), f.range.upper()) for f in forms]):
            return True
        axes = range(forms[0].space.m)
        points = (
            [f.c + side * f.g[k, 0] + f.H[k, k] for f in forms] for k in axes for side in (-1, 1)
        )
        if not self.constraints and not all(self._may_hold(point) for point in points):
            return False
        if self.level.may_hold([f.c for f in forms]):
            corner = self.level.highest(forms)
            if self.level.may_hold(corner) and self.level.holds(forms):
                return True
            if not self.constraints and not self._may_hold(corner):
                return False
        axis = max(
            axes, key=lambda k: max(abs(float(f.g[k, 0])) / s for f, s in zip(forms, scales))
        )
        return halvings > 0 and all(
            self._holds(half, scales, halvings - 1) for half in halves(forms, axis)
        )
