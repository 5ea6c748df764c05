"""Conditions: comparisons joined by `and` and `or`. A `not` is pushed down to the comparisons."""

from dataclasses import dataclass
from math import prod

from .exact import sign_of
from .expressions import ONE, ZERO, Expr, call, substitute


@dataclass(frozen=True)
class Condition:
    """`op` is "and" or "or", of the parts; or ">" or ">=", which compares the margin with 0."""

    op: str
    parts: tuple["Condition", ...] = ()
    margin: Expr = ZERO

    def negated(self) -> "Condition":
        op = {"and": "or", "or": "and", ">": ">=", ">=": ">"}[self.op]
        return Condition(op, tuple(part.negated() for part in self.parts), -self.margin)

    def substituted(self, values: dict[Expr, Expr]) -> "Condition":
        parts = tuple(part.substituted(values) for part in self.parts)
        return Condition(self.op, parts, substitute([self.margin], values)[0])

    def margins(self) -> list[Expr]:
        return [m for part in self.parts for m in part.margins()] if self.parts else [self.margin]

    def indicator(self) -> Expr:
        """1 where it holds, 0 where it does not, and anything between them on an edge."""
        if self.op == "and":
            return prod((part.indicator() for part in self.parts), start=ONE)
        if self.op == "or":
            return 1 - self.negated().indicator()
        if self.margin.constant and (side := sign_of(self.margin)) is not None:
            return ONE if side > 0 or (side == 0 and self.op == ">=") else ZERO
        return (1 + call("sign", self.margin)) / 2


def joined(op: str, parts: list[Condition]) -> Condition:
    return parts[0] if len(parts) == 1 else Condition(op, tuple(parts))


def numeric(value: Expr | Condition) -> Expr:
    return value.indicator() if isinstance(value, Condition) else value
