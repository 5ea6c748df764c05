"""Words a finished run as a `Result`."""

import math
import re
from dataclasses import replace

import numpy as np

from roa_cert.answers.result import Result, parameters_at
from roa_cert.core.certificate.claim import method_of
from roa_cert.reading.numeric import evaluator, floats
from roa_cert.reading.problem import Problem
from roa_cert.search.bracket import Bracket
from roa_cert.search.diagnosis import Diagnosis
from roa_cert.search.landscape import Landscape
from roa_cert.search.prospect import is_little

_FAILURES = {
    "decrease": "V stops decreasing at the witness",
    "domain": "the region meets the edge of [domain] at the witness",
    "singularity": "the dynamics have a pole, or leave a function's domain, at the witness",
}
_SWITCH = "the region meets the surface on which a sign in V switches, at the witness"
_LITTLE = "; the basin seems much larger, so try `roa-cert basin`"
_ADVICE = {
    "decrease": "`roa-cert enlarge` searches for a V with a larger region",
    "domain": "widen [domain], or try `roa-cert enlarge`",
    "singularity": "`roa-cert enlarge` searches for a V that keeps clear of it",
}


def sentence(problem: Problem, text: str) -> str:
    return "; ".join([text[0].upper() + text[1:], *problem.notes]) + "."


def with_ending(text: str, level: Result) -> str:
    """Say where a claim about starts is less than that they converge, whatever is in flight."""
    if level.evidence is not None and level.problem.statement.in_flight:
        text += "; a start has the equilibrium's input in flight"
    return (
        re.sub(r"\bconverge(s?)\b", rf"end\1 in V <= {level.inner:g}", text)
        if level.inner
        else text
    )


def reason_of(result: Result) -> str:
    """Return a result's message as a clause, without the notes that `sentence` adds."""
    text = result.message.removesuffix(".") or "the run was interrupted"
    for note in reversed(result.problem.notes):
        text = text.removesuffix(f"; {note}")
    return text if text[1:2] in (" ", "'") and text[0] == "V" else text[0].lower() + text[1:]


def from_diagnosis(problem: Problem, diagnosis: Diagnosis, method: str) -> Result:
    assert diagnosis.status is not None
    is_refuted = diagnosis.status == "refuted"
    worst = parameters_at(problem, diagnosis.q)
    where = ", ".join(f"{name} = {value:.6g}" for name, value in (worst or {}).items())
    return Result(
        problem,
        diagnosis.status,
        upper_bound=0.0 if is_refuted else None,
        limited_by=diagnosis.failure if is_refuted else None,
        method=method,
        message=sentence(problem, (f"with {where}, " if where else "") + diagnosis.reason),
        worst_parameters=worst,
    )


def from_bracket(
    problem: Problem, bracket: Bracket, method: str, land: Landscape | None = None
) -> Result:
    status, limited_by, text = _verdict(bracket, method)
    if bracket.failure == "domain" and bracket.witness is not None:
        offset = bracket.witness.state[: len(problem.states)] - problem.equilibrium
        if names := [
            problem.states[i] for i in problem.statement.seams if abs(offset[i]) >= math.pi
        ]:
            seam = f"the angle {names[0]} reaches half a turn at the witness, where the law jumps"
            advice = "leave it out of angles if the controller does not wrap it"
            text = text.replace(_FAILURES["domain"], seam).replace(_ADVICE["domain"], advice)
    if bracket.failure == "singularity" and _is_at_a_switch(bracket):
        text = text.replace(_FAILURES["singularity"], _SWITCH)
        text = text.replace(_ADVICE["singularity"], "to go beyond it, smooth it, as in tanh(100*v)")
    if problem.system.constraints:  # enlarge refuses them
        for advice in _ADVICE.values():
            text = text.replace(advice, "another V in [lyapunov] may give a larger region")
    if bracket.system.is_semidefinite:
        text = text.replace(_FAILURES["decrease"], "V rises, or the motion rests, at the witness")
        text += "; V' is only semidefinite, so the proof is by LaSalle's principle" * bool(
            bracket.proved
        )
    is_largest = status == "certified" and bracket.asked is None and not bracket.interrupted
    if land and is_largest and is_little(problem.statement, land, bracket.proved):
        text += _LITTLE
    evidence = bracket.evidence if status in ("certified", "global") else None
    level = bracket.proved if bracket.asked is None else bracket.asked
    return Result(
        problem,
        status,
        proved_level=level if status == "certified" else None,
        upper_bound=bracket.upper if bracket.witness else None,
        limited_by=limited_by,
        method=method if evidence is None else method_of(evidence),
        message=sentence(problem, text),
        worst_parameters=parameters_at(problem, bracket.witness.q if bracket.witness else None),
        interrupted=bracket.interrupted,
        evidence=evidence,
        failing_point=bracket.witness,
        reduction=bracket.reduction if evidence else None,
    )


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


