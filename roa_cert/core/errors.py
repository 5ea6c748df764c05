"""The errors that users see."""

import difflib
import string
from collections.abc import Iterable


class ProblemError(ValueError):
    """Bad input. The message is one line that names the cause and the place."""


class SolverError(RuntimeError):
    """A numerical solver broke down. That says nothing about the problem's answer."""


class NotProved(Exception):
    """Evidence does not establish the claim that it was offered for."""


class ExpressionError(ProblemError, NotProved):
    """An expression has no value, or is too large.

    In the user's text that is bad input. In one that a search builds, it only ends that attempt.
    """


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return "; did you mean ...?" if `word` is a likely slip for a known word, or nothing."""
    by_lower, word = {name.lower(): name for name in known}, word.lower()
    for name in difflib.get_close_matches(word, by_lower, n=5, cutoff=0.5):
        if name != word and name.rstrip(string.digits) == word.rstrip(string.digits):
            continue  # theta3 is another quantity than theta1
        has_same_letters = set(name) == set(word) and abs(len(name) - len(word)) <= 1
        is_close = difflib.SequenceMatcher(None, name, word).ratio() >= 0.8
        if has_same_letters or (is_close and max(len(name), len(word)) > 3):
            return f"; did you mean '{by_lower[name]}'?"
    return ""


def shown(value: object, width: int = 60) -> str:
    """Quote user text for a message: on one line, short, and with no control characters."""
    try:
        text = repr(value)
    except ValueError:  # Python refuses to spell an integer of thousands of digits
        return "a very long number"
    return text if len(text) <= width else text[: width - 3] + "..."


def printable(value: object) -> str:
    """Spell user text with a space for each control character."""
    return "".join(c if c.isprintable() else " " for c in str(value))
