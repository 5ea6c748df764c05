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
# Typeset text that has two readings, and how to write each. {a} and {b} are its parts.
_FIRST, _POWER, _MINUS = r"(?<![\w.])", rf"(?:\.?\^|\*\*|⁻?[{RAISED}])", "[-+−–—‐‑‒﹣－ ]*+"
_TWO_READINGS = {
    rf"{_FIRST}(?P<a>[0-9]++)[·⋅](?P<b>[0-9]++)": "{a}.{b} or {a}*{b}",
    rf"(?<![{RAISED}])[{RAISED}]++ *+{_POWER}[{RAISED}]*+": "(a^b)^c or a^(b^c)",
    # The fraction slash makes one number of its two sides, which binds tighter than a power.
    rf"(?:\^|\*\*|[/÷⁄∕√]){_MINUS}(?P<a>[\w.]++)(?<![{RAISED}]) *+⁄ *+(?P<b>[\w.]*+)": (
        "({a}/{b}) for one number, or {a}/{b} to divide all that comes before"
    ),
    rf"{_FIRST}(?P<a>[0-9]++) *+⁄ *+(?P<b>[0-9]++) *+{_POWER}": "({a}/{b})^n or {a}/{b}^n",
    rf"[/÷⁄∕]{_MINUS}(?P<a>[0-9.]++) *+[×·⋅] *+10{_POWER}": "/({a}*10^n) or /{a}*10^n",
    r"^ *+(?P<a>[-−]?[0-9.]++)[–—‒](?P<b>[0-9.]++) *+$": (
        "{a} - {b} for a difference; a range has its two ends as separate numbers"
    ),
}
_PIECE = re.compile(
    r"(?P<gap> *)(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})|(?P<raised>⁻?[{RAISED}]+)"
    r"|(?P<sign>\*\*|\.[*/^]|'+|[=!~]=|&&|[^ ]))"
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
    spaced = re.sub(r"[\s\u200b\u2060\ufeff]", " ", text)
    for pattern, advice in _TWO_READINGS.items():
        if match := re.search(pattern, spaced):
            parts = {key: part[:30] for key, part in match.groupdict().items()}
            raise ProblemError(
                f"{shown(match[0])} at column {match.start() + 1} can be read in two ways; "
                f"write {advice.format(**parts)}"
            )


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
