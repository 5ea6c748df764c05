"""Sums of squares for a network: many small Gram matrices, each on a few neighbouring states.

For a maximum of units, the core poses one small condition for each unit. For one quadratic V, each
window of states brings the ellipsoid's shadow on it, which bounds the terms in those states.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from flint import fmpq

from roa_cert.core.arithmetic.taylor import TaylorAlgebra, TooLarge
from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved
from roa_cert.core.rules.lyapunov.units import units_of
from roa_cert.search.level.floats import FloatConditions
from roa_cert.search.level.groups import groups_of, is_separable
from roa_cert.search.level.sos import SumsOfSquares, cliques
from roa_cert.search.level.sos.cliques import MAX_CLIQUE, Clique
from roa_cert.search.level.sos.decompose import Decomposer
from roa_cert.search.level.sos.levels import Trials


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
        in_floats, windows = self.in_floats, list[Clique]()
        own: list[tuple[list[int], FloatConditions | Array]]
        if self._units:
            own = [([*unit.states], FloatConditions(unit.alone)) for unit in self._units]
            choose = partial(cliques.of_units, richness)
        else:
            groups, inverse = groups_of(in_floats), np.linalg.inv(in_floats.hessian_of_V / 2)
            own = [(g, np.linalg.inv(inverse[np.ix_(g, g)])) for g in groups]  # the shadows
            windows, extra = self._seeds, 0
            for _ in range(richness):
                wider = _widened(windows, self._seeds)
                windows, extra = wider, extra + (wider == windows)
            place = self.structure.order.index
            windows = [frozenset(map(place, window)) for window in windows]
            choose = partial(cliques.choose, windows, extra)
            if is_separable(in_floats):
                meeting = ([c for c in windows if place(g[0]) in c] for g in groups)
                hubs = [frozenset().union(*some) for some in meeting]
                windows = list(dict.fromkeys(windows + hubs))
        decomposer = Decomposer(choose, in_floats.n, self.solver, self.time_left)
        listed = tuple(tuple(sorted(window)) for window in windows)
        return Trials(in_floats, self.structure, decomposer, order, own, windows=listed)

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


def _widened(windows: list[Clique], seeds: list[Clique]) -> list[Clique]:
    """Join to each window the seeds that it meets, if it then stays small."""
    wider = (window.union(*(seed for seed in seeds if seed & window)) for window in windows)
    pairs = zip(wider, windows)
    return cliques.maximal(new if len(new) < MAX_CLIQUE else old for new, old in pairs)
