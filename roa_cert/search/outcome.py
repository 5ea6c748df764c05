"""Words a finished run as a `Result`."""

import math
from dataclasses import replace

import numpy as np

from roa_cert.answers.region import Evidence
from roa_cert.answers.result import Result, parameters_at
from roa_cert.core.rules.lyapunov.squares import Squares
from roa_cert.numerics.evaluate import evaluator, floats
from roa_cert.reading.problem import Problem
from roa_cert.search.advice import Advice, joined, worded
from roa_cert.search.level.basin_size import is_little
from roa_cert.search.level.bracket import Bracket
from roa_cert.search.level.diagnosis import Diagnosis
from roa_cert.search.level.floats import FloatConditions

_TOUCHES = "the region touches an edge of [domain] or of the dynamics, which ends the proof"
Clauses = tuple[str, ...]


def converges(level: Result, plural: bool = False) -> str:
    """Say what is proved of a state in a level's region."""
    s = "" if plural else "s"
    return f"end{s} in V <= {level.inner:g}" if level.inner else f"converge{s}"


def buffer_note(level: Result) -> Clauses:
    is_due = level.evidence is not None and level.problem.statement.buffer_names
    return ("a start has the equilibrium's input in flight",) if is_due else ()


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
    problem: Problem, bracket: Bracket, method: str, in_floats: FloatConditions | None = None
) -> Result:
    status, limited_by, clauses = _verdict(problem, bracket, method)
    if bracket.system.is_semidefinite and bracket.proved:
        clauses += ("V' is only semidefinite, so the proof is by LaSalle's principle",)
    is_largest = status == "certified" and bracket.asked is None and not bracket.interrupted
    with bracket.budget.until_interrupted():
        if in_floats and is_largest and is_little(problem.statement, in_floats, bracket.proved):
            clauses += (Advice.BASIN,)
    evidence = bracket.evidence if status in ("certified", "global") else None
    level = bracket.proved if bracket.asked is None else bracket.asked
    result = Result(
        problem,
        status,
        proved_level=level if status == "certified" else None,
        upper_bound=bracket.upper if bracket.witness else None,
        limited_by=limited_by,
        method=method if evidence is None else _method_of(evidence),
        worst_parameters=parameters_at(problem, bracket.witness.q if bracket.witness else None),
        interrupted=bracket.interrupted,
        evidence=evidence,
        failing_point=bracket.witness,
        reduction=bracket.reduction if evidence else None,
    )
    return worded(result, *clauses)


def _at_the_witness(problem: Problem, bracket: Bracket) -> tuple[str, Clauses]:
    """Say what fails at the witness, and what may get beyond it."""
    assert bracket.witness is not None
    if bracket.failure == "decrease":
        is_flat = bracket.system.is_semidefinite
        what = "V rises, or the motion rests," if is_flat else "V stops decreasing"
        return f"{what} at the witness", (Advice.LARGER_V,)
    if bracket.failure == "singularity":
        if _is_at_a_switch(bracket):
            found = "the region meets the surface on which a sign in V switches, at the witness"
            return found, ("to go beyond it, smooth it, as in tanh(100*v)",)
        found = "the dynamics have a pole, or leave a function's domain, at the witness"
        return found, (Advice.LARGER_V,)
    offset = np.abs(bracket.witness.state[: len(problem.states)] - problem.equilibrium)
    i = max(problem.statement.seams, key=lambda i: offset[i], default=None)
    if i is not None and (offset[i] >= math.pi or "domain" not in problem.spec):
        return (
            f"the angle {problem.states[i]} reaches half a turn at the witness, where the law jumps"
        ), ("leave it out of angles if the controller does not wrap it",)
    found = "the region meets the edge of [domain] at the witness"
    return found, (Advice.WIDER_DOMAIN, Advice.LARGER_V)


def _is_at_a_switch(bracket: Bracket) -> bool:
    """Tell whether the guard that has lost most of its value at the witness is a sign's."""
    system, witness = bracket.system, bracket.witness
    if not any(guard.kind == "switch" for guard in system.guards):
        return False
    assert witness is not None
    z = np.array(witness.state) - floats([system.centre])[0]
    points = np.array([[*z, *witness.q], [*0 * z, *witness.q]])
    there, at_rest = evaluator(system, [guard.value for guard in system.guards])(points)
    return system.guards[np.nan_to_num(there / at_rest, nan=np.inf).argmin()].kind == "switch"


