"""Sums of squares for a network: many small Gram matrices, each on a few neighbouring states.

For a maximum of units, the core poses one small condition for each unit. For one quadratic V, each
window of states brings the ellipsoid's shadow on it, which bounds the terms in those states.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from flint import fmpq

from roa_cert.core.arithmetic.taylor import TaylorAlgebra, TooLarge
from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved
from roa_cert.core.rules.lyapunov.units import Unit, units_of
from roa_cert.search.level.floats import FloatConditions
from roa_cert.search.level.groups import groups_of, is_separable
from roa_cert.search.level.outline import outline
from roa_cert.search.level.sos import SumsOfSquares, cliques
from roa_cert.search.level.sos.bases import Block, Polynomial
from roa_cert.search.level.sos.cliques import MAX_CLIQUE, Clique
from roa_cert.search.level.sos.decompose import Decomposer
from roa_cert.search.level.sos.levels import Trials


@dataclass
class _CliqueDecomposer(Decomposer):
    extra: int = 0
    fixed: list[Clique] = field(default_factory=list)  # for units, each condition has its own

    def blocks(
        self, p: Polynomial, weights: dict[tuple[int, ...], Polynomial], powers: list[int], n: int
    ) -> list[Block]:
        is_merged = self.richness > 0 and n <= MAX_CLIQUE
        own = self.fixed or (
            [frozenset(range(n))] if is_merged else cliques.of_units(p, weights, n)
        )
        return cliques.choose(p, weights, powers, n, own, self.extra)


@dataclass
class _NetworkTrials(Trials):
    groups: list[list[int]] = field(default_factory=list)  # of states, each whitened by itself
    shapes: list[FloatConditions | Array] = field(
        default_factory=list
    )  # a V, or the shadow at level 1

    def coordinates(self, level: float) -> Array:
        order = self.decomposer.structure.order
        T = np.zeros((self.in_floats.n, self.in_floats.n))
        for states, shape in zip(self.groups, self.shapes):
            turn = np.argsort([order.index(i) for i in states])
            if isinstance(shape, FloatConditions):
                points = outline(shape, level)[:, turn]
                root = np.linalg.cholesky(points.T @ points)
                root *= 1.2 * np.linalg.norm(np.linalg.solve(root, points.T), axis=0).max()
            else:
                root = np.linalg.cholesky(shape[np.ix_(turn, turn)]) * math.sqrt(level * (1 + 1e-5))
            rows = [states[k] for k in turn]
            T[np.ix_(rows, [order.index(i) for i in rows])] = root
        return T


@dataclass
class Network(SumsOfSquares):
    """Each step in richness widens the cliques, or else raises the degree."""

    def __post_init__(self) -> None:
        self._units = units_of(self.in_floats.system)
        if not self._units and self.in_floats.system.P is None:
            raise NotProved("a network needs a quadratic V, or a maximum of polynomials")

    @property
    def leanest(self) -> int:
        return 0

    def richer(self, richness: int) -> int:
        return richness + 1

    def trials(self, order: int, richness: int) -> Trials:
        windows: list[Clique] = []
        if self._units:
            groups = [list(unit.states) for unit in self._units]
            shapes, extra = [_shape_of(unit) for unit in self._units], max(richness - 1, 0)
        else:
            groups, inverse = (
                groups_of(self.in_floats),
                np.linalg.inv(self.in_floats.hessian_of_V / 2),
            )
            shapes, extra = [inverse[np.ix_(g, g)] for g in groups], 0
            windows = self._seeds
            for _ in range(richness):
                wider = _widened(windows, self._seeds)
                windows, extra = wider, extra + (wider == windows)
        place = self.structure.order.index
        fixed = [frozenset(map(place, window)) for window in windows]
        hubs = (frozenset().union(*(c for c in fixed if place(g[0]) in c)) for g in groups)
        windows = list(
            dict.fromkeys([*fixed, *hubs] if fixed and is_separable(self.in_floats) else fixed)
        )
        return _NetworkTrials(
            self.in_floats,
            _CliqueDecomposer(
                self.structure, richness, self.solver, self.time_left, extra=extra, fixed=fixed
            ),
            order,
            None,
            tuple(tuple(sorted(window)) for window in windows),
            groups=groups,
            shapes=shapes,
        )

    @cached_property
    def _seeds(self) -> list[Clique]:
        """Give the states of each nonlinear term, with the one that it drives, in whole groups."""
        system, groups = self.in_floats.system, groups_of(self.in_floats)
        group_of = {i: group for group in groups for i in group}
        box = [(fmpq(-1, 2**40), fmpq(1, 2**40))] * system.n
        models = TaylorAlgebra(system.z, box, 2, range(system.n))(system.f)
        spans = {
            cliques.support(m) | {i} for i, a in enumerate(models) for m in a.terms() if sum(m) > 1
        }
        seeds = [frozenset(j for i in span for j in group_of[i]) for span in spans]
        if max(map(len, seeds), default=0) > MAX_CLIQUE:
            raise TooLarge(f"a nonlinear term couples more than {MAX_CLIQUE} states")
        return cliques.maximal([*seeds, *map(frozenset, groups)])


def _shape_of(unit: Unit) -> FloatConditions | Array:
    if unit.alone.P is None:
        return FloatConditions(unit.alone)
    P = np.array(unit.alone.P, dtype=float)
    if np.linalg.eigvalsh(P)[0] <= 0:
        raise NotProved("V is not positive definite")
    return np.linalg.inv(P)


def _widened(windows: list[Clique], seeds: list[Clique]) -> list[Clique]:
    """Join to each window the seeds that it meets, if it then stays small."""
    wider = (window.union(*(seed for seed in seeds if seed & window)) for window in windows)
    return cliques.maximal(
        new if len(new) < MAX_CLIQUE else old for new, old in zip(wider, windows)
    )
