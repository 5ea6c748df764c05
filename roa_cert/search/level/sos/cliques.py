"""Gram bases for a condition whose terms each couple few of its variables.

Each clique of variables gets a small Gram matrix, and one more for each constraint on those
variables alone (correlative sparsity: Waki, Kim, Kojima and Muramatsu, 2006).
"""

import math
from collections import Counter
from collections.abc import Iterable

from roa_cert.core.expressions.effort import spend
from roa_cert.core.expressions.polynomial import Monomial
from roa_cert.search.level.sos.bases import monomials, within
from roa_cert.search.level.sos.program import Block, Polynomial, Weights, plus

MAX_CLIQUE = 8

Clique = frozenset[int]


def support(monomial: Monomial) -> Clique:
    return frozenset(i for i, power in enumerate(monomial) if power)


def maximal(sets: Iterable[Clique]) -> list[Clique]:
    kept: list[Clique] = []
    for members in sorted(set(sets), key=lambda s: (-len(s), sorted(s))):
        if not any(members <= other for other in kept):
            kept.append(members)
    return kept


def choose(
    cliques: list[Clique], extra: int, p: Polynomial, weights: Weights, n: int
) -> list[Block]:
    """Like `bases.choose`; `extra` raises the degree."""
    size, states = len(next(iter(p))), frozenset(range(n))
    spans = {k: frozenset().union(*map(support, weight)) for k, weight in weights.items()}
    terms = {m: support(m) for m in p}
    blocks: list[Block] = []
    loose = set(p)
    for clique in cliques:
        spend(1)
        own = [m for m, span in terms.items() if span & states <= clique]
        loose.difference_update(own)
        ranges = frozenset().union(*(terms[m] for m in own)) - states
        inside = {k: weights[k] for k, span in spans.items() if span <= clique | ranges}
        main = _basis(own, [m for k in inside for m in weights[k]], clique, size, extra)
        height = max((math.ceil(sum(m[n:]) / 2) for m in own), default=0)
        main = {plus(m, r) for m in main for r in monomials(sorted(ranges), height, size)}
        blocks += within(main, inside)
    for k, span in spans.items():
        if span <= states and not any(span <= clique for clique in cliques):
            blocks += _hub(k, weights[k], cliques, size)
    if loose:
        blocks.append(_arrow(loose, {m for b in blocks if not b.factors for m in b.basis}, n))
    return blocks


def of_units(richness: int, p: Polynomial, weights: Weights, n: int) -> list[Block]:
    """The cliques are the states of each constraint, joined where a term spans several of them."""
    states = frozenset(range(n))
    bounded = [states & frozenset().union(*map(support, weight)) for weight in weights.values()]
    cliques = maximal(bounded)
    for span in sorted({support(m) & states for m in p}, key=sorted):
        if not any(span <= clique for clique in cliques):
            parts = (min((c for c in bounded if i in c), key=len, default=span) for i in span)
            cliques.append(span.union(*parts))
    if richness and n <= MAX_CLIQUE:
        cliques = [states]
    return choose(maximal(cliques), max(richness - 1, 0), p, weights, n)


def _hub(
    factors: tuple[int, ...], weight: Polynomial, cliques: list[Clique], size: int
) -> list[Block]:
    """A constraint that no clique holds may multiply the states that meet each of its terms."""
    spans = sorted({support(m) for m in weight}, key=sorted)
    hub = frozenset().union(*spans)
    for span in spans:
        hub &= frozenset().union(*(clique for clique in cliques if span <= clique))
    if not all(any(span | hub <= clique for clique in cliques) for span in spans):
        return []
    return [Block(factors, tuple(m for m in monomials(sorted(hub), 1, size) if any(m)))]


def _basis(
    terms: list[Monomial], bounds: list[Monomial], clique: Clique, size: int, extra: int
) -> set[Monomial]:
    """Give all monomials up to degree 2; a higher one has all factors but one of high degree."""

    def half(group: list[Monomial]) -> int:
        return max((math.ceil(sum(m[i] for i in clique) / 2) for m in group), default=1)

    members, degree = sorted(clique), max(half(terms), half(bounds) + 1) + extra
    high = [i for i in members if extra or any(m[i] > 2 for m in (*terms, *bounds))]
    heads = {*monomials(high, degree - 1, size), *monomials(members, 1, size)}
    return {plus(head, m) for head in heads for m in monomials(members, 1, size)}


def _arrow(loose: set[Monomial], known: set[Monomial], n: int) -> Block:
    """Serve the terms that no clique holds, as where P is dense: each is some w_j times a head."""
    size = len(next(iter(loose)))

    def heads(m: Monomial) -> list[Monomial]:
        found = ((*m[:j], m[j] - 1, *m[j + 1 :]) for j in support(m) if j < n)
        return [head for head in found if head in known]

    options = [heads(m) for m in sorted(loose) if sum(m) > 2]
    votes = Counter(head for found in options for head in found)
    chosen = {max(found, key=lambda head: (votes[head], head)) for found in options if found}
    linear = (tuple(int(i == j) for j in range(size)) for i in range(n))
    return Block((), tuple(sorted({*linear, *chosen})))
