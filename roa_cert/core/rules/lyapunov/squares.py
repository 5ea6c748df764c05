"""The SOS method's evidence, and its check in exact rationals.

For a condition p > 0 on {g_k >= 0}, the evidence is a list of terms (product of g_k) |L' m|^2,
with m a vector of monomials. Whatever L is, no term is negative on that set. So it is enough
that the residual, p less all the terms, is positive. The solver's accuracy plays no part.
"""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Self

from flint import fmpq, fmpq_mat, fmpq_mpoly

from roa_cert.core.arithmetic.definite import is_semidefinite, rational_matrix
from roa_cert.core.arithmetic.taylor import MAX_ORDER
from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions.polynomial import MAX_DEGREE, Monomial, coefficients
from roa_cert.core.model.statement import Statement
from roa_cert.core.model.system import System
from roa_cert.core.progress import counted
from roa_cert.core.rules import fields
from roa_cert.core.rules.lemma import Json, Lemmas, Rules, Tools
from roa_cert.core.rules.lyapunov.conditions import Conditions, Inequality, Windows
from roa_cert.core.rules.lyapunov.frame import Frame, require_ideal
from roa_cert.core.rules.lyapunov.level import Level
from roa_cert.core.rules.lyapunov.units import unit_conditions, units_of

MAX_BLOCK = 250
MAX_PAIRS = 5_000_000  # of terms, in a square times a constraint
MAX_GRAM_ENTRIES = 1_000_000  # in the squares of one condition
MAX_EXACT_BLOCK = 50  # elimination in rationals is slow


@dataclass(frozen=True, eq=False)
class Square:
    factors: tuple[int, ...]  # which constraints multiply it
    basis: tuple[Monomial, ...]
    root: Array  # L, with a row per monomial


@dataclass(frozen=True, eq=False)
class Squares:
    T: Array
    graded: int
    order: int
    proofs: tuple[tuple[Square, ...], ...]  # one for each of the `Conditions`
    windows: Windows = ()


def conditions_of(
    system: System, level: float, T: Array, graded: int, order: int, windows: Windows = ()
) -> list[Inequality]:
    if not windows and (units := units_of(system)):
        return list(unit_conditions(system, units, level, T, graded, order))
    return list(Conditions(Frame(system, T), level, graded, order, windows))


def check_squares(system: System, level: float, evidence: Squares) -> None:
    """Raise NotProved unless `evidence` proves `level`."""
    require_ideal(system)
    conditions = conditions_of(
        system, level, evidence.T, evidence.graded, evidence.order, evidence.windows
    )
    if len(conditions) != len(evidence.proofs):
        raise NotProved("the sums of squares do not match the conditions")
    pairs = zip(conditions, evidence.proofs)
    for condition, proof in counted("sums of squares", pairs, len(conditions)):
        if not proves(proof, condition, condition.states or system.n):
            raise NotProved("a sum of squares does not prove its condition")


def proves(proof: tuple[Square, ...], condition: Inequality, n: int) -> bool:
    ring, residual = condition.polynomial.context(), condition.polynomial
    for square in proof:
        if any(k >= len(condition.constraints) for k in square.factors) or any(
            len(monomial) != ring.nvars() for monomial in square.basis
        ):
            return False
        total: dict[Monomial, fmpq] = {}
        entries = _gram(square).tolist()
        for product, places in _products(square.basis).items():
            total[product] = sum(entries[i][j] for i, j in places)
        term = ring.from_dict(total)
        for factor in (condition.constraints[k] for k in square.factors):
            if len(term) * len(factor) > MAX_PAIRS:
                raise NotProved(f"a product is past the limit of {MAX_PAIRS:,} pairs of terms")
            term = term * factor
        residual = residual - term
    if condition.in_cube:
        return _is_dominated(residual, anchor_powers(condition, n))
    return _is_absorbed(residual, [s for s in proof if not s.factors], condition.spares_origin, n)


def _gram(square: Square) -> fmpq_mat:
    root = rational_matrix(square.root)
    return root * root.transpose()


def _products(basis: tuple[Monomial, ...]) -> dict[Monomial, list[tuple[int, int]]]:
    places: dict[Monomial, list[tuple[int, int]]] = {}
    for i, a in enumerate(basis):
        for j, b in enumerate(basis):
            places.setdefault(tuple(map(int.__add__, a, b)), []).append((i, j))
    return places


def anchor_powers(condition: Inequality, n: int) -> list[int]:
    """Give the even power of each w_i that keeps the polynomial positive; none for a constant."""
    if not condition.spares_origin:
        return []
    pure = [m for m in coefficients(condition.polynomial) if max(m) == sum(m)]
    lowest = [min((m[i] for m in pure if m[i]), default=2) for i in range(n)]
    return [power + power % 2 for power in lowest]


