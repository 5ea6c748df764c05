"""Words a finished run as a `Result`."""

import math
from dataclasses import replace

from roa_cert.answers.result import Result, parameters_at
from roa_cert.core.rules.lyapunov.squares import Squares
from roa_cert.reading.problem import Problem
from roa_cert.search.advice import Advice, Clauses, joined, worded
from roa_cert.search.level import limits
from roa_cert.search.level.basin_size import is_little
from roa_cert.search.level.bracket import Bracket
from roa_cert.search.level.diagnosis import Diagnosis
from roa_cert.search.level.floats import FloatConditions
from roa_cert.search.level.perturbed.ultimate_bounds import RaySample

_TOUCHES = "the region touches an edge of [domain] or of the dynamics, which ends the proof"
Verdict = tuple[str, str | None, Clauses]  # the status, what limits the level, and the message


def converges(level: Result, plural: bool = False) -> str:
    """Say what is proved of a state in a level's region."""
    s = "" if plural else "s"
    return f"end{s} in V <= {level.inner:g}" if level.inner else f"converge{s}"


def buffer_note(level: Result) -> Clauses:
    is_due = level.evidence is not None and level.problem.statement.buffer_names
    return ("a start has the equilibrium's input in its delay buffer",) if is_due else ()


def reason_of(level: Result) -> str:
    """Word the outcome for a level as a part of the message of `verify` or `basin`."""
    return joined(level.problem, level.clauses, "basin") or "the run was interrupted"


def from_diagnosis(problem: Problem, diagnosis: Diagnosis, method: str) -> Result:
    assert diagnosis.status is not None
    is_refuted = diagnosis.status == "refuted"
    worst = parameters_at(problem, diagnosis.q)
    where = ", ".join(f"{name} = {value:.6g}" for name, value in (worst or {}).items())
    result = Result(
        problem,
        diagnosis.status,
        upper_bound=0.0 if is_refuted else None,
        limited_by=diagnosis.failure if is_refuted else None,
        method=method,
        worst_parameters=worst,
    )
    reason = (f"with {where}, " if where else "") + diagnosis.reason
    return worded(result, reason, *diagnosis.advice)


def from_bracket(
    problem: Problem,
    bracket: Bracket,
    method: str,
    in_floats: FloatConditions | None = None,
    sample: RaySample | None = None,
) -> Result:
    """`sample` is given for a sampled or perturbed loop."""
    verdict = _verdict(problem, bracket, method)
    if sample:
        verdict = _with_inner_level(problem, bracket, method, sample, verdict)
    status, limited_by, clauses = verdict
    if bracket.system.is_semidefinite and bracket.proved:
        clauses += ("V' is only semidefinite, so the proof is by LaSalle's principle",)
    is_largest = status == "certified" and bracket.asked is None and not bracket.budget.interrupted
    with bracket.budget.until_interrupted():
        if in_floats and is_largest and is_little(problem.statement, in_floats, bracket.proved):
            clauses += (Advice.BASIN,)
    evidence = bracket.evidence if status in ("certified", "global") else None
    by_squares = isinstance(evidence, Squares)
    level = bracket.proved if bracket.asked is None else bracket.asked
    result = Result(
        problem,
        status,
        proved_level=level if status == "certified" else None,
        upper_bound=bracket.upper if bracket.witness else None,
        limited_by=limited_by,
        method=method if evidence is None else "sos" if by_squares else "interval",
        worst_parameters=parameters_at(problem, bracket.witness.q if bracket.witness else None),
        interrupted=bracket.budget.interrupted,
        evidence=evidence,
        failing_point=bracket.witness,
        reduction=bracket.reduction if evidence else None,
    )
    if sample and evidence:
        result = replace(result, inner=bracket.system.inner, substeps=bracket.system.substeps)
    return worded(result, *clauses)


def from_bare_level(problem: Problem, bracket: Bracket, order: int, level: float | None) -> Result:
    text = f"nothing is proved: the Taylor polynomial of order {order} is not the plant"
    if level is None:
        text += ", and no level was found for it"
    elif level > bracket.upper:
        text += ", and the witness shows that its level is false"
    result = from_bracket(problem, bracket, "radial")
    return worded(replace(result, method="sos", unproved_level=level), text)


