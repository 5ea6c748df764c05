"""The entry point: climbs through the even degrees, and proves a region at each."""

import math
import time
from contextlib import suppress
from dataclasses import replace
from numbers import Integral, Real

import numpy as np
from threadpoolctl import threadpool_limits

from roa_cert.enlargement.ascent import Ascent
from roa_cert.enlargement.record import Record
from roa_cert.enlargement.spelling import lyapunov_table
from roa_cert.enlargement.start import find_start
from roa_cert.errors import ProblemError, shown
from roa_cert.model.problem import Problem
from roa_cert.result import Result

MAX_DEGREE = 20
MAX_COEFFICIENTS = 500
_ATTEMPTS = 3
_NEARLY_ALL = 0.98  # of the level that the search expects to hold


def enlarge(
    problem: Problem, degree: int = 2, time_limit: float = 60.0, tol: float = 1e-4
) -> Result:
    """Search for the polynomial V whose proved region has the largest volume.

    The search is a local one, on samples; `certify` proves its outcome. The controller is kept.

    Parameters
    ----------
    problem : Problem
    degree : int
        The highest degree of V, an even number. 2 gives an ellipsoid.
    time_limit : float
        Seconds, for the search and the proofs together.
    tol : float
        The relative gap at which the proof of the new V stops.

    Returns
    -------
    Result
        Its `problem` carries the new V. If no larger region is proved, that is the problem as
        given. When the time runs out, or on Ctrl-C, it is the largest region proved so far.

    Raises
    ------
    ProblemError
        If an argument is bad, or V would have too many coefficients.

    Examples
    --------
    >>> import roa_cert as rc
    >>> problem = rc.load("van-der-pol")
    >>> round(rc.certify(problem).volume, 1), round(rc.enlarge(problem, degree=4).volume, 1)
    (6.5, 12.8)
    """
    _validate(problem, degree, time_limit, tol)
    started = time.monotonic()
    record = Record(problem, tol, time_limit)
    try:
        if record.can_improve:
            with suppress(TimeoutError), np.errstate(all="ignore"), threadpool_limits(1):
                _climb(problem, int(degree), record)
            record.tighten()
    except KeyboardInterrupt:
        record.interrupted = True
    return replace(
        record.best,
        seconds=time.monotonic() - started,
        message=record.message(),
        interrupted=record.interrupted,
    )


def _coefficients(n: int, degree: int) -> int:
    return math.comb(n + degree, n) - n - 1


def _validate(problem: Problem, degree: int, time_limit: float, tol: float) -> None:
    if not isinstance(problem, Problem):
        raise ProblemError(f"enlarge needs a Problem, not {shown(problem)}; rc.load reads a file")
    if not isinstance(degree, Integral) or degree % 2 or not 2 <= degree <= MAX_DEGREE:
        raise ProblemError(
            f"the degree must be an even integer from 2 to {MAX_DEGREE}, not {shown(degree)}"
        )
    if not isinstance(time_limit, Real) or not time_limit > 0:
        raise ProblemError(f"the time limit must be a positive number, not {shown(time_limit)}")
    if not isinstance(tol, Real) or not 0 < tol < 1:
        raise ProblemError(f"the tolerance must be between 0 and 1, not {shown(tol)}")
    n = len(problem.states)
    if (count := _coefficients(n, degree)) > MAX_COEFFICIENTS:
        fitting = [d for d in range(2, degree, 2) if _coefficients(n, d) <= MAX_COEFFICIENTS]
        raise ProblemError(
            f"a V of degree {degree} in {n} states has {count:,} coefficients, and the limit is "
            f"{MAX_COEFFICIENTS}" + (f"; use degree {fitting[-1]} or less" if fitting else "")
        )


def _climb(problem: Problem, top: int, record: Record) -> None:
    start = find_start(problem, np.random.default_rng(0), record.deadline)
    if start is None:
        return
    ascent = Ascent(start.conditions, start.candidate, np.random.default_rng(0))
    degrees = range(2, top + 1, 2)
    for degree in degrees:
        share = degree / sum(d for d in degrees if d >= degree)
        rung_end = time.monotonic() + share * record.seconds_left
        for _ in range(_ATTEMPTS):
            ascent.grow(degree, max(0.4 * (rung_end - time.monotonic()), 1e-3))
            table = lyapunov_table(problem, ascent.candidate, ascent.conditions.margin)
            trial = problem.replace(lyapunov=table)
            result = record.prove(trial, rung_end - time.monotonic())
            if result._witness is None or (result.upper_bound or 1) > _NEARLY_ALL:
                break
            ascent.avoid(result.witness - problem.equilibrium, np.array(result._witness.q))
