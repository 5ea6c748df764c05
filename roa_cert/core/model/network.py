"""The law that a feed-forward network's layers spell, in exact arithmetic on their weights.

A layer is activation(scale * (weights @ values) + bias), and any of the four may be left out. The
activation is an expression in `a`. Each unit's weighted sum is one node of the graph.
"""

import re
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from roa_cert.core.errors import ProblemError, shown
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.functions import Guards
from roa_cert.core.expressions.parser import parse
from roa_cert.core.model.scope import Scope, located
from roa_cert.core.model.tables import require_keys

MAX_WEIGHTS, MAX_LAYERS = 10_000, 32
LAYER_KEYS = ("weights", "scale", "bias", "activation")  # in the order in which they act
_DECIMAL = re.compile(r"-?[0-9]{1,40}(\.[0-9]{1,200})?")


def network_laws(layers: Any, observation: Any, scope: Scope, guards: Guards) -> list[Expr]:
    """Return each input as a function of the observation, which by default is the states."""
    if not isinstance(layers, list) or not 0 < len(layers) <= MAX_LAYERS:
        raise ProblemError(f"[controller] network must be a list of 1 to {MAX_LAYERS} layers")
    values, count = list(scope.x), 0
    if observation is not None:
        if not (observation and isinstance(observation, list)):
            raise ProblemError('[controller] observation must be a list, such as ["x", "sin(a)"]')
        values = [
            scope.expression(e, "[controller] observation", guards, "xqT") for e in observation
        ]
    for k, given in enumerate(layers, 1):
        place = f"[controller] network, layer {k}"
        layer = require_keys(given, LAYER_KEYS, place)
        with located(place):
            rows = layer.get("weights", [[]])
            if not (rows and isinstance(rows, list) and all(isinstance(r, list) for r in rows)):
                raise ProblemError("weights must be a list of rows, one for each unit")
            if (count := count + sum(map(len, rows))) > MAX_WEIGHTS:
                raise ProblemError(f"there are more weights than the limit of {MAX_WEIGHTS:,}")
            values = _layer(
                layer, values, "states" if k == 1 and not observation else "values", scope, guards
            )
    if len(values) != len(scope.u):
        raise ProblemError(
            f"[controller] network has {len(values)} outputs for {len(scope.u)} inputs"
        )
    return values


def _layer(
    layer: dict[str, Any], values: Sequence[Expr], kind: str, scope: Scope, guards: Guards
) -> list[Expr]:
    def numbers(texts: Any, what: str, count: int) -> list[Fraction]:
        if not isinstance(texts, list):
            raise ProblemError(f"{what} must be a list of numbers, not {shown(texts)}")
        if len(texts) != count:
            raise ProblemError(f"{what} has {len(texts)} entries for {count} {kind}")
        return [_number(text, what, scope) for text in texts]

    if "weights" in layer:
        rows = [numbers(row, "a row of weights", len(values)) for row in layer["weights"]]
        values, kind = [ex.linear(zip(row, values)) for row in rows], "units"
    if "scale" in layer:
        values = [v * c for v, c in zip(values, numbers(layer["scale"], "scale", len(values)))]
    if "bias" in layer:
        values = [v + c for v, c in zip(values, numbers(layer["bias"], "bias", len(values)))]
    return [_activated(layer.get("activation", "a"), value, guards) for value in values]


def _number(text: Any, what: str, scope: Scope) -> Fraction:
    if isinstance(text, str) and _DECIMAL.fullmatch(text):  # many times quicker than the parser
        return Fraction(text)
    if (value := scope.constant(text, what)).op != "const":
        raise ProblemError(f"{what}: {shown(text)} is not a rational number")
    return Fraction(value.data)


def _activated(text: Any, value: Expr, guards: Guards) -> Expr:
    def look_up(name: str) -> Expr:
        if name != "a":
            raise ProblemError(f'unknown name {shown(name)}; write it in a, as in "max(a, 0)"')
        return value

    with located("activation"):
        if not isinstance(text, str):
            raise ProblemError(f"expected an expression in a, not {shown(text)}")
        return parse(text, look_up, guards)
