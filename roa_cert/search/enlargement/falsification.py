"""Draws the samples at which a candidate is likeliest to fail under a steep law."""

import numpy as np
from scipy.linalg import eigh

from roa_cert.core.arrays import Array
from roa_cert.search.enlargement.basis import quadratic_form
from roa_cert.search.enlargement.candidate import Candidate, lengths, unit
from roa_cert.search.enlargement.conditions import SampledConditions

UNBOUNDED = 1.8  # in a frame that makes the region round, no ray counts as longer
_FURTHEST = 1.2  # times the way to the boundary: how far out the samples lie
_BISECTIONS = 8


class Falsifier:
    """Works in the candidate's coordinates y."""

    def __init__(self, conditions: SampledConditions, candidate: Candidate) -> None:
        self._dynamics, self._nearest = conditions.dynamics, conditions.nearest
        self._candidate, self._rng = candidate, conditions.rng

    def radii(self, u: Array) -> Array:
        return np.fmin(self._candidate.radii(u), UNBOUNDED)

    def _motion(self, y: Array, q: Array) -> Array:
        return self._dynamics.motion_in(self._candidate, y, q)

    def samples(self, pool: Array, count: int, rounds: int) -> tuple[Array, Array, Array]:
        """Return the pool and new rows (z, q), their y, and their radii over the boundary's."""
        n, rng, candidate = self._dynamics.n, self._rng, self._candidate
        known = pool[:, :n] @ candidate.inverse_frame.T
        best = rng.integers(max(len(pool) // 3, 1), size=count // 2 * bool(len(pool)))
        fresh = np.vstack([self._drawn(count), self._in_the_layer(2 * count), self._slowest()])
        y = np.vstack([known, known[best], fresh])
        drawn = self._dynamics.draw_parameters(len(fresh), rng)
        q = np.vstack([pool[:, n:], pool[best, n:], drawn])
        # A disturbance may win next to x*.
        q[lengths(y) < self._nearest * self.radii(unit(y))] = self._dynamics.nominal
        new = len(pool) + np.argsort(-self._growth(y[len(pool) :], q[len(pool) :]))[: 2 * count]
        y[new] = self._random_ascent(y[new], q[new], rounds)
        depths = lengths(y) / self.radii(unit(y))
        q[depths < self._nearest] = self._dynamics.nominal
        is_kept = (depths < _FURTHEST) & (depths > 1e-6)
        return np.hstack([y @ candidate.frame.T, q])[is_kept], y[is_kept], depths[is_kept]

    def _growth(self, y: Array, q: Array) -> Array:
        """Return V'/V in the region, and -inf beyond it."""
        V = self._candidate.along(y).sum(axis=0)
        change = self._dynamics.change(self._candidate.along, y, self._motion(y, q)).sum(axis=0)
        return np.where((V > 0) & (V < 1.02) & np.isfinite(change), change / V, -np.inf)

    def _random_ascent(self, y: Array, q: Array, rounds: int) -> Array:
        """Try random steps, longer after a success and shorter after a failure."""
        height, reach = self._growth(y, q), np.full(len(y), 0.03)
        for _ in range(rounds):
            trial = y + (reach * lengths(y))[:, None] * self._rng.normal(size=y.shape)
            is_higher = (found := self._growth(trial, q)) > height
            y, height = np.where(is_higher[:, None], trial, y), np.maximum(found, height)
            reach = np.minimum(reach * np.where(is_higher, 2.0, 0.8), 0.2)
        return y

    def _drawn(self, count: int) -> Array:
        rng = self._rng
        u, is_deep = unit(rng.normal(size=(count, self._dynamics.n))), rng.random(count) < 0.3
        depths = np.where(is_deep, 0.01 ** rng.random(count), _FURTHEST * rng.random(count) ** 0.4)
        return np.asarray(u * (depths * self.radii(u))[:, None])

    def _in_the_layer(self, count: int) -> Array:
        """Bisect the segments along which f changes most, for a value between those at the ends."""
        start = self._drawn(2 * count)
        way = 0.4 * lengths(start)[:, None] * self._rng.normal(size=start.shape)
        q = np.tile(self._dynamics.nominal, (2 * count, 1))
        first = self._motion(start, q)
        jump = self._motion(start + way, q) - first
        rows = np.argsort(-np.nan_to_num(lengths(jump) / np.sqrt(lengths(way))))[:count]
        start, way, first, jump = (part[rows] for part in (start, way, first, jump))
        wanted = np.sin(self._rng.uniform(0, np.pi / 2, count)) ** 2 * lengths(jump) ** 2
        for _ in range(_BISECTIONS):
            way = way / 2
            reached = np.sum((self._motion(start + way, q[:count]) - first) * jump, axis=1)
            start = start + way * (reached < wanted)[:, None]
        return np.asarray(start + way / 2)

    def _slowest(self) -> Array:
        """Return points next to x*, about the directions in which V decays least there."""
        V, dynamics, n = self._candidate, self._dynamics, self._dynamics.n
        P = 2 * quadratic_form(zip(V.coefficients, V.basis.powers), n)
        A = V.inverse_frame @ dynamics.linearisations(dynamics.nominal[None])[0] @ V.frame
        shift = max(0.0, 0.01 - np.linalg.eigvalsh(P)[0])
        change = A.T @ P @ A - P if dynamics.discrete else A.T @ P + P @ A
        ways = unit(eigh(change, P + shift * np.eye(n))[1].T)
        mixes = self._rng.normal(size=(60 * n, n))
        mixes[:, :-1] *= 10 ** self._rng.uniform(-2.5, 0.5, (60 * n, n - 1))
        return 1e-3 * unit(np.vstack([ways, mixes @ ways]))
