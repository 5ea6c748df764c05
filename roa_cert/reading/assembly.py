"""Writes a problem out as a statement: designs the LQR, finds the equilibrium, and fills in V."""

import contextlib

import numpy as np

from roa_cert.core.errors import ProblemError, shown
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.effort import limited_effort
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.zeros import is_zero
from roa_cert.core.statement.equilibrium import enclose_zero
from roa_cert.core.statement.loop import Loop, Plant, Point, oriented
from roa_cert.core.statement.norms import with_norms
from roa_cert.core.statement.statement import Statement
from roa_cert.core.statement.tables import Spec
from roa_cert.reading.design import Design
from roa_cert.reading.equilibria import Zeros, simplest_text
from roa_cert.reading.notation import respelled
from roa_cert.reading.numeric import floats
from roa_cert.reading.printing import expression_text

# A typed coordinate may be this far from the true one, relative to its size.
MAX_CORRECTION = 0.02


class Assembly:
    """Fills in a problem's tables step by step, until they are a statement.

    With `as_version_1`, a rough equilibrium is enclosed just as the evidence of that format needs.
    """

    def __init__(self, spec: Spec, as_version_1: bool = False) -> None:
        self.notes: list[str] = []
        self._as_version_1 = as_version_1
        with limited_effort():
            self._tables = tables = respelled(spec)
            self._plant = plant = Plant(tables)
            self._keep_periodic_angles()
            self._fix_ranges_in_equilibrium()
            typed = plant.point(tables.get("equilibrium", {}), "[equilibrium]")
            design = Design(tables, plant, self.notes)
            design.controller(typed)
            self._loop = Loop(plant, tables.get("controller", {}), typed)
            choices = self._equilibria(typed)
            design.lyapunov(self._loop, choices[0][2])
        for values, radius, _ in choices:
            self.statement = Statement(self._about(values), radius)
            if self.statement.system.V_is_centred:
                break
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
            if controller and not controller.keys() & {"law", "about"}:
                raise ProblemError(
                    f"[equilibrium] {name}: {shown(text)} depends on the range of {ranges}, which "
                    "moves the equilibrium that the gain acts about; write the one value that the "
                    "controller uses, or, if it knows the parameter, write it as a law"
                )
            fixed = expression_text(substitute([value], scope.nominal)[0], {})
            self._tables["equilibrium"][name] = fixed

    def _equilibria(self, typed: Point) -> list[tuple[list[str] | None, float | None, list[Expr]]]:
        """List ways to write x*, the best first: its text (None if as typed), radius and value."""
        loop, scope = self._loop, self._plant.scope
        state = {x: typed[x] for x in scope.x}
        guards = with_norms(loop.f, loop.guards, state)[1]
        oriented(guards, state | scope.nominal, "the closed loop")
        if self._is_exact(written := list(state.values())):
            return [(None, None, written)]
        residual = substitute(loop.residual, scope.nominal)
        zeros, before = Zeros(residual, scope.x), floats([written])[0]
        there = ", ".join(f"{approximate(e):.6g}" for e in substitute(residual, state))
        refusal = f"[equilibrium] is not an equilibrium: the closed loop's f there is [{there}]"
        size = max(abs(approximate(value)) for value in typed.values())
        scale = np.where(np.abs(before) > 1e-6 * size, np.abs(before), min(size, 1.0))
        allowed = MAX_CORRECTION * scale + 1e-9
        after = zeros.nearest(before, allowed)
        if after is None or np.any(np.abs(after - before) > allowed):
            raise ProblemError(refusal)
        choices: list[tuple[list[str] | None, float | None, list[Expr]]] = []
        guess = [simplest_text(value, size) for value in after.tolist()]
        exact = [scope.constant(text, "[equilibrium]") for text in guess]
        with contextlib.suppress(ProblemError):
            if not self._as_version_1 and self._is_exact(exact):
                choices.append((guess, None, exact))
        with contextlib.suppress(ProblemError):
            near = [scope.constant(repr(value), "[equilibrium]") for value in after.tolist()]
            if not self._as_version_1:  # a power of 2, so that the digits give the same radius
                size = 2.0 ** np.ceil(np.log2(np.abs(after).max() * 1.1 + 1e-9))
            centre = enclose_zero(
                residual, scope.x, near, radius := 2.0**-130 * max(float(size), 1e-9)
            )
            choices.append(([repr(approximate(value)) for value in centre], radius, centre))
        if not choices:
            raise ProblemError(
                f"{refusal}, and no isolated one was found next to it; give it exactly"
            )
        point = ", ".join(f"{approximate(value):.10g}" for value in choices[0][2])
        self.notes.append(f"the equilibrium was refined to [{point}] and enclosed")
        return choices

    def _is_exact(self, state: list[Expr]) -> bool:
        there = substitute(self._loop.residual_at(state), self._plant.scope.nominal)
        return all(map(is_zero, there))

    def _about(self, values: list[str] | None) -> Spec:
        """Return the tables with another equilibrium. A gain still acts about the typed point."""
        if values is None:
            return self._tables
        typed = self._tables.get("equilibrium", {})
        tables = self._tables | {"equilibrium": typed | dict(zip(self._plant.states, values))}
        if "gain" in tables.get("controller", {}):
            tables["controller"] = {"about": typed} | tables["controller"]
        return tables
