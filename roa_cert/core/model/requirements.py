"""What [[require]] asks of every motion."""

import math
from dataclasses import dataclass
from typing import Any

from roa_cert.core.errors import ProblemError, shown
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.conditions import Condition, compared, joined
from roa_cert.core.expressions.exact import enclose, round_down
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.functions import Guard, Guards
from roa_cert.core.expressions.zeros import sign_of
from roa_cert.core.model.feedback import require_small
from roa_cert.core.model.scope import Scope
from roa_cert.core.model.tables import require_keys

MAX_REQUIREMENTS = 50
KINDS = "always", "reaches", "settles", "converges"


@dataclass(frozen=True)
class Requirement:
    """`first` and `last` are the ends of `during`, or `last` is `by`. None is no end."""

    name: str
    kind: str
    text: str = ""
    first: Expr | None = None
    last: Expr | None = None

    @property
    def is_endless(self) -> bool:
        """Whether it is about all time."""
        return self.kind in ("settles", "converges") or (
            self.kind == "always" and self.last is None
        )

    @property
    def deadline(self) -> float:
        return math.inf if self.last is None else round_down(enclose([self.last])[0])


def read_requirements(tables: list[Any], scope: Scope) -> list[Requirement]:
    if len(tables) > MAX_REQUIREMENTS:
        raise ProblemError(f"[[require]]: more than the limit of {MAX_REQUIREMENTS}")
    found = [_requirement(table, k, scope) for k, table in enumerate(tables, 1)]
    names = [each.name for each, table in zip(found, tables) if "name" in table]
    if len({*names}) < len(names):
        raise ProblemError(f"[[require]]: two have the name {shown(max(names, key=names.count))}")
    return found


def _requirement(given: Any, number: int, scope: Scope) -> Requirement:
    place = f"[[require]] {number}"
    table = require_keys(given, ("name", *KINDS, "during", "by"), place)
    if len(kinds := [kind for kind in KINDS if kind in table]) != 1:
        raise ProblemError(f"{place} needs exactly one of always, reaches, settles and converges")
    kind, text = kinds[0], table[kinds[0]]
    times = {"always": "during", "converges": ""}.get(kind, "by")
    if wrong := [key for key in ("during", "by") if key in table and key != times]:
        raise ProblemError(f"{place}: {kind} takes {times or 'no time'}, not {wrong[0]}")
    name = table.get("name", kind if kind == "converges" else f"{kind} {text}")
    if not isinstance(name, str):
        raise ProblemError(f"{place}: name must be text, not {shown(name)}")
    if kind == "converges":
        if text is not True:
            raise ProblemError(f"{place}: write converges = true, or leave the requirement out")
        return Requirement(name, kind)
    ends = table.get("during", [None, table.get("by", "inf")])
    if not isinstance(ends, list) or len(ends) != 2:
        raise ProblemError(f"{place}: during must be [from, to], not {shown(ends)}")
    first, last = (
        None if end in (None, endless) else scope.constant(end, f"{place} {times}")
        for end, endless in zip(ends, ("-inf", "inf"))
    )
    if first is not None and last is not None and sign_of(last - first) not in (0, 1):
        raise ProblemError(f"{place}: the window is empty, as it ends before it starts")
    return Requirement(name, kind, text, first, last)


def read_condition(text: Any, place: str, scope: Scope) -> Condition:
    """It holds only where it is defined."""
    guards: Guards = {}
    if not isinstance(value := scope.value(text, place, guards), Condition):
        raise ProblemError(f'{place}: {shown(text)} is no condition; compare it, as in "x <= 1"')
    require_small(value.margins, place)
    needed = [compared(guard.value) for guard in unsigned(guards)]
    return Condition("given", (joined("and", needed), value)) if needed else value


def unsigned(guards: Guards) -> tuple[Guard, ...]:
    """With no equilibrium to fix its sign, a denominator may have either, but may not be 0.

    A root of what is never negative is defined everywhere.
    """
    return tuple(
        Guard(g.kind, ex.maximum(g.value, -g.value)) if g.kind == "pole" else g
        for g in guards
        if not (g.kind == "root" and ex.is_never_negative(g.value))
    )
