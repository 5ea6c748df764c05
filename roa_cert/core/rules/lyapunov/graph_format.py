"""Expressions in a system's variables as JSON: a list of [operation, arguments, data]."""

import re
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.quotients import QUOTIENTS
from roa_cert.core.model.system import System
from roa_cert.core.rules import fields

_MAX_NODES = 100_000
_UNARY = (
    *("recip", "sin", "cos", "exp", "log", "sqrt", "atan", "asin", "tanh"),
    *(f"{name}/{k}" for name in QUOTIENTS for k in range(4)),
)


def _given(system: System) -> list[Expr]:
    """The nodes that come before the list's own."""
    return [*system.z, *system.q, *system.centre, ex.PI]


def encode(roots: Sequence[Expr], system: System) -> tuple[list[Any], list[int]]:
    """Return the list, and the number of each root."""
    given, nodes = _given(system), list[Any]()
    number = {e: k for k, e in enumerate(given)}
    for e in ex.in_order(roots, leaves=given):
        if e not in number:
            op, data = e.op, list(e.data) if e.op == "mul" else []
            if op in ("const", "sum"):
                offset, parts = ex.terms(e)
                values = offset, *(c for c, _ in parts)
                op, data = "sum", [f"{c.numerator:x}/{c.denominator:x}" for c in values]
            number[e] = len(given) + len(nodes)
            nodes.append([op, [number[arg] for arg in e.args], data])
    return nodes, [number[root] for root in roots]


def decode(value: Any, system: System) -> list[Expr]:
    nodes, where = _given(system), "a node of an expression"
    for entry in fields.items(value, "the expressions", _MAX_NODES):
        op, numbers, data = fields.items(entry, where, 3, 3)
        numbers = fields.items(numbers, where, _MAX_NODES)
        args = [nodes[fields.integer(k, where, 0, len(nodes) - 1)] for k in numbers]
        count = {"sum": len(args) + 1, "mul": len(args)}.get(str(op), 0)
        data = fields.items(data, where, count, count)
        if op == "sum":
            offset, *scales = map(_fraction, data)
            nodes.append(ex.linear(zip(scales, args), offset))
        elif op == "mul":
            nodes.append(
                ex.product(zip(args, (fields.integer(p, where, 1, ex.MAX_POWER) for p in data)))
            )
        elif op == "max" and len(args) == 2:
            nodes.append(ex.maximum(*args))
        elif op in _UNARY and len(args) == 1:
            nodes.append(ex.apply(op, args[0]))
        else:
            raise NotProved(f"{where} has an unknown operation")
    return nodes


def _fraction(text: Any) -> Fraction:
    if not (isinstance(text, str) and re.fullmatch("-?[0-9a-f]+/[1-9a-f][0-9a-f]*", text)):
        raise NotProved("a coefficient must be a fraction in hexadecimal")
    top, _, bottom = text.partition("/")
    return Fraction(int(top, 16), int(bottom, 16))
