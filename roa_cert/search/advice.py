"""The one place that words a message, and decides which advice the user can follow.

A search states its outcome as clauses: findings, which are text, and `Advice`, which is not yet.
So one outcome can be worded for each command that reports it.
"""

from collections.abc import Iterable
from dataclasses import replace
from enum import StrEnum, auto

from roa_cert.answers.result import Result
from roa_cert.reading.problem import Problem
from roa_cert.search.options import fits

Clauses = tuple[str, ...]
_WITH_TOLERANCE = "certify", "compare", "enlarge", "plot", "sweep"
_WITH_METHOD = "certify", "sweep"
_SEARCHING_FOR_V = "basin", "enlarge", "verify"


class Advice(StrEnum):
    LARGER_V = auto()
    OTHER_V = auto()
    DEFAULT_V = auto()
    BASIN = auto()
    WIDER_DOMAIN = auto()
    CHECK_THE_MODEL = auto()
    NARROWER_RANGES = auto()
    MORE_TIME = auto()
    MORE_TIME_OR_TOLERANCE = auto()
    ONE_LEVEL = auto()
    NO_LEVEL = auto()
    DEFAULT_METHOD = auto()


def _words(advice: Advice, problem: Problem, command: str) -> str:
    """Return nothing for a step that this command or this problem does not allow."""
    tables, is_constrained = problem.spec, bool(problem.statement.plant.constraints)
    has_searched = command in _SEARCHING_FOR_V and not is_constrained
    can_enlarge = fits(len(problem.states), 2) and not (is_constrained or has_searched)
    other_V = "another V in [lyapunov]" if "lyapunov" in tables else "a V of your own"
    match advice:
        case Advice.LARGER_V if can_enlarge:
            return "`roa-cert enlarge` searches for a V with a larger region"
        case Advice.LARGER_V:
            return f"{other_V} may give a larger region"
        case Advice.OTHER_V:
            return f"try {other_V}" + ", or let `roa-cert enlarge` search for one" * can_enlarge
        case Advice.DEFAULT_V if "lyapunov" in tables:
            return "leave out [lyapunov] to use the default V"
        case Advice.BASIN if not has_searched:
            return "the basin seems much larger, so try `roa-cert basin`"
        case Advice.WIDER_DOMAIN if "domain" in tables:
            return "widen [domain]"
        case Advice.CHECK_THE_MODEL:
            given = "[equilibrium]" if "equilibrium" in tables else "the choice of equilibrium"
            return "check the signs" + ", the controller" * bool(problem.inputs) + f" and {given}"
        case Advice.NARROWER_RANGES if problem.ranges or problem.disturbances:
            return "narrow the ranges"
        case Advice.MORE_TIME_OR_TOLERANCE if command in _WITH_TOLERANCE:
            return "raise the time limit or the tolerance"
        case Advice.MORE_TIME | Advice.MORE_TIME_OR_TOLERANCE:
            return "raise the time limit"
        case Advice.ONE_LEVEL if command == "certify":
            return "--level tries any one"
        case Advice.NO_LEVEL if command == "certify":
            return "leave it out to find the largest"
        case Advice.DEFAULT_METHOD if command in _WITH_METHOD:
            return "the default method gives a proof"
    return ""


def joined(problem: Problem, clauses: Iterable[str], command: str) -> str:
    texts = (_words(c, problem, command) if isinstance(c, Advice) else c for c in clauses)
    return "; ".join(filter(None, texts))


def sentence(problem: Problem, *clauses: str, command: str = "certify") -> str:
    text = joined(problem, [*clauses, *problem.notes], command)
    return f"{text[0].upper()}{text[1:]}."


def worded(result: Result, *clauses: str, command: str = "certify") -> Result:
    """Give a result its message: from these clauses, or else from its own, for another command."""
    if not (clauses := clauses or result.clauses):
        return result
    message = sentence(result.problem, *clauses, command=command)
    return replace(result, clauses=clauses, message=message)
