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

Column = list[arb]


def from_columns(columns: list[Column], rows: int) -> arb_mat:
    return arb_mat(len(columns), rows, [c for column in columns for c in column]).transpose()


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
    rest = from_columns([column for _, column in scaled[keep:]], n)
    radii = (from_columns(axes, n).solve(rest) * cube(rest.ncols())).entries()
    box = [[a * r.abs_upper() for a in axis] for axis, r in zip(axes, radii)]
    return [column for _, column in scaled[:keep]] + box


@dataclass
class Set:
    """`shape` has each row's coefficients of 1, d_i and d_i d_j; `errors` the generators."""

    m: int
    shape: list[list[arb]]
    errors: arb_mat

    def models(self, signals: int) -> list[Model]:
        """The rows as models. The v are the rows' errors, then `signals` more in [-1, 1]."""
        n, count = self.errors.nrows(), self.errors.ncols()
        generators = self.errors
        if signals:
            rows = [row + [arb(0)] * signals for row in self.errors.tolist()]
            generators = arb_mat(
                rows + [[arb(0)] * count + row for row in diagonal([arb(1)] * signals)]
            )
        basis = Basis(self.m, generators)
        return [basis.model(self.shape[i] + [arb(int(i == j)) for j in range(n)]) for i in range(n)]

    @staticmethod
    def at_end(models: list[Model], scales: list[float]) -> Set:
        """A set that holds the models at t = 1."""
        basis, n = models[0].basis, len(models)
        values = [model.at(arb(1)) for model in models]
        image = arb_mat([row[basis.first_v :] for row in values]) * basis.generators
        lost = ((image - image.mid()) * basis.cube).entries()
        radii = [
            sum((c.rad() for c in row[: basis.first_v]), r.abs_upper())
            for row, r in zip(values, lost)
        ]
        columns = image.mid().transpose().tolist() + diagonal([r.upper() for r in radii])
        if len(columns) > 12 * n:
            columns = reduced(columns, 6 * n, scales)
        shape = [[c.mid() for c in row[: basis.first_v]] for row in values]
        return Set(basis.m, shape, from_columns(columns, n))

    def forms(self, scales: list[float]) -> list[Form]:
        """The rows as forms in the d and in a few generators of the errors."""
        columns = reduced(self.errors.transpose().tolist(), len(scales), scales)
        size, pairs = self.m + len(columns), Basis(self.m, self.errors).pairs
        space, forms = Space(size), []
        for k, row in enumerate(self.shape):
            square = arb_mat(size, size)
            for (i, j), c in zip(pairs, row[1 + self.m :]):
                square[i, j] = square[j, i] = c if i == j else c / 2
            slopes = row[1 : 1 + self.m] + [column[k] for column in columns]
            forms.append(Form(space, row[0], arb_mat(size, 1, slopes), square))
        return forms

    def error(self, scales: list[float]) -> float:
        """About the zonotope's radius."""
        radii = (self.errors * cube(self.errors.ncols())).entries()
        return max(float(r.rad()) / s for r, s in zip(radii, scales))

    def extents(self, scales: list[float]) -> list[float]:
        """About the size of the centre, and of the set along each d."""
        return [
            max(abs(float(row[k])) / s for row, s in zip(self.shape, scales))
            for k in range(1 + self.m)
        ]
