"""Grows a region for a steep law, such as a network's, by Newton's method on a penalty.

Such a law switches across a thin, bent layer. V can fail only beside it, where few random sites
fall, and `Ascent` measures V' against a speed that the saturated input makes huge. Here sites are
drawn into the layer, and each asks that V' <= -decay V, which is linear in V's coefficients.
"""

import time
from dataclasses import replace

import numpy as np
from scipy.linalg import eigh

from roa_cert.core.arrays import Array
from roa_cert.search.enlargement.aims import Volume
from roa_cert.search.enlargement.candidate import Candidate, lengths, unit
from roa_cert.search.enlargement.conditions import Conditions

_DECAY = 0.4  # as a share of the slowest mode's rate. It is the margin that the proof lives on
_RELIEF = 10.0  # how fast the decrease is let off beyond the edge
_BAND, _BEYOND = 1.2, 1.3  # as shares of the way to the edge: the sites, and where V still rises
_CORNER = 3.6  # of the prover's root box. Another part of {V <= 1} in there would slow it down
_RISE, _BOLDNESS = 0.7, 2.0
_LONG, _ENDLESS = 1.5, 1.8  # a ray that is not lengthened further, and one that is cut back
_SITES, _POOL, _RAYS, _BISECTIONS = 1000, 1500, 1500, 8  # in four states; fewer in fewer
_MAX_STEPS, _WINDOW, _CALM_STEPS, _NEWTON_STEPS = 150, 10, 60, 10
_LEAST_PROGRESS = 0.01  # of the size, over the window


