"""The proof next to an equilibrium at which V's decrease has no definite quadratic part.

Write w_i = r^(p_i) s_i with s on the surface of the unit cube. If no term of the decrease has a
weighted degree below L, then decrease / r^L = h(s) + e, where h holds the terms of degree L and
|e| is bounded for r <= radius. It remains to show h + |e| < 0 on the faces of the cube.
"""

import itertools
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from flint import fmpq

from roa_cert.core.arithmetic import forms
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.tape import Tape
from roa_cert.core.arithmetic.taylor import MAX_ORDER, TaylorAlgebra
from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.exact import precision, to_fraction
from roa_cert.core.expressions.polynomial import Monomial
from roa_cert.core.rules import fields
from roa_cert.core.rules.lyapunov.frame import Frame, require_centred
from roa_cert.core.rules.tree import passes_by_bisection

MAX_WEIGHT = 60
MAX_FACE_BOXES = 40_000
MAX_KINKED_STATES = 5

Orthant = tuple[tuple[int, int], ...]  # the range of each s_i


@dataclass(frozen=True)
class Neighbourhood:
    """The box |w_i| <= radius^weights[i], with radius = 2^-halvings."""

    weights: tuple[int, ...]
    halvings: int
    order: int  # of the Taylor model
    kinked: bool = False  # the argument is that of `kinks`

    @classmethod
    def read(cls, value: Any, n: int) -> Self:
        where, keys = "near_origin", ("weights", "halvings", "order", "kinked")
        weights, halvings, order, kinked = fields.table(value, where, keys)
        if type(kinked) is not bool:
            raise NotProved(f"{where}.kinked must be true or false")
        weights = [
            fields.integer(p, where, 1, MAX_WEIGHT) for p in fields.items(weights, where, n, n)
        ]
        halvings = fields.integer(halvings, where, 0, 200 // max(weights))
        return cls(tuple(weights), halvings, fields.integer(order, where, 1, MAX_ORDER), kinked)

    def reach(self) -> Array:
        return np.ldexp(1.0, -self.halvings * np.array(self.weights))

    def holds(self, centre: Array, half: Array, n_q: int) -> Array:
        return np.all(np.abs(centre[:, n_q:]) + half[:, n_q:] <= self.reach(), axis=1)


def cube_behind_faces(frame: Frame) -> Orthant:
    """Halve the cube for each invariant face through x* that lies across one of its axes."""
    cube = [(-1, 1)] * frame.system.n
    for offset, parts in map(ex.terms, frame(frame.system.invariant_faces)):
        if not offset and len(parts) == 1 and parts[0][1] in frame.w:
            cube[frame.w.index(parts[0][1])] = (-1, 0) if parts[0][0] > 0 else (0, 1)
    return tuple(cube)


def orthants(frame: Frame) -> list[Orthant]:
    """Split the cube by signs if there are kinks, so that abs(w_i) is a polynomial on each part."""
    n, cube = frame.system.n, cube_behind_faces(frame)
    if n <= MAX_KINKED_STATES and any(e.op == "max" for e in ex.in_order([frame.system.decrease])):
        return list(itertools.product(*([(a, a + 1) for a in range(*ends)] for ends in cube)))
    return [cube]


def decrease_terms(
    frame: Frame, near: Neighbourhood, orthant: Orthant
) -> dict[Monomial, tuple[fmpq, fmpq]]:
    """Expand the decrease. Its terms below degree 2 are exactly 0: f and grad V vanish at 0."""
    reach = [fmpq(1, 2 ** (near.halvings * p)) for p in near.weights]
    box = [(low * r, high * r) for (low, high), r in zip(orthant, reach)]
    algebra = TaylorAlgebra(frame.w, box, near.order, range(len(box)))
    terms = algebra(frame([frame.system.decrease]))[0].terms()
    return {m: c for m, c in terms.items() if sum(m) >= 2 and (c[0] or c[1])}


def require_decrease_near_origin(
    frame: Frame, near: Neighbourhood, arithmetic: type[Balls], margin: float = 0.0
) -> None:
    """Raise NotProved unless V decreases on the neighbourhood, wherever f is defined there."""
    require_centred(frame.system)
    for orthant in orthants(frame):
        terms = decrease_terms(frame, near, orthant)
        degree = {m: sum(a * p for a, p in zip(m, near.weights)) for m in terms}
        lowest = min(degree.values(), default=0)
        leading, error = [], fmpq(0)
        for m, (mid, rad) in terms.items():
            if degree[m] == lowest:
                if not any(power % 2 for power in m):  # a square is worst at its top coefficient
                    mid, rad = mid + rad, fmpq(0)
                leading.append((-to_fraction(mid), ex.product(zip(frame.w, m))))
                error += rad
            else:
                error += (abs(mid) + rad) / 2 ** (near.halvings * (degree[m] - lowest))
        scale = max((abs(c) for c, _ in leading), default=0) or 1
        goal = ex.linear(leading, -to_fraction(error)) * (1 / ex.const(scale).data)
        require_positive_on_faces(Tape([goal], frame.w, arithmetic), orthant, margin)


def require_positive_on_faces(tape: Tape, orthant: Orthant, margin: float) -> None:
    ends = np.array(orthant, dtype=float)
    faces = [(i, end) for i, pair in enumerate(orthant) for end in pair if end]
    centre = np.tile(ends.mean(axis=1), (len(faces), 1))
    half = np.tile((ends[:, 1] - ends[:, 0]) / 2, (len(faces), 1))
    for row, (i, end) in enumerate(faces):
        centre[row, i], half[row, i] = end, 0.0

    def is_positive(centre: Array, half: Array) -> Array | None:
        with precision(64), np.errstate(all="ignore"):
            form = tape(centre.T, half.T)[0]
            passes = forms.lower_bound(form) > margin * form.spread()[0] + margin**2
            return None if np.any(form.centre.upper() <= 0) else passes

    if not passes_by_bisection(is_positive, centre, half, MAX_FACE_BOXES, 2.0**-30):
        raise NotProved("V is not shown to decrease next to the equilibrium")
