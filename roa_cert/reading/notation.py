"""Respells what people type into the core's one grammar, wherever it has one meaning."""

import re
from typing import Any

from roa_cert.core.errors import ProblemError, shown
from roa_cert.core.expressions.parser import NAME, RAISED
from roa_cert.core.statement.scope import located
from roa_cert.core.statement.tables import TABLES, Spec

_LOWERED = str.maketrans(RAISED + "⁻", "0123456789-")
# Signs that typesetting puts in the place of ours; each has only one reading.
_TYPESET = str.maketrans(
    dict.fromkeys("−–—‐‑‒﹣－", "-")
    | dict.fromkeys("×·⋅∗", "*")
    | dict.fromkeys("÷⁄∕", "/")
    | dict.fromkeys("\u200b\u2060\ufeff", " ")
)
_TWO_READINGS = re.compile(
    rf"(?P<name>{NAME.pattern})|[0-9]*\.[0-9]*|(?P<dot>[0-9]+[·⋅][0-9]+)|[0-9]+"
    rf"|(?P<tower>[{RAISED}]+\s*(?:\^|\*\*))"
)


def respelled(spec: Spec) -> Spec:
    """Respell every expression of a problem."""
    return spec | {
        table: {key: _each(value, f"[{table}] {key}") for key, value in spec[table].items()}
        for table in TABLES
        if table in spec
    }


def _each(value: Any, place: str) -> Any:
    if isinstance(value, dict):
        return {key: _each(entry, f"{place}.{key}") for key, entry in value.items()}
    if isinstance(value, list):
        return [_each(entry, place) for entry in value]
    with located(place):
        return respell(value)


def respell(text: str) -> str:
    if text.isascii() and text.isprintable():
        return text
    for match in _TWO_READINGS.finditer(text):
        where = f"{shown(match.group())} at column {match.start() + 1} can be read in two ways"
        if match["dot"]:
            left, right = re.split("[·⋅]", match.group())
            raise ProblemError(f"{where}; write {left}.{right} or {left}*{right}")
        if match["tower"]:
            raise ProblemError(f"{where}; put the first power in parentheses")
    text = re.sub(r"\s", " ", text.translate(_TYPESET))
    # A space ends the exponent, so that a digit after it is still an error.
    return re.sub(
        rf"(⁻?[{RAISED}]+)(?=([\w.]?))",
        lambda match: "^" + match[1].translate(_LOWERED) + " " * len(match[2]),
        text,
    )
