"""That quadratic inequalities have no common solution in the cube, by the S-procedure.

**Theorem.** Let each form F_k(d) be at most x'G_k x, with x = (1, d). Let there be multipliers
y >= 0 for these, and for the 1 - d_i^2, with which their sum is negative definite in x. Then no d
in the cube has all F_k(d) >= 0. If the forms have only quadratic terms, take x = d: then no d but
0 has. (Boyd et al., Linear Matrix Inequalities in System and Control Theory, section 2.6.3.)

The multipliers are found without regard to rounding. `is_definite` has the last word.
"""

from collections.abc import Sequence

from flint import arb, arb_mat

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


def upper_matrix(rows: list[list[arb]], s: list[float]) -> arb_mat:
    """G, with each radius moved to the diagonal by 2 |x_i x_j| <= x_i^2 s_j/s_i + x_j^2 s_i/s_j."""
    G = arb_mat(rows).mid()
    for i, row in enumerate(rows):
        G[i, i] = (G[i, i] + sum(a.rad() * b for a, b in zip(row, s)) / s[i]).upper()
    return G


def _symmetric(form: Form, homogeneous: bool) -> list[list[arb]]:
    rows = ((form.H + form.H.transpose()) * 0.5).tolist()
    if homogeneous:
        if not (form.c.is_zero() and all(a.is_zero() for a in form.g.entries())):
            raise ValueError("a form is not purely quadratic")
        return rows
    g = (form.g * 0.5).entries()
    return [[form.c, *g], *([a, *row] for a, row in zip(g, rows))]


def is_empty(forms: Sequence[Form], homogeneous: bool = False) -> bool:
    """True only if no d in the cube (but 0, if `homogeneous`) makes all the forms >= 0."""
    if not homogeneous:
        if any(form.range < 0 for form in forms):
            return True
        forms = [form for form in forms if not form.range >= 0]
    if not forms:
        return False
    matrices = [_symmetric(form, homogeneous) for form in forms]
    n = len(matrices[0])
    cube = [arb_mat(n, n) for _ in range(0 if homogeneous else n - 1)]
    for i, A in enumerate(cube, 1):
        A[0, 0], A[i, i] = -1, 1
    s = [1.0] * n
    for _ in range(2):
        terms = []
        for G in (upper_matrix(rows, s) for rows in matrices):
            size = max(a.abs_upper() for a in G.entries())
            terms.append(G * (-1 / size).mid() if size > 0 else G)
        worst = _obstacle(terms + cube)
        if worst is None:
            return True
        # The bound on the radii is exact where |x| is a multiple of s.
        s = [max(0.02, a / max(worst)) for a in worst]
        if min(s) > 0.5:
            break
    return False


def _obstacle(terms: list[arb_mat]) -> list[float] | None:
    """None if some y > 0 is found to make sum y_k A_k positive definite. Else the |x| in the way.

    Newton's method minimises w t + sum(y - log y) - log t - log det(t I + sum y A), as w grows.
    """
    n, count = terms[0].nrows(), len(terms) + 1
    identity = inverse = terms[0] ** 0
    largest = max(float(sum(map(abs, row))) for row in sum(terms[1:], terms[0]).tolist())
    y = [1.0] * (count - 1) + [1 + largest]  # The last is t.
    terms = [*terms, identity]

    def total(y: list[float]) -> arb_mat:
        return sum((A * a for A, a in zip(terms[1:], y[1:])), terms[0] * y[0])

    for _ in range(60):
        if is_definite((M := total(y[:-1])).tolist()):
            return None
        try:
            inverse = (M + identity * y[-1]).solve(identity, algorithm="approx")
            parts = [inverse * A for A in terms]
            traces = [float(P.trace()) for P in parts]
            if max(traces[:-1]) <= 0:  # The inverse shows that there are no such multipliers.
                break
            hessian = arb_mat([P.entries() for P in parts])
            hessian *= arb_mat([P.transpose().entries() for P in parts]).transpose()
            for k in range(count):
                hessian[k, k] += y[k] ** -2
            costs = [1.0] * (count - 1) + [6 * (traces[-1] + 1 / y[-1])]
            descent = [t + 1 / a - cost for t, a, cost in zip(traces, y, costs)]
            step = hessian.solve(arb_mat(count, 1, descent), algorithm="approx").entries()
        except (ZeroDivisionError, OverflowError):
            break
        for length in (0.7**k for k in range(30)):  # It stops short of the boundary.
            far = [a + 1.3 * length * float(s) for a, s in zip(y, step)]
            if min(far) > 0 and is_definite(total(far).tolist()):
                y = [a + length * float(s) for a, s in zip(y, step)]
                break
    return [abs(float(inverse[i, i])) ** 0.5 + 1e-300 for i in range(n)]
