"""Grows a region that sums of squares can prove, for a polynomial loop.

In many states boxes are too many, and a V that merely holds on samples has no proof. So V and the
multiplier s are searched together. With E the largest ellipsoid in the present region, a step is

    minimise  top   such that   V,   -V' - s (1 - V),   top - V - t (1 - E),   s and t

are sums of squares. For a volume, `top` bounds a mean of V on the boundary instead. The product
s V is linearised, and s may change by a factor of 1 +- `trust`. A step with no trust is exact, so
its V can be proved.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from roa_cert.answers.result import Result
from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.model.system import System
from roa_cert.core.rules.lyapunov.squares import MAX_EXACT_BLOCK, Squares, conditions_of
from roa_cert.numerics.budget import Budget
from roa_cert.reading.problem import Problem
from roa_cert.search.enlargement.basis import Basis
from roa_cert.search.enlargement.candidate import Candidate, lengths
from roa_cert.search.enlargement.conditions import SampledConditions
from roa_cert.search.enlargement.objectives import Inscribed, Volume
from roa_cert.search.enlargement.table import lyapunov_table
from roa_cert.search.level.sos import interior
from roa_cert.search.level.sos.decompose import decompose_densely
from roa_cert.search.level.sos.program import Identity, fits_a_grid, grid

_MARGIN = 3e-4
_FIRST_TRUST, _LEAST_TRUST = 0.7, 0.05
_FIRST_PROOF = 6  # steps; their count triples from one proof to the next


def _degree_of(system: System) -> float:
    """Return the degree of f as it is written, which is infinite unless it is a polynomial."""
    found: dict[ex.Expr, float] = {}
    for e in ex.in_order(system.f):
        degrees = [found[arg] for arg in e.args]
        if not e.variables or e.op == "var":
            found[e] = len(e.variables)
        elif e.op == "mul":
            found[e] = sum(d * power for d, power in zip(degrees, e.data))
        else:
            found[e] = max(degrees) if e.op == "sum" else math.inf
    return max(found[e] for e in system.f)


def suits(system: System, degree: int) -> bool:
    if not system.is_ideal or system.discrete or system.q:
        return False
    if system.state_constraints or system.invariant_faces or system.guards:
        return False
    top = degree + max(_degree_of(system) - 1, 2)
    is_small = degree == 2 or math.comb(system.n + degree // 2, system.n) <= MAX_EXACT_BLOCK
    return is_small and top < math.inf and fits_a_grid(system.n, int(top))


class SosAscent:
    def __init__(
        self, system: System, conditions: SampledConditions, candidate: Candidate, objective: Volume
    ) -> None:
        self._conditions, self._objective = conditions, objective
        T = candidate.frame @ candidate.rounding
        self.candidate = Candidate.ellipsoid(np.linalg.inv(T @ T.T))
        self._degree_of_s = 2 * max(int(_degree_of(system)) // 2, 1)
        self._s: Candidate | None = None

    def grow(self, degree: int, budget: Budget) -> Iterator[Candidate]:
        """Yield ever better candidates that can be proved, the last in time for its proof."""
        self._s = self._s or self._first_multiplier(budget)
        if self._s is None:
            return
        self.candidate = self.candidate.with_degree(degree)
        trust, due, longest, count = _FIRST_TRUST, _FIRST_PROOF, 0.0, 0
        while trust > _LEAST_TRUST and budget.left > 4 * longest:
            started, before = budget.spent, self._objective.size(self.candidate)
            self.candidate = self.candidate.rounded()
            self._s = self._s.in_frame(self.candidate.frame)
            if found := self._step(trust, budget):
                self.candidate, self._s = found
            gain = self._objective.size(self.candidate) - before
            trust = min(trust * (1.1 if gain > 3e-3 * trust else 0.6), _FIRST_TRUST)
            longest, count = max(longest, budget.spent - started), count + 1
            has_time = budget.left > 12 * longest
            if count == due and longest > 0.5 and has_time and trust > _LEAST_TRUST:
                due *= 3
                yield from self._exact(budget)
        yield from self._exact(budget)

    def _exact(self, budget: Budget) -> Iterator[Candidate]:
        if found := self._step(0.0, budget):
            yield found[0]

    def _first_multiplier(self, budget: Budget) -> Candidate | None:
        """Find a first s, for the ellipsoid or a smaller one."""
        basis = Basis(self.candidate.basis.n, self._degree_of_s)
        points, own = (grid(basis.n, 1, more + self._degree_of_s // 2) for more in (1, 0))
        positive = own.identity(0, np.c_[basis.values(own.y).T, -own.sizes])
        for shrink in 1.1**2.0 ** np.arange(6):
            values, rates = self._tables(points.y)
            V, table = values @ self.candidate.coefficients, basis.values(points.y).T
            fall = -rates @ self.candidate.coefficients
            falls = points.identity(fall, np.c_[table * (V - 1)[:, None], -points.sizes])
            x = interior.solve([falls, positive], -np.eye(len(basis) + 1)[-1], 1e-3, budget)
            if x is not None and x[-1] > 2 * _MARGIN:
                return Candidate(basis, self.candidate.frame, x[:-1])
            self.candidate = replace(self.candidate, frame=self.candidate.frame / shrink)
        return None

    def _tables(self, y: Array) -> tuple[Array, Array]:
        """Return V's monomials, and their rates in units of the slowest mode's."""
        V = self.candidate
        motion = self._conditions.dynamics.motion_in(V, y, y[:, :0]) / self._conditions.rate
        return V.basis.values(y).T, V.basis.values(y, motion).T

    def _step(self, trust: float, budget: Budget) -> tuple[Candidate, Candidate] | None:
        """The unknowns are V's coefficients, `top`, and the change of s over `trust`."""
        V, s, n = self.candidate, self._s, self.candidate.basis.n
        assert s is not None
        half, size = V.basis.degree // 2, len(V.basis)
        count = size + 1 + len(s.basis) * (trust > 0)

        def slopes(of_V: Array | float, of_top: float, of_s: Array | float, y: Array) -> Array:
            table = np.empty((len(y), size + 1 + len(s.basis)))
            table[:, :size], table[:, size], table[:, size + 1 :] = of_V, of_top, of_s
            return table[:, :count]

        points = grid(n, 1, half + self._degree_of_s // 2)
        (values, rates), table = self._tables(points.y), s.basis.values(points.y).T
        s_now, above = table @ s.coefficients, values @ V.coefficients - 1
        falls = slopes(s_now[:, None] * values - rates, 0, trust * above[:, None] * table, points.y)
        identities = [points.identity(-s_now, falls, margin=_MARGIN)]

        points = grid(n, 1, half)
        rises = slopes(V.basis.values(points.y).T, 0, 0, points.y)
        identities.append(points.identity(0, rises, margin=10 * _MARGIN))

        if isinstance(self._objective, Inscribed):
            points = grid(n, 0, half)  # in the ellipsoid's own coordinates
            y = self._objective.radius(V) * points.y @ (V.inverse_frame @ self._objective.T).T
            tops, inside = slopes(-V.basis.values(y).T, 1, 0, y), 1 - (points.y**2).sum(axis=1)
            identities.append(points.identity(0, tops, (inside, 1)))
        else:
            mean = -2 * (V.stretch(V.boundary) @ self._objective.shares(V))[None]
            one = np.ones((1, 1))
            identities.append(Identity(np.zeros(1), slopes(-mean, 1, 0, one), [(one[0], one)]))
        points = grid(n, 1, self._degree_of_s // 2)
        table = s.basis.values(points.y).T
        for sign in (1, -1) if trust else ():
            changes = slopes(0, 0, sign * table, points.y)
            identities.append(points.identity(table @ s.coefficients, changes))
        x = interior.solve(identities, np.eye(count)[size], 5e-3 * trust + 3e-4, budget)
        if x is None or not np.isfinite((V := replace(V, coefficients=x[:size])).log_volume):
            return None
        return V, s.moved(trust * x[size + 1 :]) if trust else s


def proved(problem: Problem, candidate: Candidate, budget: Budget) -> Result:
    """Write V out, and prove its level 1 with squares as dense as the search's."""
    trial = problem.replace(lyapunov=lyapunov_table(problem, candidate, 1e-3 * _MARGIN))
    for room in (1.1, 1.5, 3):
        radius, proofs = room * lengths(candidate.boundary).max(), []
        T = radius * candidate.frame
        try:
            for condition in conditions_of(trial.system, 1.0, T, 0, 1):
                if (proof := decompose_densely(condition, radius, budget)) is None:
                    raise NotProved("no sum of squares was found")
                proofs.append(proof)
        except NotProved:
            if proofs:  # the region does lie in the cube, so a wider one would not help
                break
            continue
        return Result(trial, "certified", 1.0, method="sos", evidence=Squares(T, 0, 1, (*proofs,)))
    return Result(trial, "inconclusive")
