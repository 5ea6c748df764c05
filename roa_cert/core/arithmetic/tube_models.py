"""Taylor models on a tube: of first order in the offsets, and of third order in time.

A tube is the states path(t) + d, for t in [-1, 1] and d in a set of offsets. A model encloses e if

    |e - p(t) - sum over its names i of (a_i + b_i t) d_i|  <=  error   on the whole tube,

for some fixed coefficients in its balls. A name beyond the states stands for a symbol: any number
in [-1, 1], which may differ from point to point but is the same in every model. Symbols let errors
cancel, as in affine arithmetic. A set at one instant is a tube whose p has degree 0, with no b.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from roa_cert.core.arithmetic import kernel
from roa_cert.core.arithmetic.balls import Balls, Gather
from roa_cert.core.arithmetic.program import apply
from roa_cert.core.arrays import Array

number = Balls.around

# Row 0 of an error is the bound. The others are advice on where it comes from.
FROM_SIZE, FROM_TIME = 1, 2


def bound(*pairs: tuple[Any, Any]) -> Array:
    """Bound a sum of products of numbers that are not negative."""
    return apply(kernel.SIZE_PRODUCTS, *(factor for pair in pairs for factor in pair))


def added(*terms: Any) -> Array:
    return bound(*((term, 1.0) for term in terms))


def root(square: Array) -> Array:
    return apply(kernel.ROOT, square)


def extent(sizes: Array, rounded: int) -> Array:
    """Bound sum(size * u) over the first axis, for the last u in a ball and others in a cube."""
    flat, curved = rows(sizes[: len(sizes) - rounded]), rows(sizes[len(sizes) - rounded :])
    return added(*flat, root(bound(*zip(curved, curved))))


def dot(*pairs: tuple[Balls, Balls]) -> Balls:
    parts = (part for pair in pairs for ball in pair for part in (ball.mid, ball.rad))
    return Balls(*apply(kernel.PRODUCTS, *parts))


def rows(array: Any) -> list[Any]:
    return [array[k] for k in range(len(array.mid if isinstance(array, Balls) else array))]


@dataclass(frozen=True)
class TubeModel:
    poly: Balls  # a row for each power of t
    names: tuple[int, ...]
    slopes: Balls  # shape (names, 1 or 2, batch): a, and b
    reach: Array  # a bound on the sum of a_i d_i, and one on that of b_i d_i
    error: Array

    @property
    def travel(self) -> Array:
        """Bound |p(t) - p(0)|."""
        return added(0.0 * self.error[0], *rows(self.poly[1:].sizes()))

    @property
    def width(self) -> Array:
        """Bound |e - p(t)|."""
        return added(self.error[0], *rows(self.reach))

    def values(self) -> Balls:
        return self.poly[0] + number(0.0, added(self.travel, self.width))

    def plus(self, value: Balls, error: Array | float = 0.0) -> "TubeModel":
        poly = Balls.stack([self.poly[:1] + value, self.poly[1:]])
        return replace(self, poly=poly, error=added(self.error, error))

    def attributed(self, error: Array) -> Array:
        """Share an error out between the tube's size and its length, as they move this model."""
        share = self.travel / (self.travel + self.width)
        return np.stack([error, error * (1.0 - share), error * share])


@dataclass(frozen=True)
class Tube:
    """Its offsets are generators @ u + box * v, with u as in `Sets` and v in a unit cube."""

    path: Balls  # shape (states, 1 or 4, batch)
    generators: Array  # shape (states, count, batch)
    box: Array
    hull: Array  # a box round the offsets

    def state(self, i: int) -> TubeModel:
        return self._model(self.path[i], (i,), self.hull[i])

    def constant(self, value: Balls) -> TubeModel:
        return self._model(self._padded(value, len(self.path[0].mid)), (), 0.0 * self.hull[0])

    def symbol(self, name: int, size: Array) -> TubeModel:
        """Return size times a new symbol."""
        model = self._model(self._padded(number(0.0), len(self.path[0].mid)), (name,), size)
        return replace(model, slopes=self._padded(number(size), len(model.reach))[None])

    def _padded(self, first: Balls, count: int) -> Balls:
        zeros = np.zeros((count - 1, 1))
        mid, rad = (np.concatenate([part.reshape(1, 1), zeros]) for part in (first.mid, first.rad))
        return Balls(mid, rad)

    def _model(self, poly: Balls, names: tuple[int, ...], reach: Array) -> TubeModel:
        orders = min(len(poly.mid), 2)
        slopes = number(np.eye(1, orders)[: len(names), :, None])
        reach = self._padded(number(reach), orders).mid
        return TubeModel(poly, names, slopes, reach, np.zeros((3, 1)))

    def reach(self, names: Sequence[int], slopes: Balls) -> Array:
        """Bound the linear parts: a on the offsets themselves, and the small b on its hull."""
        sizes, count = slopes.sizes(), len(self.hull)
        is_state = [(k, i) for k, i in enumerate(names) if i < count]
        loose = [
            bound(*((sizes[k, j], box[i] if i < count else 1.0) for k, i in enumerate(names)))
            for j, box in zip(range(sizes.shape[1]), (self.box, self.hull))
        ]
        if is_state:
            images = dot(*((slopes[k, 0], number(self.generators[i])) for k, i in is_state))
            loose[0] = added(loose[0], extent(images.sizes(), count))
        return np.stack(loose)


