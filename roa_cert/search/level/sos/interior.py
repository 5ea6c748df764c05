"""An interior-point solver that minimises cost . x under identities that are posed at points.

Each equation has rank one in G, so Newton's matrix is the entrywise square of a matrix product.
A dense program of 1,700 equations then takes about two seconds. The answer is only a suggestion.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.linalg.blas import dsyrk

from roa_cert.core.arrays import Array
from roa_cert.numerics.budget import Budget
from roa_cert.search.level.sos.program import Identity

_MAX_STEPS = 60
_FIRST = 100.0  # G starts at this times I, and Z at its inverse


class Iterate(NamedTuple):
    x: Array
    grams: list[Array]
    gap: float  # once `error` is small, the cost is within this of the least
    error: float  # the share of the first residuals that is left


class _Block:
    """G and its dual Z, as G = R D R' and Z = R^-T D R^-1 with D diagonal (Nesterov and Todd)."""

    def __init__(self, weight: Array, values: Array) -> None:
        self.weight, self.size = weight, values.shape[1]
        self.R, self.d = _FIRST**0.5 * np.eye(self.size), np.ones(self.size)
        self.rows = values @ self.R

    def at_points(self, S: Array) -> Array:
        return np.asarray(self.weight * np.einsum("ij,ij->i", self.rows @ S, self.rows))

    def adjoint(self, y: Array) -> Array:
        return np.asarray((self.rows.T * (self.weight * y)) @ self.rows)

    def room(self, change: Array) -> float:
        """Return the inverse of the longest step that keeps D + step * change semidefinite."""
        return float(-np.linalg.eigvalsh(change / np.sqrt(np.outer(self.d, self.d)))[0])

    def move(self, primal: Array, dual: Array) -> None:
        left, right = (np.linalg.cholesky(np.diag(self.d) + change) for change in (primal, dual))
        _, self.d, turn = np.linalg.svd(right.T @ left)
        scaling = left @ turn.T / np.sqrt(self.d)
        self.R, self.rows = self.R @ scaling, self.rows @ scaling


class _Newton:
    """One identity's part of a Newton step."""

    def __init__(self, identity: Identity) -> None:
        self.identity, self.y = identity, np.zeros(len(identity.constant))
        self.blocks = [_Block(*square) for square in identity.squares]

    def factor(self, x: Array) -> Array:
        """Return this identity's part of the matrix that gives the step in x."""
        constant, slopes, _ = self.identity
        parts = []
        for block in self.blocks:
            part = dsyrk(1.0, (block.rows * np.sqrt(np.abs(block.weight))[:, None]).T, trans=1)
            part *= part
            if block.weight.min() < 0:
                part *= np.sign(block.weight)
                part *= np.sign(block.weight)[:, None]
            parts.append(part)
        matrix = sum(parts[1:], parts[0])
        matrix[np.diag_indices(len(matrix))] *= 1 + 2e-14
        self._root = cholesky(matrix, overwrite_a=True, check_finite=False)
        self._slopes = solve_triangular(self._root, slopes, trans=1, check_finite=False)
        self._missing = constant + slopes @ x - sum(b.at_points(np.diag(b.d)) for b in self.blocks)
        self.dy, self._duals = 0 * self.y, [b.adjoint(self.y) - np.diag(b.d) for b in self.blocks]
        self.targets = [-np.diag(b.d) for b in self.blocks]  # for the sum of the two changes
        return np.asarray(self._slopes.T @ self._slopes)

    def moves(self) -> list[tuple[_Block, Array, Array]]:
        """Return the changes of each G and Z in the step so far."""
        return [(b, t - dZ, dZ) for b, t, dZ in zip(self.blocks, self.targets, self._duals)]

    def pull(self, dx: Array) -> Array:
        """Measure what the step so far leaves unsolved, and return its effect on x."""
        slopes = self.identity.slopes
        load = sum(b.at_points(dG) for b, dG, _ in self.moves()) - slopes @ dx - self._missing
        self._load = solve_triangular(self._root, load, trans=1, check_finite=False)
        return np.asarray(self._slopes.T @ self._load + slopes.T @ (self.y + self.dy))

    def follow(self, more: Array) -> None:
        dy = solve_triangular(self._root, self._load - self._slopes @ more, check_finite=False)
        self.dy += dy
        self._duals = [dZ + b.adjoint(dy) for b, dZ in zip(self.blocks, self._duals)]


def iterates(identities: Sequence[Identity], cost: Array, budget: Budget) -> Iterator[Iterate]:
    """Take Mehrotra's steps until the caller has enough, floats give out or the time is up."""
    parts, x = [*map(_Newton, identities)], np.zeros(len(cost))
    blocks = [block for part in parts for block in part.blocks]
    size, errors = sum(block.size for block in blocks), np.ones(2)
    for _ in range(_MAX_STEPS):
        if not budget.left:
            return
        gap = sum(block.d @ block.d for block in blocks)
        try:
            matrix, dx = sum(part.factor(x) for part in parts), 0 * x
            for is_predictor in (True, False):
                for _ in range(1 if is_predictor or gap > 0.01 else 3):  # again, for rounding
                    more = np.linalg.solve(matrix, sum(part.pull(dx) for part in parts) - cost)
                    dx += more
                    for part in parts:
                        part.follow(more)
                moves = [move for part in parts for move in part.moves()]
                rooms = np.array([[b.room(dG), b.room(dZ)] for b, dG, dZ in moves]).max(axis=0)
                a, c = 1 / np.maximum(rooms / (1 if is_predictor else 0.93), 1)
                if is_predictor:
                    left = sum(
                        np.vdot(np.diag(b.d) + a * dG, np.diag(b.d) + c * dZ) for b, dG, dZ in moves
                    )
                    mean = min(left / gap, 1) ** 2 * gap / size
                    targets = (
                        (2 * np.diag(mean - b.d**2) - min(a, c) * (dG @ dZ + dZ @ dG))
                        / np.add.outer(b.d, b.d)
                        for b, dG, dZ in moves
                    )
                    for part in parts:
                        part.targets = [next(targets) for _ in part.blocks]
            for block, dG, dZ in moves:
                block.move(a * dG, c * dZ)
        except np.linalg.LinAlgError:
            return
        x, errors = x + a * dx, errors * (1 - a, 1 - c)
        for part in parts:
            part.y += c * part.dy
        grams = [(block.R * block.d) @ block.R.T for block in blocks]
        yield Iterate(x, grams, float(sum(b.d @ b.d for b in blocks)), float(errors.max()))


def solve(identities: Sequence[Identity], cost: Array, gap: float, budget: Budget) -> Array | None:
    """Return a feasible x, if one is found; its cost is within `gap` of the least, given time."""
    best = None
    for iterate in iterates(identities, cost, budget):
        best = iterate.x if iterate.error < 1e-6 else None
        if best is not None and iterate.gap < gap:
            break
    return best
