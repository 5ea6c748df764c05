"""Searches for a V that shows global stability of a loop f = N / D with polynomial N and D > 0.

    maximise  margin   such that   V  and  -grad V . N  are sums of squares, each G >= margin I.

Such a V seldom has room on every side: some terms have to cancel exactly, which no solver's floats
do. So monomials that no square can hold are dropped, the terms that they leave are equations on
V's coefficients, and those are solved in rationals. V is only a proposal; `certify` proves it.

With one more variable t, the two are one polynomial, V - t^2 grad V . N: a pair.
"""

import math
from collections.abc import Iterator
from fractions import Fraction
from itertools import compress

import numpy as np
from flint import fmpq, fmpq_mat, fmpq_mpoly
from scipy import sparse

from roa_cert.core.arithmetic.taylor import TooLarge
from roa_cert.core.arrays import Array
from roa_cert.core.errors import SolverError
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import over_common_denominator
from roa_cert.core.expressions.exact import to_fmpq, to_fraction
from roa_cert.core.expressions.polynomial import Monomial, as_polynomial, coefficients, ring
from roa_cert.core.rules.lyapunov.squares import MAX_EXACT_BLOCK
from roa_cert.numerics.budget import Budget
from roa_cert.reading.printing import offset_texts, signed_sum
from roa_cert.reading.problem import Problem
from roa_cert.search.enlargement.table import monomial_text
from roa_cert.search.level.sos import bases
from roa_cert.search.level.sos.program import Block, Coefficients, Identity, Weights

_DEGREES = 2, 4, 6, 8
_MAX_COEFFICIENTS = 130
_NO_MARGIN, _NO_WEIGHT = 1e-7, 1e-4  # as shares of the mean and of the largest diagonal entry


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
    terms, polynomial = [*map(coefficients, field)], field[0].context().from_dict
    for top in sorted({sum(m) for p in terms for m in p}, reverse=True)[1:]:
        yield [polynomial({m: c for m, c in p.items() if sum(m) <= top}) for p in terms]


def proposals(problem: Problem, field: list[fmpq_mpoly], budget: Budget) -> Iterator[Problem]:
    """Yield the problem with each V that is found, from the lowest degree up."""
    n, units, names = len(field), _units(field), offset_texts(problem.statement)
    *w, t = ring(n + 1).gens()
    scaled = [v * unit for v, unit in zip(w, units)]
    field = [p.compose(*scaled, ctx=t.context()) / unit for p, unit in zip(field, units)]
    size = max((abs(c) for p in field for c in p.coeffs()), default=1)

    def pair(m: Monomial) -> fmpq_mpoly:
        V = t.context().from_dict({m: 1})
        return V - t**2 * sum(V.derivative(i) * p for i, p in enumerate(field)) / size

    for degree in _DEGREES:
        if math.comb(n + degree, n) - n - 1 > _MAX_COEFFICIENTS:
            return
        terms = [m for m in bases.monomials(range(n), degree, n + 1) if sum(m) > 1]
        # A sum of powers of single states is short, and the easiest to prove next to x*.
        plain = [m for m in terms if max(m) == sum(m)]
        try:
            V = _search([*map(pair, plain)], n, budget) or _search([*map(pair, terms)], n, budget)
        except TooLarge:
            return
        if V is not None:
            V = V.compose(*(v / unit for v, unit in zip(w, units)), 0 * t)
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


def _search(pairs: list[fmpq_mpoly], n: int, budget: Budget) -> fmpq_mpoly | None:
    """Return a combination of the pairs that is a sum of squares, by facial reduction."""
    one: Weights = {(): {(0,) * (n + 1): 1.0}}
    blocks = []
    for t in (0, 1):
        top = max((sum(m[:n]) for p in pairs for m in p.monoms() if m[n] == 2 * t), default=0)
        basis = bases.monomials(range(n), max(int(top) // 2, 1), n)
        blocks.append(Block((), tuple((*m, t) for m in basis if any(m))))
    while budget.left:
        support = {m: 1.0 for p in pairs for m in coefficients(p)}
        blocks = bases.tidied(blocks, support, one, [2] * n)
        # Without a power of each state, V or its decrease is zero along an axis.
        pure = (m for block in blocks for m in block.basis if max(m[:n]) == sum(m[:n]))
        if len({(m.index(max(m)), m[n]) for m in pure}) < 2 * n:
            return None
        rows = Coefficients(blocks, one)
        if lacking := sorted(support.keys() - rows.rows.keys()):
            if not (pairs := _cancelling(pairs, lacking)):
                return None
            continue
        if max(len(block.basis) for block in blocks) > MAX_EXACT_BLOCK:
            raise TooLarge("the exact check would be too slow")
        if not (found := _solve(pairs, rows, budget)):
            return None
        (margin, *weights), grams = found
        if margin > _NO_MARGIN:
            return _rounded(pairs, weights, margin)
        diagonals = [np.diag(G) + margin for G in grams]
        least = _NO_WEIGHT * max(map(np.max, diagonals))
        if margin < -10 * _NO_MARGIN or min(map(np.min, diagonals)) > least:
            return None
        blocks = [Block((), (*compress(b.basis, d > least),)) for b, d in zip(blocks, diagonals)]
    return None


def _cancelling(pairs: list[fmpq_mpoly], terms: list[Monomial]) -> list[fmpq_mpoly]:
    """Return a basis of the combinations in which none of these terms is left."""
    echelon, rank = fmpq_mat([[p[m] for p in pairs] for m in terms]).rref()
    pivots = {next(k for k, c in enumerate(row) if c): row for row in echelon.tolist()[:rank]}
    return [
        p - sum(pairs[k] * row[free] for k, row in pivots.items())
        for free, p in enumerate(pairs)
        if free not in pivots
    ]


def _solve(
    pairs: list[fmpq_mpoly], rows: Coefficients, budget: Budget
) -> tuple[Array, list[Array]] | None:
    """Return the margin and the weights of the pairs, and each G less margin I."""
    from roa_cert.search.level.sos.conic import ConicProgram  # cvxpy takes a second to load

    # One more equation sets the scale: the diagonal entries have the mean 1.
    units = [np.eye(math.isqrt(A.shape[1])).ravel() for A in rows.maps]
    maps = [sparse.vstack([A, unit[None]]) for A, unit in zip(rows.maps, units)]
    table = np.array([[*rows.of(coefficients(p)), 0] for p in pairs]).T
    of_margin = sum(A @ unit for A, unit in zip(maps, units))
    constant = np.r_[np.zeros(len(rows.rows)), sum(map(np.sum, units))]
    program = ConicProgram(Identity(constant, np.c_[-of_margin, table], maps), "CLARABEL")
    try:
        return program.solve(constant, 0.0, max(budget.left, 0.01))
    except SolverError:
        return None


def _rounded(pairs: list[fmpq_mpoly], weights: list[float], margin: float) -> fmpq_mpoly:
    """Round each weight to decimals, by so little that the margin covers it."""
    total = 0 * pairs[0]
    for p, weight in zip(pairs, weights):
        size = float(sum(map(abs, p.coeffs())))
        step = Fraction(10) ** math.floor(math.log10(margin / size / len(pairs) ** 0.5 / 2))
        total += p * to_fmpq(round(float(weight) / step) * step)
    return total
