"""Searches for the sums of squares that prove one condition (the S-procedure).

    p - sum_k s_k g_k - margin * anchor = s_0,   with every s a sum of squares.

For the decrease, p is -V' and g_1 is 1 - V/c, and the anchor is |w|^2.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from flint import fmpq_mpoly
from scipy import sparse

from roa_cert.core.arrays import Array
from roa_cert.core.expressions.effort import limited_time, spend
from roa_cert.core.expressions.polynomial import Monomial, coefficients
from roa_cert.core.rules.lyapunov.conditions import Condition
from roa_cert.core.rules.lyapunov.squares import Square, anchor_powers, proves
from roa_cert.search.level.sos import bases
from roa_cert.search.level.sos.bases import Block, Polynomial, plus
from roa_cert.search.level.structure import Structure

_NEGLIGIBLE = 1e-12  # a smaller coefficient is left for the margin to absorb
GRACE = 0.5  # seconds past the time limit, for posing a program
_GRID = 2.0**44  # roots are rounded to it, which keeps the exact check quick


@dataclass(frozen=True)
class Attempt:
    proof: tuple[Square, ...] | None  # accepted by the core
    spare: float = math.nan  # the margin less the residual: about 0 at the best level
    is_false: bool = False  # the condition fails at a probe, so no basis could prove it


@dataclass
class Decomposer:
    structure: Structure
    richness: int
    solver: str
    time_left: Callable[[], float]
    _programs: dict[tuple[int, tuple[Block, ...]], Any] = field(default_factory=dict)

    def __call__(self, index: int, condition: Condition, accuracy: float, probes: Array) -> Attempt:
        """`probes` are points w at which the condition may plainly fail."""
        n = condition.states or len(self.structure.order)
        if condition.in_cube and proves((), condition, n):
            return Attempt((), math.inf)
        p = _floats(condition.polynomial, condition.in_cube)
        if not p:
            return Attempt(None)
        powers = anchor_powers(condition, n)
        weights = _weights(condition, p)
        if condition.in_cube and (worst := _worst_margin(condition, p, powers, probes)) < -1e-9:
            return Attempt(None, worst, is_false=True)
        # Outside the cube no one term has to dominate, so only the constant is ruled out.
        floor = powers if condition.in_cube else [2] * len(powers)
        with limited_time(self.time_left() + GRACE):
            blocks = self.blocks(p, weights, floor, n)
        plain = [block for block in blocks if not block.factors]
        if not condition.in_cube:  # often the identity alone fixes the Gram matrix
            proof = tuple(Square((), b.basis, np.zeros((len(b.basis), 1))) for b in plain)
            if proves(proof, condition, n):
                return Attempt(proof, math.inf)
        if not plain or not self.time_left():
            return Attempt(None)
        size = len(next(iter(p)))
        if not condition.in_cube:
            anchors = [plus(m, m) for block in plain for m in block.basis]
        else:
            anchors = [tuple(k * (i == j) for j in range(size)) for i, k in enumerate(powers)]
        with limited_time(self.time_left() + GRACE):
            rows, maps = _maps(blocks, weights)
        anchor = _vector(dict.fromkeys(anchors or [(0,) * size], 1.0), rows)
        found = self._program(index, blocks, maps, anchor).solve(
            _vector(p, rows), accuracy, max(self.time_left(), 0.01)
        )
        if found is None:
            return Attempt(None)
        margin, grams = found
        roots = [_root(G) for G in grams]
        made = sum(A @ (L @ L.T).ravel() for A, L in zip(maps, roots)) + margin * anchor
        error = np.abs(_vector(p, rows) - made).sum()
        error += sum(abs(value) for m, value in p.items() if m not in rows)
        proof = tuple(Square(b.factors, b.basis, L) for b, L in zip(blocks, roots))
        spare = margin - error / max(len(powers), 1)
        is_hopeful = margin > 0 or not condition.in_cube
        return Attempt(proof if is_hopeful and proves(proof, condition, n) else None, spare)

    def blocks(
        self, p: Polynomial, weights: dict[tuple[int, ...], Polynomial], powers: list[int], n: int
    ) -> list[Block]:
        return bases.choose(p, weights, powers, self.structure, self.richness)

    def _program(self, index: int, blocks: list[Block], maps: list[Any], anchor: Array) -> Any:
        from roa_cert.search.level.sos.solver import (
            SemidefiniteProgram,  # cvxpy takes a second to load
        )

        key = index, tuple(blocks)
        if key not in self._programs or not self._programs[key].is_posed_for(maps, anchor):
            self._programs[key] = SemidefiniteProgram(maps, anchor, self.solver)
        return self._programs[key]


def _floats(p: fmpq_mpoly, in_cube: bool) -> Polynomial:
    values = {m: float(c) for m, c in coefficients(p).items()}
    return {
        m: c for m, c in values.items() if not in_cube or abs(c) > _NEGLIGIBLE or max(m) == sum(m)
    }


def _worst_margin(condition: Condition, p: Polynomial, powers: list[int], probes: Array) -> float:
    if not len(probes):
        return math.inf

    def values(polynomial: Polynomial) -> Array:
        exponents = np.array(list(polynomial))
        points = np.pad(probes, ((0, 0), (0, exponents.shape[1] - probes.shape[1])))
        return np.prod(points[:, None] ** exponents, axis=2) @ np.array(list(polynomial.values()))

    inside = np.abs(probes).max(axis=1, initial=0) <= 1
    for g in condition.constraints:
        inside &= values(_floats(g, False)) >= 0 if len(g) else True
    anchor = (probes**powers).sum(axis=1) if powers else 1.0
    return float((values(p) / anchor)[inside].min(initial=math.inf))


def _weights(condition: Condition, p: Polynomial) -> dict[tuple[int, ...], Polynomial]:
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


def _maps(
    blocks: list[Block], weights: dict[tuple[int, ...], Polynomial]
) -> tuple[dict[Monomial, int], list[Any]]:
    """Number the monomials, and give each block's map from its Gram matrix to coefficients."""
    rows: dict[Monomial, int] = {}
    entries = []
    for block in blocks:
        spend(1)
        products = [plus(a, b) for a in block.basis for b in block.basis]
        weight = weights[block.factors]
        places = {
            product: [rows.setdefault(plus(product, m), len(rows)) for m in weight]
            for product in dict.fromkeys(products)
        }
        values = np.tile(list(weight.values()), len(products))
        targets = np.array([places[product] for product in products]).ravel()
        entries.append((values, targets, len(weight) * np.arange(len(products) + 1)))
    return rows, [sparse.csc_array(e, shape=(len(rows), len(e[2]) - 1)) for e in entries]


def _vector(p: Polynomial, rows: dict[Monomial, int]) -> Array:
    return np.array([p.get(monomial, 0.0) for monomial in rows])


def _root(gram: Array) -> Array:
    values, vectors = np.linalg.eigh(gram)
    keep = values >= min(1e-14, values[-1])
    return np.round(vectors[:, keep] * np.sqrt(np.maximum(values[keep], 0)) * _GRID) / _GRID
