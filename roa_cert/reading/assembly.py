"""Writes a problem out as a statement: designs the LQR, finds the equilibrium, and fills in V."""

import copy

from roa_cert.core.errors import ProblemError, shown
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.effort import limited_effort
from roa_cert.core.model.clock import uses_time
from roa_cert.core.model.feedback import Plant
from roa_cert.core.model.start import is_plain
from roa_cert.core.model.statement import Statement
from roa_cert.core.model.tables import ARRAYS, Spec
from roa_cert.reading.locating import Locator
from roa_cert.reading.memory import with_memory_written_out
from roa_cert.reading.notation import respelled
from roa_cert.reading.printing import expression_text
from roa_cert.reading.short_forms import written_out
from roa_cert.reading.steady_states import with_steady_box


class Assembly:
    """Fills in a problem's tables step by step, until they are a statement.

    With `as_version_1`, a rough equilibrium is enclosed just as the evidence of that format needs.
    """

    statement: Statement

    def __init__(self, spec: Spec, as_version_1: bool = False) -> None:
        self.notes: list[str] = []
        with limited_effort("network" in spec.get("controller", {})):
            tables = with_memory_written_out(respelled(spec, self.notes), _designed)
            self._tables = tables
            self._plant = Plant(tables, keeps_time=True)
            self._keep_periodic_angles()
            self._fix_ranges_in_equilibrium()
            keys = ARRAYS if is_plain(tables, self._plant.scope) else (*ARRAYS, "start")
        timed, count = {key: tables.pop(key) for key in keys if key in tables}, len(self.notes)
        as_typed = copy.deepcopy(tables) if "require" in timed else None
        try:
            self._assemble_the_last_loop("lyapunov" in spec, as_version_1)
        except ProblemError as error:
            if as_typed is None or _needs_an_equilibrium(as_typed | timed):
                raise
            self.notes[count:] = [f"no equilibrium is used: {error}"] * ("equilibrium" in as_typed)
            tables, radius = as_typed, None
        else:
            tables, radius = self.statement.tables, self.statement.radius
        if timed:
            with limited_effort("network" in spec.get("controller", {})):
                tables = with_steady_box(tables | timed, self.notes)
            self.statement = Statement(tables, radius)

    def _assemble_the_last_loop(self, has_V: bool, as_version_1: bool) -> None:
        tables = self._tables
        with limited_effort("network" in tables.get("controller", {})):
            plant = self._plant
            if uses_time([*plant.f, *(guard.value for guard in plant.guards)]):
                self._plant = plant = Plant(tables)
            plant.keeps_time = False
            found = Locator(tables, plant, self.notes, as_version_1)
            found.design.lyapunov(found.feedback, found.spellings[0].centre)
        for spelling in found.spellings:
            tables = self._about(spelling.texts)
            if (timing := found.feedback.timing) and timing.delayed_samples:
                from roa_cert.reading.delays import covering_the_buffer  # loads scipy

                tables = covering_the_buffer(tables, spelling.radius, timing)
                self.notes += ["V was extended to the delay buffer"] * (
                    has_V and tables["lyapunov"] != self._tables["lyapunov"]
                )
            self.statement = Statement(tables, spelling.radius)
            if self.statement.system.V_is_centred:
                break
        if found.feedback.timing and not has_V:
            self.statement = found.design.for_the_hold(self.statement)
        if not as_version_1:
            self.statement = written_out(self.statement, self.notes)
        if self.statement.V_follows_centre:
            self.notes.append("V is centred on that equilibrium, not on its rounded digits")

    def _keep_periodic_angles(self) -> None:
        given = self._tables.get("angles", [])
        kept = [
            name for name in given if self._plant.turn(self._plant.states.index(name)) is not None
        ]
        self._tables["angles"] = kept
        if others := ", ".join(name for name in given if name not in kept):
            self.notes.append(
                f"the plant is not proved periodic in {others}, so that is not wrapped"
            )

    def _fix_ranges_in_equilibrium(self) -> None:
        scope, controller = self._plant.scope, self._tables.get("controller", {})
        for name, text in self._tables.get("equilibrium", {}).items():
            value = scope.expression(text, f"[equilibrium] {name}", {}, "q")
            if not value.variables:
                continue
            ranges = ", ".join(r.name for r in scope.ranges if r.variable.data in value.variables)
            if controller and not controller.keys() & {"law", "network", "about"}:
                raise ProblemError(
                    f"[equilibrium] {name}: {shown(text)} depends on the range of {ranges}, which "
                    "moves the equilibrium that the gain acts about; write the one value that the "
                    "controller uses, or, if it knows the parameter, write it as a law"
                )
            fixed = expression_text(substitute([value], scope.nominal)[0], {})
            self._tables["equilibrium"][name] = fixed

    def _about(self, values: list[str] | None) -> Spec:
        """Return the tables with another equilibrium. A gain still acts about the typed point."""
        if values is None:
            return self._tables
        typed = self._tables.get("equilibrium", {})
        tables = self._tables | {"equilibrium": typed | dict(zip(self._plant.states, values))}
        if "gain" in tables.get("controller", {}):
            tables["controller"] = {"about": typed} | tables["controller"]
        return tables


def _designed(tables: Spec) -> Spec:
    return Assembly(tables).statement.tables


def _needs_an_equilibrium(tables: Spec) -> bool:
    converges = any(isinstance(each, dict) and "converges" in each for each in tables["require"])
    return converges or "lyapunov" in tables or "lqr" in tables.get("controller", {})
