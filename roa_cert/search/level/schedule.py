"""Chooses the methods that work on a bracket, and their order."""

import math
from collections.abc import Iterator

from roa_cert.answers.result import Result
from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions.exact import precision
from roa_cert.core.rules.lyapunov.hold import MAX_SUBSTEPS
from roa_cert.core.rules.lyapunov.reduction import Reduction, reduced
from roa_cert.core.rules.lyapunov.units import units_of
from roa_cert.numerics.period_map import pace
from roa_cert.reading.problem import Problem
from roa_cert.search import outcome
from roa_cert.search.level import (
    constraint_weights,
    interval,
    lasalle,
    limits,
    radial,
    slices,
    slopes,
)
from roa_cert.search.level.bracket import Bracket
from roa_cert.search.level.diagnosis import Diagnosis, diagnose, is_definite_at_origin
from roa_cert.search.level.floats import FloatConditions
from roa_cert.search.level.groups import MANY_STATES, is_separable
from roa_cert.search.level.interval import near_origin
from roa_cert.search.level.perturbed.inner_level import InnerLevelSearch
from roa_cert.search.level.polish import look_beyond
from roa_cert.search.level.sos import SumsOfSquares
from roa_cert.search.level.sos.network import Network
from roa_cert.search.level.structure import structure_of
from roa_cert.search.options import Options

# Boxes multiply with each state that has to be split, while a sparse SDP only adds a block.
_MAX_SPLIT_STATES = 6
_FEW_STATES = 4  # with more, boxes may use up the time before they have a first level
_MOST_PACE = MAX_SUBSTEPS // 4


class Unsuited(ProblemError):
    """The method that was asked for only handles ideal loops. The arguments are clauses."""

    def __str__(self) -> str:
        return "; ".join(self.args)


def run(problem: Problem, bracket: Bracket, options: Options) -> Result:
    """Tighten the bracket as far as the time allows, and word the outcome."""
    if not problem.system.is_ideal:
        return _with_inner_level(problem, bracket, options)
    system, method, in_floats = problem.system, options.method, None
    with bracket.stage():
        may_use_slopes = method in ("auto", "interval") and not system.constraints
        # In a large loop, bounds on the slopes could not be left until the time is up.
        slopes_first = system.n > (_FEW_STATES if system.has_network else MANY_STATES)
        if may_use_slopes and slopes_first:
            slopes.prove(bracket)
            if bracket.proved and not bracket.budget.left:
                return outcome.from_bracket(problem, bracket, method)
        in_floats = FloatConditions(system)
        diagnosis = Diagnosis(is_regular=True) if bracket.proved else diagnose(problem, in_floats)
        if diagnosis.status == "refuted":
            return outcome.from_diagnosis(problem, diagnosis, method)
        for reduction, is_regular in _arguments(bracket, in_floats, diagnosis):
            # Each argument has its own idea of what fails, so it starts from a clean bracket.
            bracket.restart(reduced(system, reduction), reduction)
            own = in_floats if reduction is None else FloatConditions(bracket.system)
            with bracket.stage():
                if result := _prove(problem, bracket, own, is_regular, options):
                    return result
            if reduction is not None:
                look_beyond(bracket, own)
            if (
                bracket.proved
                or bracket.is_refuted
                or method == "radial"
                or not bracket.budget.left
            ):
                break
        is_empty_handed = not (bracket.proved or bracket.is_refuted or bracket.reduction)
        is_due = bracket.budget.left or (
            in_floats.n > _FEW_STATES and not bracket.budget.interrupted
        )
        if may_use_slopes and is_empty_handed and is_due and not slopes_first:
            slopes.prove(bracket)
        is_open = not (bracket.proved or bracket.budget.interrupted or bracket.is_refuted)
        if diagnosis.status and is_open and bracket.reduction is None:
            return outcome.from_diagnosis(problem, diagnosis, method)
    return outcome.from_bracket(problem, bracket, method, in_floats)


def _with_inner_level(problem: Problem, bracket: Bracket, options: Options) -> Result:
    """A sampled or perturbed loop needs an inner level first, and only boxes prove it."""
    if options.method == "sos" or options.plain or options.solver:
        what = "the paper's plain search" if options.plain else "the method sos"
        advice = "leave out the method and its options"
        raise Unsuited(f"{what} cannot handle {limits.why_not_ideal(problem)}", advice)
    bracket.system, tol, search = problem.statement.full, bracket.tol, None
    if problem.period and (constants := pace(bracket.system)) > _MOST_PACE:
        reason = (
            f"no level was proved: the period spans {constants:.3g} of the plant's fastest time "
            f"constant, above the limit of {_MOST_PACE}; shorten it, or leave the fast mode out"
        )
        diagnosis = Diagnosis(False, "inconclusive", reason)
        return outcome.from_diagnosis(problem, diagnosis, options.method)
    bracket.tol *= 0.6 if problem.period else 1  # the enclosure of a period takes the rest
    with precision(64), bracket.stage():
        if (search := InnerLevelSearch(bracket, options)).find():
            interval.prove(bracket, search.in_floats, True)
            if problem.period and bracket.suspect is not None and not bracket.budget.interrupted:
                search.offer_witness(bracket.suspect)
    bracket.tol = tol
    if search and search.was_hurried and not bracket.proved:
        bracket.budget.use_up()
    sample = search.sample if search else None
    return outcome.from_bracket(problem, bracket, options.method, sample=sample)


