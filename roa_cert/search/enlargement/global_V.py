"""Searches for a V that shows global stability of a loop f = N / D with polynomial N and D > 0.

    maximise  margin   such that   V  and  -grad V . N  are sums of squares, each G >= margin I.

Such a V seldom has room on every side: some terms have to cancel exactly, which no solver's floats
do. So monomials that no square can hold are dropped, the terms that they leave are equations on
V's coefficients, and those are solved in rationals. V is only a proposal; `certify` proves it.
"""

import math
import warnings
from collections.abc import Iterator
from fractions import Fraction

import numpy as np
from flint import fmpq, fmpq_mat, fmpq_mpoly
from scipy import sparse

from roa_cert.core.arithmetic.taylor import TooLarge
from roa_cert.core.arrays import Array
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import over_common_denominator
from roa_cert.core.expressions.exact import to_fmpq, to_fraction
from roa_cert.core.expressions.polynomial import Monomial, as_polynomial, coefficients
from roa_cert.core.rules.lyapunov.squares import MAX_EXACT_BLOCK
from roa_cert.numerics.budget import Budget
from roa_cert.reading.printing import offset_texts, signed_sum
from roa_cert.reading.problem import Problem
from roa_cert.search.enlargement.spelling import monomial_text
from roa_cert.search.level.sos import bases
from roa_cert.search.level.sos.bases import Block, plus

_DEGREES = 2, 4, 6, 8
_MAX_COEFFICIENTS = 130
_NO_MARGIN, _NO_WEIGHT = 1e-7, 1e-4  # as shares of the mean and of the largest diagonal entry

Pair = tuple[fmpq_mpoly, fmpq_mpoly]  # a V, and its fall
Basis = list[tuple[Monomial, ...]]  # for each Gram matrix of one sum of squares


def numerators(problem: Problem) -> list[fmpq_mpoly] | None:
    """Return N, if the loop is of the kind that this search takes."""
    system = problem.system
    if system.discrete or system.q or not system.is_ideal:
        return None
    tops, below = over_common_denominator(system.f)
    sign = 1 if system.enclose_at_origin(ex.product(below.items())) > 0 else -1
    found = [as_polynomial(top * sign, system.z) for top in tops]
    return [p for p in found if p] if all(found) else None


def truncations(field: list[fmpq_mpoly]) -> Iterator[list[fmpq_mpoly]]:
    """Yield the field without its highest terms, then without the next, and so on.

    A V that is global for one of these may hold locally, where no quadratic one does.
    """
    terms, ring = [*map(coefficients, field)], field[0].context()
    for top in sorted({sum(m) for p in terms for m in p}, reverse=True)[1:]:
        yield [ring.from_dict({m: c for m, c in p.items() if sum(m) <= top}) for p in terms]


def proposals(problem: Problem, field: list[fmpq_mpoly], budget: Budget) -> Iterator[Problem]:
    """Yield the problem with each V that is found, from the lowest degree up."""
    n, ring = len(field), field[0].context()
    units, names = _units(field), offset_texts(problem.statement)
    scaled = [w * unit for w, unit in zip(ring.gens(), units)]
    field = [p.compose(*scaled) / unit for p, unit in zip(field, units)]
    size = max((abs(c) for p in field for c in p.coeffs()), default=1)
    for degree in _DEGREES:
        if math.comb(n + degree, n) - n - 1 > _MAX_COEFFICIENTS:
            return
        terms = [ring.from_dict({m: 1}) for m in bases.monomials(range(n), degree, n) if sum(m) > 1]
        pairs = [(V, -sum(V.derivative(i) * p for i, p in enumerate(field)) / size) for V in terms]
        # A sum of powers of single states is short, and the easiest to prove next to x*.
        plain = [pair for pair in pairs if np.count_nonzero(pair[0].degrees()) == 1]
        try:
            V = _search(plain, budget) or _search(pairs, budget)
        except TooLarge:
            return
        if V is not None:
            V = V.compose(*(w / unit for w, unit in zip(ring.gens(), units)))
            parts = [(to_fraction(c), monomial_text(names, m)) for m, c in coefficients(V).items()]
            yield problem.replace(lyapunov={"V": signed_sum(parts)})


def _units(field: list[fmpq_mpoly]) -> list[fmpq]:
    """Return powers of 10 for the states, in which the field's coefficients are most alike."""
    rows, sizes, n = [], [], len(field)
    for own, p in zip(np.eye(n), field):
        for m, c in coefficients(p).items():
            rows.append([*(m - own), 1])
            sizes.append(math.log10(abs(int(c.p))) - math.log10(int(c.q)))
    logs = np.linalg.lstsq(np.reshape(rows, (-1, n + 1)), -np.array(sizes))[0][:n]
    return [fmpq(10) ** round(k) for k in logs.tolist()]


