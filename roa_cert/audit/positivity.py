"""That quadratic inequalities have no common solution in the cube, by the S-procedure.

**Theorem.** Let each form F_k(d) be at most x'G_k x, with x = (1, d). Let there be multipliers
y >= 0 for these, and for the 1 - d_i^2, with which their sum is negative definite in x. Then no d
in the cube has all F_k(d) >= 0. If the forms have only quadratic terms, take x = d: then no d but
0 has. (Boyd et al., Linear Matrix Inequalities in System and Control Theory, section 2.6.3.)

The multipliers are found without regard to rounding. `is_definite` has the last word.
"""

from collections.abc import Sequence

from flint import arb, arb_mat

from .balls import ZERO
from .forms import Form


def is_definite(rows: list[list[arb]]) -> bool:
    """Whether each symmetric matrix in the balls is positive definite, by its pivots."""
    while rows:
        pivot, *top = rows[0]
        if not pivot > 0:
            return False
        rows = [
            [a - t * b for a, b in zip(row[1:], top)] for row in rows[1:] for t in [row[0] / pivot]
        ]
    return True


def upper_matrix(form: Form, homogeneous: bool) -> arb_mat:
    """G, with each radius moved to the diagonal by 2 |x_i x_j| <= x_i^2 + x_j^2."""
    rows = ((form.H + form.H.transpose()) * 0.5).tolist()
    if homogeneous:
        assert form.c.is_zero() and all(a.is_zero() for a in form.g.entries())
    else:
        g = (form.g * 0.5).entries()
        rows = [[form.c, *g], *([a, *row] for a, row in zip(g, rows))]
    G = arb_mat(rows).mid()
    for i, row in enumerate(rows):
        G[i, i] = (G[i, i] + sum(a.rad() for a in row)).upper()
    return G


def is_empty(forms: Sequence[Form], homogeneous: bool = False) -> bool:
    """True only if no d in the cube (but 0, if `homogeneous`) makes all the forms >= 0."""
    if not homogeneous:
        if any(form.range < 0 for form in forms):
            return True
        forms = [form for form in forms if not form.range >= 0]
    terms = []
    for G in (upper_matrix(form, homogeneous) for form in forms):
        size = max(a.abs_upper() for a in G.entries())
        terms += [G * (-1 / size).mid()] if size > 0 else []
    if not terms:
        return False
    n = terms[0].nrows()
    for i in range(1, 1 if homogeneous else n):
        terms.append(arb_mat(n, n))
        terms[-1][0, 0], terms[-1][i, i] = -1, 1
    return has_definite_sum(terms)


def has_definite_sum(terms: list[arb_mat]) -> bool:
    """Whether multipliers y > 0 were found for which the sum of y_k A_k is positive definite.

    Newton's method minimises w t + sum(y - log y) - log t - log det(t I + sum y A), as w grows.
    """
    n, count = terms[0].nrows(), len(terms) + 1
    identity = terms[0] ** 0
    terms = [*terms, identity]
    y, weight = [1.0] * (count - 1) + [float(n * count)], 1.0

    def total(y: list[float]) -> arb_mat:
        return sum((A * a for A, a in zip(terms[1:], y[1:])), terms[0] * y[0])

    for _ in range(60):
        if is_definite(total(y[:-1]).tolist()):
            return True
        try:
            inverse = total(y).solve(identity, algorithm="approx")
            parts = [inverse * A for A in terms]
            traces = [float(P.trace()) for P in parts]
            if max(traces[:-1]) <= 0:  # The inverse shows that there are no such multipliers.
                return False
            hessian = arb_mat([P.entries() for P in parts])
            hessian *= arb_mat([P.transpose().entries() for P in parts]).transpose()
            for k in range(count):
                hessian[k, k] += y[k] ** -2
            weight = 4 * (traces[-1] + 1 / y[-1])
            descent = [t + 1 / a - w for t, a, w in zip(traces, y, [1.0] * (count - 1) + [weight])]
            step = hessian.solve(arb_mat(count, 1, descent), algorithm="approx").entries()
        except (ZeroDivisionError, OverflowError):
            return False
        for length in (0.7**k for k in range(30)):
            far = [a + 1.3 * length * float(s) for a, s in zip(y, step)]
            if min(far) > 0 and is_definite(total(far).tolist()):
                y = [a + length * float(s) for a, s in zip(y, step)]
                break
        assert min(y) > ZERO
    return False
