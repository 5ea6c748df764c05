"""The errors that users see."""

import difflib
from collections.abc import Iterable


class ProblemError(ValueError):
    """Bad input. The message is one line that names the cause and the place."""


class SolverError(RuntimeError):
    """A numerical solver broke down. That says nothing about the problem's answer."""


class NotProved(Exception):
    """Evidence does not establish the claim that it was offered for."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return "; did you mean ...?" for the nearest known word, or nothing."""
    by_lower = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), by_lower, n=1)
    return f"; did you mean '{by_lower[close[0]]}'?" if close else ""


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
