"""A recursive-descent parser for expressions. The text is read, never executed."""

import re
import unicodedata
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple, NoReturn

from roa_cert.core.errors import ProblemError, shown, suggestion
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions import functions
from roa_cert.core.expressions.conditions import Condition, branch, compared, joined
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
    rf"|(?P<name>{NAME.pattern})|(?P<sign>\*\*|[<>]=|.)",
    re.DOTALL,
)
_TABLE_ADVICE = ", as in interp(x, [0, 1], [2, 5])"
Value = Expr | Condition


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


def parse(text: str, look_up: Callable[[str], Value], guards: Guards) -> Expr:
    """Build the expression that `text` spells, adding its guards to `guards`."""
    return as_number(parse_value(text, look_up, guards))


def parse_value(text: str, look_up: Callable[[str], Value], guards: Guards) -> Value:
    """Do so for text that may be a condition."""
    parser = _Parser(text, look_up, guards)
    value = parser.disjunction()
    parser.expect("")
    is_plain = isinstance(value, Condition) or not value.has_sign
    return value if is_plain else functions.without_needless_signs(as_number(value))


def as_number(value: Value) -> Expr:
    return value.indicator() if isinstance(value, Condition) else value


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
    def __init__(self, text: str, look_up: Callable[[str], Value], guards: Guards) -> None:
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
            self.fail(f"a '{sign}' is missing", token)
        if token.text == "=":
            self.fail("unexpected '='", token, "; compare with <, <=, > or >=")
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

    def take_word(self, word: str) -> bool:
        token = self.tokens[self.at]
        self.at += (is_there := token.kind == "name" and token.text == word)
        return is_there

    def condition(self, value: Value, token: Token) -> Condition:
        if not isinstance(value, Condition):
            self.fail("expected a condition", token, "; compare the value, as in x > 0")
        return value

    def disjunction(self, word: str = "or") -> Value:
        starts, parts = list[Token](), list[Value]()
        while not parts or self.take_word(word):
            starts.append(self.tokens[self.at])
            parts.append(self.disjunction("and") if word == "or" else self.negation())
        return joined(word, map(self.condition, parts, starts)) if len(parts) > 1 else parts[0]

    def negation(self) -> Value:
        count = 0
        while self.tokens[self.at].text == "not" and not self.is_defined("not"):
            self.at, count = self.at + 1, count + 1
        start, value = self.tokens[self.at], self.sum()
        atoms, left = [], value
        while sign := self.take("<", "<=", ">", ">="):
            gap = as_number(right := self.sum()) - as_number(left)
            atoms.append(compared(gap if sign[0] == "<" else -gap, is_strict=len(sign) == 1))
            left = right
        value = joined("and", atoms) if atoms else value
        value = self.condition(value, start) if count else value
        return ~value if count % 2 and isinstance(value, Condition) else value

    def is_defined(self, name: str) -> bool:
        try:
            self.look_up(name)
        except ProblemError:
            return False
        return True

    def sum(self) -> Value:
        parts = [(1, self.product())]
        while sign := self.take("+", "-"):
            parts.append((1 if sign == "+" else -1, self.product()))
        return ex.linear((k, as_number(e)) for k, e in parts) if len(parts) > 1 else parts[0][1]

    def product(self) -> Value:
        value = self.signed()
        while sign := self.take("*", "/"):
            a, b = as_number(value), as_number(self.signed())
            value = a * b if sign == "*" else functions.divide(a, b, self.guards)
        return value

    def signed(self) -> Value:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            self.fail(f"nesting is deeper than the limit of {MAX_DEPTH}", self.tokens[self.at])
        if sign := self.take("+", "-"):
            value: Value = as_number(self.signed()) * (1 if sign == "+" else -1)
        else:
            value = self.atom()
            if self.take("^"):
                value = functions.power(as_number(value), as_number(self.signed()), self.guards)
        self.depth -= 1
        return value

    def atom(self) -> Value:
        token = self.tokens[self.at]
        if self.take("("):
            value = self.disjunction()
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
        if name.text == "interp":
            x, knots, values = as_number(self.disjunction()), self.row(), self.row()
            self.expect(")")
            return functions.table(x, knots, values)
        first = self.tokens[self.at]
        args, commas = [self.disjunction()], []
        while self.take(","):
            commas.append(self.at - 1)
            args.append(self.disjunction())
        self.expect(")")
        if name.text == "if":
            if len(args) != 3:
                self.fail("if takes three arguments: a condition, then, and otherwise", name)
            return branch(self.condition(args[0], first), *map(as_number, args[1:]))
        # Between digits, a comma may be a decimal one unless the arguments would then be too few.
        if len(args) > {"min": 2, "max": 2, "clip": 3}.get(name.text, 1):
            for before, _, after in (self.tokens[k - 1 : k + 2] for k in commas):
                is_tight = after.start == before.start + len(before.text) + 1
                if is_tight and before.text.isdigit() and re.fullmatch(r"\d+([eE].*)?", after.text):
                    advice = f"; write {before.text}.{after.text}, or put a space after the comma"
                    written = shown(f"{before.text},{after.text}")
                    self.fail(f"{written} can be read as one number or as two", before, advice)
        return functions.call(name.text, [*map(as_number, args)], self.guards)

    def row(self) -> list[Expr]:
        if not (self.take(",") and self.take("[")):
            self.fail("interp takes a value and two lists", self.tokens[self.at], _TABLE_ADVICE)
        entries = [as_number(self.sum())]
        while self.take(","):
            entries.append(as_number(self.sum()))
        self.expect("]")
        return entries
