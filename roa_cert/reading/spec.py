"""Puts what a file or a caller gives into plain tables, with the short forms written out."""

import numbers
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from roa_cert.core.errors import ProblemError, shown
from roa_cert.core.expressions.parser import NAME, name_key
from roa_cert.core.model.tables import (
    ARRAYS,
    KEYS,
    LIST_KEYS,
    MAX_STATES,
    TEXT_KEYS,
    Spec,
    require_keys,
    require_names,
)
from roa_cert.reading.adapters.foreign import refuse_foreign
from roa_cert.reading.equations import Equations
from roa_cert.reading.memory import declared, memory_names
from roa_cert.reading.numbers import MAX_TEXT, number_text
from roa_cert.reading.sides import by_left_side


def plain(value: Any, place: str, depth: int = 0) -> Any:
    """Turn a value into nested dicts and lists whose leaves are expressions as text."""
    if depth > 6:
        raise ProblemError(f"{place}: lists or tables are nested too deeply")
    if isinstance(value, str):
        return value
    if isinstance(value, Mapping):
        return _plain_table(value, place, depth)
    if hasattr(value, "tolist") and not isinstance(
        value, np.longdouble
    ):  # numpy arrays and scalars, sympy matrices
        return plain(value.tolist(), place, depth)
    if isinstance(value, list | tuple):
        return [plain(item, place, depth + 1) for item in value]
    if hasattr(value, "free_symbols") or str(type(value).__module__).startswith("sympy"):
        from roa_cert.reading.adapters.from_sympy import sympy_text

        return sympy_text(value, place)
    if isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool):
        return number_text(value, place)
    if isinstance(value, bool) and place.endswith("require.converges"):
        return value
    refuse_foreign(value, place)
    raise ProblemError(f"{place}: expected a number or an expression, not {shown(value)}")


def _plain_table(table: Mapping[Any, Any], place: str, depth: int) -> dict[str, Any]:
    keys = [key_text(key, place) for key in table]
    if len({*keys}) < len(keys):
        raise ProblemError(f"{place}: {shown(max(keys, key=keys.count))} is given twice")
    return {k: plain(v, f"{place}.{k}", depth + 1) for k, v in zip(keys, table.values())}


def key_text(key: Any, place: str) -> str:
    """Spell a key, which may be a symbol or a signal x(t) of sympy's."""
    return str(plain(key, place) if hasattr(key, "free_symbols") else key)


def normalise(raw: Mapping[str, Any]) -> Spec:
    """Check a problem's keys, names and shapes, and return it in plain form."""
    given = {k: v for k, v in require_keys(raw, KEYS, "the problem").items() if v is not None}
    spec = {key: v if key in TEXT_KEYS else plain(v, key) for key, v in given.items()}
    if len(repr([v for v in spec.values() if isinstance(v, str | list | dict)])) > MAX_TEXT:
        raise ProblemError(f"the problem is larger than the limit of {MAX_TEXT:,} characters")
    if isinstance(spec.get("time"), str):
        spec["time"] = name_key(spec["time"]).strip().lower()
    for key in LIST_KEYS:
        spec[key] = name_list(spec.get(key, []), key)
    if isinstance(spec.get("constraints"), str):
        spec["constraints"] = [spec["constraints"]]
    spec |= {key: [spec[key]] for key in ARRAYS if isinstance(spec.get(key), dict) and spec[key]}
    if not 0 < len(spec["states"]) <= MAX_STATES:
        return declared(spec)
    _expand_short_forms(spec)
    first_order = Equations(spec).first_order([])
    checked = declared(first_order)
    # Derivatives stay as the user spelt them, so that results show those names.
    return (
        checked
        if first_order is spec and not memory_names(spec)
        else {key: spec[key] for key in checked}
    )


def _expand_short_forms(spec: Spec) -> None:
    """Turn a list in the order of the states or inputs, or a lone value, into a table."""
    dynamics = by_left_side(spec.get("dynamics", {}), spec.get("time") == "discrete")
    spec["dynamics"] = _by_name(dynamics, spec["states"], "dynamics", "states")
    spec["states"] = states = Equations(spec).states
    spec["equilibrium"] = _by_name(spec.get("equilibrium", {}), states, "equilibrium", "states")
    controller, inputs = spec.get("controller"), spec["inputs"]
    if isinstance(controller, dict) and "law" in controller and inputs:
        controller["law"] = _by_name(controller["law"], inputs, "[controller] law", "inputs")
    spec["lyapunov"] = table = lyapunov_table(spec.get("lyapunov", {}))
    if isinstance(V := _vector(table.get("V")), list) and len(V) == 1:  # x.T * P * x in sympy
        table["V"] = V[0]


def _by_name(value: Any, names: list[str], place: str, kind: str) -> Any:
    if isinstance(value, dict):
        return value
    entries = _vector(value) if isinstance(value, list) else [value]
    if len(entries) != len(names):
        raise ProblemError(f"{place} has {len(entries)} entries for {len(names)} {kind}")
    return dict(zip(names, entries))


def lyapunov_table(value: Any) -> Any:
    """Read a bare matrix as P, and a bare expression as V."""
    if isinstance(value, Mapping):
        return value
    value = plain(value, "lyapunov")
    return {"P" if isinstance(value, list) and len(value) > 1 else "V": value}


def name_list(value: Any, key: str) -> list[str]:
    names = [value] if isinstance(value, str) and NAME.fullmatch(value) else _vector(value)
    return require_names(names, key)


def _vector(value: Any) -> Any:
    """Flatten a column, as sympy writes a vector."""
    if isinstance(value, list) and all(isinstance(v, list) and len(v) == 1 for v in value):
        return [v[0] for v in value]
    return value
