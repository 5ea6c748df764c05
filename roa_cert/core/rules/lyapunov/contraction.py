"""A level of a quadratic V and its inner level, from one linear enclosure of a step or a period.

Theorem. Let E be the ellipsoid V <= inner, of the shape S = inner P^-1. On V <= level, let a period
take z to M z + w, with w in an ellipsoid of the shape Q. If S - M S M'/a - Q/(1 - a) is positive
definite for some a between 0 and 1, then M E + w lies in k E for some k < 1 (Cauchy-Schwarz). Each
w / r is such a w if r >= 1, so r E goes into k r E. Thus V falls geometrically until it is in E.

Between the samples the enclosure holds only while the states are in a given box. If it keeps them
strictly inside, they never reach the edge. No box is split, so the rule is cheap with many states.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from flint import arb, arb_mat

from roa_cert.core.arithmetic.affine import UNIT
from roa_cert.core.arithmetic.definite import is_clearly_definite, rational_matrix
from roa_cert.core.arithmetic.matrices import as_balls, row_sums
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions.exact import precision, to_arb
from roa_cert.core.model.statement import Statement
from roa_cert.core.model.system import System
from roa_cert.core.rules import fields
from roa_cert.core.rules.lemma import Json, Lemmas, Rules, Tools
from roa_cert.core.rules.lyapunov.impulse_response import MAX_SUBSTEPS, FinalRanges
from roa_cert.core.rules.lyapunov.level import Level


@dataclass(frozen=True)
class Contraction:
    box: tuple[float, ...]  # half-widths about x*
    share: float  # a


def enclosure(system: System, level: float, box: tuple[float, ...]) -> FinalRanges:
    """Its outputs are what has to be positive between the samples."""
    if not (system.has_steps and system.P and is_clearly_definite(_matrix(system))):
        raise NotProved("this rule needs a map or a period, and a positive quadratic V")
    if system.has_signs or system.constraints or system.invariant_faces or system.squares:
        raise NotProved("this rule knows no sign, constraint or invariant face")
    between = [*(g.value for g in system.loop.dynamics.guards), *(-e for e in system.domain_faces)]
    return FinalRanges(system, level, [size * UNIT for size in box], between * system.is_sampled)


def _matrix(system: System) -> arb_mat:
    assert system.P is not None
    with precision():
        return arb_mat(rational_matrix(system.P))


def linear_step(system: System, ranges: FinalRanges) -> tuple[arb_mat, arb_mat]:
    """Return M and Q. A sum of segments g_j lies in Q = sum g_j g_j' / p_j, if sum p_j = 1."""
    loop = system.loop
    with precision():
        *_, (step, _) = ranges.period(1.0, system.substeps)
        rows = [loop.variables.index(z) for z in system.z]
        A, G = step.A.tolist(), step.G[rows]
        M = arb_mat([[A[i][j] for j in rows] for i in rows])
        # No held input acts on the next period. The parameters and the 1 count as signals.
        fixed = as_balls(arb_mat([A[i][len(loop.variables) :] for i in rows]))
        radii = np.diag(row_sums(G.around(0.0, np.hstack([G.rad, fixed.rad]))))
        segments = np.hstack([G.mid, fixed.mid, radii])
        lengths = np.einsum("ij,ik,kj->j", segments, np.array(system.P, dtype=float), segments)
        weights = [*map(arb, (np.sqrt(np.abs(lengths)) + 1e-100).tolist())]
        whole = sum(weights, arb(0))
        scaled = [[g * whole / w for g, w in zip(row, weights)] for row in segments.tolist()]
        return M, arb_mat(scaled) * arb_mat(segments.T.tolist())


def check_contraction(system: System, level: float, evidence: Contraction) -> None:
    """Raise NotProved unless `evidence` proves `level`, with the system's inner level."""
    if not (0 < system.inner < level < np.inf and 0 < evidence.share < 1):
        raise NotProved("the levels or the share are out of range")
    if system.substeps > MAX_SUBSTEPS or not min(evidence.box) > 0:
        raise NotProved("the box or the number of substeps is out of range")
    ranges = enclosure(system, level, evidence.box)
    if not all(
        abs(x) < size for x, size in zip(ranges.first_period(system.substeps), evidence.box)
    ):
        raise NotProved("the motions are not shown to stay in the box")
    at_samples = [*(g.value for g in system.guards), *(-e for e in system.state_constraints)]
    if not all(x > 0 for x in (*ranges.on_level(at_samples), *(ranges[e] for e in ranges.outputs))):
        raise NotProved("the region is not shown to stay in the domain")
    M, Q = linear_step(system, ranges)
    with precision():
        S, a = _matrix(system).inv() * to_arb(system.inner), to_arb(evidence.share)
        if not is_clearly_definite(S - M * S * M.transpose() / a - Q / (1 - a)):
            raise NotProved("V is not shown to fall outside the inner level")


class LevelByContraction(Level):
    RULE, EVIDENCE = "contraction", Contraction

    def check(self, given: Lemmas, tools: Tools) -> None:
        check_contraction(self.system(given), self.level, self.evidence)

    def written(self, statement: Statement) -> tuple[Json, Json]:
        return self.claim(), vars(self.evidence) | {"substeps": self.substeps}

    @classmethod
    def read(cls, claim: Any, evidence: Any, statement: Statement, rules: Rules) -> Self:
        box, share, substeps = fields.table(evidence, "evidence", ("box", "share", "substeps"))
        own = Contraction(fields.numbers(box, "box", statement.system.n), fields.number(share, "a"))
        return cls.claiming(claim, own, fields.integer(substeps, "substeps", 1, MAX_SUBSTEPS))
