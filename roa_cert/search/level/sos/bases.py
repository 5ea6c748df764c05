"""Chooses the monomials of each Gram matrix, and refuses a program that would be too large.

A polynomial that is quadratic in most of its variables needs only the monomials h * w_j, with
each head h in the few other variables. Bases are then pruned and split by sign symmetry.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence

from roa_cert.core.arithmetic.taylor import TooLarge
from roa_cert.core.expressions.effort import spend
from roa_cert.core.expressions.polynomial import Monomial, factors_of, halves
from roa_cert.core.rules.lyapunov.squares import MAX_BLOCK
from roa_cert.search.level.sos.program import Block, Polynomial, Weights, plus
from roa_cert.search.level.structure import Structure

# From lean to rich: a block per group of nonlinear variables that meet in a term; the same with
# the variables that they multiply; one block for all nonlinear variables; one for all variables;
# and that again, with the degree raised by one for each step.
GROUPS, PARTNERS, NONLINEAR, FULL = range(4)
MAX_ENTRIES = 150_000  # of all Gram matrices together


def choose(
    structure: Structure, richness: int, p: Polynomial, weights: Weights, n: int
) -> list[Block]:
    """Return blocks for p = sum of weight * square. The first `n` variables are states."""
    units = [m for m in monomials(range(n), 1, len(next(iter(p)))) if any(m)]
    half_degree = max(sum(m[:n]) for weight in weights.values() for m in _upper_halves(weight))
    blocks: list[Block] = []
    for heads in _heads(p, structure, richness, half_degree):
        spend(1)
        blocks += within({*heads, *(plus(head, unit) for head in heads for unit in units)}, weights)
    return blocks


def within(basis: set[Monomial], weights: Weights) -> Iterator[Block]:
    """Give each weight the largest block whose terms a square in `basis` can balance."""
    for factors, weight in weights.items():
        steps = _upper_halves(weight)
        yield Block(
            factors, tuple(sorted(m for m in basis if all(plus(m, s) in basis for s in steps)))
        )


def _upper_halves(weight: Polynomial) -> set[Monomial]:
    return {max(halves(m), key=sum) for m in weight}


def tidied(
    blocks: list[Block], p: Polynomial, weights: Weights, powers: Sequence[int]
) -> list[Block]:
    """Split the blocks by symmetry, and drop the monomials that can be of no use.

    `powers` are from `anchor_powers`.
    """

    def height(m: Monomial) -> float:
        return sum(a / k for a, k in zip(m, powers) if a) if powers else 1.0

    # A lower term would outweigh p next to w = 0.
    lowest = {factors: min(map(height, weight)) for factors, weight in weights.items()}
    blocks = [
        Block(b.factors, tuple(m for m in b.basis if 2 * height(m) + lowest[b.factors] > 1 - 1e-9))
        for b in blocks
    ]
    parity = _symmetry_classes([*p, *(m for weight in weights.values() for m in weight)])
    _require_room(split := list(_split(blocks, parity)), slack=4)
    pruned = _pruned(split, p, weights)
    _require_room(pruned, slack=1)
    return pruned


def _heads(
    p: Polynomial, structure: Structure, richness: int, half_degree: int
) -> Iterator[list[Monomial]]:
    n, size = len(structure.order), len(next(iter(p)))
    extra = max(richness - FULL, 0)

    def half_of(variables: Iterable[int]) -> int:
        chosen = list(variables)
        return math.ceil(max(sum(m[i] for i in chosen) for m in p) / 2)

    degree = max(half_of(range(n)), half_degree + (half_degree > 1), 1) - 1 + extra
    ungraded = degree if richness >= FULL else max(half_of(range(structure.graded, n)) - 1, 0)
    in_ranges = monomials(range(n, size), max(half_of(range(n, size)), 1) + extra, size)
    groups = {_group(m[:n], structure.nonlinear) for m in p}
    if richness == PARTNERS:
        groups |= structure.partners
    if richness > PARTNERS or half_degree > 1:
        is_full = richness >= FULL or half_degree > 1
        groups = {frozenset(range(n)) if is_full else frozenset().union(*groups)}
        ungraded = degree if is_full else ungraded
    for group in sorted(sorted(g) for g in groups if not any(g < other for other in groups)):
        inside = monomials([i for i in group if i < structure.graded], degree, size)
        outside = monomials([i for i in group if i >= structure.graded], ungraded, size)
        heads = [m for a in inside for b in outside if sum(m := plus(a, b)) <= degree]
        if len(heads) * len(in_ranges) > 8 * MAX_BLOCK:
            raise _too_large()
        yield [plus(head, m) for head in heads for m in in_ranges]


def _group(monomial: Monomial, nonlinear: int) -> frozenset[int]:
    """Return the variables that are left when the two most nearly linear factors are removed."""
    ranked = sorted(factors_of(monomial), key=lambda i: (i < nonlinear, monomial[i], -i))
    return frozenset(ranked[2:])


def monomials(variables: Sequence[int], degree: int, size: int) -> list[Monomial]:
    if math.comb(len(variables) + degree, degree) > 4 * MAX_BLOCK:
        raise _too_large()
    picks = itertools.combinations_with_replacement([-1, *variables], degree)
    return [tuple(pick.count(i) for i in range(size)) for pick in picks]


def _symmetry_classes(support: Iterable[Monomial]) -> Callable[[Monomial], int]:
    """Label monomials so that a product of two with unlike labels is odd under a symmetry."""
    span: list[int] = []

    def label(monomial: Monomial) -> int:  # elimination over GF(2)
        bits = sum((power & 1) << i for i, power in enumerate(monomial))
        for vector in span:
            bits = min(bits, bits ^ vector)
        return bits

    for monomial in support:
        if bits := label(monomial):
            span.append(bits)
    return label


def _split(blocks: list[Block], label: Callable[[Monomial], int]) -> Iterator[Block]:
    parts: dict[Block, None] = {}
    for block in blocks:
        spend(1)
        for _, group in itertools.groupby(sorted(block.basis, key=label), label):
            parts[Block(block.factors, tuple(group))] = None
    return iter(parts)


def _pruned(blocks: list[Block], p: Polynomial, weights: Weights) -> list[Block]:
    """Drop each monomial whose square nothing could balance. The Newton polytope holds the rest."""
    weighted = [block for block in blocks if block.factors]
    plain = [block.basis for block in blocks if not block.factors]
    balanced = set(p)
    for block in weighted:
        spend(1)
        products = {plus(*pair) for pair in itertools.combinations_with_replacement(block.basis, 2)}
        balanced.update(plus(a, b) for a in products for b in weights[block.factors])
    while True:
        spend(1)
        mixed = {plus(*pair) for basis in plain for pair in itertools.combinations(basis, 2)}
        kept = [
            tuple(m for m in basis if (square := plus(m, m)) in balanced or square in mixed)
            for basis in plain
        ]
        if kept == plain:
            return [Block((), basis) for basis in plain if basis] + weighted
        plain = kept


def _require_room(blocks: list[Block], slack: int) -> None:
    sizes = [len(block.basis) for block in blocks]
    if max(sizes, default=0) ** 2 > slack * MAX_BLOCK**2 or (
        sum(size**2 for size in sizes) > slack * MAX_ENTRIES
    ):
        raise _too_large()


def _too_large() -> TooLarge:
    return TooLarge(
        f"the SDP would exceed the limit of {MAX_BLOCK} rows in a Gram matrix, "
        f"or of {MAX_ENTRIES:,} entries in all"
    )
