"""Walks along the pieces of an expression, and quotes them by the user's own columns."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

from roa_cert.core.errors import ProblemError, shown
from roa_cert.core.expressions.parser import MAX_TOKENS
from roa_cert.reading.typesetting import Piece, pieces

Pieces = list[Piece]

CLOSERS = {"(": ")", "[": "]", "{": "}"}


class Cursor:
    def __init__(self, text: str) -> None:
        self._text, self._tokens, self._at = text, pieces(text), 0
        if len(self._tokens) > 2 and self._tokens[-2].text == ";":
            del self._tokens[-2]

    def _peek(self, ahead: int = 0) -> Piece:
        return self._tokens[min(self._at + ahead, len(self._tokens) - 1)]

    def _take(self) -> Piece:
        self._at += 1
        return self._tokens[self._at - 1]

    def _written(self, first: Piece) -> str:
        return self._text[first.start : self._peek().start].strip()

    def _refuse(self, first: Piece, cause: str) -> NoReturn:
        raise ProblemError(f"{shown(self._written(first))} at column {first.start + 1} {cause}")

    @contextmanager
    def _about(self, first: Piece) -> Iterator[None]:
        try:
            yield
        except ProblemError as error:
            self._refuse(first, str(error))

    def _spelt(self, first: Piece, form: str, *arguments: Pieces) -> Pieces:
        """Fill in a form such as "exp({0})", which takes the place of the text from `first` on."""
        result: Pieces = []
        for k, part in enumerate(re.split(r"\{(\d+)\}", form)):
            result += arguments[int(part)] if k % 2 else [Piece("new", part, first.start, "")]
        if len(result) > MAX_TOKENS:
            self._refuse(first, f"is longer, written out, than the limit of {MAX_TOKENS:,} signs")
        return [result[0]._replace(gap=first.gap), *result[1:]]

    def _close(self, opener: Piece, closer: str) -> None:
        if (token := self._peek()).text != closer:
            raise ProblemError(
                f"a {closer!r} is missing at column {token.start + 1}, "
                f"for the {opener.text!r} at column {opener.start + 1}"
            )
        self._at += 1

    def _is_list(self) -> bool:
        """Tell whether a bracket opens here that holds a comma of its own."""
        if self._peek().text not in ("[", "{"):
            return False
        depth = 0
        for k in range(self._at, len(self._tokens)):
            text = self._tokens[k].text
            depth += (text in CLOSERS) - (text in CLOSERS.values())
            if depth == 0 or (depth == 1 and text == ","):
                break
        return depth == 1
