"""Simulates a loop as it is built, against the worst signals, with none of the package's code."""

import itertools
from dataclasses import dataclass

import numpy as np


def cart_pole(z, F, d, _):
    """The rates of the offsets from the top, for M = 1, m = 0.1 and l = 0.5."""
    s, c, w = -np.sin(z[2]), -np.cos(z[2]), z[3]
    push = F + d + 0.05 * w**2 * s
    mass = 1 + 0.1 * s**2
    return np.array(
        [z[1], (push + 0.981 * s * c) / mass, w, (-push * c - 10.791 * s) / (0.5 * mass)]
    )


def pendulum(z, u, d, friction):
    torque = u + d - 0.15 * z[1] - friction * np.sign(z[1]) + 0.57288 * 9.81 * 0.5 * np.sin(z[0])
    return np.array([z[1], torque / (0.57288 * 0.25)])


@dataclass
class BuiltLoop:
    """One input, u = clip(-K (z + error)). A `period` of None is a continuous controller."""

    plant: object
    K: np.ndarray
    limit: float = np.inf
    push: float = 0.0
    noise: object = 0.0
    period: float | None = None
    delay: float = 0.0
    friction: float = 0.0

    def _law(self, z, side):
        error = side * (np.abs(self.K) * self.noise).sum()
        return np.clip(-self.K @ z + error, -self.limit, self.limit)

    def _step(self, z, u, side, d, h):
        def rate(y):
            return self.plant(y, self._law(y, side) if u is None else u, d, self.friction)

        a = rate(z)
        b = rate(z + h / 2 * a)
        c = rate(z + h / 2 * b)
        return z + h / 6 * (a + 2 * b + 2 * c + rate(z + h * c))

    def _period(self, state, side, pushes):
        """Return the next state with its delay buffer, and the states on the way."""
        n, h = len(self.K), (self.period or 0.002) / len(pushes)
        z, queue, way = state[:n], [*state[n:], self._law(state[:n], side)], []
        for k, d in enumerate(pushes):
            u = None
            if self.period:  # that of the last sample whose delay is over
                u = queue[int(np.floor(((k + 0.5) * h - self.delay) / self.period)) - 1]
            way.append(z := self._step(z, u, side, d, h))
        return np.vstack([z, *queue[1:]]), np.array(way)

    def run(self, P, starts, samples):
        """Return V at each sample, and all states. Of some signals, each sample takes the worst.

        The push may switch in the middle of a period, where a delay also has to end.
        """
        halves = itertools.product({-self.push, self.push}, repeat=2 if self.period else 1)
        choices = [*itertools.product((-1, 1) if np.any(self.noise) else (0,), halves)]
        sides, pushes = (np.repeat(part, starts.shape[1], axis=0).T for part in zip(*choices))
        state, columns, heights, ways = starts, np.arange(starts.shape[1]), [], []
        for _ in range(samples):
            after, way = self._period(np.tile(state, len(choices)), sides, pushes)
            V = np.einsum("ib,ij,jb->b", after, P, after).reshape(len(choices), -1)
            worst = V.argmax(axis=0) * len(columns) + columns
            state = after[:, worst]
            heights.append(V.max(axis=0))
            ways.append(way[..., worst])
        return np.array(heights), np.array(ways)


def on_level(P, level, count, toward=None):
    """Return columns with z'Pz = level, the first of them along `toward`."""
    z = np.linalg.solve(
        np.linalg.cholesky(P).T, np.random.default_rng(0).normal(size=(len(P), count))
    )
    if toward is not None:
        z[:, 0] = toward
    return z * np.sqrt(level / np.einsum("ib,ij,jb->b", z, P, z))
