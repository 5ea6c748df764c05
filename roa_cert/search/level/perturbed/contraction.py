"""Finds a V shaped like the set that the signals fill, and levels of it for `contraction`.

The default V knows nothing of the signals. Behind an observer, its inner level can be wider than
any level that holds.
"""

import contextlib
from dataclasses import replace

import numpy as np
from scipy import linalg

from roa_cert.answers.result import Result
from roa_cert.core.arithmetic.matrices import as_balls
from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved, ProblemError
from roa_cert.core.model.system import System
from roa_cert.core.rules.lyapunov.contraction import (
    Contraction,
    check_contraction,
    enclosure,
    linear_step,
)
from roa_cert.numerics.budget import Budget
from roa_cert.reading.problem import Problem

_SUBSTEPS, _TINY = 4, 1e-9
_WIDENINGS = 1e-1, 1e-2, 1e-3  # of each state's own spread, since a thin level is hard to get into
_LEAST_LEVEL, _BISECTIONS = 6.0, 8  # V is scaled so that the inner level is about 1
_ROOM, _LEAST_RATIO = 1.03, 4.0  # flowpipes need room between the two levels


def contracting_level(problem: Problem, budget: Budget) -> Result | None:
    """Return a level of a new V, for a map or a sampled loop whose equilibrium does not rest."""
    if problem.statement.full.rests:
        return None
    for widening in _WIDENINGS:
        with contextlib.suppress(NotProved, ProblemError, np.linalg.LinAlgError, ValueError):
            if budget.left:
                P = _shape(problem.statement.full, widening)
                return _highest(problem.replace(lyapunov={"P": P.tolist()}), budget)
    return None


def _shape(system: System, widening: float) -> Array:
    """Solve S = M S M' / a + Q / (1 - a) at x*, for an a between the slowest mode's and 1."""
    ranges = enclosure(system, _TINY**2, (_TINY,) * len(system.loop.states))
    M, Q = (as_balls(part).mid for part in linear_step(system, ranges))
    if not (share := max(np.abs(np.linalg.eigvals(M)).max(), 0.1)) < 1:
        raise NotProved("the linearised loop is not stable")
    spread = np.diag(linalg.solve_discrete_lyapunov(M / share**0.5, Q / (1 - share)))
    floor = widening * np.diag(spread + 1e-6 * spread.max())
    P = np.linalg.inv(
        linalg.solve_discrete_lyapunov(M / share**0.5, Q / (1 - share) + floor * (1 - share))
    )
    return np.asarray((P + P.T) / 2)


def _highest(problem: Problem, budget: Budget) -> Result:
    best, low, high = _proved(problem, _LEAST_LEVEL), _LEAST_LEVEL, 2.0**24
    for _ in range(_BISECTIONS):
        if not budget.left:
            break
        level = float(f"{(low * high) ** 0.5:.3g}")
        try:
            best, low = _proved(problem, level), level
        except (NotProved, np.linalg.LinAlgError, ValueError):
            high = level
    return best


def _proved(problem: Problem, level: float) -> Result:
    system = problem.statement.full
    system = replace(system, substeps=_SUBSTEPS if system.is_sampled else 1)
    S = np.linalg.inv(P := np.array(system.P, dtype=float))
    box = tuple(np.sqrt(level * np.diag(S))[: len(system.loop.states)].tolist())
    for _ in range(3):
        reach = enclosure(system, level, box).first_period(system.substeps)
        box = tuple(_ROOM * float(x.abs_upper()) for x in reach)
    M, Q = (as_balls(part).mid for part in linear_step(system, enclosure(system, level, box)))
    root = np.linalg.cholesky(P).T
    M, Q = root @ M @ np.linalg.inv(root), root @ Q @ root.T
    if not (gain := float(np.linalg.norm(M, 2)) ** 2) < 1:
        raise NotProved("the linear part does not contract")

    def inner_for(a: float) -> float:
        return float(linalg.eigvalsh(Q / (1 - a), np.eye(len(M)) - M @ M.T / a).max())

    share = min(np.linspace(gain, 1, 22)[1:-1].tolist(), key=inner_for)
    evidence, inner = Contraction(box, share), float(f"{_ROOM * inner_for(share):.3g}")
    if level < _LEAST_RATIO * inner:
        raise NotProved("the inner level is too near")
    check_contraction(replace(system, inner=inner), level, evidence)
    own = {"evidence": evidence, "inner": inner, "substeps": system.substeps}
    return Result(problem, "certified", level, method="interval", **own)  # type: ignore[arg-type]
