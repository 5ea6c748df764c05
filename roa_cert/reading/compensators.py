"""Writes `pid` and `linear` out as a law with memory."""

from typing import Any

from roa_cert.core.errors import ProblemError, shown
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import rates_along
from roa_cert.core.expressions.parser import name_key
from roa_cert.core.expressions.zeros import sign_of
from roa_cert.core.model.feedback import Plant
from roa_cert.core.model.tables import Spec, require_keys
from roa_cert.reading.drafts import Draft
from roa_cert.reading.printing import expression_text

_PID = {"setpoint": "0", "Kp": "1", "Ki": "0", "Kd": "0", "Tf": "0", "Tt": "inf", "bias": "0"}

Memory = dict[str, dict[str, str]]


def period_of(tables: Spec) -> str | None:
    """A map counts as a period of 1."""
    period = "1" if tables.get("time") == "discrete" else tables["controller"].get("period")
    return None if period is None else f"({period})"


def from_pid(draft: Draft, plant: Plant, given: Any) -> tuple[dict[str, str], Memory]:
    """Return the laws, and their memory."""
    table = require_keys(given, plant.inputs, "[controller] pid")
    if missing := [name for name in plant.inputs if name not in table]:
        raise ProblemError(f"[controller] pid has no entry for {shown(missing[0])}")
    memory: Memory = {}
    return {u: _Pid(draft, plant, u, table[u], memory).law() for u in plant.inputs}, memory


class _Pid:
    def __init__(self, draft: Draft, plant: Plant, u: str, given: Any, memory: Memory) -> None:
        self._draft, self._plant, self._u, self._memory = draft, plant, u, memory
        self._place, self._period = f"[controller] pid.{u}", period_of(draft.tables)
        table = require_keys(given, ("measure", *_PID), self._place)
        if "measure" not in table:
            raise ProblemError(f'{self._place} needs what it measures, as in measure = "y"')
        self._texts, self._values = _PID | table, {}
        for key, text in self._texts.items():
            if (key, text) != ("Tt", "inf"):
                allowed = "q" if key in ("Tf", "Tt") else "xqT"
                self._values[key] = plant.scope.expression(
                    text, f"{self._place}.{key}", {}, allowed
                )
        for key, signs in (("Tf", (0, 1)), ("Tt", (1,))):
            if (
                key in self._values
                and sign_of(plant.scope.constant(self._texts[key], key, True)) not in signs
            ):
                raise ProblemError(
                    f"{self._place}.{key} must be positive" + ", or 0" * (0 in signs)
                )

    def __getitem__(self, key: str) -> str:
        text = self._texts[key]
        return text if text.replace(".", "").replace("_", "").isalnum() else f"({text})"

    def _is_zero(self, key: str) -> bool:
        return self._values[key] is ex.ZERO and not self._draft.changes_in_a_phase(self._texts[key])

    def law(self) -> str:
        draft, u, T = self._draft, self._u, self._period
        error = draft.define(f"{u}_error", f"{self['setpoint']} - {self['measure']}")
        terms = [self["bias"], f"{self['Kp']}*{error}"]
        terms += [] if self._is_zero("Kd") else [self._derivative()]
        if self._is_zero("Ki") and "Tt" not in self._values:
            return " + ".join(terms)
        integral = draft.free_name(f"{u}_integral")
        wanted = draft.define(f"{u}_wanted", " + ".join([*terms, integral]))
        rate = f"{self['Ki']}*{error}"
        rate += f" + ({u} - {wanted})/{self['Tt']}" if "Tt" in self._values else ""
        update = {"next": f"{integral} + {T}*({rate})"} if T else {"rate": rate}
        self._memory[integral] = {"start": "0"} | update
        return wanted

    def _derivative(self) -> str:
        """One filtered measurement f holds both D_last and y_last: Kd f = Tf D_last + Kd y_last."""
        draft, y, Tf, T = self._draft, self["measure"], self["Tf"], self._period
        controller = draft.tables["controller"]
        is_exact = not (controller.keys() & {"noise", "quantum"} or draft.tables.get("angles"))
        if self._values["Kd"].variables - {
            *(r.variable.data for r in self._plant.scope.ranges)
        } and not self._is_zero("Tf"):
            raise ProblemError(
                f"{self._place}: with Tf, Kd must not vary; write it as a law with memory"
            )
        if not T and self._is_zero("Tf"):
            return f"-{self['Kd']}*({self._rate_of_measure()})"
        # The one filtered measurement stands for D_last only while these stay as they are.
        for key in ("measure", "Tf") if self._is_zero("Tf") else ("measure", "Tf", "Kd"):
            if draft.changes_in_a_phase(self._texts[key]):
                raise ProblemError(
                    f"{self._place}.{key}: a phase cannot change it; write the PID as a law"
                )
        filtered = draft.free_name(f"{self._u}_filtered")
        gap = f"({y} - {filtered})"
        if T and not is_exact:  # the first sample is compared with itself, errors and all
            self._memory[has_run := draft.free_name(f"{self._u}_has_run")] = {
                "start": "0",
                "next": "1",
            }
            gap = f"{has_run}*{gap}"
        slope = draft.define(f"{self._u}_slope", f"{gap}/({Tf} + {T})" if T else f"{gap}/{Tf}")
        self._memory[filtered] = {"start": y} | (
            {"next": f"{y} - {Tf}*{slope}"} if T else {"rate": slope}
        )
        return f"-{self['Kd']}*{slope}"

    def _rate_of_measure(self) -> str:
        plant, scope = self._plant, self._plant.scope
        rate = rates_along([self._values["measure"]], dict(zip(scope.x, plant.f)))[0]
        names = dict(zip(scope.x, plant.states))
        if any(family == "u" for family, _ in rate.variables):
            raise ProblemError(
                f"{self._place}: the measure's rate uses an input, an algebraic loop; give Tf"
            )
        is_plain = all(
            family == "x" for e in (rate, self._values["measure"]) for family, _ in e.variables
        )
        has_errors = self._draft.tables["controller"].keys() & {"noise", "quantum"}
        is_known = is_plain and not has_errors and "phases" not in self._draft.tables
        if not (text := is_known and expression_text(rate, names)):
            raise ProblemError(
                f"{self._place}: the controller cannot know the measure's rate; give Tf"
            )
        return text


