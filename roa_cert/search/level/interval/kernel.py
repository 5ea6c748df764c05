"""The inner loop: for a batch of boxes, the level that each one proves, and where to split it."""

from dataclasses import dataclass

import numpy as np

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.forms import Form
from roa_cert.core.arrays import Array
from roa_cert.core.rules.lyapunov.boxes import (
    Enclosures,
    as_matrices,
    is_positive,
)
from roa_cert.core.rules.lyapunov.frame import Frame
from roa_cert.core.rules.lyapunov.perturbed import tests_for
from roa_cert.core.rules.lyapunov.singular import Neighbourhood
from roa_cert.core.rules.tree import DECREASES, NEAR_ORIGIN, OUTSIDE
from roa_cert.search.level.floats import inverse_root
from roa_cert.search.level.interval import relaxation

# Arb rounds radii to 30 bits. Spare room on each radius lets the checker repeat every proof.
MARGIN = 1e-5


@dataclass
class Verdicts:
    """A row per box. `low` and `safe` come from the core; the rest is advice."""

    low: Array  # V is above this on the box
    high: Array  # and about this at most
    safe: Array  # the box is settled for every level up to this one, which is at least `low`
    code: Array  # the kind of leaf that settles it above `low`
    multipliers: Array
    need: Array  # how much splitting each axis would help
    suspect: Array  # the point that is likeliest to fail

    def parts(self) -> list[Array]:
        return list(vars(self).values())

    def note_need(self, rows: Array, need: Array) -> None:
        """Keep the earlier advice where the new is of no use."""
        usable = np.isfinite(need).all(axis=1) & (need.max(axis=1) > 0)
        self.need[rows[usable]] = need[usable]


