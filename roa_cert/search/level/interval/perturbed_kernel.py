"""The inner loop for a sampled or perturbed loop: a box may also be settled by the inner level."""

import numpy as np

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.forms import Form
from roa_cert.core.arrays import Array
from roa_cert.core.rules.lyapunov.boxes import Enclosures
from roa_cert.core.rules.lyapunov.frame import Frame
from roa_cert.core.rules.lyapunov.perturbed import PerturbedEnclosures, PerturbedTests
from roa_cert.core.rules.tree import DECREASES
from roa_cert.search.level.interval import relaxation
from roa_cert.search.level.interval.kernel import Kernel, Verdicts


class PerturbedKernel(Kernel):
    tests: PerturbedTests

    def __init__(self, frame: Frame) -> None:
        super().__init__(frame)
        self._system = system = frame.system
        self._inner_matrices = Balls.program(self._as_matrices)
        self._means = [system.q.index(e) for e in system.varying] if system.is_sampled else []
        self._signs = [system.q.index(switch.variable) for switch in self.tests.switches]

    def _settle(
        self,
        out: Verdicts,
        rows: Array,
        found: Enclosures,
        centre: Array,
        half: Array,
        target: float,
    ) -> None:
        assert isinstance(found, PerturbedEnclosures)
        super()._settle(out, rows, found, centre, half, target)
        is_open = (out.safe[rows] < target) & self.tests.is_admissible(found, target)
        inner = self._system.inner
        if inner and len(k := np.flatnonzero(is_open & (out.low[rows] < inner))):
            self._settle_inside(out, rows, k, found, centre, half, target)
        if len(k := np.flatnonzero(is_open & (out.safe[rows] < target))):
            self._add_need_of_signals(out, rows[k], k, found, centre[k], half[k])

    def _settle_inside(
        self,
        out: Verdicts,
        rows: Array,
        k: Array,
        found: PerturbedEnclosures,
        centre: Array,
        half: Array,
        target: float,
    ) -> None:
        """It is the same program, with -H and -inner in the place of V and the level."""
        matrices = self._inner_matrices(-found.height, found.decrease)
        matrices[0, 0, 0] += self._system.inner
        matrices[1, 0, 0] += 1e-14 * self._system.inner
        best, multipliers = relaxation.solve(matrices, k), np.ones((2 * self.m + 1, len(rows)))
        multipliers[:, k] = np.vstack([-best.k, best.mu[1:], best.weights[1:]])
        asked = np.isin(range(len(rows)), k[best.mu.sum(axis=0) <= 0])
        proved = self.tests.decreases(found, np.full(len(rows), target), multipliers, asked)
        out.safe[rows[proved]], out.code[rows[proved]] = target, DECREASES
        out.multipliers[rows[proved]] = multipliers.T[proved]
        is_lost = ~proved[k] & (out.safe[rows[k]] <= out.low[rows[k]])  # so any multipliers do
        out.multipliers[rows[k[is_lost]]] = multipliers.T[k[is_lost]]
        need, radii = self._need_after(best, matrices, k, half)
        # A shortfall that the radii do not explain is the solver's: H varies too much on the box.
        spreads = np.abs(matrices[0].take(k, axis=-1)).sum(axis=0)[1:]
        unexplained = np.maximum(best.mu.sum(axis=0) - 2 * radii.sum(axis=(0, 1)), 0)
        need += unexplained * spreads / spreads.sum(axis=0)
        out.note_need(rows[k], need.T)
        out.suspect[rows[k]] = centre[k] + half[k] * np.nan_to_num(np.clip(best.point[1:].T, -1, 1))

    def _add_need_of_signals(
        self,
        out: Verdicts,
        rows: Array,
        k: Array,
        found: PerturbedEnclosures,
        centre: Array,
        half: Array,
    ) -> None:
        """Add what the radii of products do not show: a mean that is not extreme, and a sign."""
        need, balls = out.need[rows], found.decrease.balls[:, k]
        most, factor = need.max(axis=1), np.abs(out.multipliers[rows, 0])
        pull = np.abs(self._linear_part(found.decrease, k)[1])
        for i in self._means:  # its cost is a part of the constant's radius, and of its own pull
            spare = 1 - np.maximum(np.abs(centre[:, i]) - half[:, i], 0)
            cost = np.minimum(balls.rad[0], pull[:, i] / half[:, i] * spare)
            need[:, i] += np.nan_to_num(factor * cost * np.minimum(half[:, i] / spare, 1))
        where = np.nan_to_num((out.suspect[rows] - centre) / half)
        for i, gap in zip(self._signs, found.gaps):
            middle, slopes, rest = self._linear_part(gap, k)
            is_free = np.abs(middle) <= np.abs(slopes).sum(axis=1) + rest
            need[~is_free, i] = 0
            is_wrong = is_free & (
                (middle + (slopes * where).sum(axis=1)) * out.suspect[rows, i] < 0
            )
            shares = np.abs(slopes) / (np.abs(slopes).sum(axis=1) + rest + 1e-300)[:, None]
            need += np.nan_to_num(shares) * (most * np.where(is_wrong, 6.0, 0.3 * is_free))[:, None]
        out.note_need(rows, need)

    def _linear_part(self, form: Form, k: Array) -> tuple[Array, Array, Array]:
        """Return the value at the centre, a row of slopes for each box, and a bound on the rest."""
        mid, slopes = form.balls.mid[:, k], np.zeros((len(k), self.m + 1))
        is_affine = np.array([i == 0 for i, _ in form.terms])
        slopes[:, [j for i, j in form.terms if i == 0]] = mid[is_affine].T
        rest = form.balls.rad[:, k].sum(axis=0) + np.abs(mid[~is_affine]).sum(axis=0)
        return slopes[:, 0], slopes[:, 1:], rest