class Fit:
    """Stands in for `Ascent`."""

    def __init__(
        self, conditions: Conditions, candidate: Candidate, rng: np.random.Generator, aim: Volume
    ) -> None:
        self.candidate, self.conditions, self._rng, self._aim = candidate, conditions, rng, aim
        self._flow = flow = conditions.flow
        self._pool = np.zeros((0, flow.n + flow.k))  # rows (z, q), the nearest to failing first
        self._effort = min(flow.n**2 / 16, 1.5)

    def grow(self, degree: int, seconds: float) -> bool:
        """Return whether the time sufficed."""
        started, sizes = time.monotonic(), list[float]()
        self.candidate, is_done = self.candidate.with_degree(degree), False
        boldness = _BOLDNESS / (self._flow.n * degree)
        while not is_done and time.monotonic() < started + 0.7 * seconds:
            self._step(boldness)
            sizes.append(self._aim.size(self.candidate))
            is_slow = len(sizes) > _WINDOW and sizes[-1] < sizes[-_WINDOW] + _LEAST_PROGRESS
            is_done = is_slow or len(sizes) == _MAX_STEPS
        excesses = [np.inf]
        while len(excesses) < _CALM_STEPS and max(excesses[-4:]) > _DECAY / 2:
            if len(excesses) > 3 and time.monotonic() > started + seconds:
                break
            excesses.append(self._step(boldness, pull=0.0))
        return is_done

    def avoid(self, z: Array, q: Array) -> None:
        self._pool = np.vstack([np.tile(np.r_[z, q], (20, 1)), self._pool])

    def _step(self, boldness: float, pull: float = 1.0) -> float:
        """Maximise the aim's size, less the step's length and the squares of all excesses.

        Return the largest excess of the decrease before the step.
        """
        if time.monotonic() > self.conditions.deadline:
            raise TimeoutError
        self._keep_round()
        old, basis, n = self.candidate, self.candidate.basis, self._flow.n
        c, degrees = old.coefficients, basis.degrees[:, None]
        u = unit(self._rng.normal(size=(int(_RAYS * self._effort), n)))
        radii = self._radii(u)
        edge = basis.values(u * radii[:, None])
        far = self._rng.uniform(_BEYOND, np.maximum(_CORNER / radii, _BEYOND))
        sites, y, depths = self._sites()
        values, motion = basis.values(y), self._motion(y, sites[:, n:])
        V = c @ values
        scale = np.maximum(V, 0.1 * depths**2)
        is_barred = self._is_barred(sites) | ~np.isfinite(motion).all(axis=1)
        motion[is_barred] = 0.0
        rates = basis.values(y + motion) - values if self._flow.discrete else basis.rates(y, motion)
        rates /= self.conditions.rate
        is_out = (V > 1) & (c @ rates + _DECAY * V > 0)  # the others may come in as they are
        # Each condition is: coefficients @ column + constant <= 0.
        conditions = [
            ((rates + (_DECAY - _RELIEF * is_out) * values) / scale, _RELIEF * is_out / scale),
            (-3 * degrees * values / scale, (0.45 * depths**2 + 0.6 * V) / scale),
            (-degrees * basis.values(u * _BEYOND * radii[:, None]), np.full(len(u), 0.6)),
            (-basis.values(u * (far * radii)[:, None]) / far, np.full(len(u), _RISE)),
            (-3 * edge[:, radii >= _ENDLESS], np.full(np.count_nonzero(radii >= _ENDLESS), 3.0)),
        ]
        conditions[0][0][:, is_barred] = -3 * values[:, is_barred]
        conditions[0][1][is_barred] = 3.2
        columns, constants = (np.hstack(parts) for parts in zip(*conditions))
        moves = edge / np.maximum((c * basis.degrees) @ edge, 0.3)  # of the edge, per coefficient
        inner = (values / scale)[:, :: max(len(y) // 1000, 1)]
        metric = moves @ moves.T / len(u) + 0.2 * inner @ inner.T / inner.shape[1]
        change = _newton(metric / boldness, pull * self._slope(), columns, c @ columns + constants)
        change *= min(1.0, 0.5 / (np.abs(change @ values / scale).max() + 1e-300))
        excess = ((c + change) @ columns + constants)[: 2 * len(y)].reshape(2, -1).max(axis=0)
        self._pool = sites[np.argsort(-excess)[: int(_POOL * self._effort)]]
        if np.isfinite(change).all():
            self.candidate = old.moved(change)
        return float((c @ columns + constants)[: len(y)].max())

    def _slope(self) -> Array:
        """Return about the derivative of the aim's logarithmic volume by the coefficients."""
        old = self.candidate
        shares = np.nan_to_num(self._aim.shares(old)) * (lengths(old.edge) < _LONG)
        edge = old.basis.values(np.nan_to_num(old.edge))
        slopes = np.maximum((old.coefficients * old.basis.degrees) @ edge, 0.3)
        return np.asarray(-old.basis.n * edge @ (shares / slopes))

    def _radii(self, u: Array) -> Array:
        return np.fmin(self.candidate.radii(u), _ENDLESS)

    def _motion(self, y: Array, q: Array) -> Array:
        frame, inverse = self.candidate.frame, self.candidate.inverse_frame
        return self._flow.motion(y @ frame.T, q) @ inverse.T

    def _is_barred(self, sites: Array) -> Array:
        z, q = np.hsplit(sites, [self._flow.n])
        is_far = np.any(np.abs(z) > 100 * self.conditions.reach, axis=1)
        return np.asarray(is_far | ~np.all(self._flow.trespass(z, q) < 0, axis=1))

    def _sites(self) -> tuple[Array, Array, Array]:
        """Return rows (z, q) in the band, their y, and their shares of the way to the edge."""
        n, rng, old = self._flow.n, self._rng, self.candidate
        count = int(_SITES * self._effort)
        known = self._pool[:, :n] @ old.inverse_frame.T
        best = rng.integers(max(len(known) // 3, 1), size=count * bool(len(known)))
        reach = lengths(known[best]) * 10 ** rng.uniform(-3, -1, len(best))
        nearby = known[best] + reach[:, None] * rng.normal(size=(len(best), n))
        fresh = np.vstack([self._drawn(count), self._in_the_layer(2 * count), self._slowest()])
        y = np.vstack([known, nearby, fresh])
        q = np.vstack(
            [self._pool[:, n:], self._pool[best, n:], self._flow.draw_parameters(len(fresh), rng)]
        )
        depths = lengths(y) / self._radii(unit(y))
        is_kept = (depths < _BAND) & (depths > 1e-6)
        q[depths < self.conditions.nearest] = self._flow.nominal  # a disturbance may win there
        return np.hstack([y @ old.frame.T, q])[is_kept], y[is_kept], depths[is_kept]

    def _drawn(self, count: int) -> Array:
        rng = self._rng
        u, is_deep = unit(rng.normal(size=(count, self._flow.n))), rng.random(count) < 0.3
        depths = np.where(is_deep, 0.01 ** rng.random(count), _BAND * rng.random(count) ** 0.4)
        return np.asarray(u * (depths * self._radii(u))[:, None])

    def _in_the_layer(self, count: int) -> Array:
        """Bisect the segments along which f changes most, for a value between those at the ends."""
        start = self._drawn(2 * count)
        way = 0.4 * lengths(start)[:, None] * self._rng.normal(size=start.shape)
        q = np.tile(self._flow.nominal, (2 * count, 1))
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
        old, n = self.candidate, self._flow.n
        P = np.zeros((n, n))
        for coefficient, powers in zip(old.coefficients, old.basis.powers[old.basis.degrees == 2]):
            P[tuple(np.repeat(np.arange(n), powers))] = coefficient
        A = old.inverse_frame @ self._flow.linearisations(self._flow.nominal[None])[0] @ old.frame
        P = P + P.T
        shift = max(0.0, 0.01 - np.linalg.eigvalsh(P)[0])
        change = A.T @ P @ A - P if self._flow.discrete else A.T @ P + P @ A
        ways = unit(eigh(change, P + shift * np.eye(n))[1].T)
        mixes = self._rng.normal(size=(60 * n, n))
        mixes[:, :-1] *= 10 ** self._rng.uniform(-2.5, 0.5, (60 * n, n - 1))
        return 1e-3 * unit(np.vstack([ways, mixes @ ways]))

    def _keep_round(self) -> None:
        old = self.candidate
        for _ in range(20):  # where V does not reach 1 along some ray, shrink the region
            if np.isfinite(old.log_volume) and lengths(old.edge).max() < 2 * _ENDLESS:
                break
            old = replace(old, coefficients=1.1 * old.coefficients + 0.003 * _top_squares(old))
        if np.abs(old.rounding - np.eye(old.basis.n)).max() > 0.05:
            old = old.in_frame(old.frame @ old.rounding)
        self.candidate = old


def _top_squares(candidate: Candidate) -> Array:
    return np.asarray(candidate.basis.powers.max(axis=1) == candidate.basis.degree)


def _newton(metric: Array, slope: Array, columns: Array, excess: Array) -> Array:
    """Minimise x' metric x / 2 - slope x + |max(excess + x columns, 0)|^2 / 2."""
    x, shares = np.zeros(len(slope)), 0.6 ** np.arange(14)
    for _ in range(_NEWTON_STEPS):
        active, smooth = columns[:, excess > 0], metric @ x - slope
        hessian, gradient = metric + active @ active.T, smooth + active @ excess[excess > 0]
        units = np.diag(hessian) ** -0.5
        scaled = hessian * units * units[:, None] + 1e-12 * np.eye(len(x))
        step = -units * np.linalg.solve(scaled, units * gradient)
        trials = excess + shares[:, None] * (step @ columns)
        costs = 2 * shares * (smooth @ step) + shares**2 * (step @ metric @ step)
        best = np.argmin(costs + (np.maximum(trials, 0) ** 2).sum(axis=1))
        x, excess = x + shares[best] * step, trials[best]
        if -gradient @ step < 1e-4:
            break
    return x
