"""Splits typed or typeset text into pieces that remember their columns, and joins them again."""

import re
from typing import NamedTuple

from roa_cert.core.errors import ProblemError, shown
from roa_cert.core.expressions.parser import MAX_TOKENS, NAME, RAISED
from roa_cert.reading.equations import PRIMES

_LOWERED = str.maketrans(RAISED, "0123456789")
# Signs that typesetting puts in the place of ours; each has only one reading.
_TYPESET = PRIMES | str.maketrans(
    dict.fromkeys("−–—‐‑‒﹣－", "-")
    | dict.fromkeys("×·⋅∗", "*")
    | dict.fromkeys("÷⁄∕", "/")
    | dict.fromkeys("\u200b\u2060\ufeff", " ")
)
_TWO_READINGS = re.compile(
    rf"(?P<name>{NAME.pattern})|[0-9]*\.[0-9]*|(?P<dot>[0-9]+[·⋅][0-9]+)|[0-9]+"
    rf"|(?P<tower>[{RAISED}]+\s*(?:\.?\^|\*\*))|[{RAISED}]+"
)
_PIECE = re.compile(
    r"(?P<gap> *)(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})|(?P<raised>⁻?[{RAISED}]+)|(?P<sign>\*\*|\.[*/^]|'+|[^ ]))"
)


class Piece(NamedTuple):
    kind: str  # "number", "name", "sign" or "end"; "new" if the user did not type it so
    text: str
    start: int  # in the user's text
    gap: str  # the spaces before it


def pieces(text: str) -> list[Piece]:
    if not text.isascii():
        _refuse_two_readings(text)
    result: list[Piece] = []
    for match in _PIECE.finditer(re.sub(r"\s", " ", text.translate(_TYPESET)).rstrip(" ")):
        kind = str(match.lastgroup)
        word, start, gap = match[kind], match.start(kind), match["gap"]
        if kind == "raised":
            result.append(Piece("sign", "^", start, gap))
            result += [Piece("sign", "-", start, "")] * word.startswith("⁻")
            result.append(Piece("number", word.lstrip("⁻").translate(_LOWERED), start, ""))
        else:
            # A space ends a raised exponent, so that a digit after it is still an error.
            is_after_raised = start > 0 and text[start - 1] in RAISED and kind != "sign"
            result.append(Piece(kind, word, start, gap or " " * is_after_raised))
        if len(result) > MAX_TOKENS:
            raise ProblemError(f"more names, numbers and signs than the limit of {MAX_TOKENS:,}")
    return [*result, Piece("end", "", len(text), "")]


def _refuse_two_readings(text: str) -> None:
    for match in _TWO_READINGS.finditer(text):
        where = f"{shown(match.group())} at column {match.start() + 1} can be read in two ways"
        if match["dot"]:
            left, right = re.split("[·⋅]", match.group())
            raise ProblemError(f"{where}; write {left}.{right} or {left}*{right}")
        if match["tower"]:
            raise ProblemError(f"{where}; put the first power in parentheses")


def joined(parts: list[Piece]) -> tuple[str, list[int]]:
    """Return the text, and for each of its characters a position in the user's text."""
    words: list[str] = []
    origins: list[int] = []
    last = Piece("sign", "", 0, "")
    for part in (part for part in parts if part.text):
        # x(1)2 must not run together into the name x12.
        would_merge = "new" in (last.kind, part.kind) and re.fullmatch(
            r"[\w.]{2}", last.text[-1:] + part.text[0]
        )
        words.append((part.gap or " " * bool(would_merge)) + part.text)
        origins += [part.start] * len(words[-1])
        last = part
    return "".join(words), origins