class Kernel:
    def __init__(self, frame: Frame, near: Neighbourhood | None = None) -> None:
        self.tests, self.near = tests_for(frame, Balls, MARGIN), near
        self.n_q = len(frame.system.q)
        self.m = self.n_q + frame.system.n
        self._matrices = Balls.program(self._as_matrices)
        self._guard_shares = Balls.program(self._shares_of_guards)
        self._coupling, self._has_network = self._measure_coupling(), frame.system.has_network

    def __call__(self, centre: Array, half: Array, target: float) -> Verdicts:
        with np.errstate(all="ignore"):
            low, middle, spread = self.tests.heights(centre, half)
            eased = low - 1e-7 * (middle - low) - 1e-14 * np.abs(low)
            low = np.where(low == np.inf, low, np.fmax(eased, -np.inf))
            count = len(low)
            verdicts = Verdicts(
                low,
                np.fmin(middle + spread, np.inf),
                low.copy(),
                np.full(count, OUTSIDE, dtype=np.uint8),
                np.ones((count, 2 * self.m + 1)),
                half.copy(),
                centre.copy(),
            )
            if len(inside := np.flatnonzero(low < target)):
                boxes = centre[inside], half[inside]
                self._settle(verdicts, inside, self.tests.enclose(*boxes), *boxes, target)
        return verdicts

    def _settle(
        self,
        out: Verdicts,
        rows: Array,
        found: Enclosures,
        centre: Array,
        half: Array,
        target: float,
    ) -> None:
        admissible = self.tests.is_admissible(found, target)
        matrices = V, V_radii, G, G_radii = self._matrices(found.V, found.decrease)
        V[0, 0] -= target
        V_radii[0, 0] += 1e-14 * target
        multipliers, levels = np.ones((2 * self.m + 1, len(rows))), np.full(len(rows), target)
        need = np.zeros((self.m, len(rows)))
        if len(k := np.flatnonzero(admissible & ~found.at_origin)):
            best = relaxation.solve(matrices, k)
            multipliers[:, k] = np.vstack([best.k, best.mu[1:], best.weights[1:]])
            levels[k] = target - np.maximum(best.mu.sum(axis=0), 0)
            need[:, k] = self._need_after(best, matrices, k, half)[0]
            out.suspect[rows[k]] += half[k] * np.clip(best.point[1:].T, -1, 1)
        if len(k := np.flatnonzero(found.at_origin)):
            weights = self._origin_weights(G[..., k])
            multipliers[self.m + 1 + self.n_q :, k] = weights[1 + self.n_q :]
            need[:, k] = self._need_of_axes(G_radii[..., k], weights, half[k].T, own=0.0)
        short = _shortened(multipliers)
        asked = admissible & (levels > out.low[rows])
        proved = self.tests.decreases(found, levels, short, asked)
        if (again := asked & ~proved & ~found.at_origin).any():
            short = np.where(again, multipliers, short)
            proved |= self.tests.decreases(found, levels, short, again)
        out.safe[rows[proved]], out.code[rows[proved]] = levels[proved], DECREASES
        out.multipliers[rows] = short.T
        if self._has_network and len(k := np.flatnonzero(admissible & (out.safe[rows] < target))):
            gains = self._gains(
                centre[k], half[k], multipliers[:, k], matrices[..., k], found.at_origin[k]
            )
            need[:, k] = gains + 0.02 * need[:, k]
        if not admissible.all():
            need = np.where(admissible, need, self._guard_shares(found))
        if self.near is not None:
            held = rows[admissible & ~proved & self.near.holds(centre, half, self.n_q)]
            out.safe[held], out.code[held] = target, NEAR_ORIGIN
            reach = np.concatenate([np.full(self.n_q, np.inf), self.near.reach()])
            need = np.where(found.at_origin & admissible, (half / reach).T, need)
        out.note_need(rows, need.T)

    def _as_matrices(self, V: Form, decrease: Form) -> Array:
        """Return V, its radii, -decrease and its radii. The radii are as the core will see them."""
        parts = []
        for form in (V, -decrease):
            mid = form.balls.mid
            radii = form.balls.rad * (1 + 3 * MARGIN) + 1e-14 * abs(mid)
            i, j = np.array(form.terms).T
            rows = np.full((self.m + 1, self.m + 1), len(i))
            rows[i, j] = rows[j, i] = np.arange(len(i))
            share = np.where(i == j, 1.0, 0.5)[:, None]
            parts += [np.concatenate([part * share, [[0.0]]])[rows] for part in (mid, radii)]
        return np.stack(parts)

    def _origin_weights(self, G: Array) -> Array:
        first = 1 + self.n_q
        squares = []
        for block in G[first:, first:].T:
            root = inverse_root(block)
            squares.append(1 / (abs(np.diag(block)) + 1e-300) if root is None else (root**2).sum(1))
        weights = np.sqrt(squares).T
        return np.vstack([np.zeros((first, G.shape[2])), weights / weights.max(axis=0)])

    def _need_after(
        self, best: relaxation.Multipliers, matrices: Array, k: Array, half: Array
    ) -> tuple[Array, Array]:
        """Return each axis's need for the solved boxes `k`, and the radii that it comes from."""
        radii = matrices[1].take(k, axis=-1) + best.k * matrices[3].take(k, axis=-1)
        gap = best.mu * np.maximum(best.weights**2 - best.point**2, 0)  # the relaxation's own
        return self._need_of_axes(radii, best.weights, half[k].T, own=1.0) + 0.02 * gap[1:], radii

    def _need_of_axes(self, radii: Array, weights: Array, half: Array, own: float) -> Array:
        """Share out the radius of each d_i d_j among i, j, and the factors folded into it."""
        sizes = (radii * weights * weights[:, None])[1:]
        coupling = self._coupling.reshape(self.m, -1)
        hidden = half * (coupling @ (sizes[:, 1:].reshape(self.m**2, -1) / (coupling.T @ half)))
        return hidden + 2 * own * sizes.sum(axis=1)

    def _gains(
        self, centre: Array, half: Array, multipliers: Array, whole: Array, rests: Array
    ) -> Array:
        """Halve each axis on trial. A network is steep along few, and which they are varies."""
        m, shrink = self.m, 1 - 0.5 * np.eye(self.m)
        found = self.tests.enclose(np.tile(centre, (m, 1)), (shrink[:, None] * half).reshape(-1, m))
        halved = self._matrices(found.V, found.decrease).reshape(*whole.shape[:3], m, -1)
        weights = np.vstack([1.0 * ~rests, multipliers[m + 1 :]])[:, None]

        def loss(matrices: Array, weights: Array) -> Array:
            radii = matrices[1] * ~rests + multipliers[0] * matrices[3]
            return np.asarray((radii * weights * weights[:, None]).sum(axis=(0, 1)))

        # At x* the margin shrinks with the box, so the radii are compared in the same units.
        stretch = np.where(rests, np.vstack([np.ones(m), 1 / shrink])[..., None], 1.0)
        return np.maximum(loss(whole[..., None, :], weights) - loss(halved, weights * stretch), 0)

    def _measure_coupling(self) -> Array:
        """Estimate how fast the radius of d_i d_j grows with the width of each axis k."""
        m, samples = self.m, 7
        centre = np.repeat(np.random.default_rng(0).uniform(-0.6, 0.6, (samples, m)), m, axis=0)
        half = np.tile(1e-5 + 1e-2 * np.eye(m), (samples, 1))
        with np.errstate(all="ignore"):
            found = self.tests.enclose(centre, half)
            radii = self._matrices(found.V, found.decrease)[3, 1:, 1:]
            rates = np.nan_to_num(radii / half.T / half.T[:, None], nan=0.0, posinf=0.0)
        rates = np.sort(rates.reshape(m, m, samples, m), axis=2)[:, :, samples // 2]
        rates = rates.transpose(2, 0, 1)
        k, i, j = np.indices((m, m, m))
        return (k <= np.minimum(i, j)) * (rates / (rates.max() + 1e-300) + 1e-3)

    def _shares_of_guards(self, found: Enclosures) -> Array:
        need: Array = np.zeros((self.m, 1))
        for form in [*found.guards, *(-inequality for inequality in found.state_constraints)]:
            sizes = np.add.reduce(as_matrices(form, self.m).sizes())[1:]
            shares = sizes / np.add.reduce(sizes)
            need = need + np.where(np.isfinite(shares) & ~is_positive(form, MARGIN), shares, 0.0)
        # A box that a guard cuts has to end up outside the region, so V's slopes count too.
        V = abs(as_matrices(found.V, self.m).mid[0, 1:])
        return need + (np.add.reduce(need) > 0) * V / (np.add.reduce(V) + 1e-300)


def _shortened(values: Array) -> Array:
    """Keep 21 bits of each float, so that certificates compress well."""
    return (values.view(np.uint64) & np.uint64(0xFFFFFFFF00000000)).view(np.float64)
