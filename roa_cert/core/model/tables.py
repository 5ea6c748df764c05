"""The keys, names and shapes of a statement: nested dicts and lists, with text at the leaves."""

from collections.abc import Mapping, Sequence
from typing import Any

from roa_cert.core.errors import ProblemError, shown, suggestion
from roa_cert.core.expressions.functions import FUNCTIONS
from roa_cert.core.expressions.parser import NAME, name_key

MAX_STATES = 100

TEXT_KEYS = ("name", "description", "source", "time")
LIST_KEYS = ("states", "inputs", "angles")
TABLES = (
    "parameters",
    "definitions",
    "dynamics",
    "equilibrium",
    "controller",
    "disturbances",
    "lyapunov",
    "domain",
    "start",
    "memory",
)
SAMPLING_KEYS = ("period", "delay", "noise", "quantum")
ARRAYS = ("phases", "require")  # of tables
START_KEYS = ("t", "steady_state", "steady_state_within")  # beside the states
KEYS = TEXT_KEYS + LIST_KEYS + ("constraints",) + TABLES + ARRAYS

Spec = dict[str, Any]


def require_keys(table: Any, allowed: Sequence[str], place: str) -> dict[str, Any]:
    """Return `table`, having refused any key that is not allowed."""
    if not isinstance(table, Mapping):
        raise ProblemError(f"{place} must be a table, not {shown(table)}")
    by_key = {name_key(name): name for name in allowed}
    checked = {}
    for key, value in table.items():
        name = by_key.get(name_key(str(key)))
        if name is None:
            advice = suggestion(str(key), allowed) or f"; expected {', '.join(allowed) or 'none'}"
            if key in KEYS and key not in TABLES + ARRAYS:
                advice = "; it belongs at the top of the file, above every [table]"
            raise ProblemError(f"{place}: unknown key {shown(key)}{advice}")
        if name in checked:
            raise ProblemError(f"{place}: {shown(key)} is given twice")
        checked[name] = value
    return checked


def validated(
    given: Any, controllers: Sequence[str] = ("gain", "law", "network"), more: Sequence[str] = ()
) -> Spec:
    """Check all that needs no expression to be read. Return the tables that are not empty.

    [controller] has one of the `controllers`, and may have `more` keys.
    """
    spec = require_keys(given, KEYS, "the problem")
    for key in TEXT_KEYS:
        if not isinstance(spec.get(key, ""), str):
            raise ProblemError(f"{key} must be text in quotes, not {shown(spec[key])}")
    if spec.get("time", "continuous") not in ("continuous", "discrete"):
        raise ProblemError(f'time must be "continuous" or "discrete", not {shown(spec["time"])}')
    states, inputs, angles = (require_names(spec.get(key, []), key) for key in LIST_KEYS)
    if not states:
        raise ProblemError('states is missing or empty; list the names, as in states = ["x", "v"]')
    if max(len(states), len(inputs)) > MAX_STATES:
        raise ProblemError(f"there are more states or inputs than the limit of {MAX_STATES}")
    for key in ("parameters", "definitions", "disturbances"):
        if not isinstance(spec.get(key, {}), dict):
            raise ProblemError(f"[{key}] must be a table, not {shown(spec[key])}")
    _check_names(spec)
    constraints = spec.get("constraints", [])
    if not isinstance(constraints, list) or not all(isinstance(c, str) for c in constraints):
        raise ProblemError('constraints must be a list of identities, such as ["s^2 + c^2 = 1"]')
    if len(constraints) >= len(states):
        raise ProblemError("constraints: there must be fewer of them than states")
    spec["angles"] = list(require_keys(dict.fromkeys(angles), states, "angles"))
    for key, allowed in [
        ("dynamics", states),
        ("equilibrium", states + inputs),
        ("controller", (*controllers, *more, "observation", "about", "limits", *SAMPLING_KEYS)),
        ("lyapunov", ("V", "P")),
        ("domain", states + inputs),
        ("memory", states[1:]),
        ("start", (*START_KEYS, *states)),
    ]:
        spec[key] = require_keys(spec.get(key, {}), allowed, f"[{key}]")
    for key in ARRAYS:
        if not isinstance(spec.get(key, []), list):
            raise ProblemError(f"{key} must be a list of tables; start each with [[{key}]]")
    if missing := [state for state in states if state not in spec["dynamics"]]:
        raise ProblemError(f"[dynamics] has no entry for the state {shown(missing[0])}")
    if {*spec["memory"]} != {*states[len(states) - len(spec["memory"]) :]} - {*spec["start"]}:
        raise ProblemError("[memory] must name the last of the states, and [start] none of them")
    if len(spec["lyapunov"]) > 1:
        raise ProblemError("[lyapunov] takes one of V and P, not both")
    _check_sampling(spec, bool(inputs))
    if inputs and sum(key in spec["controller"] for key in controllers) != 1:
        kinds = f"{', '.join(controllers[:-1])} and {controllers[-1]}"
        raise ProblemError(f"a plant with inputs needs a [controller] with one of {kinds}")
    if spec["controller"] and not inputs:
        raise ProblemError('[controller] needs inputs; list them, as in inputs = ["u"]')
    if "about" in spec["controller"] and spec["controller"].keys() & {
        "law",
        "network",
        "pid",
        "linear",
    }:
        raise ProblemError("[controller] about is the point that a gain acts about; a law has none")
    return {key: spec[key] for key in KEYS if spec.get(key)}


def _check_sampling(spec: Spec, has_inputs: bool) -> None:
    given = [key for key in SAMPLING_KEYS if key in spec["controller"]]
    if given and not has_inputs:
        raise ProblemError(
            f"[controller] {given[0]} needs a controller, and this plant has no inputs; list them, "
            'as in inputs = ["u"], and give their law'
        )
    if spec.get("time") == "discrete" and (
        key := next((k for k in given if k in ("period", "delay")), None)
    ):
        raise ProblemError(
            f'[controller] {key} is for a plant in continuous time, and time is "discrete"; '
            "in a map, keep an earlier input as a state"
        )
    if "delay" in given and "period" not in given:
        raise ProblemError("[controller] delay needs a period, as it counts from each sample")


def require_names(names: Any, key: str) -> list[str]:
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise ProblemError(f'{key} must be a list of names, such as ["x", "v"]')
    return names


def _check_names(spec: Spec) -> None:
    owner: dict[str, str] = {}
    for kind in ("states", "inputs", "parameters", "definitions", "disturbances"):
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