def _verdict(problem: Problem, bracket: Bracket, method: str) -> Verdict:
    failure, asked, system = bracket.failure, bracket.asked, bracket.system
    found, advice = limits.at_the_witness(problem, bracket) if failure else ("", ())
    named = f"level {asked!r}".removesuffix(".0")  # in full: a rounded one may get another verdict
    constrained = " on the constraints" * bool(system.constraints)
    if bracket.is_refuted and failure:
        return "refuted", failure, (f"{named} does not hold: {found}",)
    if bracket.proved == math.inf and asked is None:
        which = " of [domain]" * bool(system.invariant_faces) + constrained
        text = f"every level holds, so every state{which} converges to the equilibrium"
        return "global", None, (text,)
    if asked is not None and bracket.proved >= asked:
        return "certified", failure, (f"{named} holds", Advice.NO_LEVEL)
    if method == "radial":
        missed = "no ray met a failing state" + " in the time" * (not bracket.budget.left)
        text = f"nothing is proved: {found or missed}"
        status = "estimate" if asked is None else "inconclusive"
        return status, failure, (text, Advice.DEFAULT_METHOD)
    if asked is not None:
        return "inconclusive", *_stopped_short(bracket, f"{named} is left open")
    if not bracket.proved:
        return "inconclusive", *_stopped_short(bracket, "no level was proved")
    if failure and bracket.proved >= bracket.upper * (1 - bracket.tol):
        return "certified", failure, (found, *advice)
    if bracket.covers_domain:
        text = f"the region is all of [domain]{constrained}, which no motion leaves"
        return "certified", "domain", (text,)
    if bracket.is_settled and system.squares:
        text = "the proof's argument ends just above this level, though a higher one may hold"
        return "certified", "decrease", (text,)
    if bracket.is_settled and (edge := limits.edge_touched(bracket)):
        return "certified", edge, (f"just above the proved level {_TOUCHES}",)
    if bracket.is_settled:
        text = "just above the proved level V seems to stop decreasing"
        return "certified", "decrease", (f"{text}, but no state shows it exactly",)
    unknown = "no failing state is known, so a higher one may hold too"
    gap = "the gap is still open" if failure else unknown
    return "certified", *_stopped_short(bracket, f"this level holds, and {gap}")


def _with_inner_level(
    problem: Problem, bracket: Bracket, method: str, sample: RaySample, verdict: Verdict
) -> Verdict:
    system, inner, (status, limited_by, clauses) = bracket.system, bracket.system.inner, verdict
    if status in ("certified", "global"):
        has_gap = bracket.asked is None and bracket.proved < bracket.upper * (1 - bracket.tol)
        if system.is_sampled and bracket.is_settled and has_gap and bracket.suspect is not None:
            limited_by, text = limits.within_a_period(problem, bracket.suspect, sample)
            clauses = (text,)
        if inner:
            clauses = f"every state of the region stays in it, and ends in V <= {inner:g}", *clauses
        if inner and system.rests:
            text = "V is not proved to fall next to the equilibrium, so convergence is left open"
            clauses += (text,)
    elif inner and (status == "refuted" or method == "radial"):
        clauses += (f"that is for an inner level of about {inner:.3g}",)
    elif bracket.asked is not None and bracket.asked <= inner * 1.002:
        text = f"that level is too low: V does not seem to decrease everywhere up to {inner:.6g}"
        return status, "decrease", (text,)
    elif bracket.budget.left and not (bracket.obstacles or bracket.is_refuted):
        if method == "radial" and sample.is_calm_at_rest:  # an estimate was all that was asked for
            return verdict
        limited_by, (reason, *advice) = limits.why_no_level(problem, bracket, sample)
        return "inconclusive", limited_by, (f"no level was proved: {reason}", *advice)
    return status, limited_by, clauses


def _stopped_short(bracket: Bracket, finding: str) -> tuple[str | None, Clauses]:
    """The budget is the limit only if it has ended."""
    if bracket.budget.interrupted:
        return "budget", (f"{finding}: the run was interrupted",)
    reasons, is_late = list(dict.fromkeys(bracket.obstacles)), not bracket.budget.left
    if is_late:
        has_gap = bracket.asked is None and bracket.proved and bracket.failure
        advice = Advice.MORE_TIME_OR_TOLERANCE if has_gap else Advice.MORE_TIME
        reasons += ["the time ran out", advice]
    if bracket.asked is not None and bracket.ceiling < bracket.asked:
        stops = "V seems to stop decreasing below it, but no state shows that exactly"
        reasons.append(f"below it {_TOUCHES}" if limits.edge_touched(bracket) else stops)
    if not reasons and bracket.proved and bracket.asked is None and not bracket.failure:
        reasons = ["no proof of every level was found", Advice.ONE_LEVEL]
    first, *rest = reasons or ["no method gets further"]
    return "budget" if is_late else None, (f"{finding}: {first}", *rest)