def _is_dominated(residual: fmpq_mpoly, powers: list[int]) -> bool:
    """Tell whether the constant, or the terms w_i^powers[i], outweigh the rest on the unit cube.

    If t_i = a_i / powers[i] add up to t >= 1, then |w^a| <= sum (t_i / t) w_i^powers[i] (AM-GM).
    """
    spare = [fmpq(0)] * max(len(powers), 1)
    for monomial, value in coefficients(residual).items():
        if not powers:
            spare[0] += -abs(value) if any(monomial) else value
            continue
        shares = {i: Fraction(a, k) for i, (a, k) in enumerate(zip(monomial, powers)) if a}
        total = sum(shares.values())
        if total < 1:
            return False
        is_anchor = total == 1 and max(monomial) == sum(monomial)
        for i, share in shares.items():
            spare[i] += (
                value if is_anchor else -abs(value) * fmpq(*(share / total).as_integer_ratio())
            )
    return all(value > 0 for value in spare)


def _is_absorbed(residual: fmpq_mpoly, plain: list[Square], spares_origin: bool, n: int) -> bool:
    """Move the residual into the Gram matrices, and decide exactly that they stay semidefinite."""
    if any(len(square.basis) > MAX_EXACT_BLOCK for square in plain):
        return False
    grams = [_gram(square) for square in plain]
    places = [_products(square.basis) for square in plain]
    for monomial, value in coefficients(residual).items():
        spots = [(G, place) for G, at in zip(grams, places) for place in at.get(monomial, [])]
        if not spots:
            return False
        for G, place in spots:
            G[place] += value / len(spots)
    if not all(map(is_semidefinite, grams)):
        return False
    # Where the sum is zero, G m = 0. A row of G's echelon form with one entry makes that
    # monomial zero; if it is a power of w_i, every monomial with w_i drops out in the next round.
    zeros: set[int] = set()
    for _ in range(n):
        for square, G in zip(plain, grams):
            left = [k for k, m in enumerate(square.basis) if not any(m[i] for i in zeros)]
            rows = [[row[k] for k in left] for row in G.tolist()]
            for row in fmpq_mat(rows).rref()[0].tolist() if left else []:
                found = [square.basis[k] for k, entry in zip(left, row) if entry]
                if len(found) == 1 and max(found[0]) == sum(found[0]):
                    if not any(found[0]):
                        return True  # 1 = 0: the sum has no zero at all
                    zeros.add(found[0].index(max(found[0])))
    return spares_origin and zeros >= set(range(n))


class LevelBySquares(Level):
    RULE, EVIDENCE = "squares", Squares

    def check(self, given: Lemmas, tools: Tools) -> None:
        check_squares(self.system(given), self.level, self.evidence)

    def written(self, statement: Statement) -> tuple[Json, Json]:
        own = self.evidence
        sizes = {"T": own.T.tolist(), "graded": own.graded, "order": own.order}
        proofs = [*map(written_squares, own.proofs)]
        return self.claim(), sizes | {"windows": own.windows, "proofs": proofs}

    @classmethod
    def read(cls, claim: Any, evidence: Any, statement: Statement, rules: Rules) -> Self:
        n, keys = statement.full.n, ("T", "graded", "order", "windows", "proofs")
        T, graded, order, windows, proofs = fields.table(evidence, "evidence", keys)
        proofs, variables = (
            fields.items(proofs, "proofs", fields.MAX_LIST),
            n + len(statement.full.q),
        )
        found = Squares(
            fields.square_matrix(T, "T", n),
            fields.integer(graded, "graded", 0, n),
            fields.integer(order, "order", 1, MAX_ORDER),
            tuple(read_squares(proof, variables) for proof in proofs),
            tuple(
                fields.integers(w, "windows", n, n - 1, 1)
                for w in fields.items(windows, "windows", n * n)
            ),
        )
        return cls.claiming(claim, found)


def written_squares(proof: tuple[Square, ...]) -> list[Json]:
    return [{"factors": s.factors, "basis": s.basis, "root": s.root.tolist()} for s in proof]


def read_squares(value: Any, variables: int) -> tuple[Square, ...]:
    found = []
    for square in fields.items(value, "a list of squares", fields.MAX_LIST):
        factors, basis, root = fields.table(square, "a square", ("factors", "basis", "root"))
        basis = fields.items(basis, "a square's basis", MAX_BLOCK, 1)
        basis = tuple(fields.integers(m, "a monomial", variables, MAX_DEGREE) for m in basis)
        factors = fields.integers(factors, "a square's factors", 2, fields.MAX_LIST)
        found.append(Square(factors, basis, fields.matrix(root, "a square's root", len(basis))))
    if sum(len(square.basis) ** 2 for square in found) > MAX_GRAM_ENTRIES:
        raise NotProved(f"a list of squares is past the limit of {MAX_GRAM_ENTRIES:,} Gram entries")
    return tuple(found)
