"""Tests a trace against the user's function on floats, at seeded points."""

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.expressions.parser import name_key
from roa_cert.core.model.clock import TIME
from roa_cert.core.model.scope import Scope
from roa_cert.core.model.tables import Spec
from roa_cert.numerics.evaluate import Evaluator
from roa_cert.reading.adapters.binding import (
    INPUTS,
    PARAMETERS,
    STARRED,
    STATES,
    Names,
    is_time,
    signature_of,
    spells_out,
)
from roa_cert.reading.notation import respelled

_SPREADS = (1e-4, 1e-2, 0.3, 1.0, 3.0, 30.0, 1e3)
_SAMPLES = 24  # at each spread

# The user's model at a time, and at a value for each state, input and parameter.
Reference = Callable[[float, Mapping[str, float]], Any]


def flat(value: Any) -> list[Any]:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [entry for item in value for entry in flat(item)]
    return [value]


def called_by_name(
    function: Callable[..., Any], names: Names, is_plant: bool, numbers: set[str], by_order: bool
) -> Reference:
    """Call `function` without the tracer's binding, so that a fault in that binding shows.

    The call is built from the signature and the declared names. All that it takes from the trace
    is a matter of shape: `numbers` are the names and groups that came as numbers, not as arrays.
    """
    arguments = signature_of(function, names, by_order).parameters
    spelt = {name for name, argument in arguments.items() if argument.kind not in STARRED}
    owner = {name_key(name): (name, group) for group in names for name in names[group]}
    own = {name: owner[name] for name in spelt & owner.keys()}
    if {"x", "u"} <= spelt and names[INPUTS]:  # f(t, x, u) may have members called t or u
        named = {name for name, _ in own.values()}
        if "u" in names[STATES] and "u" not in numbers and len(names[STATES]) > 1:
            own = {k: v for k, v in own.items() if k not in "xu" or named & {*names[INPUTS]}}
        usual = {STATES: "x", INPUTS: "u", PARAMETERS: None}
        unnamed = {"x", "u"} - owner.keys()
        own = {k: v for k, v in own.items() if not (is_time(k) and usual[v[1]] in unnamed)}

    if by_order and not spells_out(spelt, names):
        own = {k: v for k, v in own.items() if v[1] == PARAMETERS}

    def is_expected(group: str, usual: str) -> bool:
        members = {name for name, of in own.values() if of == group}
        if by_order and spells_out(spelt, names):
            return False
        return members != {*names[group]} and (not members or usual in spelt - own.keys())

    expected = [STATES] * is_expected(STATES, "x") + [INPUTS] * (
        is_plant and is_expected(INPUTS, "u")
    )
    is_unpacked = STATES not in expected and sum(of == STATES for _, of in own.values()) > 1

    def call(time: float, values: Mapping[str, float]) -> Any:
        def array(group: str) -> Any:
            entries = np.array([values[name] for name in names[group]])
            return entries[0] if group in numbers else entries

        parameters = {name: values[name] for name in names[PARAMETERS]}
        rest = [*map(array, expected)]
        args: list[Any] = []
        keywords: dict[str, Any] = {}
        for position, (key, argument) in enumerate(arguments.items()):
            is_required = argument.default is argument.empty
            if argument.kind is argument.VAR_POSITIONAL:
                args, rest = args + rest, []
                continue
            if argument.kind is argument.VAR_KEYWORD:
                keywords |= {k: v for k, v in parameters.items() if name_key(k) not in spelt}
                continue
            if key in own:
                name, group = own[key]
                value = values[name] if name in numbers or group == PARAMETERS else array(group)
            elif is_time(key) and len(arguments) > 1:
                value = time
            elif rest and (is_required or not is_unpacked or key == "u"):
                value = rest.pop(0)
            elif is_required or (key in ("params", "parameters") and parameters):
                value = parameters
            else:
                continue
            if argument.kind is argument.KEYWORD_ONLY or position > len(args):
                keywords[key] = value
            else:
                args.append(value)
        return function(*args, **keywords)

    return call


def require_agreement(
    label: str,
    references: Sequence[Reference],
    texts: Sequence[str],
    spec: Spec,
    equilibrium: Array,
) -> None:
    """Refuse a trace that differs from any reference, or that none can be compared with."""
    kinds = "states", "inputs", "parameters", "disturbances"
    keys = [name for kind in kinds for name in spec.get(kind, ())]
    n, spec = len(spec["states"]), respelled(spec)
    scope, own = Scope(spec), spec | {"states": spec["states"][:n]}  # no function takes the memory
    names = [name for kind in kinds for name in own.get(kind, ())]
    primed = dict(zip(keys, names))  # a state x' has a plain name by now
    texts = [re.sub(r"\w+'+", lambda word: primed[word[0]], text) for text in texts]
    roots = [scope.expression(text, label, {}) for text in [*names, *texts]]
    model = Evaluator(roots, [*scope.x[:n], *scope.u, *(r.variable for r in scope.ranges), TIME])
    given = spec.get("equilibrium", {})
    held = [scope.constant(given.get(u, "0"), u, True) for u in spec.get("inputs", ())]
    centre = np.array([*equilibrium[:n], *map(approximate, held)])
    random, compared = np.random.default_rng(0), 0
    for spread in _SPREADS:
        offsets = spread * random.standard_normal((_SAMPLES, len(centre)))
        ranges = random.uniform(-1, 1, (_SAMPLES, len(scope.ranges)))
        times = 10 ** random.uniform(-2, 3, _SAMPLES)
        rows, noise = model.with_noise(np.column_stack([centre + offsets, ranges, times]))
        points, traced = rows[:, : len(names)], rows[:, len(names) :]
        is_compared = np.zeros(_SAMPLES, dtype=bool)
        for reference in references:
            actual = np.array(
                [_at(reference, t, dict(zip(keys, p)), len(texts)) for t, p in zip(times, points)]
            )
            both = np.isfinite(actual) & np.isfinite(traced)
            typical = np.median(np.where(both, np.abs(traced), 0), axis=0)
            with np.errstate(all="ignore"):
                slack = 1e-8 * (np.abs(traced) + typical) + 1e3 * noise[:, len(names) :] + 1e-14
                differs = both & (np.abs(actual - traced) > slack)
            for i, j in np.argwhere(differs)[:1]:
                where = ", ".join(f"{n} = {v:.6g}" for n, v in zip(names[: len(centre)], points[i]))
                raise ProblemError(
                    f"{label} cannot be traced: at {where} it returns {actual[i, j]:.10g}, "
                    f"but its trace gives {traced[i, j]:.10g}; it may be random, keep a state, "
                    "round into an integer array, or test the type of its arguments"
                )
            is_compared |= both.all(axis=1)
        compared += int(is_compared.sum())
    if compared < _SAMPLES // 2:
        raise ProblemError(
            f"{label} cannot be compared with its trace: on arrays of floats near the "
            "equilibrium it fails, or is not finite"
        )


def _at(reference: Reference, time: float, values: Mapping[str, float], size: int) -> Array:
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            outputs = flat(reference(time, values))
            # float() would drop the imaginary part of one of numpy's complex numbers.
            return np.array([np.nan if np.iscomplexobj(v) else float(v) for v in outputs]).reshape(
                size
            )
    except Exception:  # as math.sqrt does, outside its domain
        return np.full(size, np.nan)
