"""A window of starts, and the test that a set lies in its proved cells."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arrays import Array
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.zeros import sign_of
from roa_cert.core.model.loop import Loop
from roa_cert.core.rules.reach.reach_avoid import ReachAvoid


@dataclass(frozen=True)
class Window:
    """The offsets mid + half * u, for u in the unit cube."""

    mid: Array
    half: Array

    def boxes(self, centre: Array, half: Array) -> tuple[Balls, Array]:
        """Turn rows (u, q) into columns (z, q). The halves are powers of 2, so they stay exact."""
        more = (0, centre.shape[1] - len(self.mid))
        mid, scale = np.pad(self.mid, more)[:, None], np.pad(self.half, more, constant_values=1)
        number = Balls.around
        return number(mid) + number(scale[:, None]) * number(centre.T), (half * scale).T

    def holds(self, box: Sequence[tuple[Expr, Expr]]) -> bool:
        """Tell whether the window holds a box of offsets, in exact arithmetic."""
        return all(
            sign_of(room + ex.const(half)) in (0, 1)
            for (low, high), mid, half in zip(box, self.mid, self.half)
            for room in (low - ex.const(mid), ex.const(mid) - high)
        )

    def places(self, z: Balls) -> tuple[Array, Array]:
        """Bound u, in rows, for columns of offsets."""
        u = (z - z.around(self.mid[:, None])) * z.around(self.half[:, None]).reciprocal()
        return u.lower().T, u.upper().T


class ProvedCells:
    """Tells quickly whether a box meets none of some open cells, by sums over a grid."""

    def __init__(self, problem: ReachAvoid, window: Window, centre: Array, half: Array) -> None:
        self._window, n = window, len(window.mid)
        self._turning = np.isin(range(n), problem.turning)[:, None]
        self._size = 2 ** min(21 // n, 16)
        self._sums = np.zeros((self._size + 1,) * n, dtype=np.int32)
        for sign, corner in self._corners(centre - half, centre + half):
            np.add.at(self._sums, corner, np.int32(sign))
        self._is_open = is_open = self._summed(self._sums)[(slice(-1),) * n] > 0
        self._sums = self._summed(np.pad(is_open, (1, 0)).astype(np.int32))

    @staticmethod
    def suit(loop: Loop) -> bool:
        """A cell's claim is about a memory at its start, so it is of no use for a loop with one."""
        return len(loop.states) <= 5 and not loop.memory

    @staticmethod
    def _summed(grid: Array) -> Array:
        for axis in range(grid.ndim):
            np.cumsum(grid, axis=axis, out=grid)
        return grid

    def _corners(self, low: Array, high: Array) -> list[tuple[int, tuple[Array, ...]]]:
        middle = self._size // 2
        ends = [
            (end.T + middle).astype(np.intp)
            for end in (np.floor(low * middle), np.ceil(high * middle))
        ]
        return [
            ((-1) ** sum(sides), tuple(ends[side][i] for i, side in enumerate(sides)))
            for sides in itertools.product((0, 1), repeat=low.shape[1])
        ]

    def _turns(self, centre: Array) -> Array:
        """The whole turns that bring each angle nearest to the window."""
        away = centre[: len(self._turning)] - self._window.mid[:, None]
        return np.where(self._turning, np.rint(away / (2 * np.pi)), 0.0)

    def may_hold(self, centre: Array) -> Array:
        """A quick look at the centres alone, which proves nothing."""
        mid, half = self._window.mid[:, None], self._window.half[:, None]
        z = centre[: len(mid)] - (2 * np.pi * self._turns(centre) if self._turning.any() else 0)
        place = (z - (mid - half)) * (0.5 * self._size / half)
        inside = np.all((place >= 0) & (place < self._size), axis=0)
        return inside & ~self._is_open[tuple(np.where(inside, place, 0).astype(np.intp))]

    def holds(self, centre: Array, hull: Array) -> Array:
        n = len(self._window.mid)
        z = Balls.around(centre[:n], hull[:n])
        if self._turning.any():  # 2 pi lies within 1e-15 of its float
            z = z - z.around(2 * np.pi, 1e-15) * z.around(self._turns(centre))
        low, high = self._window.places(z)
        inside = np.all((low >= -1) & (high <= 1) & (low < high), axis=1)
        corners = self._corners(low[inside], high[inside])
        inside[inside] = sum(sign * self._sums[corner] for sign, corner in corners) == 0
        return inside
