"""Newton steps for a batch of small semidefinite programs, one for each slice.

    maximise  margin   such that   S + sum_j y_j A_j - margin N > 0.

y holds the multipliers of the ball, the cut axes and the limits, which are positive; then each
limit's h times its multiplier, which lies in two cones. Arrays have the slices along axis 0.
"""

from dataclasses import dataclass, fields

import numpy as np

from roa_cert.core.arrays import Array

TINY = 1e-60
_LENGTHS = 0.6 ** np.arange(14)
_PULL = 1e-4  # keeps a multiplier that nothing holds back from growing without bound


@dataclass
class Programs:
    ball: Array  # the first A
    left: Array  # each other A is the symmetric part of left' right
    right: Array
    units: Array  # N is the diagonal matrix of their squares
    is_cut: Array  # for each axis
    radius: Array  # of the ball that the other axes keep to
    ends: Array  # of each limit: minus the lower, and the upper
    sizes: Array  # of the terms that make up each h's reach
    y: Array

    def take(self, rows: Array) -> "Programs":
        return Programs(*(getattr(self, field.name)[rows] for field in fields(self)))

    def total(self, y: Array) -> Array:
        products = self.left.mT @ (self.right * y[:, 1:, None])
        return self.ball * y[:, :1, None] + (products + products.mT) / 2

    def inverse_root(self, S: Array, weight: Array) -> tuple[Array, Array]:
        """Return the best margin for this y, and a root of the inverse at the barrier's own."""
        values, vectors = np.linalg.eigh((S + self.total(self.y)) / self.units / self.units.mT)
        gaps = values - values[:, :1] + weight[:, None]
        for _ in range(6):  # there, the inverses of the gaps add up to that of the weight
            total = (1 / gaps).sum(axis=1)
            gaps += ((total * weight - 1) * total / (gaps**-2).sum(axis=1))[:, None]
        return values[:, 0], vectors / np.sqrt(gaps)[:, None] / self.units

    def step(self, root: Array) -> Array:
        """Move y, and return the square of Newton's decrement."""
        margin = root.mT @ (root * self.units**2)
        traces, hessian, along = self._derivatives(root, margin)
        share = along / (margin**2).sum(axis=(1, 2))[:, None]  # the margin follows y so
        hessian -= share[:, :, None] * along[:, None]
        places, sides, norm = self._cones()
        positive, uphill = np.arange(self.y.shape[1] - places[:, 1:].size), traces.copy()
        uphill[:, positive] += 1 / self.y[:, positive] - _PULL
        hessian[:, positive, positive] += self.y[:, positive] ** -2
        for i, own in enumerate(places):
            Q = sides[:, i, :, :, None] * sides[:, i, :, None]
            Q -= norm[:, i, None, None] * np.eye(len(own))
            slope = Q @ self.y[:, None, own, None]
            half = (slope * self.y[:, None, own, None]).sum(axis=2, keepdims=True) / 2
            slope /= half
            uphill[:, own] += slope.sum(axis=(1, 3))
            hessian[:, own[:, None], own] += (slope * slope.mT - Q / half).sum(axis=1)
        step = np.linalg.solve(hessian, uphill[:, :, None])[..., 0]

        move = root.mT @ self.total(step) @ root
        moves = np.linalg.eigvalsh(move - (share * step).sum(axis=1)[:, None, None] * margin)
        trials = self.y[:, None] + _LENGTHS[:, None] * step[:, None]
        cones = trials[:, :, places]
        spare = (sides[:, None] @ cones[..., None])[..., 0]
        spare = spare * np.abs(spare) - (norm[:, None] * cones**2).sum(axis=3, keepdims=True)
        gain = _LENGTHS * ((step * traces).sum(axis=1) - moves.sum(axis=1))[:, None]
        gain += np.log(1 + _LENGTHS[:, None] * moves[:, None]).sum(axis=2)
        gain += (np.log(trials[..., positive]) - _PULL * trials[..., positive]).sum(axis=2)
        gain += np.log(spare).sum(axis=(2, 3))
        best = np.where(np.isfinite(gain), gain, -np.inf).argmax(axis=1)
        can_move = np.isfinite(gain).any(axis=1, keepdims=True)
        self.y = np.where(can_move, trials[np.arange(len(best)), best], self.y)
        return (step * uphill).sum(axis=1)

    def _derivatives(self, root: Array, margin: Array) -> tuple[Array, Array, Array]:
        """With G = root' A root, give each G's trace, and its products with each G and `margin`."""
        left, right, ball = self.left @ root, self.right @ root, root.mT @ self.ball @ root

        def against(M: Array) -> Array:
            return np.c_[(ball * M).sum(axis=(1, 2)), (left @ M * right).sum(axis=2)]

        hessian, mixed = np.empty((*self.y.shape, self.y.shape[1])), left @ right.mT
        hessian[:, 1:, 1:] = ((left @ left.mT) * (right @ right.mT) + mixed * mixed.mT) / 2
        hessian[:, 0] = hessian[:, :, 0] = against(ball)
        return against(np.eye(root.shape[1])), hessian, against(margin)

    def _cones(self) -> tuple[Array, Array, Array]:
        """Bound each h's reach by one norm (Cauchy-Schwarz), nearly exact for the present h.

        Return the places in y of each limit's multiplier and h, their map to the room on either
        side, and the weights of the norm.
        """
        count, limits, n = self.sizes.shape
        first = self.y.shape[1] - limits * (n + 1)
        places = np.c_[first - limits : first, np.arange(first, self.y.shape[1]).reshape(-1, n + 1)]
        h, is_cut = self.y[:, places[:, 2:]], self.is_cut[:, None]
        radius = self.radius[:, None, None]
        sides = np.zeros((count, limits, 2, n + 2))
        sides[..., 0], sides[..., 1] = self.ends, (1, -1)

        def weights(sizes: Array) -> Array:
            total = (sizes * is_cut).sum(axis=2) + (sizes * ~is_cut).max(axis=2)
            return total[:, :, None] / sizes * np.where(is_cut, 1, radius**2)

        free = radius * np.linalg.norm(h * ~is_cut, axis=2, keepdims=True)
        spare = (sides @ self.y[:, places, None]).min(axis=2)
        sizes = np.where(is_cut, np.abs(h), free) + 0.01 * spare
        is_tighter = ((weights(sizes) - weights(self.sizes)) * h * h).sum(axis=2) < TINY
        self.sizes = np.where(is_tighter[:, :, None], sizes, self.sizes)
        return places, sides, np.pad(weights(self.sizes), ((0, 0), (0, 0), (2, 0)))