def _edge_touched(bracket: Bracket) -> str | None:
    """Tell whether it is a wall or a guard that is about 0 where the search found its ceiling."""
    system, point = bracket.system, bracket.suspect
    edges = {
        "domain": system.state_constraints,
        "singularity": [guard.value for guard in system.guards],
    }
    for failure, roots in edges.items():
        if point is not None and roots:
            at_rest = np.concatenate([0 * point[: system.n], point[system.n :]])
            there, inside = np.abs(evaluator(system, roots)(np.array([point, at_rest])))
            if np.any(there < 1e-6 * inside):
                return failure
    return None


def from_bare_level(problem: Problem, bracket: Bracket, order: int, level: float | None) -> Result:
    text = f"nothing is proved: the Taylor polynomial of order {order} is not the plant"
    if level is None:
        text += ", and no level was found for it"
    elif level > bracket.upper:
        text += ", and the witness shows that its level is false"
    result = from_bracket(problem, bracket, "radial")
    return worded(replace(result, method="sos", unproved_level=level), text)


def _verdict(problem: Problem, bracket: Bracket, method: str) -> tuple[str, str | None, Clauses]:
    """Return the status, what limits the level, and the clauses of the message."""
    failure, asked, system = bracket.failure, bracket.asked, bracket.system
    found, advice = _at_the_witness(problem, bracket) if failure else ("", ())
    named = f"level {asked!r}".removesuffix(".0")  # in full: a rounded one may get another verdict
    if bracket.is_refuted and failure:
        return "refuted", failure, (f"{named} does not hold: {found}",)
    if bracket.proved == math.inf and asked is None:
        which = " of [domain]" * bool(system.invariant_faces) + " on the constraints" * bool(
            system.constraints
        )
        text = f"every level holds, so every state{which} converges to the equilibrium"
        return "global", None, (text,)
    if asked is not None and bracket.proved >= asked:
        return "certified", failure, (f"{named} holds", Advice.NO_LEVEL)
    if method == "radial":
        missed = "no ray met a failing state" + " in the time" * (not bracket.time_left)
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
        where = "[domain]" + " on the constraints" * bool(system.constraints)
        return "certified", "domain", (f"the region is all of {where}, which no motion leaves",)
    if bracket.is_settled and system.squares:
        text = "the proof's argument ends just above this level, though a higher one may hold"
        return "certified", "decrease", (text,)
    if bracket.is_settled and (edge := _edge_touched(bracket)):
        return "certified", edge, (f"just above the proved level {_TOUCHES}",)
    if bracket.is_settled:
        text = (
            "just above the proved level V seems to stop decreasing, but no state shows it exactly"
        )
        return "certified", "decrease", (text,)
    gap = (
        "the gap is still open"
        if failure
        else "no failing state is known, so a higher one may hold too"
    )
    return "certified", *_stopped_short(bracket, f"this level holds, and {gap}")


def _stopped_short(bracket: Bracket, finding: str) -> tuple[str | None, Clauses]:
    """The budget is the limit only if it has ended."""
    if bracket.interrupted:
        return "budget", (f"{finding}: the run was interrupted",)
    reasons, is_late = list(dict.fromkeys(bracket.obstacles)), not bracket.time_left
    if is_late:
        has_gap = bracket.asked is None and bracket.proved and bracket.failure
        advice = Advice.MORE_TIME_OR_TOLERANCE if has_gap else Advice.MORE_TIME
        reasons += ["the time ran out", advice]
    if bracket.asked is not None and bracket.ceiling < bracket.asked:
        stops = "V seems to stop decreasing below it, but no state shows that exactly"
        reasons.append(f"below it {_TOUCHES}" if _edge_touched(bracket) else stops)
    if not reasons and bracket.proved and bracket.asked is None and not bracket.failure:
        reasons = ["no proof of every level was found", Advice.ONE_LEVEL]
    first, *rest = reasons or ["no method gets further"]
    return "budget" if is_late else None, (f"{finding}: {first}", *rest)


def _method_of(evidence: Evidence) -> str:
    return "sos" if isinstance(evidence, Squares) else "interval"
