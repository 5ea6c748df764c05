"""A level of a quadratic V from bounds on the slopes of f. It is rough, and cheap at any size.

The ellipsoid is convex and f(0) = 0, so f(z) = M z, with M the mean of the Jacobian between 0 and
z. If |M - A| <= R in each entry, then f = A z + d, and by Cauchy-Schwarz, for any e > 0,

    d_i^2 <= (sum_j R_ij e_j) (sum_j R_ij z_j^2 / e_j) =: rho_i(z).

The change of V is a quadratic form in (z, d). It is negative for z != 0 if, for some weights
t_i >= 0, it stays negative definite with each t_i (rho_i(z) - d_i^2) added (the S-procedure).
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from flint import arb, arb_mat

from roa_cert.core.arithmetic.definite import is_clearly_definite
from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.exact import enclose, precision, round_up, to_arb
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.model.statement import Statement
from roa_cert.core.model.system import System
from roa_cert.core.rules import fields
from roa_cert.core.rules.lemma import Json, Lemmas, Rules, Tools
from roa_cert.core.rules.lyapunov.frame import require_ideal
from roa_cert.core.rules.lyapunov.level import Level

_BITS = 192
_SHELLS = 4  # the way from 0 to z is cut into so many pieces, each in a smaller ellipsoid


@dataclass(frozen=True)
class Slopes:
    weights: tuple[float, ...]  # t


class SlopeBounds:
    """Encloses the slopes on the ellipsoids of one system."""

    def __init__(self, system: System) -> None:
        if system.P is None or system.squares:
            raise NotProved("bounds on the slopes need a quadratic V")
        self.system = system
        self._slopes = {
            (i, j): system.slopes[i][j]
            for j, z in enumerate(system.z)
            for i, rate in enumerate(system.f)
            if z.data in rate.variables
        }
        self._clearances = [
            *(g.value for g in system.guards),
            *(-e for e in system.state_constraints),
        ]
        with precision(_BITS):
            self.P = arb_mat([[to_arb(entry) for entry in row] for row in system.P])
            if not is_clearly_definite(self.P):
                raise NotProved("V is not shown to be positive definite")
            inverse = self.P.solve(_identity(system.n), nonstop=True, algorithm="precond")
            self.extents = [inverse[i, i].sqrt().upper() for i in range(system.n)]
            self._reaches = dict(zip(system.z, self.extents))
            # On V <= 1, |a'z| <= sqrt(a' P^-1 a): far less than on the box round it.
            for e in ex.in_order([*self._slopes.values(), *self._clearances]):
                if e.op == "sum" and all(a.op == "var" and a.data[0] == "z" for a in e.args):
                    row = [0] * system.n
                    for c, a in ex.terms(e)[1]:
                        row[a.data[1]] = to_arb(c)
                    normal = arb_mat([row])
                    self._reaches[e] = (normal * inverse * normal.transpose())[0, 0].sqrt().upper()

    def _enclose(self, roots: list[Expr], radius: arb) -> list[arb]:
        unit = arb(0, 1)
        values = {e: to_arb(ex.terms(e)[0]) + r * radius * unit for e, r in self._reaches.items()}
        return enclose(roots, values | dict.fromkeys(self.system.q, unit), _BITS)

    def __call__(self, level: float) -> tuple[Array, Array]:
        """Return A, and the coefficients of z_j^2 in each rho_i, rounded up."""
        if not 0 < level < math.inf:
            raise NotProved("bounds on the slopes need a level that is positive and finite")
        n, varying = self.system.n, [e for e in self._slopes.values() if e.variables]
        A, rho, R = np.zeros((n, n)), np.zeros((n, n)), {}
        with precision(_BITS):
            radius = arb(level).sqrt()
            if not all(ball > 0 for ball in self._enclose(self._clearances, radius)):
                raise NotProved("the region is not shown to stay in the domain")
            shells = [self._enclose(varying, radius * (k + 1) / _SHELLS) for k in range(_SHELLS)]
            means = {e: sum(balls, arb(0)) / _SHELLS for e, *balls in zip(varying, *shells)}
            sums = [arb(0)] * n
            for (i, j), e in self._slopes.items():
                mean = means[e] if e.variables else enclose([e])[0]
                A[i, j] = float(mean.mid())
                R[i, j] = abs(mean - float(A[i, j])).upper()
                sums[i] += R[i, j] * self.extents[j]
            for (i, j), r in R.items():
                rho[i, j] = round_up(sums[i] * r / self.extents[j])
        if not (np.isfinite(A).all() and np.isfinite(rho).all()):
            raise NotProved("a slope is not bounded on the region")
        return A, rho

    def require(self, A: Array, rho: Array, weights: tuple[float, ...]) -> None:
        """Raise NotProved unless the form is definite. A row with rho_i = 0 has d_i = 0."""
        if not all(t >= 0 for t in weights):
            raise NotProved("a weight is negative")
        n, P, M = len(A), self.P, arb_mat(A.tolist())
        with precision(_BITS):
            if self.system.discrete:
                zz, zd, dd = P - M.transpose() * P * M, -M.transpose() * P, -P
            else:
                zz, zd, dd = -M.transpose() * P - P * M, -P, P * 0
            spent = arb_mat([list(weights)]) * arb_mat(rho.tolist())
            for i in range(n):
                zz[i, i] -= spent[0, i]
                dd[i, i] += weights[i]
            rows = [a + b for a, b in zip(zz.tolist(), zd.tolist())]
            rows += [a + b for a, b in zip(zd.transpose().tolist(), dd.tolist())]
            kept = [*range(n), *(n + i for i in range(n) if rho[i].any())]
            if not is_clearly_definite(arb_mat([[rows[i][j] for j in kept] for i in kept])):
                raise NotProved("the bounds on the slopes do not show that V decreases")


def check_slopes(system: System, level: float, evidence: Slopes) -> None:
    """Raise NotProved unless `evidence` proves `level`."""
    require_ideal(system)
    bounds = SlopeBounds(system)
    bounds.require(*bounds(level), evidence.weights)


def _identity(n: int) -> arb_mat:
    return arb_mat(np.eye(n).tolist())


class LevelBySlopes(Level):
    RULE, EVIDENCE = "slopes", Slopes

    def check(self, given: Lemmas, tools: Tools) -> None:
        check_slopes(self.system(given), self.level, self.evidence)

    def written(self, statement: Statement) -> tuple[Json, Json]:
        return self.claim(), {"weights": self.evidence.weights}

    @classmethod
    def read(cls, claim: Any, evidence: Any, statement: Statement, rules: Rules) -> Self:
        (weights,) = fields.table(evidence, "evidence", ("weights",))
        return cls.claiming(claim, Slopes(fields.numbers(weights, "weights", statement.full.n)))
