"""Solves an identity of coefficients through cvxpy. Its answer is only ever a suggestion.

It maximises the first unknown, the margin, up to 1.
"""

import contextlib
import math
import sys
import threading
import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from roa_cert.core.arithmetic.taylor import TooLarge
from roa_cert.core.arrays import Array
from roa_cert.core.errors import ProblemError, SolverError, shown, suggestion
from roa_cert.search.level.sos.program import Identity

# An interior-point solver's memory grows with the fourth power of a block: 0.5 GB at 126.
_MAX_DENSE_WORK = 130**4
_FIRST_ORDER = "SCS"
_WORK_PER_SOLVE = 6e6  # iterations times equations
_SCS_INTERRUPTED = -5
_LEAST_SECONDS = 1e-3


def known_solver(name: object) -> str:
    installed = cp.installed_solvers()
    if not isinstance(name, str) or name.upper() not in installed:
        advice = suggestion(str(name), installed) or f"; there are {', '.join(installed)}"
        raise ProblemError(f"the solver {shown(name)} is not installed{advice}")
    return name.upper()


class ConicProgram:
    """Posed once. Later solves change only the constant, and start from the last answer."""

    def __init__(self, identity: Identity, solver: str) -> None:
        _, slopes, maps = self._identity = identity
        sizes, self.solver = [math.isqrt(A.shape[1]) for A in maps], solver
        if solver != _FIRST_ORDER and sum(size**4 for size in sizes) > _MAX_DENSE_WORK:
            raise TooLarge(f"the SDP would exceed the memory limit for {solver}; SCS needs less")
        self._grams = [cp.Variable((size, size), PSD=True) for size in sizes]
        self._x, self._p = cp.Variable(slopes.shape[1]), cp.Parameter(len(slopes))
        total = sum(A @ cp.vec(G, order="F") for A, G in zip(maps, self._grams))
        constraints = [total - slopes @ self._x == self._p, self._x[0] <= 1]
        self._problem = cp.Problem(cp.Maximize(self._x[0]), constraints)

    def is_posed_for(self, identity: Identity) -> bool:
        return np.array_equal(identity.slopes, self._identity.slopes) and all(
            A.shape == B.shape and abs(A - B).max() < 1e-11
            for A, B in zip(identity.squares, self._identity.squares)
        )

    def solve(self, p: Array, accuracy: float, seconds: float) -> tuple[Array, list[Array]] | None:
        """Return x and the Gram matrices for the constant p; None if no margin has any."""
        self._p.value = p
        options: dict[str, Any] = {}
        if self.solver == _FIRST_ORDER:
            # A large program gains more from another level than from another digit.
            steps = int(np.clip(_WORK_PER_SOLVE / len(p), 1500, 20_000))
            # To SCS, 0 means no limit, and infinity is an error.
            limit = 0.0 if seconds == math.inf else max(seconds, _LEAST_SECONDS)
            options = {"eps": accuracy, "max_iters": steps, "time_limit_secs": limit}
        elif self.solver == "CLARABEL":
            options = {"time_limit": seconds}
        try:
            with warnings.catch_warnings(action="ignore"):
                self._run(options)
        except cp.SolverError as error:
            reason = str(error).splitlines()[0].partition(". Try another")[0].rstrip(".")
            raise SolverError(f"the solver {self.solver} failed: {reason}") from None
        grams = [G.value for G in self._grams]
        if self._x.value is None or not all(np.isfinite(G).all() for G in grams):
            return None
        return self._x.value, grams

    def _run(self, options: dict[str, Any]) -> None:
        """Take the steps of `Problem.solve`, which would report Ctrl-C in SCS as a failure."""
        data, chain, inverse = self._problem.get_problem_data(self.solver, solver_opts=options)
        with _printing_to_stderr():
            answer = chain.solve_via_data(self._problem, data, warm_start=True, solver_opts=options)
        if self.solver == _FIRST_ORDER and answer["info"]["status_val"] == _SCS_INTERRUPTED:
            raise KeyboardInterrupt
        self._problem.unpack_results(answer, chain, inverse)


def _printing_to_stderr() -> contextlib.AbstractContextManager[Any]:
    """SCS prints its failures even when told to be quiet, which would spoil a JSON report."""
    # All threads share sys.stdout: two that swapped it at once could leave it swapped.
    if threading.current_thread() is not threading.main_thread():
        return contextlib.nullcontext()
    return contextlib.redirect_stdout(sys.stderr)
