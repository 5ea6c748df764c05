"""Searches for the sums of squares that prove one condition (the S-procedure).

    p - sum_k s_k g_k - margin * anchor = s_0,   with every s a sum of squares.

For the decrease, p is -V' and g_1 is 1 - V/c, and the anchor is |w|^2.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from flint import fmpq_mpoly

from roa_cert.core.arrays import Array
from roa_cert.core.expressions.effort import limited_time
from roa_cert.core.expressions.polynomial import coefficients
from roa_cert.core.rules.lyapunov.conditions import Inequality
from roa_cert.core.rules.lyapunov.squares import Square, anchor_powers, proves
from roa_cert.numerics.budget import Budget
from roa_cert.search.level.sos import bases, interior, program
from roa_cert.search.level.sos.program import Block, Identity, Polynomial, Weights, plus, values_at

_NEGLIGIBLE = 1e-12  # a smaller coefficient is left for the margin to absorb
GRACE = 0.5  # seconds past the time limit, for posing a program
_BITS = 48  # of a rounded root


class Decomposition(NamedTuple):
    proof: tuple[Square, ...] | None  # accepted by the core
    spare: float = math.nan  # the margin less the residual: about 0 at the best level
    is_false: bool = False  # the condition fails at a probe, so no basis could prove it


@dataclass
class Decomposer:
    """Searches in sparse bases, with a conic solver that starts from its last answer."""

    choose: Callable[[Polynomial, Weights, int], list[Block]]
    n: int
    solver: str
    time_left: Callable[[], float]
    _programs: dict[tuple[int, tuple[Block, ...]], Any] = field(default_factory=dict)

    def __call__(
        self, index: int, condition: Inequality, accuracy: float, probes: Array
    ) -> Decomposition:
        """`probes` are points w at which the condition may plainly fail."""
        n = condition.states or self.n
        if condition.in_cube and proves((), condition, n):
            return Decomposition((), math.inf)
        p = _floats(condition.polynomial, condition.in_cube)
        if not p:
            return Decomposition(None)
        powers = anchor_powers(condition, n)
        weights = _weights(condition, p)
        if condition.in_cube and (worst := _worst_margin(condition, p, powers, probes)) < -1e-9:
            return Decomposition(None, worst, is_false=True)
        # Outside the cube no one term has to dominate, so only the constant is ruled out.
        floor = powers if condition.in_cube else [2] * len(powers)
        with limited_time(self.time_left() + GRACE):
            blocks = bases.tidied(self.choose(p, weights, n), p, weights, floor)
        plain = [block for block in blocks if not block.factors]
        if not condition.in_cube:  # often the identity alone fixes the Gram matrix
            proof = tuple(Square((), b.basis, np.zeros((len(b.basis), 1))) for b in plain)
            if proves(proof, condition, n):
                return Decomposition(proof, math.inf)
        if not plain or not self.time_left():
            return Decomposition(None)
        size = len(next(iter(p)))
        if not condition.in_cube:
            anchors = [plus(m, m) for block in plain for m in block.basis]
        else:
            anchors = [tuple(k * (i == j) for j in range(size)) for i, k in enumerate(powers)]
        with limited_time(self.time_left() + GRACE):
            rows = program.Coefficients(blocks, weights)
        anchor = rows.of(dict.fromkeys(anchors or [(0,) * size], 1.0))
        identity = Identity(rows.of(p), -anchor[:, None], rows.maps)
        posed = self._program((index, tuple(blocks)), identity)
        if not (found := posed.solve(identity.constant, accuracy, max(self.time_left(), 0.01))):
            return Decomposition(None)
        (margin,), grams = found
        proof = tuple(Square(*block, _root(G)) for block, G in zip(blocks, grams))
        made = sum(A @ (s.root @ s.root.T).ravel() for A, s in zip(rows.maps, proof))
        error = np.abs(identity.constant - margin * anchor - made).sum()
        error += sum(abs(value) for m, value in p.items() if m not in rows.rows)
        spare = float(margin - error / max(len(powers), 1))
        is_hopeful = margin > 0 or not condition.in_cube
        return Decomposition(proof if is_hopeful and proves(proof, condition, n) else None, spare)

    def _program(self, key: tuple[int, tuple[Block, ...]], identity: Identity) -> Any:
        from roa_cert.search.level.sos.conic import ConicProgram  # cvxpy takes a second to load

        if key not in self._programs or not self._programs[key].is_posed_for(identity):
            self._programs[key] = ConicProgram(identity, self.solver)
        return self._programs[key]


def decompose_densely(
    condition: Inequality, radius: float, budget: Budget
) -> tuple[Square, ...] | None:
    """Search in all monomials, by interior points. What matters is at |w| = 1/radius."""
    p, n = condition.polynomial, condition.polynomial.context().nvars()
    halves = [(int(g.total_degree()) + 1) // 2 for g in condition.constraints]
    low = int(condition.spares_origin)
    high = max((int(p.total_degree()) + 1) // 2, max(halves, default=0) + low)
    if not program.fits_a_grid(n, 2 * high):
        return None
    points = program.grid(n, low, high)
    reach = 1 + (points.y**2).sum(axis=1)
    tables = [values_at(points.y / radius, coefficients(g)) for g in (p, *condition.constraints)]
    usual = [points.sizes, *(reach**half for half in halves)]
    size, *units = (np.median(np.abs(values / sizes)) for values, sizes in zip(tables, usual))
    weights = zip(map(np.divide, tables[1:], units), halves)
    identity = points.identity(tables[0] / size, -points.sizes[:, None], *weights)
    for (margin,), grams, gap, error in interior.iterates([identity], -np.ones(1), budget):
        if error < 1e-6 and margin + gap < 1e-9:
            break
        if error > 1e-7 or margin < gap / 2:
            continue
        proof: tuple[Square, ...] = ()
        for k, (gram, half, unit) in enumerate(zip(grams, [0, *halves], [1, *units])):
            powers, scales = points.basis(half)
            degrees = powers.sum(axis=1)
            if k == 0:  # in the cube, the lowest terms keep their margin to outweigh the errors
                gram = gram + margin * np.diag(degrees > (low if condition.in_cube else -1))
            root = _root(gram, (scales * radius**degrees * math.sqrt(size / unit))[:, None])
            proof += (Square((k - 1,)[:k], tuple(map(tuple, powers.tolist())), root),)
        if proves(proof, condition, n):
            return proof
        if gap < 0.02 * margin:
            break
    return None


def _floats(p: fmpq_mpoly, in_cube: bool) -> Polynomial:
    values = {m: float(c) for m, c in coefficients(p).items()}
    return {
        m: c for m, c in values.items() if not in_cube or abs(c) > _NEGLIGIBLE or max(m) == sum(m)
    }


def _worst_margin(condition: Inequality, p: Polynomial, powers: list[int], probes: Array) -> float:
    if not len(probes):
        return math.inf
    inside = np.abs(probes).max(axis=1, initial=0) <= 1
    for g in condition.constraints:
        inside &= values_at(probes, coefficients(g)) >= 0 if len(g) else True
    anchor = (probes**powers).sum(axis=1) if powers else 1.0
    return float((values_at(probes, p) / anchor)[inside].min(initial=math.inf))


def _weights(condition: Inequality, p: Polynomial) -> Weights:
    """List the products of constraints that may multiply a square."""
    g = condition.constraints
    affine = [k for k in range(len(g)) if g[k].total_degree() == 1]
    choices = [(), *((k,) for k in range(len(g))), *itertools.combinations(affine, 2)]
    one = condition.polynomial.context().constant(1)
    weights = {
        c: _floats(math.prod((g[k] for k in c), start=one), condition.in_cube) for c in choices
    }
    weights = {factors: weight for factors, weight in weights.items() if weight}

    def is_even(polynomial: Polynomial) -> bool:
        return all(sum(m) % 2 == 0 for m in polynomial)

    # Between two limits, (L - u)(L + u) says as much as its factors, and keeps the symmetry.
    even = {factors: weight for factors, weight in weights.items() if is_even(weight)}
    return even if is_even(p) and len(set().union(*even)) == len(g) else weights


def _root(gram: Array, scales: Array | float = 1.0) -> Array:
    """Factor a Gram matrix. Rounding to a common power of 2 keeps the exact check quick."""
    values, vectors = np.linalg.eigh(gram)
    keep = values >= min(1e-14, values[-1])
    root = scales * vectors[:, keep] * np.sqrt(np.maximum(values[keep], 0))
    unit = 2.0 ** (np.frexp(np.abs(root).max())[1] - _BITS)
    return np.asarray(np.round(root / unit) * unit)
