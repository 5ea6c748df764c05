"""Arrays of Arb balls with the interface of `balls.Balls`: slower, and Arb does the rounding."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from flint import arb, arb_mat

from roa_cert.core.arithmetic.balls import Balls, Gather
from roa_cert.core.arrays import Array
from roa_cert.core.expressions.exact import ball_function, round_up

_UNIT = arb(0, 1)


def _each(function: Callable[..., Any], *arrays: Any) -> Array:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)


def _ball(mid: float, rad: float) -> arb:
    return arb(mid, rad) if rad < np.inf else arb.nan()


class ArbBalls(Balls):
    def __init__(self, values: Array) -> None:
        self.values = values

    @staticmethod
    def program(function: Callable[..., Any]) -> Callable[..., Any]:
        return function

    @classmethod
    def around(cls, mid: Array | float, rad: Array | float = 0.0) -> Self:
        return cls(_each(_ball, np.asarray(mid, dtype=float), np.asarray(rad, dtype=float)))

    @classmethod
    def column(cls, values: Sequence[arb]) -> Self:
        return cls(np.array(values, dtype=object).reshape(-1, 1))

    @classmethod
    def stack(cls, parts: Sequence[Self]) -> Self:
        return cls(np.concatenate([part.values for part in parts]))

    @classmethod
    def where(cls, is_first: Array, first: Self, second: Self) -> Self:
        return cls(np.where(is_first, first.values, second.values))

    def __getitem__(self, index: Any) -> Self:
        return type(self)(self.values[index])

    def __neg__(self) -> Self:
        return type(self)(-self.values)

    def __add__(self, other: Self) -> Self:
        return type(self)(self.values + other.values)

    def __sub__(self, other: Self) -> Self:
        return type(self)(self.values - other.values)

    def __mul__(self, other: Self) -> Self:
        return type(self)(self.values * other.values)

    def reciprocal(self) -> Self:
        return self.function("recip")

    def function(self, op: str) -> Self:
        return type(self)(_each(lambda a: ball_function(op, a), self.values))

    def centres(self) -> Self:
        return type(self)(_each(arb.mid, self.values))

    def radii(self) -> Self:
        return type(self)(_each(arb.rad, self.values))

    def sizes(self) -> Array:
        return self.swept().upper()

    def swept(self, rows: Array | None = None) -> Self:
        values = self.values.copy()
        values[slice(None) if rows is None else rows] *= _UNIT
        return type(self)(values)

    def upper(self) -> Array:
        return _each(round_up, self.values).astype(float)

    def gather(self, plan: Gather) -> Self:
        sums = np.full((plan.size, *self.values.shape[1:]), arb(0), dtype=object)
        filled = np.zeros(plan.size, dtype=bool)
        for target, row in zip(plan.targets, self.values):
            sums[target] = sums[target] + row if filled[target] else row
            filled[target] = True
        return type(self)(sums)

    def total(self) -> Self:
        return type(self)(self.values.sum(axis=0, keepdims=True, initial=arb(0)))

    def products(self, other: Self, left: Array, right: Array, plan: Gather) -> Self:
        return (self[left] * other[right]).gather(plan)

    def swept_products(self, other: Self, left: Array, right: Array, plan: Gather) -> Self:
        return (self.swept()[left] * other[right]).gather(plan)

    def as_matrix(
        self, rows: Array, columns: Array, shape: tuple[int, int]
    ) -> Callable[[Self], Self]:
        matrix = arb_mat(*shape)
        for row, column, value in zip(rows.tolist(), columns.tolist(), self.values[:, 0]):
            matrix[row, column] = value

        def multiply(x: Self) -> Self:
            # Arb's block product is only accurate per matrix, so each box gets its own.
            vectors = x.values.reshape(shape[1], -1).T
            images = [(matrix * arb_mat(shape[1], 1, list(v))).entries() for v in vectors]
            found = np.array(images, dtype=object).reshape(-1, shape[0]).T
            return type(self)(found.reshape(shape[0], *x.values.shape[1:]))

        return multiply
