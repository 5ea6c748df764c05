"""Searches widely for equilibria, where a problem gives none or only some of its coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.model.feedback import Plant
from roa_cert.core.model.tables import Spec, require_keys
from roa_cert.numerics import linear
from roa_cert.numerics.evaluate import Evaluator
from roa_cert.numerics.newton import Zeros, by_distance
from roa_cert.reading.numbers import point_text

_MAX_LISTED = 4


@dataclass(frozen=True)
class Found:
    point: Array
    is_simple: bool  # the slopes have full rank, so it is isolated
    is_stable: bool

    def __str__(self) -> str:
        return point_text(self.point) + (" (stable)" if self.is_stable else "")


def listed(found: Sequence[Found]) -> str:
    return ", ".join(map(str, found[:_MAX_LISTED])) + " and more" * (len(found) > _MAX_LISTED)


def zeros_of(plant: Plant, residual: Sequence[Expr], unknowns: Sequence[Expr]) -> Zeros:
    """Set up the search for states of rest that meet the plant's constraints."""
    return Zeros(substitute([*residual, *plant.constraints], plant.scope.nominal), unknowns)


def box_of(plant: Plant, table: Spec, place: str, names: Sequence[str]) -> Array:
    """Return the lowest and the highest values that a table of bounds allows, as two rows."""
    box, scope = np.array([[-np.inf], [np.inf]]).repeat(len(names), axis=1), plant.scope
    for name, pair in require_keys(table, plant.states + plant.inputs, place.strip(" .")).items():
        for ends, bound in zip(box, scope.bounds(pair, place + name, {}, "q")):
            if bound is not None and name in names:
                ends[names.index(name)] = approximate(substitute([bound], scope.nominal)[0])
    return box


def within(low: Array, high: Array, shares: Array, sizes: Array) -> Array:
    """Place points at `shares` of a box; or, where it has only one end, `sizes` away from that."""
    with np.errstate(invalid="ignore"):
        between = low + (high - low) * shares
    beside = np.where(np.isfinite(low), low + np.abs(sizes), high - np.abs(sizes))
    return np.where(np.isfinite(between), between, beside)


