"""Linear design in floating point: the LQR and the Lyapunov equation."""

import warnings

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.errors import ProblemError


def growth(eigenvalues: Array, discrete: bool) -> Array:
    """Measure each mode so that it is stable exactly when the measure is negative."""
    return np.abs(eigenvalues) - 1 if discrete else np.real(eigenvalues)


def is_stable(A: Array, discrete: bool) -> bool:
    eigenvalues = np.linalg.eigvals(A)
    return bool(growth(eigenvalues, discrete).max() < -1e-13 * np.abs(eigenvalues).max())


def complex_text(value: complex) -> str:
    if abs(value.imag) <= 1e-12 * abs(value):
        return f"{value.real:.6g}"
    return f"{value.real:.6g} +/- {abs(value.imag):.6g}i"


def _tidy(P: Array) -> Array:
    # Entries that are pure rounding noise would hide the problem's sparsity from the methods.
    P = (P + P.T) / 2
    scale = np.sqrt(np.abs(np.diag(P)))
    return np.where(np.abs(P) < 1e-14 * np.outer(scale, scale), 0.0, P)


def symmetric(matrix: Array, name: str) -> Array:
    """Accept a matrix that is symmetric up to rounding."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    slack = 1e-9 * (np.abs(matrix) + np.outer(scale, scale)) + 1e-15 * np.abs(matrix).max()
    if np.any(np.abs(matrix - matrix.T) > slack):
        raise ProblemError(f"{name} must be symmetric")
    return (matrix + matrix.T) / 2


def lqr(A: Array, B: Array, Q: Array, R: Array, discrete: bool) -> tuple[Array, Array]:
    """Return the gain K, for u = -Kx, and the cost-to-go P."""
    from scipy import linalg

    Q, R = (Q + Q.T) / 2, (R + R.T) / 2
    if np.linalg.eigvalsh(R)[0] <= 0:
        raise ProblemError("R must be positive definite (R > 0)")
    if np.linalg.eigvalsh(Q)[0] < -1e-12 * np.abs(Q).max():
        raise ProblemError("Q must be positive semidefinite (Q >= 0)")
    try:
        with warnings.catch_warnings(action="ignore"):
            if discrete:
                P = _tidy(linalg.solve_discrete_are(A, B, Q, R))
                K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
            else:
                P = _tidy(linalg.solve_continuous_are(A, B, Q, R))
                K = np.linalg.solve(R, B.T @ P)
            if is_stable(A - B @ K, discrete):
                return K, P
    except ValueError:  # numpy's LinAlgError is one
        pass
    eigenvalues = np.linalg.eigvals(A)
    for value in eigenvalues[growth(eigenvalues, discrete) >= -1e-10]:
        if np.linalg.matrix_rank(np.hstack([A - value * np.eye(len(A)), B])) < len(A):
            raise ProblemError(
                "the input cannot stabilise the plant: it has no effect on the mode with "
                f"eigenvalue {complex_text(value)}"
            )
    advice = "give every state a positive weight in Q, and " * bool(np.linalg.eigvalsh(Q)[0] <= 0)
    raise ProblemError(
        f"the Riccati equation has no stabilising solution; {advice}"
        "check that the weights and the plant are not badly scaled"
    )


def lyapunov(A: Array, discrete: bool, Q: Array | None = None) -> Array:
    """Solve A'P + PA = -Q, or A'PA - P = -Q in discrete time. Q is I by default."""
    from scipy import linalg

    Q = np.eye(len(A)) if Q is None else Q
    with warnings.catch_warnings(action="ignore"):
        if discrete:
            return _tidy(linalg.solve_discrete_lyapunov(A.T, Q))
        return _tidy(linalg.solve_continuous_lyapunov(A.T, -Q))
