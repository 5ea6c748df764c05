"""The grammar of the format's page. Text becomes a graph, and is never executed."""

import re
import unicodedata
from collections.abc import Callable
from fractions import Fraction
from functools import reduce
from typing import Any

from flint import fmpq

from .expressions import ONE, PI, Expr, call, maximum, minimum, number
from .verdict import Fails, NotCovered

NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,3})?"
TOKEN = re.compile(rf"{NUMBER}|\*\*|[-+*/^(),]|[^-+*/^(),\s]+")
UNARY = {"sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "log"}


def normal(name: str) -> str:
    return unicodedata.normalize("NFKC", name)


def parse(text: Any, meaning: Callable[[str], Expr | None]) -> Expr:
    """The expression, with `meaning` for its names."""
    if not isinstance(text, str):
        raise Fails(f"{text!r:.40} is not the text of an expression")
    if re.search(r"[<>\[]|\bif\s*\(", text):
        raise NotCovered("this checker does not read conditions and tables")
    tokens = ["", *reversed(TOKEN.findall(text))]

    def take(*wanted: str) -> str:
        return tokens.pop() if tokens[-1] in wanted else ""

    def expect(wanted: str) -> None:
        if (found := tokens.pop()) != wanted:
            raise Fails(f"cannot read {text!r:.60} at {found or 'its end'!r:.20}")

    def total() -> Expr:
        value = product()
        while op := take("+", "-"):
            value = value + product() if op == "+" else value - product()
        return value

    def product() -> Expr:
        factors = [signed()]
        while op := take("*", "/"):
            factors.append(signed() if op == "*" else signed() ** -1)
        return _product(factors)

    def signed() -> Expr:
        if op := take("+", "-"):
            return signed() if op == "+" else -signed()
        base = atom()
        if not take("^", "**"):
            return base
        p = signed()
        if p.op == "number" and abs(p.value) <= 200:
            return base**p.value
        return call("exp", p * call("log", base))

    def atom() -> Expr:
        token = tokens.pop()
        if token == "(":
            value = total()
            expect(")")
            return value
        if re.fullmatch(NUMBER, token) and len(token) < 2000:
            return number(fmpq(*Fraction(token).as_integer_ratio()))
        name = normal(token)
        if token and take("("):
            args = [total()]
            while take(","):
                args.append(total())
            expect(")")
            return _function(name, args)
        if found := meaning(name) or (PI if name in ("pi", "π") else None):
            return found
        if name == "t":
            raise NotCovered("this checker does not read the time")
        raise Fails(f"cannot read {text!r:.60} at {token or 'its end'!r:.20}")

    value = total()
    expect("")
    return value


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


def _function(name: str, args: list[Expr]) -> Expr:
    if len(args) == 1 and (name in UNARY or name in ("abs", "sign")):
        return call(name, args[0])
    if len(args) == 1 and name in ("sqrt", "sinc_rad"):
        return args[0] ** fmpq(1, 2) if name == "sqrt" else call("sinc", args[0])
    if len(args) >= 2 and name in ("min", "max"):
        return reduce(minimum if name == "min" else maximum, args)
    if len(args) == 3 and name == "clip":
        return minimum(maximum(args[0], args[1]), args[2])
    raise Fails(f"there is no function {name!r:.40} of {len(args)} arguments")
