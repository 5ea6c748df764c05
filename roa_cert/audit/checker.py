"""Reads a certificate, and gives each lemma to its rule."""

import json
import math
from collections.abc import Callable
from typing import Any

from flint import ctx

from . import (
    boxes,
    conditions,
    paving,
    refutations,
    requirements,
    squares,
    ultimate,
    upper_bound,
    version2,
    violations,
)
from .balls import Undefined
from .loop import Loop
from .reading import LEVEL_RULES, Lemma, read_lemmas, table
from .statement import LABELS
from .verdict import Clock, Fails, Finding, NoCertificate, NotCovered, Unconfirmed, Verdict

# A rule returns why its lemma is confirmed, or raises `Unconfirmed`.
RULES: dict[str, Callable[[Loop, Lemma, Clock], str]] = {
    "boxes": boxes.check,
    "slices": boxes.check,
    "slopes": boxes.check,
    "squares": squares.check,
    "reduction": conditions.check_reduction,
    "upper_bound": upper_bound.check,
    "final_bounds": boxes.check_final_bounds,
    "ultimate_bounds": ultimate.check,
    "paving": paving.check,
    "escape": refutations.escape,
    "other_equilibrium": lambda a, b, c: refutations.other_equilibrium(a, b, c, confirm),
    "requirements": requirements.check,
    "violations": lambda a, b, c: violations.check(a, b, c, confirm),
}
UNTIMED = ("paving", "shape", "escape", "other_equilibrium")


def audit(
    data: Any, time_limit: float = math.inf, progress: Callable[[str], None] | None = None
) -> Verdict:
    """Checks a certificate's parsed JSON. Raises `NoCertificate` if it is something else."""
    if not isinstance(data, dict) or data.get("format") != "roa-cert certificate":
        raise NoCertificate("this is not a roa-cert certificate")
    clock, understood = Clock(time_limit, progress), []
    with ctx.workprec(128):
        try:
            lemmas = _lemmas(data)
            loop = Loop(data["problem"], data["equilibrium_radius"])
            understood = _understood(loop, lemmas)
        except Exception as error:
            return Verdict(understood, [_finding("statement", error)])
        return Verdict(understood, confirm(loop, lemmas, clock))


def confirm(loop: Loop, lemmas: list[Lemma], clock: Clock) -> list[Finding]:
    """A finding for each lemma. It is confirmed only if all that it uses are."""
    found: dict[Lemma, Finding] = {}
    for lemma in lemmas:
        clock.report(f"checking lemma {len(found)}")
        if lacking := [found[used] for used in lemma.uses if found[used].status != "confirmed"]:
            why = f"it uses {lacking[0].rule}, which is not confirmed"
            found[lemma] = Finding(lemma.rule, lacking[0].status, why)
            continue
        try:
            if loop.timed and lemma.rule in UNTIMED:
                raise Fails("this rule is not for a statement with requirements, time or phases")
            if not loop.has_equilibrium and lemma.rule in LEVEL_RULES:
                raise Fails("a level needs [lyapunov]")
            if lemma.rule not in RULES:
                raise NotCovered("this checker does not have the rule")
            clock.tick()
            found[lemma] = Finding(lemma.rule, "confirmed", RULES[lemma.rule](loop, lemma, clock))
        except Exception as error:
            found[lemma] = _finding(lemma.rule, error)
    return list(found.values())


def _finding(rule: str, error: Exception) -> Finding:
    """Whatever goes wrong, nothing is confirmed."""
    if isinstance(error, Unconfirmed):
        return Finding(rule, error.status, str(error))
    if isinstance(error, RecursionError | MemoryError):
        return Finding(rule, NotCovered.status, "it is too large, or too deeply nested")
    kind = (
        ""
        if isinstance(error, Undefined)
        else f"malformed, or a fault of this checker: {type(error).__name__}: "
    )
    return Finding(rule, Fails.status, f"{kind}{error!s:.200}")


def _lemmas(data: dict[str, Any]) -> list[Lemma]:
    common, version = ("format", "version", "problem", "equilibrium_radius"), data.get("version")
    if type(version) is not int:
        raise Fails("the version is not a whole number")
    if version == 1:
        raise NotCovered("version 1 has to be migrated first; `roa-cert audit` reads it")
    if version == 2:
        required, optional = version2.KEYS
        return version2.lemmas_of(table(data, "the file", (*common, *required), optional))
    if version != 3:
        raise NotCovered(f"version {version} is unknown to this checker")
    return read_lemmas(table(data, "the file", (*common, "lemmas"))["lemmas"])


def _understood(loop: Loop, lemmas: list[Lemma]) -> list[str]:
    """The statement as it was read, and each lemma's claim."""
    lines = []
    for key, value in loop.problem.items():
        entries = value.items() if isinstance(value, dict) else [("", value)]
        for name, entry in () if key in LABELS else entries:
            lines.append(f"{key}{'.' * bool(name)}{name} = {json.dumps(entry, ensure_ascii=False)}")
    centre = ", ".join(f"{k} = {float(a.ball())!r}" for k, a in zip(loop.states, loop.centre))
    kind = f"x* is {'enclosed' if loop.enclosed else 'exact'}, at"
    kind = kind if loop.has_equilibrium else "there is no x*, and the offsets are from"
    lines.append(f"{kind} about {centre}")
    return lines + [f"{lemma.rule} claims {json.dumps(lemma.claim):.400}" for lemma in lemmas]
