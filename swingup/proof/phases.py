"""The paper's switched controller as a problem: the pump is a phase, which ends in the box."""

import math
from collections.abc import Sequence
from typing import Any

import roa_cert as rc
from roa_cert.reading.adapters.from_sympy import sympy_text
from roa_cert.reading.numbers import exact_text, number_text
from swingup.laws.pumps import Pump
from swingup.plant.cart_pole import Array


def switched_problem(
    balancing: rc.Problem,
    pump: Pump,
    box: Sequence[float],
    starts: Array,
    require: list[dict[str, Any]],
) -> rc.Problem:
    """Put the pump before the loop of `balancing`. The gains and the box are the exact floats."""
    values = pump.gains | {f"delta_{x}": d for x, d in zip(balancing.states, box)}
    return balancing.replace(
        name="swing-up",
        parameters=balancing.spec["parameters"] | {k: exact_text(v) for k, v in values.items()},
        start={x: [*map(number_text, ends)] for x, ends in zip(balancing.states, starts.tolist())},
        phases=[{"law": {"F": sympy_text(pump.law.force, "the law")}, "until": in_box(box)}],
        require=require,
    )


def in_box(box: Sequence[float]) -> str:
    """Spell the condition of the switch. A side of half a turn holds every angle."""
    sides = [f"abs({x}) <= delta_{x}" for x in ("x", "v", "omega")]
    return " and ".join(sides + ["cos(theta) <= -cos(delta_theta)"] * (box[2] < math.pi))
