"""Words the outcome for a loop that is not ideal."""

import math
from dataclasses import replace

import numpy as np

from roa_cert.answers.result import Result
from roa_cert.core.statement.scope import DISTURBANCE, NOISE, PARAMETER
from roa_cert.reading.linear import growth
from roa_cert.reading.problem import Problem
from roa_cert.search.bracket import Bracket
from roa_cert.search.outcome import from_bracket, reason_of, sentence
from roa_cert.search.rig.survey import Survey
from roa_cert.search.rig.terrain import Terrain

_MOVERS = {DISTURBANCE: "the disturbances", NOISE: "the noise", PARAMETER: "the ranges"}
_EDGES = {
    "domain": "just above the proved level, a motion seems to leave [domain] between two samples",
    "singularity": "just above the proved level, a motion seems to meet a pole between two samples",
    "decrease": "V seems to stop decreasing just above the proved level",
}


def cause(problem: Problem) -> str:
    """Say what keeps the loop from being ideal."""
    system = problem.system
    if system.sampling or system.has_signs:
        return "a period" if system.sampling else "a sign"
    return f"an equilibrium that is moved by {_movers(problem)}"


def _movers(problem: Problem) -> str:
    kinds = {r.kind for r in problem.system.ranges}
    names = [text for kind, text in _MOVERS.items() if kind in kinds]
    return " and ".join(names + ["the sign"] * problem.system.has_signs)


def outcome(
    problem: Problem, bracket: Bracket, land: Terrain, survey: Survey | None, method: str
) -> Result:
    system, result = bracket.system, from_bracket(problem, bracket, method)
    text, limited_by, inner = reason_of(result), result.limited_by, system.inner
    if result.evidence is not None:
        if system.sampling and bracket.is_settled and bracket.asked is None:
            text, limited_by = _what_limits(bracket, land) or (text, limited_by)
        text = (
            f"every state of the region stays in it, and ends in V <= {inner:g}; " * bool(inner)
            + text
        )
        if inner and system.rests:
            text += "; V is not proved to fall next to the equilibrium, so convergence is left open"
        result = replace(result, inner=inner, substeps=system.substeps)
    elif inner and (result.status == "refuted" or method == "radial"):
        text += f"; that is for an inner level of about {inner:.3g}"
    elif bracket.asked is not None and bracket.asked <= inner * 1.002:
        text = f"that level is too low: V does not seem to decrease everywhere up to {inner:.6g}"
        limited_by = "decrease"
    elif survey and not (bracket.interrupted or bracket.obstacles or bracket.is_refuted):
        found = _why_no_band(problem, bracket, land, survey)
        if bracket.time_left and (method != "radial" or not (inner or survey.is_calm_at_rest)):
            text, limited_by = f"no level was proved: {found[0]}", found[1]
            result = replace(result, status="inconclusive")
    return replace(result, message=sentence(problem, text), limited_by=limited_by)


def _what_limits(bracket: Bracket, land: Terrain) -> tuple[str, str] | None:
    """Name what a settled run stopped at, unless a witness shows it."""
    if bracket.suspect is None or bracket.proved >= bracket.upper * (1 - bracket.tol):
        return None
    point = bracket.suspect * np.where(np.arange(len(bracket.suspect)) < land.n, 1.01, 1)
    failing = np.flatnonzero(land.values(point)[1] > 0)
    if not len(failing):
        return "this level holds, and above it the enclosure of a period is too wide", "budget"
    kind = (
        "domain" if failing[-1] >= land.first_wall else "singularity" if failing[-1] else "decrease"
    )
    return _EDGES[kind], kind


def _why_no_band(
    problem: Problem, bracket: Bracket, land: Terrain, survey: Survey
) -> tuple[str, str]:
    system = bracket.system
    rate = growth(np.linalg.eigvals(land.slopes), system.has_steps).max()
    if rate > 1e-6 and not system.has_signs:
        if system.sampling:
            what = "the period" + " or the delay" * bool(system.sampling.timing.in_flight)
            return (
                f"the sampled loop is unstable, as its linearisation grows {1 + rate:.3g} times in "
                f"each period; shorten {what}, or change the gain"
            ), "decrease"
        return "the equilibrium of the nominal loop is unstable", "decrease"
    if system.inner or bracket.ceiling < math.inf:
        return (
            "V seems to decrease on a band of levels, but no inner level could be proved",
            "budget",
        )
    where = "on every level" + f" up to {survey.wall:.3g}, where the region ends" * (
        survey.wall < math.inf
    )
    if system.rests:
        advice = "`roa-cert enlarge` searches for another"
        return f"this V rises somewhere {where}; {advice}", "decrease"
    return (
        f"under {_movers(problem)}, V rises somewhere {where}, so there is no band on which it "
        "falls; lower those bounds, or try `roa-cert enlarge`"
    ), "decrease"
