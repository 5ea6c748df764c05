"""The problem format: its keys and shapes, and a plain form that JSON can hold."""

import math
import numbers
from collections.abc import Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from roa_cert.core.errors import ProblemError, shown, suggestion
from roa_cert.core.expressions.functions import FUNCTIONS
from roa_cert.core.expressions.parser import NAME, name_key

MAX_STATES = 50
MAX_TEXT = 1_000_000

TEXT_KEYS = ("name", "description", "source", "time")
LIST_KEYS = ("states", "inputs", "angles")
TABLES = (
    "parameters",
    "definitions",
    "dynamics",
    "equilibrium",
    "controller",
    "lyapunov",
    "domain",
)
KEYS = TEXT_KEYS + LIST_KEYS + TABLES

Spec = dict[str, Any]


def plain(value: Any, place: str, depth: int = 0) -> Any:
    """Turn a value into nested dicts and lists whose leaves are expressions as text."""
    if depth > 5:
        raise ProblemError(f"{place}: lists or tables are nested too deeply")
    if isinstance(value, str):
        return value
    if isinstance(value, Mapping):
        return {str(k): plain(v, f"{place}.{k}", depth + 1) for k, v in value.items()}
    if hasattr(value, "tolist"):  # numpy arrays and scalars, sympy matrices
        return plain(value.tolist(), place, depth)
    if isinstance(value, list | tuple):
        return [plain(item, place, depth + 1) for item in value]
    if hasattr(value, "free_symbols") or str(type(value).__module__).startswith("sympy"):
        from roa_cert.reading.adapters.from_sympy import sympy_text

        return sympy_text(value, place)
    if isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool):
        return number_text(value, place)
    raise ProblemError(f"{place}: expected a number or an expression, not {shown(value)}")


def number_text(value: Any, place: str = "a number") -> str:
    """Spell a number. A float means its shortest decimal, and the float next to pi means pi."""
    if isinstance(value, Fraction | int):
        if max(abs(value.numerator), value.denominator).bit_length() > 3900:
            raise ProblemError(f"{place}: a number is longer than the limit of 1200 digits")
        return str(value)
    if not (value.is_finite() if isinstance(value, Decimal) else math.isfinite(value)):
        return "nan" if math.isnan(value) else "inf" if value > 0 else "-inf"
    if isinstance(value, Decimal):
        return str(value)
    return {math.pi: "pi", -math.pi: "-pi"}.get(float(value), repr(float(value)))


def exact_text(value: float | Fraction) -> str:
    """Spell a number with no rounding at all."""
    if isinstance(value, float | np.floating):
        return str(Decimal(float(value)))
    places = value.denominator.bit_length()
    if 10**places % value.denominator:
        return str(value)
    digits = str(abs(value.numerator) * 10**places // value.denominator).zfill(places + 1)
    text = f"{digits[:-places]}.{digits[-places:]}".rstrip("0").rstrip(".")
    return "-" + text if value < 0 else text


def require_keys(table: Any, allowed: tuple[str, ...] | list[str], place: str) -> dict[str, Any]:
    """Return `table`, having refused any key that is not allowed."""
    if not isinstance(table, Mapping):
        raise ProblemError(f"{place} must be a table, not {shown(table)}")
    by_key = {name_key(name): name for name in allowed}
    checked = {}
    for key, value in table.items():
        name = by_key.get(name_key(str(key)))
        if name is None:
            hint = suggestion(str(key), allowed) or f"; expected {', '.join(allowed) or 'none'}"
            if key in TEXT_KEYS + LIST_KEYS:
                hint = "; it belongs at the top of the file, above every [table]"
            raise ProblemError(f"{place}: unknown key {shown(key)}{hint}")
        if name in checked:
            raise ProblemError(f"{place}: {shown(key)} is given twice")
        checked[name] = value
    return checked


def normalise(raw: Mapping[str, Any]) -> Spec:
    """Check a problem's keys, names and shapes, and return it in plain form."""
    given = {k: v for k, v in require_keys(raw, KEYS, "the problem").items() if v is not None}
    for key in TEXT_KEYS:
        if not isinstance(given.get(key, ""), str):
            raise ProblemError(f"{key} must be text in quotes, not {shown(given[key])}")
    spec = {key: plain(given[key], key) for key in KEYS if key in given}
    if len(repr(spec)) > MAX_TEXT:
        raise ProblemError(f"the problem is larger than the limit of {MAX_TEXT:,} characters")
    if "time" in spec:
        spec["time"] = name_key(spec["time"]).strip().lower()
    if spec.get("time", "continuous") not in ("continuous", "discrete"):
        raise ProblemError(f'time must be "continuous" or "discrete", not {shown(spec["time"])}')
    for key in LIST_KEYS:
        spec[key] = name_list(spec.get(key, []), key)
    states, inputs = spec["states"], spec["inputs"]
    if not states:
        raise ProblemError('states is missing or empty; list the names, as in states = ["x", "v"]')
    if max(len(states), len(inputs)) > MAX_STATES:
        raise ProblemError(f"there are more states or inputs than the limit of {MAX_STATES}")
    _expand_short_forms(spec)
    for key in ("parameters", "definitions"):
        if not isinstance(spec.get(key, {}), dict):
            raise ProblemError(f"[{key}] must be a table, not {shown(spec[key])}")
    _check_names(spec)
    spec["angles"] = list(require_keys(dict.fromkeys(spec["angles"]), states, "angles"))
    for key, allowed in [
        ("dynamics", states),
        ("equilibrium", states + inputs),
        ("controller", ("lqr", "gain", "law", "limits")),
        ("lyapunov", ("V", "P")),
        ("domain", states),
    ]:
        spec[key] = require_keys(spec.get(key, {}), allowed, f"[{key}]")
    if missing := [state for state in states if state not in spec["dynamics"]]:
        raise ProblemError(f"[dynamics] has no entry for the state {shown(missing[0])}")
    if len(spec["lyapunov"]) > 1:
        raise ProblemError("[lyapunov] takes one of V and P, not both")
    if inputs and sum(key in spec["controller"] for key in ("lqr", "gain", "law")) != 1:
        raise ProblemError("a plant with inputs needs a [controller] with one of lqr, gain and law")
    if spec["controller"] and not inputs:
        raise ProblemError('[controller] needs inputs; list them, as in inputs = ["u"]')
    return {key: spec[key] for key in KEYS if spec.get(key)}


def _expand_short_forms(spec: Spec) -> None:
    """Turn a list in the order of the states or inputs, or a lone value, into a table."""
    for key in ("dynamics", "equilibrium"):
        spec[key] = _by_name(spec.get(key, {}), spec["states"], key, "states")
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
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise ProblemError(f'{key} must be a list of names, such as ["x", "v"]')
    return names


def _vector(value: Any) -> Any:
    """Flatten a column, as sympy writes a vector."""
    if isinstance(value, list) and all(isinstance(v, list) and len(v) == 1 for v in value):
        return [v[0] for v in value]
    return value


def _check_names(spec: Spec) -> None:
    owner: dict[str, str] = {}
    for kind in ("states", "inputs", "parameters", "definitions"):
        for name in spec.get(kind, ()):
            if not NAME.fullmatch(name) or len(name) > 100:
                raise ProblemError(
                    f"{kind}: {shown(name)} is not a name; use up to 100 letters, digits and _"
                )
            key = name_key(name)
            if key in (*FUNCTIONS, "pi"):
                raise ProblemError(f"{kind}: the name {shown(name)} is built in; choose another")
            if key in owner:
                raise ProblemError(f"{kind}: the name {shown(name)} is already in {owner[key]}")
            owner[key] = kind