def _arguments(
    bracket: Bracket, in_floats: FloatConditions, diagnosis: Diagnosis
) -> Iterator[tuple[Reduction | None, bool]]:
    """Yield the arguments to try, each with whether its decrease is definite at x*."""
    system = in_floats.system
    if system.constraints and (weights := constraint_weights.penalty(bracket, in_floats)):
        yield weights, True
        return
    if diagnosis.is_regular or diagnosis.is_hopeless:
        yield from [(None, True)] * diagnosis.is_regular
        return
    terms = () if system.signals else lasalle.find_terms(system)
    # With a square for each state, V' may be definite after all, and that proves the most.
    is_plain = not (diagnosis.status or system.constraints)
    is_plain_first = is_plain and (not terms or len(terms) >= system.n or system.n == 1)
    if is_plain_first:
        yield None, False
    for reduction in lasalle.reductions(in_floats, terms) if terms else ():
        own = FloatConditions(reduced(system, reduction))
        if is_definite_at_origin(own):
            yield reduction, True
        elif near_origin.exists(own, bracket.budget):
            yield reduction, False
    if is_plain and not is_plain_first:
        yield None, False


def _prove(
    problem: Problem,
    bracket: Bracket,
    in_floats: FloatConditions,
    is_regular: bool,
    options: Options,
) -> Result | None:
    """Tighten the bracket. Only a run without the remainder has a result of its own."""
    method = options.method
    if options.plain:
        radial.plain_search(bracket, in_floats, options.rays, options.seed)
    else:
        # Boxes find the failing points that rays miss; the other methods cannot.
        starts = {"radial": 12, "sos": 12 if in_floats.n > 4 else 3}.get(method, 3)
        radial.search(bracket, in_floats, starts, options.rays, options.seed)
    if in_floats.system.squares:
        radial.offer_resting_points(bracket, in_floats)
    if method == "auto":
        _combine(bracket, in_floats, is_regular, options.solver or "SCS")
    elif method == "interval":
        interval.prove(bracket, in_floats, is_regular)
    elif method == "sos" and not bracket.is_settled:
        structure, solver = structure_of(in_floats.system), options.solver or "SCS"
        if options.order is not None and not options.remainder:
            if in_floats.system.squares:
                raise ProblemError("a run without the remainder needs V' < 0, and no constraints")
            level = SumsOfSquares(bracket, in_floats, structure, solver).bare_level(options.order)
            return outcome.from_bare_level(problem, bracket, options.order, level)
        if bracket.target == math.inf and not units_of(in_floats.system):
            SumsOfSquares(bracket, in_floats, structure, solver).prove_every_level()
        for kind in _kinds_of_squares(in_floats):
            if not bracket.is_settled:
                kind(bracket, in_floats, structure, solver).prove(options.order)
    return None


def _kinds_of_squares(in_floats: FloatConditions) -> list[type[SumsOfSquares]]:
    """List the ways of posing sums of squares that suit this V, the likelier one first."""
    if units_of(in_floats.system):
        return [Network]
    if in_floats.system.P is None or in_floats.n <= MANY_STATES or in_floats.system.squares:
        return [SumsOfSquares]
    is_sparse_first = is_separable(in_floats) or in_floats.n > 2 * MANY_STATES
    return [Network, SumsOfSquares] if is_sparse_first else [SumsOfSquares, Network]


def _combine(bracket: Bracket, in_floats: FloatConditions, is_regular: bool, solver: str) -> None:
    """Run the proving methods, the likelier one first, until the bracket is settled."""
    structure, kinds = structure_of(in_floats.system), _kinds_of_squares(in_floats)

    def by_squares(share: float, is_global: bool = False) -> None:
        known, reserve = len(bracket.obstacles), (1 - share) * min(bracket.budget.left, 1e6)
        for kind in [SumsOfSquares] if is_global else kinds:
            if bracket.budget.left > reserve and not bracket.is_settled:
                with bracket.stage(has_fallback=True):
                    sos = kind(bracket, in_floats, structure, solver, reserve)
                    (sos.prove_every_level if is_global else sos.prove)()
        if share < 0.5:  # why a side attempt stopped would only confuse the advice
            del bracket.obstacles[known:]

    untried = [slices.prove]

    def by_slices() -> None:
        if untried and is_regular and bracket.budget.left and slices.suits(bracket, structure):
            with bracket.stage():
                untried.pop()(bracket, in_floats, structure)

    def rival() -> None:
        by_slices()
        if not squares_first:
            by_squares(0.15)

    if bracket.target == math.inf:
        # LaSalle's derivatives have high degrees, at which a global proof seldom exists.
        by_squares(0.06 if in_floats.system.is_semidefinite else 0.3, is_global=True)
    squares_first = structure.nonlinear > _MAX_SPLIT_STATES - 2 * bool(in_floats.system.squares)
    squares_first |= kinds[0] is Network and in_floats.n > 2
    suits_boxes = in_floats.n + len(in_floats.system.q) <= interval.MAX_DIMENSION
    if not suits_boxes:
        by_slices()
    if squares_first:
        by_squares(0.9 if suits_boxes else 1.0)
    if bracket.budget.left and not bracket.is_settled:
        with bracket.stage():
            interval.prove(bracket, in_floats, is_regular, rival if in_floats.system.P else None)
    by_slices()
    if not squares_first and bracket.target < math.inf:
        by_squares(1.0)
