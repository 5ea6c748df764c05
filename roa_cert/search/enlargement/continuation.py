"""The entry point: raises the degree of V step by step, and proves a region at each."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from roa_cert.answers.result import Result
from roa_cert.core.errors import ProblemError, shown
from roa_cert.numerics.budget import Budget
from roa_cert.numerics.evaluate import floats
from roa_cert.reading.problem import Problem
from roa_cert.search.enlargement.ascent import Ascent
from roa_cert.search.enlargement.basis import Basis
from roa_cert.search.enlargement.candidate import Candidate
from roa_cert.search.enlargement.objectives import Volume
from roa_cert.search.enlargement.penalty_ascent import PenaltyAscent
from roa_cert.search.enlargement.record import OUT_OF_TIME, Record, needs_quadratic
from roa_cert.search.enlargement.start import Start, find_start
from roa_cert.search.enlargement.table import lyapunov_table
from roa_cert.search.options import MAX_COEFFICIENTS, MAX_DEGREE, coefficient_count, fits
from roa_cert.search.warming import warm_up

_ATTEMPTS = 3
# Shares of the time that is left. After a proof, writing and measuring its region take a little.
_SEARCH_SHARE, _PROOF_SHARE, _UNBOUNDED_SHARE = 0.4, 0.9, 0.2
_LEAST_GAIN = 5e-4  # in volume, for a V to be worth a proof
_NEARLY_ALL = 0.98  # of the level that the search expects to hold
_MOST = 0.8  # of it, where a second proof would cost too much


class Stage(NamedTuple):
    degree: int
    margin: float = 1.0  # as a share of the usual one
    proof_seconds: float = math.inf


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
    (6.5, 12.4)
    """
    _validate(problem, degree, time_limit)
    warm_up_search_for_V()
    record = Record(problem, int(degree), tol, Budget(time_limit))
    if record.is_over:
        return record.outcome()
    with keeping(record):
        if start := find_start(problem, record.budget, record.own):
            raise_degree(problem, map(Stage, range(2, degree + 1, 2)), record, start, Volume())
    if not record.budget.interrupted:
        with keeping(record):
            record.revisit_own()
    return record.outcome()


@contextmanager
def keeping(record: Record) -> Iterator[None]:
    """Whatever stops a search, the record keeps what has been proved."""
    try:
        with np.errstate(all="ignore"), threadpool_limits(1), record.budget.until_interrupted():
            yield
    except TimeoutError:
        record.obstacle = OUT_OF_TIME
    except (np.linalg.LinAlgError, ProblemError) as error:  # a flat region, or too long a V
        record.obstacle = f"the search stopped early: {error}"


def warm_up_search_for_V() -> None:
    """Compile or load every loop before the time limit starts."""
    warm_up()
    Candidate(Basis(1, 4), np.eye(1), np.ones(3)).radii(np.ones((1, 1)))


def _validate(problem: Problem, degree: int, time_limit: float) -> None:
    if not isinstance(problem, Problem):
        raise ProblemError("enlarge takes a Problem; `roa_cert.load` reads one from a file")
    if problem.system.constraints:
        raise ProblemError(
            "enlarge compares volumes, and states on constraints have none; use certify"
        )
    if not isinstance(degree, Integral) or degree % 2 or not 2 <= degree <= MAX_DEGREE:
        raise ProblemError(
            f"the degree must be an even integer from 2 to {MAX_DEGREE}, not {shown(degree)}"
        )
    if not isinstance(time_limit, Real) or not time_limit > 0:
        raise ProblemError(f"the time limit must be positive, not {shown(time_limit)}")
    n = len(problem.states)
    if (count := coefficient_count(n, degree)) > MAX_COEFFICIENTS:
        fitting = [d for d in range(2, degree, 2) if fits(n, d)]
        raise ProblemError(
            f"a V of degree {degree} in {n} states has {count:,} coefficients, and the limit is "
            f"{MAX_COEFFICIENTS}"
            + (f"; use degree {fitting[-1]} or less" if fitting else "; use certify")
        )


def raise_degree(
    problem: Problem, stages: Iterable[Stage], record: Record, start: Start, objective: Volume
) -> None:
    """Grow and prove a V for each stage, starting from the one before.

    The lower degrees come first in the sharing of time: each costs less than the next, so a high
    one that is out of reach still leaves what a lower one would have given.
    """
    conditions, candidate, system = start.conditions, start.candidate, problem.statement.full

    def prove(candidate: Candidate, seconds: float) -> Result:
        table = lyapunov_table(problem, candidate, conditions.margin * conditions.angle)
        trial = problem.replace(lyapunov=table)
        return record.prove(trial, candidate.basis.degree, seconds)

    if start.is_unbounded:  # either every level holds, or the prover finds what the samples missed
        level = prove(candidate, _UNBOUNDED_SHARE * record.budget.left).upper_bound
        if not level:
            return
        radius = math.sqrt(level) / 2
        conditions = replace(conditions, reach=radius * conditions.reach)
        candidate = replace(candidate, frame=radius * candidate.frame)
    is_steep = system.has_network and conditions.rate > 0
    ascent = (PenaltyAscent if is_steep else Ascent)(conditions, candidate, objective)
    enough = _MOST if is_steep else _NEARLY_ALL
    proved_size = -math.inf
    for degree, margin, proof_seconds in stages:
        if degree > 2 and needs_quadratic(problem):
            record.obstacle = "this loop needs a quadratic V, so no higher degree was tried"
            return
        conditions = replace(conditions, margin=margin * start.conditions.margin)
        ascent.conditions = conditions
        for _ in range(_ATTEMPTS):
            if record.budget.left <= 0:
                raise TimeoutError
            if not ascent.grow(degree, _SEARCH_SHARE * record.budget.left):
                record.obstacle = OUT_OF_TIME
            size = objective.size(ascent.candidate)
            if size < proved_size + _LEAST_GAIN / conditions.dynamics.n:
                break
            result = prove(ascent.candidate, min(_PROOF_SHARE * record.budget.left, proof_seconds))
            if result.status == "global":
                return
            if (result.proved_level or 0) > _NEARLY_ALL:
                proved_size = size
            if result.failing_point is None or (result.upper_bound or 1) > enough:
                break
            offset = np.array(result.failing_point.state) - floats([system.centre])[0]
            ascent.avoid(offset, np.array(result.failing_point.q))
