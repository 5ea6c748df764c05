"""The main verb: runs the methods on one bracket."""

import contextlib
import math
import os
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from threadpoolctl import ThreadpoolController

from roa_cert.answers.result import Result
from roa_cert.core.errors import NotProved, ProblemError, SolverError
from roa_cert.core.rules.reduction import Reduction, reduced
from roa_cert.core.rules.units import units_of
from roa_cert.reading.problem import Problem
from roa_cert.search import interval, lasalle, outcome, radial, slopes, tied
from roa_cert.search.bracket import Bracket, Progress
from roa_cert.search.diagnosis import Diagnosis, diagnose, is_definite_at_origin
from roa_cert.search.interval import near_origin
from roa_cert.search.landscape import Landscape
from roa_cert.search.options import Options
from roa_cert.search.polish import look_beyond
from roa_cert.search.sos import SumsOfSquares
from roa_cert.search.sos.network import Network, is_separable
from roa_cert.search.structure import structure_of
from roa_cert.search.warming import warm_up

# Boxes multiply with each state that has to be split, while a sparse SDP only adds a block.
_MAX_SPLIT_STATES = 6
_MANY_STATES = 12  # with more, a level is secured first, and a network's sparsity is used
_BLAS = ThreadpoolController()


def certify(
    problem: Problem,
    method: str = "auto",
    tol: float = 1e-4,
    time_limit: float = 60.0,
    level: float | None = None,
    *,
    order: int | None = None,
    remainder: bool = True,
    solver: str | None = None,
    plain: bool = False,
    rays: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Bracket the largest level of V that holds.

    Parameters
    ----------
    problem : Problem
    method : {"auto", "radial", "sos", "interval"}
        "radial" gives an upper bound and no proof.
    tol : float
        The relative gap between the two ends at which to stop.
    time_limit : float
        In seconds. When it runs out, or at Ctrl-C, the best bracket so far is returned.
        A first run compiles some loops before the clock starts.
    level : float, optional
        Prove or refute this level only.
    order : int, optional
        For "sos": the Taylor order. By default it rises until the gap stops closing.
    remainder : bool
        For "sos": if False, give the bare Taylor polynomial's level as `unproved_level`.
    solver : str, optional
        For "sos": a cvxpy solver in place of SCS.
    plain : bool
        For "radial": raw directions and no polish, as in the paper.
    rays, seed : int, optional
        The number of rays of the radial search, and their seed.
    threads : int, optional
        By default, one per core. It has no effect on a run that ends within its time limit.
    progress : callable, optional
        Is called now and then with the two ends so far, each a float or None.

    Raises
    ------
    ProblemError
        If an argument is bad.
    SolverError
        If the solver breaks down before "sos" has proved anything.

    Examples
    --------
    >>> import roa_cert as rc
    >>> result = rc.certify(rc.load("van-der-pol"))
    >>> round(result.proved_level, 3), round(result.upper_bound, 3)
    (2.304, 2.304)
    """
    if not isinstance(problem, Problem):
        raise ProblemError("certify takes a Problem; `roa_cert.load` reads one from a file")
    options = Options(
        method, tol, time_limit, level, order, remainder, solver, plain, rays, seed, threads
    )
    if solver is not None or method == "sos":
        from roa_cert.search.sos.solver import known_solver

        options = replace(options, solver=known_solver("SCS" if solver is None else solver))
    warm_up()
    start = time.monotonic()
    asked = None if level is None else float(level)
    bracket = Bracket(
        problem.system, float(tol), start + float(time_limit), asked, threads or _cores(), progress
    )
    with np.errstate(all="ignore"), _BLAS.limit(limits=1):
        result = _run(problem, bracket, options)
    return replace(result, seconds=time.monotonic() - start)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _run(problem: Problem, bracket: Bracket, options: Options) -> Result:
    land, method = Landscape(problem.system), options.method
    try:
        may_use_slopes = method in ("auto", "interval") and not problem.system.constraints
        if may_use_slopes and land.n > _MANY_STATES:
            slopes.prove(bracket)
        diagnosis = Diagnosis(is_regular=True) if bracket.proved else diagnose(problem, land)
        if diagnosis.status == "refuted":
            return outcome.from_diagnosis(problem, diagnosis, method)
        for reduction, is_regular in _arguments(bracket, land, diagnosis):
            # Each argument has its own idea of what fails, so it starts from a clean bracket.
            bracket = replace(
                bracket,
                system=reduced(problem.system, reduction),
                reduction=reduction,
                upper=math.inf,
                witness=None,
                failure=None,
                ceiling=math.inf,
                suspect=None,
                obstacles=[],
            )
            own = land if reduction is None else Landscape(bracket.system)
            with _stage(bracket):
                if result := _prove(problem, bracket, own, is_regular, options):
                    return result
            if reduction is not None:
                look_beyond(bracket, own)
            if bracket.proved or bracket.is_refuted or method == "radial" or not bracket.time_left:
                break
        is_empty_handed = not (bracket.proved or bracket.is_refuted or bracket.reduction)
        if may_use_slopes and is_empty_handed and bracket.time_left and land.n <= _MANY_STATES:
            slopes.prove(bracket)
        is_open = not (bracket.proved or bracket.interrupted or bracket.is_refuted)
        if diagnosis.status and is_open and (bracket.reduction is None or method != "radial"):
            return outcome.from_diagnosis(problem, diagnosis, method)
    except KeyboardInterrupt:
        bracket.interrupted = True
    except NotProved as reason:
        bracket.obstacles.append(str(reason))
    return outcome.from_bracket(problem, bracket, method)


def _arguments(
    bracket: Bracket, land: Landscape, diagnosis: Diagnosis
) -> Iterator[tuple[Reduction | None, bool]]:
    """Yield the arguments to try, each with whether its decrease is definite at x*."""
    system = land.system
    if system.constraints and (weights := tied.penalty(bracket, land)):
        yield weights, True
        return
    if diagnosis.is_regular or diagnosis.is_hopeless:
        yield from [(None, True)] * diagnosis.is_regular
        return
    terms = lasalle.find_terms(system)
    # With a square for each state, V' may be definite after all, and that proves the most.
    is_plain = not (diagnosis.status or system.constraints)
    is_plain_first = is_plain and (not terms or len(terms) >= system.n or system.n == 1)
    if is_plain_first:
        yield None, False
    for reduction in lasalle.reductions(land, terms) if terms else ():
        own = Landscape(reduced(system, reduction))
        if is_definite_at_origin(own):
            yield reduction, True
        elif near_origin.exists(own, lambda: bracket.time_left > 0):
            yield reduction, False
    if is_plain and not is_plain_first:
        yield None, False


def _prove(
    problem: Problem, bracket: Bracket, land: Landscape, is_regular: bool, options: Options
) -> Result | None:
    """Tighten the bracket. Only a run without the remainder has a result of its own."""
    method = options.method
    if options.plain:
        radial.plain_search(bracket, land, options.rays, options.seed)
    else:
        # Boxes find the failing points that rays miss; the other methods cannot.
        starts = {"radial": 12, "sos": 12 if land.n > 4 else 3}.get(method, 3)
        radial.search(bracket, land, starts, options.rays, options.seed)
    if land.system.squares:
        radial.offer_resting_points(bracket, land)
    if method == "auto":
        _combine(bracket, land, is_regular, options.solver or "SCS")
    elif method == "interval":
        interval.prove(bracket, land, is_regular)
    elif method == "sos" and not bracket.is_settled:
        structure, solver = structure_of(land.system), options.solver or "SCS"
        if options.order is not None and not options.remainder:
            if land.system.squares:
                raise ProblemError("a run without the remainder needs V' < 0, and no constraints")
            level = SumsOfSquares(bracket, land, structure, solver).bare_level(options.order)
            return outcome.from_bare_level(problem, bracket, options.order, level)
        if bracket.target == math.inf and not units_of(land.system):
            SumsOfSquares(bracket, land, structure, solver).prove_every_level()
        for kind in _kinds_of_squares(land):
            if not bracket.is_settled:
                kind(bracket, land, structure, solver).prove(options.order)
    return None


def _kinds_of_squares(land: Landscape) -> list[type[SumsOfSquares]]:
    """List the ways of posing sums of squares that suit this V, the likelier one first."""
    if units_of(land.system):
        return [Network]
    if land.system.P is None or land.n <= _MANY_STATES or land.system.squares:
        return [SumsOfSquares]
    is_sparse_first = is_separable(land) or land.n > 2 * _MANY_STATES
    return [Network, SumsOfSquares] if is_sparse_first else [SumsOfSquares, Network]


def _combine(bracket: Bracket, land: Landscape, is_regular: bool, solver: str) -> None:
    """Run the proving methods, the likelier one first, until the bracket is settled."""
    structure, kinds = structure_of(land.system), _kinds_of_squares(land)

    def by_squares(share: float, is_global: bool = False) -> None:
        known, reserve = len(bracket.obstacles), (1 - share) * min(bracket.time_left, 1e6)
        for kind in [SumsOfSquares] if is_global else kinds:
            if bracket.time_left > reserve and not bracket.is_settled:
                with _stage(bracket, has_fallback=True):
                    sos = kind(bracket, land, structure, solver, reserve)
                    (sos.prove_every_level if is_global else sos.prove)()
        if share < 0.5:  # why a side attempt stopped would only confuse the advice
            del bracket.obstacles[known:]

    if bracket.target == math.inf:
        # LaSalle's derivatives have high degrees, at which a global proof seldom exists.
        by_squares(0.06 if land.system.is_semidefinite else 0.3, is_global=True)
    squares_first = structure.nonlinear > _MAX_SPLIT_STATES - 2 * bool(land.system.squares)
    squares_first |= kinds[0] is Network and land.n > 2
    if squares_first:
        by_squares(0.9)
    if bracket.time_left and not bracket.is_settled:
        with _stage(bracket):
            is_worth_a_turn = land.system.P is not None and not squares_first
            rival = partial(by_squares, 0.15) if is_worth_a_turn else None
            interval.prove(bracket, land, is_regular, rival)
    if not squares_first and bracket.target < math.inf:
        by_squares(1.0)


@contextlib.contextmanager
def _stage(bracket: Bracket, has_fallback: bool = False) -> Iterator[None]:
    """Whatever stops a method, the bracket keeps what has been proved."""
    try:
        yield
    except KeyboardInterrupt:
        bracket.interrupted = True
    except (NotProved, SolverError) as reason:
        if isinstance(reason, SolverError) and not has_fallback and not bracket.proved:
            raise
        bracket.obstacles.append(str(reason))
