"""Respells what people type into the core's one grammar, wherever it has one meaning."""

import re
from typing import Any

from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions.expr import Expr, var
from roa_cert.core.expressions.parser import parse_value
from roa_cert.core.model.scope import located
from roa_cert.core.model.start import AT_REST
from roa_cert.core.model.tables import ARRAYS, TABLES, Spec
from roa_cert.reading.equations import Equations
from roa_cert.reading.memory import declared, memory_names
from roa_cert.reading.names import Names
from roa_cert.reading.respelling import Respelling
from roa_cert.reading.sides import sides_of
from roa_cert.reading.typesetting import joined


def respelled(spec: Spec, notes: list[str] | None = None) -> Spec:
    """Respell every name and expression of a problem, and say in `notes` how they were read."""
    notes = [] if notes is None else notes
    equations = Equations(spec)
    if (tables := equations.first_order(notes)) is not spec or memory_names(spec):
        tables = declared(tables)
    names, readings = Names(tables, equations.rates), dict[str, str]()

    def each(value: Any, place: str) -> Any:
        if place == "[controller] network":  # its one name, `a`, is not the problem's
            return value
        if (
            isinstance(value, str)
            and value == AT_REST
            and place.startswith(("[memory]", "[controller] linear.about"))
        ):
            return value
        if isinstance(value, dict):
            return {key: each(entry, f"{place}.{key}") for key, entry in value.items()}
        if isinstance(value, list):
            return [each(entry, place) for entry in value]
        if not isinstance(value, str) or re.fullmatch(r"\[\[require]] \d+\.name", place):
            return value
        with located(place):
            return (_equation if place == "constraints" else respell)(value, names, readings)

    result = tables | {
        table: {key: each(value, f"[{table}] {key}") for key, value in tables[table].items()}
        for table in TABLES
        if table in tables
    }
    for key in (key for key in ARRAYS if key in tables):
        result[key] = [each(table, f"[[{key}]] {k}") for k, table in enumerate(tables[key], 1)]
    if "constraints" in tables:
        result["constraints"] = each(tables["constraints"], "constraints")
    if readings:
        notes.append(f"read {', '.join(readings.values())}")
    return result


def _equation(text: str, names: Names, readings: dict[str, str]) -> str:
    if not (sides := sides_of(text)):
        return text
    left = respell(sides[0], names, readings)
    right = respell(padded := sides[1].rjust(len(text)), names, readings)
    is_canonical = (left, right) == (sides[0], padded) and "==" not in text
    return text if is_canonical else f"{left.strip()} = {right.strip()}"


def respell(text: str, names: Names | None = None, readings: dict[str, str] | None = None) -> str:
    """Return an expression in the core's grammar; one that is in it already comes back as it is."""
    names = names or Names({})
    reading = Respelling(text, names, {} if readings is None else readings)
    result, origins = joined(reading.result)
    if text.isprintable() and result.replace(" ", "") == text.replace(" ", ""):
        return text
    _require_grammar(result, [*origins, len(text)], names)
    return result


def _require_grammar(text: str, origins: list[int], names: Names) -> None:
    """Raise the core's complaint about the syntax now, while the user's columns are known."""
    unknowns: dict[str, Expr] = {}

    def look_up(name: str) -> Expr:
        if name == "not" and name not in names:
            raise ProblemError("not is an operator")
        return unknowns.setdefault(name, var("x", len(unknowns)))

    try:
        parse_value(text, look_up, {})
    except ProblemError as error:
        message, count = re.subn(
            r"(?<= at column )\d+",
            lambda column: str(origins[int(column[0]) - 1] + 1),
            str(error),
        )
        # Only the core knows the values, and which names stand for conditions.
        if count and "expected a condition" not in message:
            raise ProblemError(message) from None