def from_bare_level(problem: Problem, bracket: Bracket, order: int, level: float | None) -> Result:
    text = f"nothing is proved: the Taylor polynomial of order {order} is not the plant"
    if level is None:
        text += ", and no level was found for it"
    elif level > bracket.upper:
        text += ", and the witness shows that its level is false"
    result = from_bracket(problem, bracket, "radial")
    return replace(result, method="sos", message=sentence(problem, text), unproved_level=level)


def _verdict(bracket: Bracket, method: str) -> tuple[str, str | None, str]:
    failure, asked, system = bracket.failure, bracket.asked, bracket.system
    named = f"level {asked!r}".removesuffix(".0")  # in full: a rounded one may get another verdict
    if bracket.is_refuted and failure:
        return "refuted", failure, f"{named} does not hold: {_FAILURES[failure]}"
    if bracket.proved == math.inf and asked is None:
        which = " of [domain]" * bool(system.fences) + " on the constraints" * bool(
            system.constraints
        )
        return (
            "global",
            None,
            f"every level holds, so every state{which} converges to the equilibrium",
        )
    if asked is not None and bracket.proved >= asked:
        return "certified", failure, f"{named} holds; leave it out to find the largest"
    if method == "radial":
        status = "estimate" if asked is None else "inconclusive"
        found = _FAILURES[failure] if failure else "no ray met a failing state"
        return status, failure, f"nothing is proved: {found}; the default method gives a proof"
    if asked is not None:
        return "inconclusive", "budget", f"{named} is left open: {_why_short(bracket)}"
    if not bracket.proved:
        return "inconclusive", "budget", f"no level was proved: {_why_short(bracket)}"
    if failure and bracket.proved >= bracket.upper * (1 - bracket.tol):
        return "certified", failure, f"{_FAILURES[failure]}; {_ADVICE[failure]}"
    if bracket.covers_domain:
        return "certified", "domain", "the region is all of [domain], which no motion leaves"
    if bracket.is_settled and system.squares:
        text = "the proof's argument ends just above this level, though a higher one may hold"
        return "certified", "decrease", text
    if bracket.is_settled:
        text = (
            "just above the proved level V seems to stop decreasing, but no state shows it exactly"
        )
        return "certified", "decrease", text
    gap = (
        "the gap is still open"
        if failure
        else "no failing state is known, so a higher one may hold too"
    )
    return "certified", "budget", f"this level holds, and {gap}: {_why_short(bracket)}"


def _why_short(bracket: Bracket) -> str:
    if bracket.interrupted:
        return "the run was interrupted"
    reasons = list(dict.fromkeys(bracket.obstacles))
    if not bracket.time_left:
        reasons.append("the time ran out, so raise the time limit or the tolerance")
    if bracket.asked is not None and bracket.ceiling < bracket.asked:
        reasons.append("V seems to stop decreasing below it, but no state shows that exactly")
    return "; ".join(reasons) or "no proof of every level was found, but --level tries any one"
