"""Looks at the equilibrium itself: whether any level can hold, and if not, why."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from flint import arb, fmpq_mat
from scipy import linalg

from roa_cert.core.arithmetic.definite import is_semidefinite, rational_matrix
from roa_cert.core.arrays import Array
from roa_cert.core.errors import ExpressionError
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import jacobian, substitute
from roa_cert.core.expressions.exact import approximate, enclose, to_fmpq
from roa_cert.core.expressions.functions import FAILURES
from roa_cert.core.model.system import System
from roa_cert.core.rules.lyapunov.refutation import is_still_along, shows_instability, sign_along
from roa_cert.numerics.evaluate import evaluator, slopes_at_origin
from roa_cert.numerics.linear import complex_text, growth
from roa_cert.numerics.tangent import tangent_plane
from roa_cert.reading.identities import missing_identity
from roa_cert.reading.problem import Problem
from roa_cert.search.advice import Advice
from roa_cert.search.level.cycles import settles_on
from roa_cert.search.level.floats import FloatConditions, inverse_root

_NEW_V = Advice.OTHER_V, Advice.DEFAULT_V


@dataclass(frozen=True)
class Diagnosis:
    is_regular: bool = False  # the decrease seems to have a negative definite quadratic part
    # "refuted"; or "inconclusive", which is the answer unless LaSalle's argument succeeds
    status: str | None = None
    reason: str = ""
    q: Array | None = None
    failure: str = "decrease"
    is_hopeless: bool = False  # there is no point in trying that
    advice: tuple[str, ...] = ()


def diagnose(problem: Problem, in_floats: FloatConditions) -> Diagnosis:
    system, n = in_floats.system, in_floats.n
    slopes = [entry for row in system.slopes for entry in row]
    corners = in_floats.corners()
    points = np.hstack([np.zeros((len(corners), n)), corners])
    if undefined := _undefined_at_origin(system, points):
        return undefined
    As = np.nan_to_num(evaluator(system, slopes)(points)).reshape(-1, n, n)
    if system.constraints:
        return _on_constraints(problem, As[0])
    H = np.nan_to_num(in_floats.hessian_of_V)
    rises = [A.T @ H @ A - H if system.discrete else A.T @ H + H @ A for A in As]
    doubtful = [k for k, rise in enumerate(rises) if not _is_clearly_definite(-rise)]
    for k in doubtful if system.V_is_centred else range(len(As)):
        if (eigenvalue := _unstable_eigenvalue(system, As[k], corners[k])) is not None:
            # Behind an invariant face, the unstable direction may be out of reach.
            status = "inconclusive" if system.invariant_faces else "refuted"
            return _unstable(problem, status, eigenvalue, corners[k])
    if doubtful and system.V_is_centred and (identity := _missing_identity(problem, As[0])):
        return Diagnosis(False, "inconclusive", identity, is_hopeless=True)
    if not system.V_is_centred:
        return _off_centre(problem, H)
    if system.invariant_faces:  # the lines below may lead out of the domain
        return Diagnosis(is_regular=not doubtful)
    if system.P is not None:
        if not is_semidefinite(rational_matrix(system.P), strictly=True):
            return Diagnosis(False, "refuted", "V is not positive definite", advice=_NEW_V)
    elif not _is_clearly_definite(H):
        for direction in _directions(in_floats, -H, corners[0], of_V=True):
            if sign_along(system, system.V, direction, corners[0]) in (0, -1):
                where = _line_text(problem, direction)
                reason = f"V is not positive definite: it is not positive {where}"
                return Diagnosis(False, "refuted", reason, advice=_NEW_V)
    # At a kink the slopes above are averages, which can hide a side on which V rises.
    suspects = doubtful or [0] * in_floats.has_kink_at_origin
    for k in sorted(suspects, key=lambda k: -np.linalg.eigvalsh(np.nan_to_num(rises[k]))[-1])[:3]:
        if found := _rising_line(problem, in_floats, rises[k], corners[k]):
            return found
    return Diagnosis(is_regular=not doubtful)


def is_definite_at_origin(in_floats: FloatConditions) -> bool:
    system = in_floats.system
    hessian = slopes_at_origin(system, jacobian([system.decrease], system.z)[0])
    return _is_clearly_definite(-hessian)


def _unstable(problem: Problem, status: str, eigenvalue: complex, q: Array | None) -> Diagnosis:
    reason = (
        "the equilibrium is unstable, so no V can prove a region: its linearisation has the "
        f"eigenvalue {complex_text(eigenvalue)}"
    )
    advice = settles_on(problem) or Advice.CHECK_THE_MODEL
    return Diagnosis(False, status, reason, q, is_hopeless=True, advice=(advice,))


def _missing_identity(problem: Problem, A: Array) -> str | None:
    """A conserved quantity shows as a mode that neither grows nor decays."""
    sizes = np.linalg.svd(A - problem.discrete * np.eye(len(A)), compute_uv=False)
    if len(A) == 1 or sizes[-1] > 1e-9 * sizes[0] or not sizes[0]:
        return None
    feedback = problem.statement.feedback
    return missing_identity(
        feedback.plant, feedback.about | dict(zip(feedback.plant.scope.x, problem.system.centre))
    )


def _on_constraints(problem: Problem, A: Array) -> Diagnosis:
    """Nothing is refuted here: the exact tests look in directions that break the constraints."""
    system = problem.system
    plane = tangent_plane(problem.statement.plant, list(system.centre))
    eigenvalues = np.linalg.eigvals(plane.T @ A @ plane)
    rates = growth(eigenvalues, system.discrete)
    if rates.max() > 1e-7 * np.abs(eigenvalues).max():
        return _unstable(problem, "inconclusive", eigenvalues[rates.argmax()], None)
    identity = _missing_identity(problem, plane.T @ A @ plane)
    return Diagnosis(
        status="inconclusive",
        reason=identity or "V is not shown to fall on the constraints next to the equilibrium",
        is_hopeless=not system.V_is_centred,
        advice=() if identity else _NEW_V,
    )


def _undefined_at_origin(system: System, points: Array) -> Diagnosis | None:
    """Look for parameters at which the equilibrium is not well inside the domain of f."""
    values = evaluator(system, [guard.value for guard in system.guards])(points)
    if not np.any(values <= 0):
        return None
    k, j = np.argwhere(values <= 0)[0]
    guard, point = system.guards[j], dict(zip(system.z + system.q, map(arb, points[k].tolist())))
    status = "refuted" if enclose([guard.value], point)[0] < 0 else "inconclusive"
    reason = f"at the equilibrium {FAILURES[guard.kind]}"
    reason += ", here or within the ranges" * bool(system.q)
    q, advice = points[k, system.n :], (Advice.NARROWER_RANGES,)
    return Diagnosis(False, status, reason, q, "singularity", True, advice)


def _is_clearly_definite(matrix: Array) -> bool:
    return inverse_root(matrix - 1e-12 * np.diag(np.abs(np.diag(matrix)))) is not None


def _unstable_eigenvalue(system: System, A: Array, q: Array) -> complex | None:
    eigenvalues = np.linalg.eigvals(A)
    rates = growth(eigenvalues, system.discrete)
    if rates.max() <= 0:
        return None
    identity = np.eye(len(A))
    for rate in rates.max() * np.array([0.618, 0.271, 0.905]):
        try:
            with warnings.catch_warnings(action="ignore"):
                if system.discrete:
                    X = linalg.solve_discrete_lyapunov(A.T / (1 + rate), -identity)
                else:
                    X = linalg.solve_continuous_lyapunov(A.T - rate * identity, identity)
            if shows_instability(system, q, X, float(rate), np.linalg.eigh(X + X.T)[1][:, -1]):
                return complex(eigenvalues[rates.argmax()])
        except ValueError:  # numpy's LinAlgError is one
            continue
    return None


def _off_centre(problem: Problem, hessian: Array) -> Diagnosis:
    system = problem.system
    slopes = system.at_origin(system.gradient)
    # A V that was moved from rounded digits onto x* has a slope there that is not the user's.
    rounding = 1e-13 * np.abs(hessian) @ np.abs(problem.equilibrium)
    floors = (rounding * problem.statement.V_follows_centre).tolist()
    if any(abs(ball) > floor for ball, floor in zip(enclose(slopes), floors)):
        gradient = ", ".join(f"{approximate(slope):.6g}" for slope in slopes)
        reason = (
            f"V has no minimum at the equilibrium, where its gradient is [{gradient}]; write V "
            "in offsets from the equilibrium, such as (x - x_eq)^2"
        )
        if system.invariant_faces:
            reason += "; a sum such as x + y has one if it is written as abs(x) + abs(y)"
        status = "inconclusive" if system.invariant_faces else "refuted"
        return Diagnosis(False, status, reason, is_hopeless=True)
    if system.V_vanishes and any(e.op == "max" for e in ex.in_order([system.V])):
        return Diagnosis()
    reason = (
        "V is not shown to have a zero gradient at the equilibrium; give the equilibrium exactly, "
        'as in x = "asin(0.3)", or write V in offsets from it'
    )
    return Diagnosis(False, "inconclusive", reason, is_hopeless=True)


def _rising_line(
    problem: Problem, in_floats: FloatConditions, rise: Array, q: Array
) -> Diagnosis | None:
    name = "V(f(x)) - V(x)" if in_floats.system.discrete else "V'"
    system, flat = in_floats.system, None
    for direction in _directions(in_floats, rise, q, of_V=False):
        sign = sign_along(system, system.decrease, direction, q)
        where = _line_text(problem, direction)
        if sign == 1:
            reason = f"{name} is positive {where}, however close to the equilibrium"
        elif sign == 0 and is_still_along(system, direction, q):
            reason = f"{name} is 0 {where}, and a motion that starts there keeps its V for ever"
        else:
            flat = flat or (where if sign == 0 else None)
            continue
        return Diagnosis(
            False, "refuted", f"{reason}, so no level of this V holds", q, advice=_NEW_V
        )
    if flat is None:
        return None
    reason = (
        f"{name} is 0 {flat}, and LaSalle's argument was not found: that needs {name} to be minus "
        "a sum of squares, and no motion, such as an undamped mode, to keep it at 0"
    )
    return Diagnosis(False, "inconclusive", reason, advice=_NEW_V)


def _directions(
    in_floats: FloatConditions, form: Array, q: Array, of_V: bool
) -> Iterator[list[Fraction]]:
    """Yield rational directions along which the decrease, or -V, may fail to be negative."""
    n, W = in_floats.n, in_floats.whitening
    whitened = np.nan_to_num(W.T @ form @ W)
    drawn = in_floats.directions(256)
    points = np.hstack([1e-4 * drawn, np.tile(q, (len(drawn), 1))])
    V, measures = in_floats.values(points)
    worst = drawn[np.argsort(V if of_V else -measures[:, 0], kind="stable")[:2]]
    axes = np.eye(n)[np.argsort(-np.diag(form) / np.abs(np.diag(W.T @ W)), kind="stable")[:6]]
    for vector in [*axes, *flat_directions(in_floats.system, of_V), *worst]:
        yield from _both_ways(vector)
    yield from _both_ways(W @ np.linalg.eigh(whitened)[1][:, -1])


def _both_ways(vector: Sequence[float] | Array) -> Iterator[list[Fraction]]:
    entries = [Fraction(entry) for entry in vector]
    largest = max(map(abs, entries))
    yield [entry / largest for entry in entries]
    yield [-entry / largest for entry in entries]


def flat_directions(system: System, of_V: bool = False) -> list[list[int]]:
    """Return an integer basis of the null space of the decrease's Hessian, if that is rational."""
    gradient = system.gradient if of_V else jacobian([system.decrease], system.z)[0]
    try:
        entries = system.at_origin([entry for row in jacobian(gradient, system.z) for entry in row])
        entries = substitute(entries, {r.variable: r.nominal for r in system.ranges})
    except ExpressionError:  # a root has no second derivative at 0
        return []
    if any(entry.op != "const" for entry in entries):
        return []
    hessian = fmpq_mat(system.n, system.n, [to_fmpq(entry.data) for entry in entries])
    basis, count = hessian.numer_denom()[0].nullspace()
    vectors = [[int(entry) for entry in row] for row in basis.transpose().tolist()[:count]]
    return [[entry // math.gcd(*vector) for entry in vector] for vector in vectors]


def _line_text(problem: Problem, direction: list[Fraction]) -> str:
    if sum(map(bool, direction)) == 1 and 1 < len(direction) <= 4:
        fixed = zip(problem.states, problem.equilibrium, direction)
        return "along " + ", ".join(f"{name} = {x:.6g}" for name, x, entry in fixed if not entry)
    return "in the direction [" + ", ".join(f"{float(entry):.4g}" for entry in direction) + "]"
