"""Splits a whole equation at its "=", and refuses the signs that only look like one."""

import re
from typing import Any

from roa_cert.core.errors import ProblemError, shown
from roa_cert.core.expressions.parser import NAME
from roa_cert.core.model.scope import located

_RELATION = re.compile(r"(?P<before>\.?\*\*|\.?[-+*/^:<>!~%−×÷] ?)?=[=<>]*|<-|->|[<>≤≥≠≈≔←→]")
_NEXT_MARK = re.compile(r"\S\+ =|\^ ?\+ ?=")  # of x+ = ... and x^+ = ..., the next value of x


def sides_of(constraint: str) -> tuple[str, str] | None:
    """Return the two sides of an identity, or None if it has no "=" or several."""
    signs = list(_RELATION.finditer(constraint))
    if sign := next((sign for sign in signs if sign[0] not in ("=", "==")), None):
        is_bound = sign[0] in ("<", ">", "<=", ">=", "≤", "≥")
        raise ProblemError(
            f"{shown(constraint)} has {shown(sign[0])} at column {sign.start() + 1}, but a "
            'constraint is an identity with a plain "="'
            + "; a bound on a state belongs in [domain]"
            * is_bound
        )
    return (
        (constraint[: signs[0].start()], constraint[signs[0].end() :]) if len(signs) == 1 else None
    )


def by_left_side(dynamics: Any, is_discrete: bool) -> Any:
    """Turn a list of whole equations into a table."""
    with located("[dynamics]"):
        if isinstance(dynamics, dict):
            for key, value in dynamics.items():
                _split(f"{key} = {value}", is_discrete)
        lines = dynamics.strip().splitlines() if isinstance(dynamics, str) else dynamics
        if not isinstance(lines, list) or not all(isinstance(line, str) for line in lines):
            return dynamics
        pairs = {k: _split(line, is_discrete) for k, line in enumerate(lines) if line.strip()}
        if any(pairs.values()) and (bare := [lines[k] for k, pair in pairs.items() if not pair]):
            raise ProblemError(f'{shown(bare[0])} has no "=", but the other equations have one')
        table: dict[str, str] = {}
        for left, right in filter(None, pairs.values()):
            if left in table:
                raise ProblemError(f"{shown(left)} is given twice")
            table[left] = right
    return table or dynamics


def _split(line: str, is_discrete: bool) -> tuple[str, str] | None:
    left, equals, right = line.partition("=")
    line = re.sub(r"\s+", " ", left) + equals + right
    sign = _RELATION.search(line)
    if sign is None or ("=" not in line and sign[0] not in ("<-", "≔", "←")):
        return None
    before = line[: sign.start()]
    is_inside = before.count("(") > before.count(")") or re.search(r"\S ?\bif\b ?\S", before)
    if is_inside and sign[0] != "=":  # the condition of a branch, in a right side alone
        return None
    at = line.find("=", sign.start(), sign.end())
    is_next = any(mark.end() == at + 1 for mark in _NEXT_MARK.finditer(line[: at + 1]))
    if at >= 0 and line[at : sign.end()] in ("=", "==") and (not sign["before"] or is_next):
        return line[:at].strip(), line[sign.end() :].strip()
    left, right = line[: sign.start()].strip(), line[sign.end() :].strip()
    operator, advice = (sign["before"] or "").strip(), 'write a plain "=" and the whole right side'
    if NAME.fullmatch(left) and len(line) < 60:
        update = shown(f"{left}(k+1) = {left} {operator} ({right})")
        plain = shown(f"{left}(k+1) = {right}" if is_discrete else f"d{left}/dt = {right}")
        advice = f"write {plain} for its {'next value' if is_discrete else 'rate'}"
        if operator.lstrip(".") in (*"+-*/^−×÷", "**"):
            advice += f", or {update} for an update" + ', with time = "discrete"' * (
                not is_discrete
            )
    raise ProblemError(f'{shown(line)} has {shown(sign[0])} in place of "="; {advice}')