class EquilibriumSearch:
    """The zeros of `residual` in a problem's domain, from seeded starts of every size and sign."""

    def __init__(self, tables: Spec, plant: Plant, residual: Sequence[Expr]) -> None:
        self._plant, self._zeros = plant, zeros_of(plant, residual, plant.scope.x)
        powers = [e.args[0] for e in ex.in_order(self._zeros.residual) if e.op == "exp"]
        self._exponents = Evaluator(powers, plant.scope.x)
        self._rng = np.random.default_rng(0)
        self._low, self._high = box_of(plant, tables.get("domain", {}), "[domain] ", plant.states)
        self._is_angle = np.isin(plant.states, tables.get("angles", []))
        self._is_angle &= np.isinf(self._low) & np.isinf(self._high)

    def near(self, typed: Array, allowed: Array) -> list[Found]:
        """List those within `allowed` of `typed`, which may be infinite, the nearest first."""
        is_given = np.isfinite(allowed)
        starts = self._starts(typed)
        blurred = typed + np.where(is_given, allowed, 0) * self._rng.uniform(-1, 1, starts.shape)
        points = self._from(np.where(is_given, blurred, starts), typed, allowed)
        # Look again, closer in, for one that the best so far may hide.
        for _ in range(3):
            found = self._described(points, typed)
            if not found:
                break
            best = next((each for each in found if each.is_stable), found[0]).point
            sizes = np.geomspace(0.05, 1.2, self._zeros.count // 2)[:, None]
            spread = self._rng.uniform(-1, 1, (len(sizes), len(typed)))
            starts = typed + sizes * spread * np.abs(best - typed).max()
            starts[::2] = (typed + sizes * (1 + spread / 4) * (best - typed))[::2]
            points = by_distance(np.vstack([points, self._from(starts, typed, allowed)]), typed)
            if len(points) == len(found) or not found[0].is_simple:
                break
        return self._described(points, typed)

    def with_those_next_to(self, found: list[Found], starts: Array, typed: Array) -> list[Found]:
        """Add the zeros that Newton's method reaches from `starts`."""
        more = self._from(starts, typed, np.full(len(typed), np.inf))
        points = np.vstack([*(each.point for each in found), more])
        return self._described(by_distance(points, typed), typed)

    def _starts(self, typed: Array) -> Array:
        rng, shape = self._rng, (self._zeros.count, len(typed))
        numbers = [
            abs(float(c))
            for e in ex.in_order(self._zeros.residual)
            if e.op == "sum"
            for c in (e.data[0], *e.data[1])
            if 1e-100 < abs(c) < 1e100
        ]
        # Half have one size throughout; the rest mix sizes, some of them the model's own numbers.
        sizes = 10 ** (rng.normal(0.5, 2, (shape[0], 1)) + rng.normal(0, 0.3, shape))
        mixed = np.where(
            rng.random(shape) < 0.5,
            10 ** rng.normal(0.5, 2, shape),
            rng.choice([1.0, *numbers], shape) ** rng.choice([1, 1, -1], shape),
        )
        sizes[::2] = (mixed * rng.uniform(0.7, 1.4, shape))[::2]
        sizes[shape[0] // 2 :] *= rng.choice([-1, 1], shape)[shape[0] // 2 :]
        low, high = self._low, self._high
        inside = within(low, high, rng.random(shape), sizes)
        starts = np.where((low <= sizes) & (sizes <= high), sizes, inside)
        return np.vstack([typed, np.eye(len(typed)), np.ones(len(typed)), starts])

    def _from(self, starts: Array, typed: Array, allowed: Array) -> Array:
        points = self._zeros.from_starts(starts)
        turns = np.round((points - typed) / (2 * np.pi) * (1 - 1e-12)) * self._is_angle
        if turns.any():  # a law need not be periodic, so these are only new starts
            points = self._zeros.from_starts(points - 2 * np.pi * turns)
        slack = 1e-12 * np.abs(points)
        is_kept = (self._low - slack <= points) & (points <= self._high + slack)
        is_kept &= (np.abs(points - typed) <= allowed) & (np.abs(points) < 1e30)
        is_kept &= ~self._is_angle | (np.abs(points - typed) <= np.pi + slack)
        points = points[is_kept.all(axis=1)]
        # Where rounding is as large as f's own changes, as in sin(1e17), a zero is only noise.
        f, noise = self._zeros.f.with_noise(points)
        moved = self._zeros.f(points * (1 + 1e-3 * self._rng.uniform(0.5, 1, points.shape)))
        is_noise = (noise > 1e-6) & (noise > 1e-6 * np.abs(moved - f))
        points = by_distance(points[~is_noise.any(axis=1)], typed)
        # So is one that exists only because an exponential underflows.
        underflows = np.any(self._exponents(points) < -700, axis=1)
        return points[~underflows | self._zeros.are_simple(points)]

    def _described(self, points: Array, typed: Array) -> list[Found]:
        def order(point: Array) -> tuple[float, ...]:  # of two mirror images, the positive first
            distance = float(f"{np.linalg.norm(point - typed):.9g}")
            return distance, int(np.count_nonzero(point)), *-np.sign(point)

        points = np.array(sorted(points, key=order)).reshape(points.shape)
        simple, slopes = self._zeros.are_simple(points), self._zeros.slopes(points)
        return [
            Found(p, bool(s), bool(s) and self._is_stable(J))
            for p, s, J in zip(points, simple, slopes)
        ]

    def _is_stable(self, J: Array) -> bool:
        n, discrete = self._zeros.n, self._plant.discrete
        if not np.isfinite(J).all() or len(J) >= 2 * n:
            return False
        tangents = np.linalg.svd(J[n:])[2][len(J) - n :] if len(J) > n else np.eye(n)
        return linear.is_stable(tangents @ (J[:n] + discrete * np.eye(n)) @ tangents.T, discrete)
