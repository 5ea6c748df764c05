"""A set between two steps: a quadratic in the start's coordinates d, plus a zonotope of errors.

A step's linear part maps the zonotope exactly, so errors do not wrap as boxes would. Each step adds
a box. When the generators get too many, the smallest are replaced by a parallelotope that holds
their sum (Kühn; Lohner).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from flint import arb, arb_mat

from .forms import Form, Space
from .models import Basis, Model, cube

Box = list[tuple[arb, arb]]  # Its ends are exact.
Column = list[arb]


def diagonal(entries: list[arb]) -> list[Column]:
    return [[r if i == j else arb(0) for j in range(len(entries))] for i, r in enumerate(entries)]


def orthonormal(vectors: list[list[float]], n: int) -> list[list[float]]:
    """Gram and Schmidt's basis, longest vector first. For soundness it only has to be regular."""
    least = 1e-6 * max(math.hypot(*v) for v in vectors) + 1e-100
    vectors, basis = vectors + [[least * (i == j) for j in range(n)] for i in range(n)], []
    for _ in range(n):
        longest = max(vectors, key=lambda v: math.hypot(*v))
        unit = [a / math.hypot(*longest) for a in longest]
        shares = [sum(a * b for a, b in zip(v, unit)) for v in vectors]
        vectors = [[a - s * b for a, b in zip(v, unit)] for v, s in zip(vectors, shares)]
        basis.append(unit)
    return basis


def reduced(columns: list[Column], keep: int, scales: list[float]) -> list[Column]:
    """The `keep` longest generators, and a parallelotope round the sum of the others."""
    n = len(scales)
    if len(columns) <= keep + n:
        return columns
    scaled = [([float(c) / s for c, s in zip(column, scales)], column) for column in columns]
    scaled.sort(key=lambda pair: -math.hypot(*pair[0]))
    units = orthonormal([vector for vector, _ in scaled[keep:]], n)
    axes = [[arb(a * s) for a, s in zip(unit, scales)] for unit in units]
    rest = arb_mat([column for _, column in scaled[keep:]]).transpose()
    radii = (arb_mat(axes).transpose().solve(rest) * cube(rest.ncols())).entries()
    box = [[a * r.abs_upper() for a in axis] for axis, r in zip(axes, radii)]
    return [column for _, column in scaled[:keep]] + box


@dataclass
class Set:
    """`shape` has each row's coefficients of 1, d_i and d_i d_j. `scales` are the rows' units."""

    m: int
    shape: list[list[arb]]
    errors: list[Column]
    scales: list[float]

    def models(self, signals: int) -> list[Model]:
        """The rows as models. The v are the rows' errors, then `signals` more in [-1, 1]."""
        n = len(self.shape)
        units = diagonal([arb(1)] * (n + signals))
        columns = [column + [arb(0)] * signals for column in self.errors] + units[n:]
        basis = Basis(self.m, arb_mat(columns).transpose())
        return [basis.model(row + unit) for row, unit in zip(self.shape, units)]

    def moved_to(self, models: list[Model]) -> Set:
        """The set that holds these models at t = 1."""
        basis, n = models[0].basis, len(models)
        values = [model.at(arb(1)) for model in models]
        shape = [row[: basis.first_v] for row in values]
        image = arb_mat([row[basis.first_v :] for row in values]) * basis.generators
        lost = ((image - image.mid()) * basis.cube).entries()
        radii = [(r.abs_upper() + sum(c.rad() for c in row)).upper() for row, r in zip(shape, lost)]
        errors = image.mid().transpose().tolist() + diagonal(radii)
        if len(errors) > 12 * n:
            errors = reduced(errors, 6 * n, self.scales)
        return Set(self.m, [[c.mid() for c in row] for row in shape], errors, self.scales)

    def forms(self) -> list[Form]:
        """The rows as forms in the d and in a few generators of the errors."""
        errors = reduced(self.errors, len(self.shape), self.scales)
        space, basis = Space(self.m + len(errors)), Basis(self.m, arb_mat(0, 0))
        return [basis.form(space, row, [*slopes]) for row, slopes in zip(self.shape, zip(*errors))]

    def sizes(self) -> list[float]:
        """About the size of the errors, of the centre, and of the set along each d."""
        radii = [sum(abs(float(a)) for a in row) for row in zip(*self.errors)]
        columns = [radii, *zip(*self.shape)][: 2 + self.m]
        return [max(abs(float(a)) / s for a, s in zip(column, self.scales)) for column in columns]
