"""The parts of a statement that `check --against` compares."""

from typing import Any

from flint import arb

from roa_cert.answers.equality import Ends
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.conditions import Condition
from roa_cert.core.expressions.exact import enclose
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.functions import Guards
from roa_cert.core.expressions.zeros import sign_of
from roa_cert.core.model.feedback import Feedback, Plant
from roa_cert.core.model.phases import Phase, read_phases, with_parameters
from roa_cert.core.model.requirements import KINDS, Requirement, read_condition
from roa_cert.core.model.start import AT_REST, ends_of
from roa_cert.core.model.statement import Statement
from roa_cert.core.model.tables import Spec, require_keys

_FREE = "name", "description", "source", "definitions", "lyapunov"
# The keys whose meaning is compared. Any other has to agree as text.
_COMPARED = {
    "": (
        *("time", "states", "inputs", "angles", "constraints", "parameters", "disturbances"),
        *(
            "dynamics",
            "equilibrium",
            "controller",
            "domain",
            "start",
            "memory",
            "phases",
            "require",
            *_FREE,
        ),
    ),
    "controller": (
        *("gain", "law", "network", "observation", "about", "limits"),
        *("period", "delay", "noise", "quantum"),
    ),
    "start": ("t", "steady_state", "steady_state_within"),
    "phases": ("duration", "until", "parameters", "law"),
    "require": ("name", *KINDS, "during", "by"),
}


class ComparedStatement:
    """One of the two statements, with each of its loops as it depends on time."""

    def __init__(self, statement: Statement) -> None:
        self.statement, self.tables = statement, (tables := statement.tables)
        self.plant, spec = statement.plant, statement.specification
        self.phases = [Phase(statement.feedback, "")]
        self.start: Spec = tables.get("start", {})
        self.time = spec.start.time if spec and spec.start else (ex.ZERO, ex.ZERO)
        self.origin = spec.origin if spec else statement.system.centre
        self.requirements = spec.requirements if spec and spec.is_required else []
        self.steady: Feedback | None = None
        if spec is None:
            return
        plant, controller = Plant(tables, keeps_time=True), tables.get("controller", {})
        point = plant.point(tables.get("equilibrium", {}), "[equilibrium]")
        self.phases = read_phases(tables, Feedback(plant, controller, point), point)
        if "steady_state" in self.start and "steady_state" not in plant.states:
            other = with_parameters(tables, self.start["steady_state"], "", plant.scope)
            controller = {key: value for key, value in controller.items() if key != "about"}
            self.steady = Feedback(other, controller, statement.feedback.about)

    def window(self, requirement: Requirement) -> Ends:
        """A window that opens at 0 is open from the start, unless that is earlier."""
        is_open = requirement.first is ex.ZERO and sign_of(self.time[0]) in (0, 1)
        return None if is_open else requirement.first, requirement.last

    def conditions(self, requirement: Requirement) -> list[Condition]:
        """Read it anew in each phase, since that may change a parameter in it."""
        scopes = [phase.feedback.plant.scope for phase in self.phases if requirement.text]
        return [read_condition(requirement.text, requirement.kind, scope) for scope in scopes]

    def steady_ends(self, name: str) -> list[arb]:
        box = require_keys(self.start["steady_state_within"], self.plant.states, "[start]")
        return enclose(ends_of(box[name], name, self.plant.scope))

    def start_of(self, name: str, rest: Expr) -> Ends:
        given = self.start.get(name)
        if given is None:
            return [ex.ZERO if self.steady else rest] * 2
        texts = given if isinstance(given, list) else [given] * 2
        return [self.plant.scope.expression(text, name, {}, "q") for text in texts]

    def memory_start(self, name: str, rest: Expr, guards: Guards) -> Expr | None:
        """Return None for a state of the plant."""
        text = self.tables.get("memory", {}).get(name)
        if text in (None, AT_REST):
            return None if text is None else rest
        return self.plant.scope.expression(text, name, guards, "xq")

    def other_keys(self) -> dict[str, Any]:
        """Return the entries whose meaning is not compared, by their places."""
        found: dict[str, Any] = {}
        for table, known in _COMPARED.items():
            given = self.tables.get(table, {}) if table else self.tables
            known += (*self.plant.states,) * (table == "start")
            for k, entries in enumerate(given if isinstance(given, list) else [given], 1):
                place = f"[[{table}]] {k}" if isinstance(given, list) else table and f"[{table}]"
                found |= {f"{place} {key}".strip(): entries[key] for key in entries.keys() - known}
        return found

    def vocabulary(self) -> list[Any]:
        """Return, as text, all that gives a name its meaning."""
        keys = "states", "inputs", "parameters", "disturbances", "definitions", "phases", "require"
        return [*map(self.tables.get, keys), self.start.get("steady_state")]
