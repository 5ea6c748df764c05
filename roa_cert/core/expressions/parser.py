"""A recursive-descent parser for expressions. The text is read, never executed."""

import re
import unicodedata
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple, NoReturn

from roa_cert.core.errors import ProblemError, shown, suggestion
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions import functions
from roa_cert.core.expressions.effort import spend
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.functions import FUNCTIONS, Guards

MAX_DEPTH = 100
MAX_TOKENS = 200_000
MAX_DIGITS = 1200
MAX_DECIMAL_EXPONENT = 400

RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"  # not letters, although the re module counts them as such
NAME = re.compile(rf"[^\W\d{RAISED}](?:[^\W{RAISED}]|[\u0300-\u036f])*")
_TOKEN = re.compile(
    r"(?P<space> +)|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})|(?P<sign>\*\*|.)",
    re.DOTALL,
)


class Token(NamedTuple):
    kind: str
    text: str
    start: int


def name_key(name: str) -> str:
    """Return one spelling for names that look alike, such as the micro sign and mu."""
    return unicodedata.normalize("NFKC", name)


def tokenize(text: str) -> list[Token]:
    tokens: list[Token] = []
    for match in _TOKEN.finditer(text):
        if len(tokens) > MAX_TOKENS:
            raise ProblemError(f"more names, numbers and signs than the limit of {MAX_TOKENS:,}")
        kind, word, start = str(match.lastgroup), match.group(), match.start()
        if kind != "space":
            tokens.append(Token(kind, "^" if word == "**" else word, start))
    spend(2 * len(tokens))
    return [*tokens, Token("end", "", len(text))]


def parse(text: str, look_up: Callable[[str], Expr], guards: Guards) -> Expr:
    """Build the expression that `text` spells, adding its guards to `guards`."""
    parser = _Parser(text, look_up, guards)
    value = parser.sum()
    parser.expect("")
    return functions.without_needless_signs(value) if value.has_sign else value


def _number(text: str) -> Expr:
    digits, _, exponent = text.lower().partition("e")
    if len(text) > MAX_DIGITS:
        raise ProblemError(f"a number is longer than the limit of {MAX_DIGITS} digits")
    if abs(int(exponent or 0)) > MAX_DECIMAL_EXPONENT:
        raise ProblemError(
            f"{shown(text)} has an exponent above the limit of {MAX_DECIMAL_EXPONENT}"
        )
    return ex.const(Fraction(digits) * Fraction(10) ** int(exponent or 0))


class _Parser:
    def __init__(self, text: str, look_up: Callable[[str], Expr], guards: Guards) -> None:
        self.tokens = tokenize(text)
        self.at = self.depth = 0
        self.look_up, self.guards = look_up, guards

    def take(self, *signs: str) -> str | None:
        token = self.tokens[self.at]
        if token.kind != "sign" or token.text not in signs:
            return None
        self.at += 1
        return token.text

    def expect(self, sign: str) -> None:
        token, before = self.tokens[self.at], self.tokens[self.at - 1]
        if token.text == sign:
            self.at += 1
            return
        if token.kind == "end":
            self.fail("a ')' is missing", token)
        if token.kind != "sign" or token.text == "(":
            gap = "" if before.start + len(before.text) == token.start else " "
            written, meant = before.text + gap + token.text, f"{before.text}*{token.text}"
            advice = f"; did you mean {shown(meant)}?" * self.can_be_factor(token, before)
            self.fail(f"an operator is missing in {shown(written)}", before, advice)
        is_decimal_comma = token.text == "," and before.kind == "number"
        advice = "; write a decimal with a point, and no separators" if is_decimal_comma else ""
        self.fail(f"unexpected {shown(token.text)}", token, advice)

    def can_be_factor(self, token: Token, before: Token) -> bool:
        if token.kind != "name":
            return not token.kind == before.kind == "number"
        try:
            self.look_up(token.text)
        except ProblemError:
            return token.text in (*FUNCTIONS, *functions.UNRESERVED)
        return True

    def fail(self, cause: str, token: Token, advice: str = "") -> NoReturn:
        raise ProblemError(f"{cause} at column {token.start + 1}{advice}")

    def sum(self) -> Expr:
        parts = [(1, self.product())]
        while sign := self.take("+", "-"):
            parts.append((1 if sign == "+" else -1, self.product()))
        return ex.linear(parts)

    def product(self) -> Expr:
        value = self.signed()
        while sign := self.take("*", "/"):
            other = self.signed()
            value = value * other if sign == "*" else functions.divide(value, other, self.guards)
        return value

    def signed(self) -> Expr:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            self.fail(f"nesting is deeper than the limit of {MAX_DEPTH}", self.tokens[self.at])
        if sign := self.take("+", "-"):
            value = self.signed() if sign == "+" else -self.signed()
        else:
            value = self.atom()
            if self.take("^"):
                value = functions.power(value, self.signed(), self.guards)
        self.depth -= 1
        return value

    def atom(self) -> Expr:
        token = self.tokens[self.at]
        if self.take("("):
            value = self.sum()
            self.expect(")")
            return value
        if token.kind == "end":
            self.fail("the expression ends too early", token)
        if token.kind == "sign":
            self.fail(f"unexpected {shown(token.text)}", token)
        self.at += 1
        if token.kind == "number":
            return _number(token.text)
        if self.take("("):
            return self.call(token)
        if token.text in FUNCTIONS:
            self.fail(f"the function {token.text} needs parentheses", token)
        return self.look_up(token.text)

    def call(self, name: Token) -> Expr:
        if name.text not in (*FUNCTIONS, *functions.UNRESERVED):
            advice = suggestion(name.text, FUNCTIONS)
            listed = f"; the functions are {' '.join(FUNCTIONS + functions.UNRESERVED)}{advice}"
            self.fail(f"unknown function {shown(name.text)}", name, listed)
        args, commas = [self.sum()], []
        while self.take(","):
            commas.append(self.at - 1)
            args.append(self.sum())
        self.expect(")")
        # Between digits, a comma may be a decimal one unless the arguments would then be too few.
        if len(args) > {"min": 2, "max": 2, "clip": 3}.get(name.text, 1):
            for before, _, after in (self.tokens[k - 1 : k + 2] for k in commas):
                is_tight = after.start == before.start + len(before.text) + 1
                if is_tight and before.text.isdigit() and re.fullmatch(r"\d+([eE].*)?", after.text):
                    advice = f"; write {before.text}.{after.text}, or put a space after the comma"
                    written = shown(f"{before.text},{after.text}")
                    self.fail(f"{written} can be read as one number or as two", before, advice)
        return functions.call(name.text, args, self.guards)