def _search(pairs: list[Pair], budget: Budget) -> fmpq_mpoly | None:
    n = pairs[0][0].context().nvars()
    halves = [max(int(p.total_degree()) for p in side) // 2 for side in zip(*pairs)]
    both = [[tuple(m for m in bases.monomials(range(n), max(k, 1), n) if any(m))] for k in halves]
    while budget.left:
        both = [_pruned(basis, side) for basis, side in zip(both, zip(*pairs))]
        # Without a power of each state, a sum of squares is zero along an axis.
        axes = [{m.index(max(m)) for b in own for m in b if max(m) == sum(m)} for own in both]
        if min(map(len, axes)) < n:
            return None
        if len(fewer := _cancelling(pairs, both)) < len(pairs):
            if not (pairs := fewer):
                return None
            continue
        if max(len(b) for basis in both for b in basis) > MAX_EXACT_BLOCK:
            raise TooLarge("the exact check would be too slow")
        found = _solve(pairs, both, budget.left)
        if found is None or found[0] < -10 * _NO_MARGIN:
            return None
        margin, weights, diagonals = found
        if margin > _NO_MARGIN:
            return _rounded(pairs, weights, margin)
        least, sizes = _NO_WEIGHT * max(map(np.max, diagonals)), iter(diagonals)
        if min(map(np.min, diagonals)) > least:
            return None
        both = [
            [tuple(m for m, size in zip(b, next(sizes)) if size > least) for b in basis]
            for basis in both
        ]
    return None


def _pruned(basis: Basis, polynomials: tuple[fmpq_mpoly, ...]) -> Basis:
    n = polynomials[0].context().nvars()
    support = {m: 1.0 for p in polynomials for m in coefficients(p)}
    blocks = [Block((), b) for b in basis if b]
    return [b.basis for b in bases.tidied(blocks, support, {(): {(0,) * n: 1.0}}, [2] * n)]


def _products(basis: Basis) -> dict[Monomial, int]:
    found = dict.fromkeys(plus(a, b) for block in basis for a in block for b in block)
    return {m: row for row, m in enumerate(found)}


def _cancelling(pairs: list[Pair], both: list[Basis]) -> list[Pair]:
    """Return a basis of the combinations in which no term is left that the squares lack."""
    rows = []
    for basis, side in zip(both, zip(*pairs)):
        terms = [*map(coefficients, side)]
        lacking = {m for p in terms for m in p} - _products(basis).keys()
        rows += [[p.get(m, 0) for p in terms] for m in sorted(lacking)]
    if not rows:
        return pairs
    echelon, rank = fmpq_mat(rows).rref()
    pivots = {next(k for k, c in enumerate(row) if c): row for row in echelon.tolist()[:rank]}
    return [
        (
            V - sum(pairs[k][0] * row[free] for k, row in pivots.items()),
            fall - sum(pairs[k][1] * row[free] for k, row in pivots.items()),
        )
        for free, (V, fall) in enumerate(pairs)
        if free not in pivots
    ]


def _solve(
    pairs: list[Pair], both: list[Basis], seconds: float
) -> tuple[float, Array, list[Array]] | None:
    """Return the margin, the weights of the pairs, and the diagonal of each Gram matrix."""
    import cvxpy as cp

    weights, margin, grams, constraints = cp.Variable(len(pairs)), cp.Variable(), [], []
    for basis, side in zip(both, zip(*pairs)):
        rows, terms, total = _products(basis), [*map(coefficients, side)], 0
        for block in basis:
            grams.append(cp.Variable((len(block),) * 2, PSD=True) + margin * np.eye(len(block)))
            places = [rows[plus(a, b)] for a in block for b in block]
            total += sparse.eye_array(len(rows), format="csc")[:, places] @ grams[-1].flatten("F")
        table = np.array([[float(p.get(m, 0)) for p in terms] for m in rows])
        constraints.append(total == table @ weights)
    constraints.append(sum(map(cp.trace, grams)) == sum(G.shape[0] for G in grams))
    try:
        with warnings.catch_warnings(action="ignore"):
            cp.Problem(cp.Maximize(margin), constraints).solve(
                cp.CLARABEL, time_limit=max(seconds, 0.01)
            )
    except cp.SolverError:
        return None
    if margin.value is None or weights.value is None:
        return None
    return float(margin.value), weights.value, [np.diag(G.value) for G in grams]


def _rounded(pairs: list[Pair], weights: Array, margin: float) -> fmpq_mpoly:
    """Round each weight to decimals, by so little that the margin covers it."""
    total = 0 * pairs[0][0]
    for (V, fall), weight in zip(pairs, weights.tolist()):
        size = float(sum(map(abs, [*V.coeffs(), *fall.coeffs()])))
        step = Fraction(10) ** math.floor(math.log10(margin / size / len(pairs) ** 0.5 / 2))
        total += V * to_fmpq(round(weight / step) * step)
    return total
