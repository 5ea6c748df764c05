"""The polynomial parts of an expression, expanded exactly and within a size limit."""

import math
from collections.abc import Sequence

from flint import fmpq, fmpq_mpoly, fmpq_mpoly_ctx

from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.exact import to_fmpq, to_fraction
from roa_cert.core.expressions.expr import Expr

MAX_TERMS = 20_000
MAX_DEGREE = 100

Monomial = tuple[int, ...]


def ring(size: int) -> fmpq_mpoly_ctx:
    return fmpq_mpoly_ctx.get(("w", size), "lex")


def coefficients(p: fmpq_mpoly) -> dict[Monomial, fmpq]:
    return {tuple(map(int, monomial)): c for monomial, c in zip(p.monoms(), p.coeffs())}


def expand(
    roots: Sequence[Expr], variables: Sequence[Expr], max_terms: int = MAX_TERMS
) -> dict[Expr, fmpq_mpoly]:
    """Expand every node under `roots` that is a small polynomial with rational coefficients."""
    context = ring(len(variables))
    found = dict(zip(variables, context.gens()))
    for e in ex.in_order(roots):
        if e.op == "const":
            found[e] = context.constant(to_fmpq(e.data))
        elif e.op == "sum" and all(arg in found for arg in e.args):
            parts = (found[arg] * to_fmpq(c) for c, arg in zip(e.data[1], e.args))
            found[e] = sum(parts, context.constant(to_fmpq(e.data[0])))
        elif e.op == "mul" and all(arg in found for arg in e.args):
            factors = [(found[arg], power) for arg, power in zip(e.args, e.data)]
            if _fits(factors, max_terms):
                found[e] = math.prod(p**power for p, power in factors)
    return found


def _fits(factors: Sequence[tuple[fmpq_mpoly, int]], max_terms: int) -> bool:
    degree = sum(max(int(p.total_degree()), 0) * power for p, power in factors)
    used = sum(any(d > 0 for d in column) for column in zip(*(p.degrees() for p, _ in factors)))
    by_terms = math.prod(math.comb(len(p) + power - 1, power) for p, power in factors)
    bits = sum(
        power * max((c.height_bits() for c in p.coeffs()), default=0) for p, power in factors
    )
    terms = min(by_terms, math.comb(used + degree, used))
    return degree <= MAX_DEGREE and terms <= max_terms and bits <= ex.MAX_BITS


def as_polynomial(e: Expr, variables: Sequence[Expr]) -> fmpq_mpoly | None:
    return expand([e], variables).get(e)


def in_atoms(roots: Sequence[Expr]) -> tuple[list[fmpq_mpoly], list[Expr]] | None:
    """Expand the roots as polynomials in whatever is not a sum or a product, if they are small."""
    others = [e for e in ex.in_order(roots) if e.op not in ("const", "sum", "mul")]
    atoms = [e for e in ex.in_order(roots, leaves=others) if e.op not in ("const", "sum", "mul")]
    atoms = sorted(atoms or [ex.PI], key=lambda e: e.key)
    found = expand(roots, atoms)
    return ([found[root] for root in roots], atoms) if all(r in found for r in roots) else None


def as_expression(p: fmpq_mpoly, atoms: Sequence[Expr]) -> Expr:
    terms = coefficients(p).items()
    return ex.linear(
        (to_fraction(c), ex.product(pair for pair in zip(atoms, monomial) if pair[1]))
        for monomial, c in terms
    )


def factors_of(monomial: Monomial) -> list[int]:
    """List the monomial's variables in order, each as often as its power."""
    return [i for i, power in enumerate(monomial) for _ in range(power)]


def halves(monomial: Monomial) -> tuple[Monomial, Monomial]:
    """Split a monomial into two factors that are as alike as can be."""
    first = [0] * len(monomial)
    for i in factors_of(monomial)[::2]:
        first[i] += 1
    return tuple(first), tuple(whole - part for whole, part in zip(monomial, first))
