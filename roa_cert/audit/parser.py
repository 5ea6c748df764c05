"""The grammar of the format's page. Text becomes a graph, and is never executed."""

import re
import unicodedata
from collections.abc import Callable
from fractions import Fraction
from functools import reduce
from typing import Any

from flint import fmpq

from .exact import sign_of
from .expressions import ONE, PI, Expr, call, maximum, minimum, number
from .logic import Condition, joined, numeric
from .verdict import Fails

NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?"
TOKEN = re.compile(rf"{NUMBER}|\*\*|[<>]=|[-+*/^(),<>\[\]]|[^-+*/^(),<>\[\]\s]+")
UNARY = {"sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "log"}

Value = Expr | Condition


def normal(name: str) -> str:
    return unicodedata.normalize("NFKC", name)


def parse(text: Any, meaning: Callable[[str], Value | None]) -> Expr:
    """The expression as a number, with `meaning` for its names."""
    return numeric(parse_value(text, meaning))


def as_condition(value: Value) -> Condition:
    if not isinstance(value, Condition):
        raise Fails("a number stands where a condition is needed")
    return value


def parse_value(text: Any, meaning: Callable[[str], Value | None]) -> Value:
    if not isinstance(text, str):
        raise Fails(f"{text!r:.40} is not the text of an expression")
    tokens = ["", *reversed(TOKEN.findall(text))]

    def take(*wanted: str) -> str:
        return tokens.pop() if tokens[-1] in wanted else ""

    def expect(wanted: str) -> None:
        if (found := tokens.pop()) != wanted:
            raise Fails(f"cannot read {text!r:.60} at {found or 'its end'!r:.20}")

    def junction(op: str = "or") -> Value:
        parts: list[Value] = []
        while not parts or take(op):
            parts.append(junction("and") if op == "or" else test())
        return parts[0] if len(parts) == 1 else joined(op, [*map(as_condition, parts)])

    def test() -> Value:
        if tokens[-1] == "not" and not meaning("not") and take("not"):
            return as_condition(test()).negated()
        left, links = total(), []
        while op := take("<", "<=", ">", ">="):
            a, left = numeric(left), numeric(total())
            links.append(Condition(">" + op[1:], margin=left - a if "<" in op else a - left))
        return joined("and", links) if links else left

    def total() -> Value:
        value = product()
        while op := take("+", "-"):
            term = numeric(product())
            value = numeric(value) + (term if op == "+" else -term)
        return value

    def product() -> Value:
        factors = [signed()]
        while op := take("*", "/"):
            factors.append(signed() if op == "*" else numeric(signed()) ** -1)
        return factors[0] if len(factors) == 1 else _product([*map(numeric, factors)])

    def signed() -> Value:
        if op := take("+", "-"):
            return signed() if op == "+" else -numeric(signed())
        base = atom()
        if not take("^", "**"):
            return base
        p = numeric(signed())
        if p.op == "number" and abs(p.value) <= 200:
            return numeric(base) ** p.value
        return call("exp", p * call("log", numeric(base)))

    def sequence(close: str) -> list[Value]:
        values = [junction()]
        while take(","):
            values.append(junction())
        expect(close)
        return values

    def row() -> list[Expr]:
        expect(",")
        expect("[")
        return [*map(numeric, sequence("]"))]

    def atom() -> Value:
        token = tokens.pop()
        if token == "(":
            value = junction()
            expect(")")
            return value
        if re.fullmatch(NUMBER, token) and len(token) < 2000:
            return number(fmpq(*Fraction(token).as_integer_ratio()))
        name = normal(token)
        if token and take("("):
            if name != "interp":
                return _function(name, sequence(")"))
            value = _table(numeric(junction()), row(), row())
            expect(")")
            return value
        if found := meaning(name) or (PI if name in ("pi", "π") else None):
            return found
        raise Fails(f"cannot read {text!r:.60} at {token or 'its end'!r:.20}")

    value = junction()
    expect("")
    return value


def _table(x: Expr, knots: list[Expr], values: list[Expr]) -> Expr:
    """The first value, plus the rise of each piece as far as x has come along it."""
    pieces = list(zip(knots, knots[1:], values, values[1:]))
    rising = all((b - a).constant and a.constant and sign_of(b - a) == 1 for a, b, _, _ in pieces)
    if len(knots) != len(values) or not rising:
        raise Fails("a table needs rising constants, and a value for each")
    rises = ((minimum(maximum(x, a), b) - a) * ((v - u) / (b - a)) for a, b, u, v in pieces)
    return sum(rises, values[0] if pieces else values[0] + x * 0)


def _product(factors: list[Expr]) -> Expr:
    """The product with its constants first, and with |a| for a sign(a), which does not jump."""
    flat, waiting = [], factors[::-1]
    while waiting:
        e = waiting.pop()
        if e.op == "mul" and e.args[1].op == "number":  # This is how a minus sign is held.
            waiting += e.args
        else:
            flat.append(e)
    for jump in [e for e in flat if e.op == "sign"]:
        a = jump.args[0]
        for i, e in enumerate(flat):
            p = 1 if e is a else e.value if e.op == "pow" and e.args[0] is a else fmpq(0)
            if p >= 1 and fmpq(p).q == 1 and jump in flat:
                flat[i] = a ** (p - 1) if p > 1 else ONE
                flat[flat.index(jump)] = call("abs", a)
                break
    return reduce(Expr.__mul__, sorted(flat, key=lambda e: not e.constant))


def _function(name: str, values: list[Value]) -> Expr:
    args = [*map(numeric, values)]
    if len(args) == 3 and name == "if":
        return args[2] + as_condition(values[0]).indicator() * (args[1] - args[2])
    if len(args) == 1 and (name in UNARY or name in ("abs", "sign")):
        return call(name, args[0])
    if len(args) == 1 and name in ("sqrt", "sinc_rad"):
        return args[0] ** fmpq(1, 2) if name == "sqrt" else call("sinc", args[0])
    if len(args) >= 2 and name in ("min", "max"):
        return reduce(minimum if name == "min" else maximum, args)
    if len(args) == 3 and name == "clip":
        return minimum(maximum(args[0], args[1]), args[2])
    raise Fails(f"there is no function {name!r:.40} of {len(args)} arguments")
