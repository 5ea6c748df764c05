"""Takes the inputs that are held at constants out of a python-control system's problem."""

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from roa_cert.core.errors import ProblemError, shown
from roa_cert.core.model.tables import require_keys
from roa_cert.reading.adapters.binding import STATES
from roa_cert.reading.adapters.control_system import Update, identifier

Held = Mapping[str, float]


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and math.isfinite(value)


def _number(value: Any) -> float | None:
    """Read a number, or a numeral in quotes."""
    try:
        value = float(value) if isinstance(value, str) else value
    except ValueError:
        return None
    return float(value) if _is_number(value) else None


def _laws(tables: Mapping[str, Any]) -> dict[str, Any]:
    law = tables["controller"].get("law")
    law = law.tolist() if isinstance(law, np.ndarray) else law
    if isinstance(law, list | tuple) and len(law) == len(tables["inputs"]):
        return dict(zip(tables["inputs"], law))
    return dict(law) if isinstance(law, Mapping) else {}


def _equilibrium(tables: Mapping[str, Any]) -> Mapping[Any, Any]:
    given = tables.get("equilibrium")
    return given if isinstance(given, Mapping) else {}


def held_inputs(
    asked: Mapping[Any, Any], tables: Mapping[str, Any], update_with: Callable[[Held], Update]
) -> Held:
    """Return the inputs that go into the system as plain numbers.

    A constant law or a parameter keeps its name, unless the trace needs its number, as for a gear.
    """
    inputs, laws = tables["inputs"], _laws(tables)
    wired = {*tables["parameters"], *tables["disturbances"]}
    held = require_keys({identifier(str(k)): v for k, v in asked.items()}, inputs, "inputs")
    for name, value in held.items():
        if not _is_number(value):
            raise ProblemError(
                f"inputs: {shown(name)} must be held at a finite number, not {shown(value)}; "
                "give an expression or a range under its name in parameters"
            )
        if name in laws or name in wired:
            raise ProblemError(f"inputs: {shown(name)} is held, and has a law or a parameter too")
    held = {name: float(value) for name, value in held.items()}
    at_rest = {} if tables["controller"] else _equilibrium(tables)
    free = [name for name in inputs if name not in held and name not in wired]
    held |= {name: v for name in free if (v := _number(at_rest.get(name))) is not None}
    if tables["controller"].keys() - {"law"}:  # limits may change what a constant law gives
        laws = {}
    given = laws | tables["parameters"]
    needed = {name: v for name in inputs if (v := _number(given.get(name))) is not None}

    def traces(others: Held) -> bool:
        update = update_with(held | {**others})
        try:
            update.trace(len(update.names[STATES]), "_")
        except ProblemError:
            return False
        return True

    if not needed or traces({}):
        return held
    for name in [*needed]:
        if traces(fewer := {k: v for k, v in needed.items() if k != name}):
            needed = fewer
    return held | needed


def without_held(tables: Mapping[str, Any], held: Held) -> dict[str, Any]:
    """Drop every mention of the held inputs, and the inputs that are parameters."""

    def others(table: Mapping[Any, Any]) -> dict[Any, Any]:
        return {name: value for name, value in table.items() if name not in held}

    rest = {**tables, "parameters": others(tables["parameters"])}
    wired = {*held, *rest["parameters"], *tables["disturbances"]}
    rest["inputs"] = [u for u in tables["inputs"] if u not in wired]
    for name, value in _equilibrium(tables).items():
        if name in held and _number(value) != held[name]:
            raise ProblemError(f"[equilibrium] {name} is not {held[name]}, at which it is held")
    if _equilibrium(tables):
        rest["equilibrium"] = others(tables["equilibrium"])
    if held and (laws := _laws(tables)):
        controller = {key: value for key, value in tables["controller"].items() if key != "law"}
        rest["controller"] = controller | ({"law": others(laws)} if others(laws) else {})
    return rest
