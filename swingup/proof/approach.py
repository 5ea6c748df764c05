"""The swing-up as a statement for roa_cert's core: the law, the starts and a goal, in text."""

import numpy as np

from roa_cert.core.rules.handover import Switch
from roa_cert.core.statement.approach import PLANT_KEYS, Approach
from roa_cert.core.statement.statement import Statement
from roa_cert.reading.adapters.from_sympy import sympy_text
from roa_cert.reading.numbers import exact_text, number_text
from roa_cert.reading.printing import offset_texts
from swingup.laws.pumps import Pump
from swingup.plant.cart_pole import Array, track_domain

# The goal is smaller than the switch's set by more than the rounding of a Cholesky factor.
_SHRINK = 1 + 1e-6


def approach_to(
    balancing: Statement, pump: Pump, starts: Array, goal: list[str], end: float | None
) -> Approach:
    """The pump on the plant of `balancing`, with its limits and its period, and |x| below `end`."""
    shared = balancing.tables
    tables = {key: shared[key] for key in PLANT_KEYS if key in shared}
    tables["parameters"] |= {name: exact_text(gain) for name, gain in pump.gains.items()}
    hardware = {k: v for k, v in shared["controller"].items() if k in ("limits", "period")}
    tables["controller"] = {"law": {"F": sympy_text(pump.law.force, "the law")}, **hardware}
    tables["start"] = {
        name: [*map(number_text, ends)] for name, ends in zip(shared["states"], starts.tolist())
    }
    tables["goal"] = {"about": {"theta": "pi"}, "where": goal}
    return Approach(tables | ({"domain": track_domain(end)} if end else {}))


def goal_inside(switch: Switch, balancing: Statement, P: Array) -> list[str]:
    """Inequalities whose states all fire the switch."""
    offsets = offset_texts(balancing)
    if switch.box:
        return [f"-{d} <= {z} <= {d}" for z, d in zip(offsets, map(exact_text, switch.box))]
    # W is the sum of these rows' squares, and the best shifts of x and v make the first ones 0.
    rows = np.linalg.cholesky(_SHRINK * P).T[len(switch.free) :].tolist()
    forms = (" + ".join(f"{a!r}*{z}" for a, z in zip(row, offsets) if a) for row in rows)
    squares = " + ".join(f"({form})^2" for form in forms).replace("+ -", "- ")
    return [f"{squares} <= {exact_text(switch.level)}"]
