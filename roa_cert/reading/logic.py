"""Reads what binds less tightly than a power: signs, comparisons, logic and `a if c else b`."""

import re
from abc import ABC, abstractmethod

from roa_cert.core.errors import ProblemError, shown
from roa_cert.reading.cursor import CLOSERS, Cursor, Pieces
from roa_cert.reading.names import Names
from roa_cert.reading.typesetting import Piece

NEGATIONS = ("~", "!", "¬")
_SIGNS = {".*": "*", "./": "/", "∞": "inf"} | dict.fromkeys("≤⩽≦", "<=")
_SIGNS |= dict.fromkeys("≥⩾≧", ">=")
_CONNECTIVES = {"&&": "and", "||": "or", "∧": "and", "∨": "or", "&": "and", "|": "or"}
_EQUALITIES = ("==", "!=", "~=", "≠")


class LogicReader(Cursor, ABC):
    """`readings` gains a phrase for each new kind of notation."""

    def __init__(self, text: str, names: Names, readings: dict[str, str]) -> None:
        super().__init__(text)
        self._names, self._readings = names, readings

    @abstractmethod
    def _power(self) -> Pieces:
        """Read an operand, with its exponent if it has one."""

    def _read(self, written: str, meant: str, kind: str = "") -> None:
        self._readings.setdefault(kind or written, f"{written} as {meant}")

    def _is_operand(self, token: Piece) -> bool:
        if token.text == "not":
            return "not" in self._names
        return token.kind in ("name", "number") or token.text in (*CLOSERS, "|", "√", *NEGATIONS)

    def _sequence(self, *ends: str) -> Pieces:
        """Read up to one of `ends`. As in Python, only a comma binds less tightly than `if`."""
        result, unclosed = Pieces(), Pieces()
        while True:
            first, clause = self._peek(), self._clause(ends)
            if self._peek().text == "if":
                word, condition = self._take(), self._clause(ends)
                self._close(word, "else")
                self._read("a if c else b", "if(c, a, b)")
                result += self._spelt(first, "if({0}, {1},", _unspaced(condition), clause)
                unclosed.append(Piece("new", ")", word.start, ""))
                continue
            if self._peek().text == "else":
                raise ProblemError(f"an 'if' is missing before column {self._peek().start + 1}")
            if unclosed and not clause:
                raise ProblemError(f"a value is missing after 'else' at column {first.start + 1}")
            result, unclosed = result + clause + unclosed, []
            if self._peek().text != "," or "," in ends:
                return result
            result.append(self._take())

    def _clause(self, ends: tuple[str, ...]) -> Pieces:
        """Read up to one of `ends`, a comma, or the `if` or `else` that follows an operand."""
        first, result = self._peek(), Pieces()
        shape = ""  # "x" for each operand, "&" for each & or |, and "+" for any other operator
        while (token := self._peek()).kind != "end" and token.text != ",":
            is_after_operand = shape.endswith("x")
            if token.text in ends and (token.text != "|" or is_after_operand):
                break
            if is_after_operand and token.text in ("if", "else"):
                break
            is_operator = is_after_operand and token.text in ("|", "and", "or", *NEGATIONS)
            if self._is_operand(token) and not is_operator:
                result += self._power()
                shape += "x"
            else:
                written, operator = self._operator()
                result.append(operator)
                shape += "&" if written in ("&", "|") else "+"
        if "&" in shape and not re.fullmatch("x(&x)+", shape):
            # Python binds & more tightly than a comparison, and MATLAB less tightly.
            self._refuse(
                first,
                "can be read in two ways; write and or or, or else put each side of & and | "
                "in brackets, as in (x > 0) & (v < 1)",
            )
        return result

    def _operator(self) -> tuple[str, Piece]:
        """Take an operator. Return it as it was written, and as the core spells it."""
        token = self._take()
        written = token.text
        if written == self._peek().text == "|" and not self._peek().gap:
            written += self._take().text
        if written in _EQUALITIES:
            raise ProblemError(
                f"{shown(written)} at column {token.start + 1} tests for equality, which cannot be "
                "proved of a real number; compare with <, <=, > or >=, as in abs(a - b) <= 0.001"
            )
        if written in _CONNECTIVES:
            self._read(written, _CONNECTIVES[written])
            return written, token._replace(kind="new", text=_CONNECTIVES[written])
        return written, token._replace(text=_SIGNS.get(written, written))


def _unspaced(parts: Pieces) -> Pieces:
    return [part._replace(gap="") for part in parts[:1]] + parts[1:]
