"""Words the outcome for a loop that is not ideal."""

import math
from dataclasses import replace

import numpy as np

from roa_cert.answers.result import Result
from roa_cert.core.model.scope import DISTURBANCE, NOISE, PARAMETER
from roa_cert.numerics.linear import growth
from roa_cert.reading.problem import Problem
from roa_cert.search.advice import Advice, worded
from roa_cert.search.level.bracket import Bracket
from roa_cert.search.level.perturbed.floats import PerturbedFloatConditions
from roa_cert.search.level.perturbed.ultimate_bounds import RaySample
from roa_cert.search.outcome import Clauses, from_bracket

_MOVERS = {DISTURBANCE: "the disturbances", NOISE: "the noise", PARAMETER: "the ranges"}
_EDGES = {
    "domain": "just above the proved level, a motion seems to leave [domain] between two samples",
    "singularity": "just above the proved level, a motion seems to meet a pole between two samples",
    "decrease": "V seems to stop decreasing just above the proved level",
}


def cause(problem: Problem) -> str:
    """Say what keeps the loop from being ideal."""
    system = problem.system
    if system.is_sampled or system.has_signs:
        return "a period" if system.is_sampled else "a sign"
    return f"an equilibrium that is moved by {_movers(problem)}"


def _movers(problem: Problem) -> str:
    kinds = {r.kind for r in problem.system.ranges}
    names = [text for kind, text in _MOVERS.items() if kind in kinds]
    return " and ".join(names + ["the sign"] * problem.system.has_signs)


def outcome(
    problem: Problem,
    bracket: Bracket,
    in_floats: PerturbedFloatConditions,
    survey: RaySample | None,
    method: str,
) -> Result:
    system, result = bracket.system, from_bracket(problem, bracket, method)
    clauses, limited_by, inner = result.clauses, result.limited_by, system.inner
    if result.evidence is not None:
        if system.is_sampled and bracket.is_settled and bracket.asked is None:
            limited_by, clauses = _what_limits(problem, bracket, in_floats) or (limited_by, clauses)
        if inner:
            clauses = f"every state of the region stays in it, and ends in V <= {inner:g}", *clauses
        if inner and system.rests:
            clauses += (
                "V is not proved to fall next to the equilibrium, so convergence is left open",
            )
        result = replace(result, inner=inner, substeps=system.substeps)
    elif inner and (result.status == "refuted" or method == "radial"):
        clauses += (f"that is for an inner level of about {inner:.3g}",)
    elif bracket.asked is not None and bracket.asked <= inner * 1.002:
        text = f"that level is too low: V does not seem to decrease everywhere up to {inner:.6g}"
        limited_by, clauses = "decrease", (text,)
    elif survey and not (bracket.interrupted or bracket.obstacles or bracket.is_refuted):
        is_estimate = method == "radial" and (inner or survey.is_calm_at_rest)
        if bracket.time_left and not is_estimate:
            limited_by, (reason, *advice) = _why_no_band(problem, bracket, in_floats, survey)
            clauses = f"no level was proved: {reason}", *advice
            result = replace(result, status="inconclusive")
    return worded(replace(result, limited_by=limited_by), *clauses)


def _what_limits(
    problem: Problem, bracket: Bracket, in_floats: PerturbedFloatConditions
) -> tuple[str | None, Clauses] | None:
    """Name what a settled run stopped at, unless a witness shows it."""
    if bracket.suspect is None or bracket.proved >= bracket.upper * (1 - bracket.tol):
        return None
    point = bracket.suspect * np.where(np.arange(len(bracket.suspect)) < in_floats.n, 1.01, 1)
    failing = np.flatnonzero(in_floats.values(point)[1] > 0)
    if not len(failing):
        return None, ("this level holds, and above it the enclosure of a period is too wide",)
    kind = (
        "domain"
        if failing[-1] >= in_floats.first_half_space
        else "singularity"
        if failing[-1]
        else "decrease"
    )
    if kind == "domain" and "domain" not in problem.spec:
        return kind, ("just above the proved level, an angle seems to reach half a turn",)
    return kind, (_EDGES[kind],)


def _why_no_band(
    problem: Problem, bracket: Bracket, in_floats: PerturbedFloatConditions, survey: RaySample
) -> tuple[str | None, Clauses]:
    system = bracket.system
    rate = growth(np.linalg.eigvals(in_floats.slopes), system.has_steps).max()
    if rate > 1e-6 and not system.has_signs:
        if system.is_sampled:
            what = "the period" + " or the delay" * bool(system.loop.memory)
            return "decrease", (
                f"the sampled loop is unstable, as its linearisation grows {1 + rate:.3g} times in "
                "each period",
                f"shorten {what}, or change the controller",
            )
        return "decrease", ("the equilibrium of the nominal loop is unstable",)
    if system.inner or bracket.ceiling < math.inf:
        return None, (
            "V seems to decrease on a band of levels, but no inner level could be proved",
        )
    where = "on every level" + f" up to {survey.inequality:.3g}, where the region ends" * (
        survey.inequality < math.inf
    )
    if system.rests:
        return "decrease", (f"this V rises somewhere {where}", Advice.OTHER_V)
    return "decrease", (
        f"under {_movers(problem)}, V rises somewhere {where}, "
        "so there is no band on which it falls",
        *["lower those bounds"] * any(r.kind in _MOVERS for r in problem.system.ranges),
        Advice.OTHER_V,
    )
