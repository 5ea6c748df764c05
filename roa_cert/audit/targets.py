"""Where a flowpipe may end: in a proved level, or in proved cells of lower ranks.

A connected set on which V <= c lies in K if a path on which V <= c joins it to x*. The path here is
a segment, and for a quadratic V any will do. If x* lies on a face of [domain], the path has to keep
to that box, so every point gets its own segment. A set's pieces may end in different places.
"""

import math
from collections.abc import Callable

from flint import arb, arb_mat

from .balls import Undefined
from .exact import sign_of
from .expressions import Program
from .forms import Form, Space
from .loop import Loop
from .positivity import is_empty
from .sets import Box, Set

Cover = Callable[[Box], bool]  # Whether a box of offsets lies in proved cells.


def half(f: Form, axis: int, side: int) -> Form:
    """The form with (d_axis + side)/2 in place of d_axis."""
    axes = range(f.space.m)
    shrink = arb_mat([[(0.5 if i == axis else 1) * (i == j) for i in axes] for j in axes])
    cross = arb_mat([[f.H[i, axis] + f.H[axis, i]] for i in axes])
    centre = f.c + side * f.g[axis, 0] / 2 + f.H[axis, axis] / 4
    return Form(f.space, centre, shrink * (f.g + cross * (side / 2)), shrink * f.H * shrink)


class Target:
    """The part of a loop's K with V <= top, up to whole turns. `origin` is its x*, as an offset."""

    def __init__(self, loop: Loop, level: float, top: float, angles: list[int], origin: list[arb]):
        self.level, self.top, self.angles, self.origin = level, min(level, top), angles, origin
        self.V, self.constraints = Program([loop.V], loop.z), Program(loop.constraints, loop.z)
        self.is_quadratic = loop.quadratic is not None
        self.on_face = any(b and sign_of(b) in (0, None) for pair in loop.domain for b in pair)

    def holds(self, end: Set, in_cells: Cover | None = None) -> bool:
        """Does each point of the set lie in the level, or in cells, or off the constraints?"""
        constrained = bool(self.constraints.outputs)

        def may_hold(point: list[arb]) -> bool:  # This only saves work.
            inside = self._is_below(self._shifted(point, point), self.top)
            return constrained or inside or bool(in_cells and in_cells([(a, a) for a in point]))

        def piece_holds(z: list[Form], halvings: int) -> bool:
            centre, space = [f.c.mid() for f in z], z[0].space
            # The constraints are preserved, so a piece that misses one holds no motion that counts.
            if any(not space.form(g).range.contains(0) for g in self.constraints(z)):
                return True
            if in_cells and in_cells([(f.range.lower(), f.range.upper()) for f in z]):
                return True
            if self._is_in_level(self._shifted(z, centre)):
                return True
            if not halvings or not may_hold(centre):
                return False
            sizes = [[abs(float(a)) / s for a in f.g.entries()] for f, s in zip(z, end.scales)]
            axis = max(range(space.m), key=lambda k: max(row[k] for row in sizes))
            return all(piece_holds([half(f, axis, s) for f in z], halvings - 1) for s in (-1, 1))

        # Halving pays only if the pieces may end in different ways, or V is of higher degree.
        halvings = 6 if constrained or in_cells or not self.is_quadratic else 0
        return may_hold([row[0].mid() for row in end.shape]) and piece_holds(end.forms(), halvings)

    def _shifted(self, z: list, centre: list[arb]) -> list:
        """The offsets from the copy of x* that is nearest to the centre."""
        turn, shifts = 2 * arb.pi(), list(self.origin)
        for i in self.angles:
            shifts[i] += turn * round(float((centre[i] - shifts[i]) / turn))
        return [a - shift for a, shift in zip(z, shifts)]

    def _is_in_level(self, z: list[Form]) -> bool:
        ends = [f.range if self.on_face else f.c for f in z]
        return self._is_below(z, self.top) and (
            self.is_quadratic or self._is_joined(ends, 0.5, 0.5)
        )

    def _is_below(self, z: list, level: float) -> bool:
        """Is V at most the level on these forms, or balls?"""
        try:
            value = self.V(z)[0]
            if not isinstance(value, Form):
                return bool(value <= level)
            if level == math.inf or value.range <= level:
                return True
            # The S-procedure is dear, so the corner towards which V rises is tried first.
            d = arb_mat([[1 if float(a) > 0 else -1] for a in value.g.entries()])
            corner = value.c + (d.transpose() * (value.g + value.H * d))[0, 0]
            return corner < level and is_empty([value - level])
        except Undefined:
            return False

    def _is_joined(self, ends: list[arb], mid: float, radius: float) -> bool:
        """Is V <= c at s times the ends, for each s within the radius of `mid`?"""
        s = Space(1).affine(mid, [radius])
        return self._is_below([s * end for end in ends], self.level) or (
            radius > 2**-8
            and self._is_below([mid * end.mid() for end in ends], self.level)
            and all(self._is_joined(ends, mid + k * radius / 2, radius / 2) for k in (1, -1))
        )
