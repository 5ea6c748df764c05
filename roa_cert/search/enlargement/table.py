"""Writes a candidate as a [lyapunov] table, with no more digits than its margin needs."""

import math
from collections.abc import Iterable
from decimal import Context, Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.reading.printing import offset_texts, signed_sum
from roa_cert.reading.problem import Problem
from roa_cert.search.enlargement.basis import quadratic_form
from roa_cert.search.enlargement.candidate import Candidate

_MAX_CANCELLATION = 1e5


def lyapunov_table(problem: Problem, candidate: Candidate, margin: float) -> dict[str, Any]:
    """Return {"P": matrix} for an ellipsoid, and otherwise {"V": text}."""
    n, precision = candidate.basis.n, margin * 1e-3
    shear = np.eye(n)
    terms, cancellation = _terms(candidate, shear, precision)
    if candidate.basis.degree == 2:
        return {"P": quadratic_form(terms, n).tolist()}
    if cancellation > _MAX_CANCELLATION:
        # A thin, slanted region: in plain monomials, floats could not evaluate this V.
        shear = _shear(candidate.frame)
        terms, _ = _terms(candidate, shear, precision)
    offsets = offset_texts(problem.statement)
    names = [
        f"({signed_sum([(Fraction(str(c)), z) for c, z in zip(row, offsets)])})"
        if np.count_nonzero(row) > 1
        else offset
        for row, offset in zip(shear, offsets)
    ]
    return {"V": signed_sum([(c, monomial_text(names, powers)) for c, powers in terms])}


def _terms(
    candidate: Candidate, shear: Array, precision: float
) -> tuple[list[tuple[Fraction, Array]], float]:
    """Expand V in shear @ z. Also return by what factor the terms' sizes exceed their sum."""
    forms = candidate.boundary @ (shear @ candidate.frame).T
    units = np.abs(forms).max(axis=0)
    scaled = candidate.in_frame(np.linalg.inv(shear) * units)
    sizes = np.abs(scaled.coefficients[:, None] * scaled.basis.values(forms / units))
    cancellation = float(sizes.sum(axis=0).max())
    rounded = Context(prec=min(17, math.ceil(math.log10(cancellation / precision)) + 1))
    terms = []
    for coefficient, powers, size in zip(scaled.coefficients, scaled.basis.powers, sizes):
        if size.max() > precision:
            unit = math.prod(Decimal(u) ** int(p) for u, p in zip(units, powers))
            terms.append((Fraction(rounded.divide(Decimal(coefficient), unit)), powers))
    return terms, cancellation


def _shear(frame: Array) -> Array:
    """Return a unit triangular matrix of short decimals that nearly makes the frame diagonal."""
    diagonal = np.diag(frame)[:, None]
    exact = np.tril(diagonal * np.linalg.inv(frame), -1) + np.eye(len(frame))
    for digits in range(2, 17):
        shear = np.array([[float(f"{entry:.{digits}g}") for entry in row] for row in exact])
        if np.abs(shear @ frame / diagonal - np.eye(len(frame))).max() < 0.05:
            break
    return shear


def monomial_text(names: list[str], powers: Iterable[int]) -> str:
    return "*".join(name if p == 1 else f"{name}^{p}" for name, p in zip(names, powers) if p)