def from_linear(
    draft: Draft, plant: Plant, given: Any, observed: list[str]
) -> tuple[dict[str, str], Memory]:
    """Return the laws u = C z + D y, and the memory z."""
    place = "[controller] linear"
    table = require_keys(given, ("A", "B", "C", "D", "E", "about"), place)
    if table.get("about", "equilibrium") != "equilibrium":
        raise ProblemError(f'{place}.about can only be "equilibrium"')
    if missing := [key for key in "ABC" if key not in table and table.keys() & {*"ABCE"}] or [
        "D"
    ] * (not table.keys() & {*"AD"}):
        raise ProblemError(f"{place} needs A, B and C, or only D; {missing[0]} is missing")
    size = len(A) if isinstance(A := table.get("A", []), list) else 1
    z, u = [draft.free_name(f"z{k + 1}") for k in range(size)], list(plant.inputs)
    y, rest = [f"({text})" for text in observed], dict.fromkeys(u, "")
    if "about" in table:
        typed = {name_key(k): f"({v})" for k, v in draft.tables.get("equilibrium", {}).items()}
        point = {name: typed.get(name_key(name), "0") for name in plant.states + plant.inputs}
        y = [f"({text} - {draft.renamed(text, point, 'at_rest')})" for text in y]
        u, rest = [f"({name} - {point[name]})" for name in u], {name: point[name] for name in u}

    def products(key: str, count: int, names: list[str]) -> list[list[str]]:
        rows = _matrix(table.get(key, "0"), count, len(names), f"{place}.{key}")
        for entry in {entry for row in rows for entry in row}:
            plant.scope.expression(entry, f"{place}.{key}", {}, "q")
        return [
            [f"({a})*{name}" for a, name in zip(row, names) if a not in ("0", "0.0")]
            for row in rows
        ]

    def total(*parts: list[str]) -> str:
        return " + ".join(term for part in parts for term in part if term) or "0"

    laws = map(
        total,
        ([text] for text in rest.values()),
        products("C", len(u), z),
        products("D", len(u), y),
    )
    updates = map(total, products("A", size, z), products("B", size, y), products("E", size, u))
    key = "next" if period_of(draft.tables) else "rate"
    return dict(zip(plant.inputs, laws)), {
        name: {"start": "0", key: text} for name, text in zip(z, updates)
    }


def _matrix(value: Any, rows: int, columns: int, place: str) -> list[list[str]]:
    """A flat list is the one row or column, or else a diagonal. 0 is a matrix of any size."""
    if isinstance(value, str) and (rows == columns or value in ("0", "0.0")):
        return [[value if i == j else "0" for j in range(columns)] for i in range(rows)]
    if isinstance(value, list) and all(isinstance(entry, str) for entry in value):
        if rows == columns == len(value):
            return [
                [entry if i == j else "0" for j in range(rows)] for i, entry in enumerate(value)
            ]
        value = [value] if rows == 1 else [[entry] for entry in value]
    is_table = isinstance(value, list) and len(value) == rows
    if not (
        is_table
        and all(
            isinstance(row, list) and len(row) == columns and all(isinstance(e, str) for e in row)
            for row in value
        )
    ):
        raise ProblemError(f"{place} must be {rows} x {columns}")
    return list(value)