def mix(tube: Tube, weights: Balls, parts: Sequence[TubeModel]) -> TubeModel:
    """Return the sum of weight * part. The weights have a row for each part."""

    def summed(values: Balls, owner: Array, target: Array, size: int) -> Balls:
        every = np.arange(len(owner))
        if isinstance(weights.mid, np.ndarray):
            return weights[owner].as_matrix(target, every, (size, len(owner)))(values)
        return weights[:, None].products(values, owner, every, Gather(target, size))

    count, sizes = len(parts), weights.sizes()
    polys = Balls.stack([part.poly[None] for part in parts])
    poly = summed(polys, np.arange(count), np.zeros(count, dtype=np.intp), 1)[0]
    error = bound(*((sizes[k], part.error) for k, part in enumerate(parts)))
    names = tuple(sorted({name for part in parts for name in part.names}))
    if not names:
        return replace(parts[0], poly=poly, error=error)
    owner = np.repeat(np.arange(count), [len(part.names) for part in parts])
    target = np.searchsorted(names, [name for part in parts for name in part.names])
    slopes = summed(Balls.stack([part.slopes for part in parts]), owner, target, len(names))
    reach = bound((sizes[0], parts[0].reach)) if count == 1 else tube.reach(names, slopes)
    return TubeModel(poly, names, slopes, reach, error)


@cache
def _product_plan(size: int) -> tuple[Array, Array, Gather]:
    left, right = np.nonzero(np.add.outer(np.arange(size), np.arange(size)) < size)
    return left, right, Gather(left + right, size)


def convolve(a: Balls, b: Balls) -> tuple[Balls, Array]:
    """Multiply polynomials in t. Return the low powers, and a bound on the others."""
    size, left, right = len(a.mid), a.sizes(), b.sizes()
    high = [(left[i], right[j]) for i in range(size) for j in range(size - i, size)]
    return a.products(b, *_product_plan(size)), bound((0.0, left[0]), *high)


def stretched(poly: Balls, *pairs: tuple[Balls, TubeModel], size: Array, time: Array) -> TubeModel:
    """Enclose poly + the sum of factor(t) (model - its own p), with two more errors."""
    names = tuple(sorted({name for _, model in pairs for name in model.names}))
    orders, factors, slopes, targets = len(pairs[0][1].reach), [], [], []
    reach: list[list[tuple[Any, Any]]] = [[] for _ in range(orders)]
    lost, errors = list[tuple[Any, Any]]([(time, 1.0)]), []
    for factor, model in pairs:
        sizes, place = factor.sizes(), np.searchsorted(names, model.names)
        errors.append((added(*rows(sizes)), model.error))
        for i, j in np.ndindex(len(sizes), orders):
            (reach[i + j] if i + j < orders else lost).append((sizes[i], model.reach[j]))
            if i + j < orders:
                factors.append(factor[np.full(len(place), i)])
                slopes.append(model.slopes[:, j])
                targets.append(place * orders + i + j)
    every = np.arange(sum(map(len, targets)))
    plan = Gather(np.concatenate(targets), len(names) * orders)
    made = pairs[0][1].slopes
    if names:
        made = Balls.stack(factors).products(Balls.stack(slopes), every, every, plan)
        made = made[np.arange(plan.size).reshape(-1, orders)]
    time = bound(*lost)
    error = bound((np.stack([added(size, time), size, time]), 1.0), *errors)
    return TubeModel(poly, names, made, np.stack([bound(*terms) for terms in reach]), error)


def multiply(a: TubeModel, b: TubeModel) -> TubeModel:
    poly, lost = convolve(a.poly, b.poly)
    corner = bound((a.width, b.width))
    if a is not b:
        return stretched(poly, (a.poly, b), (b.poly, a), size=corner, time=lost)
    half = bound((corner, 0.5))  # a square lies between 0 and `corner`
    return stretched(poly, (a.poly + a.poly, a), size=half, time=lost).plus(number(half))


def choose(is_first: Array, first: TubeModel, second: TubeModel) -> TubeModel:
    """Choose tube by tube, between models with the same names."""
    poly = Balls.where(is_first, first.poly, second.poly)
    slopes = Balls.where(is_first, first.slopes, second.slopes)
    reach = np.where(is_first, first.reach, second.reach)
    return TubeModel(
        poly, first.names, slopes, reach, np.where(is_first, first.error, second.error)
    )


def without(model: TubeModel, symbols: set[int]) -> TubeModel:
    """Move some symbols into the error. `reach` stays a bound, since they may all be 0."""
    kept = np.array([name not in symbols for name in model.names], dtype=bool)
    if kept.all():
        return model
    sizes = [size for row in rows(model.slopes[~kept].sizes()) for size in rows(row)]
    error = np.concatenate([added(model.error[:1], *sizes), model.error[1:]])
    names = tuple(name for name in model.names if name not in symbols)
    return replace(model, names=names, slopes=model.slopes[kept], error=error)
