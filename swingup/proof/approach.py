"""The swing-up as a statement for roa_cert's core: the law, the starts and a goal, in text."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from roa_cert.core.model.statement import Statement
from roa_cert.core.rules.reach.approach import PLANT_KEYS, Approach
from roa_cert.core.rules.reach.handover import Switch
from roa_cert.reading.adapters.from_sympy import sympy_text
from roa_cert.reading.numbers import exact_text, number_text
from roa_cert.reading.printing import offset_texts, signed_sum
from swingup.laws.pumps import Pump
from swingup.plant.cart_pole import Array, track_domain

# The goal is smaller than the switch's set by more than the rounding of a Cholesky factor.
_SHRINK = 1 + 1e-6
# The plant again, in a form that needs a third fewer flowpipes. The core proves it to be the same.
_CART = "(F + m*sin(theta)*(l*omega^2 + g*cos(theta)))/(M + m*sin(theta)^2)"
_POLE = "-(a*cos(theta) + g*sin(theta))/l"


class HandoffGoal:
    """A set on which a switch fires, on a track that ends at |x| = `end`.

    A re-centred switch may take any reference. The goal takes `share` of the one with the least W.
    """

    def __init__(self, switch: Switch, P: Array, end: float | None, share: float) -> None:
        self.end, self._switch, count = end, switch, len(switch.free)
        best = np.linalg.solve(P[:count, :count], P[:count])
        best[:, :count] = np.eye(count)
        self.shifts: list[list[float]] = (share * best).tolist()
        # W is the sum of these rows' squares. The best reference makes the first ones 0.
        rows = np.linalg.cholesky(_SHRINK * P).T
        self._rows = (rows - share * rows[:, :count] @ best)[count if share == 1 else 0 :]
        spreads = np.diag(np.linalg.inv(P))
        self._spread = float(spreads[0])
        level = min(switch.level, end**2 / self._spread) if end else switch.level
        self.sizes = np.array(switch.box or np.sqrt(level * spreads))

    def spelled(self, offsets: list[str]) -> tuple[dict[str, str], list[str]]:
        """Definitions, and the inequalities that use them."""

        def linear(row: Sequence[float]) -> str:
            return signed_sum([(Fraction(a), z) for a, z in zip(row, offsets)])

        if box := self._switch.box:
            return {}, [f"-{d} <= {z} <= {d}" for z, d in zip(offsets, map(exact_text, box))]
        rounded = [[f"{a!r}*{z}" for a, z in zip(row, offsets) if a] for row in self._rows.tolist()]
        squares = " + ".join(f"({' + '.join(terms)})^2" for terms in rounded)
        names, where = (
            {"W": squares.replace("+ -", "- ")},
            [f"W <= {exact_text(self._switch.level)}"],
        )
        if self.end and self.shifts:
            names |= {"r": linear(self.shifts[0]), "end": exact_text(self.end)}
            where += ["-end <= r <= end"]
            where += [f"{self._spread!r}*W <= (end {side} r)^2" for side in "-+"]
        return names, where


def approach_to(balancing: Statement, pump: Pump, starts: Array, goal: HandoffGoal) -> Approach:
    """The pump on the plant of `balancing`, with its limits and its period."""
    shared = balancing.tables
    tables = {key: shared[key] for key in PLANT_KEYS if key in shared}
    tables["parameters"] |= {name: exact_text(gain) for name, gain in pump.gains.items()}
    hardware = {k: v for k, v in shared["controller"].items() if k in ("limits", "period")}
    tables["controller"] = {"law": {"F": sympy_text(pump.law.force, "the law")}, **hardware}
    tables["start"] = {
        name: [*map(number_text, ends)] for name, ends in zip(shared["states"], starts.tolist())
    }
    tables["definitions"], where = goal.spelled(offset_texts(balancing))
    tables["definitions"]["a"] = _CART
    tables["dynamics"] |= {"v": "a", "omega": _POLE}
    tables["goal"] = {"about": {"theta": "pi"}, "where": where}
    return Approach(tables | ({"domain": track_domain(goal.end)} if goal.end else {}))
