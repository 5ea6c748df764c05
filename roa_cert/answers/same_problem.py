"""Whether a certificate's statement is a given problem, for `check --against`.

Both sides are compared as expressions, so spelling plays no part, and what is not proved equal
differs. V is free, since the search may choose its own. A number that the reader computes in
floats (an LQR's gain, or a trim that a gain acts about) has other last bits on another machine, so
the certificate's own is accepted if it is that near; the verdict then says so.
"""

from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np
from flint import arb

from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.exact import enclose
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.functions import Guards
from roa_cert.core.expressions.zeros import is_zero
from roa_cert.core.model.scope import DISTURBANCE, PARAMETER
from roa_cert.core.model.statement import Statement
from roa_cert.reading.attractor import with_stable_equilibrium
from roa_cert.reading.problem import Problem

# Computed numbers may differ by this share of themselves, plus that of the largest in their row.
_RELATIVE, _OF_THE_ROW = 1e-8, 1e-12
_COMPARED = (
    *("time", "states", "inputs", "angles", "constraints", "parameters", "disturbances"),
    *("dynamics", "equilibrium", "controller", "domain", "start"),
    *("gain", "law", "network", "about", "limits", "period", "delay", "noise"),
)
_FREE = "name", "description", "source", "definitions", "lyapunov"

Ends = Sequence[Expr | None]


def compare(problem: Problem, proved: Statement) -> tuple[str | None, str]:
    """Return the place of the first difference; or None, and a clause on what the file left open.

    The equilibrium may be the file's own, or the one that `verify` and `basin` choose for it.
    """
    found, notes = _Comparison(problem, proved), []
    if found.difference and (moved := with_stable_equilibrium(problem)) is not problem:
        other = _Comparison(moved, proved)
        if not other.difference or found.difference == "[equilibrium]":
            found, notes = other, ["the stable equilibrium that is chosen for it"]
    notes += ["its own last digits of a computed gain or trim"] * found.is_rounded
    return found.difference, "".join(f", with {note}" for note in notes)


class _Comparison:
    def __init__(self, problem: Problem, proved: Statement) -> None:
        self._spec, self._sides = problem.spec, (problem.statement, proved)
        self._tables = [side.tables for side in self._sides]
        self._renaming: dict[Expr, Expr] = {}  # from the file's variables to the certificate's
        self._names: dict[str, str] = {}  # the same for states and inputs, by name
        self.is_rounded = False
        self.difference = next(self._differences(), None)

    def _differences(self) -> Iterator[str]:
        own, proved = self._sides
        if own.plant.discrete != proved.plant.discrete:
            yield "time"
        yield from self._variables()
        yield from self._parameters()
        rates = dict(zip(proved.plant.states, proved.plant.f))
        for name, rate in zip(own.plant.states, own.plant.f):
            if not self._same([rate], [rates[self._names[name]]]):
                yield f"[dynamics] {name}"
        if not self._keeps(own.plant.guards, proved.plant.guards):
            yield "[dynamics], in where they are defined"
        yield from self._controller()
        ties, others = substitute(own.plant.constraints, self._renaming), proved.plant.constraints
        if not (_are_among(ties, others, signed=False) and _are_among(others, ties, signed=False)):
            yield "constraints"
        angles = [tables.get("angles", ()) for tables in self._tables]
        if {self._names[name] for name in angles[0]} != {*angles[1]}:
            yield "angles"
        yield from self._bounds("[domain] ", [t.get("domain", {}) for t in self._tables])
        if own.has_equilibrium != proved.has_equilibrium:
            yield "[equilibrium]"
        if own.has_equilibrium:
            yield from self._equilibrium()
        yield from (
            self._as_written() if own.specification or proved.specification else self._start()
        )
        keys = [tables | tables.get("controller", {}) for tables in self._tables]
        for key in sorted({*keys[0], *keys[1]} - {*_COMPARED, *_FREE}):
            if keys[0].get(key) != keys[1].get(key):
                yield key

    def _as_written(self) -> Iterator[str]:
        """With time or phases, what a name stands for matters too, so the text has to agree."""
        free: tuple[str, ...] = (
            "name",
            "description",
            "source",
            "lyapunov",
            "gain",
            "about",
            "steady_state_within",
        )
        free += ("equilibrium",) * self._sides[0].has_equilibrium
        for key in sorted({*self._tables[0], *self._tables[1]} - {*free}):
            own, proved = (tables.get(key) for tables in self._tables)
            if key in ("controller", "start") and own and proved:
                own, proved = (
                    {k: v for k, v in t.items() if k not in free[4:7]} for t in (own, proved)
                )
            if own != proved:
                yield key
        boxes = [t.get("start", {}).get("steady_state_within", {}) for t in self._tables]
        ends = [[float(e) for pair in box.values() for e in pair] for box in boxes]
        if not np.allclose(ends[0], ends[1], 1e-8, 0):
            yield "[start] steady_state"

    def _variables(self) -> Iterator[str]:
        """Pair them by name if both sides have the same names, and otherwise in order."""
        kinds = [
            {
                "the number of states": dict(zip(plant.states, plant.scope.x)),
                "the number of inputs": dict(zip(plant.inputs, plant.scope.u)),
            }
            | {
                f"the number of {what}": {
                    r.name: r.variable for r in plant.scope.ranges if r.kind == kind
                }
                for kind, what in ((PARAMETER, "parameter ranges"), (DISTURBANCE, "disturbances"))
            }
            for plant in (side.plant for side in self._sides)
        ]
        for what, own in kinds[0].items():
            if len(proved := kinds[1][what]) != len(own):
                yield what
            for name, other in zip(own, own if own.keys() == proved.keys() else proved):
                self._names[name], self._renaming[own[name]] = other, proved[other]

    def _parameters(self) -> Iterator[str]:
        own, proved = (side.plant.scope for side in self._sides)
        ranges = {r.variable: r for r in proved.ranges}
        for r in own.ranges:
            other = ranges.get(self._renaming.get(r.variable, ex.ZERO))
            ends = [[e.low, e.high, e.nominal] for e in (r, other or r)]
            if not self._same(*ends):
                yield f"[{r.kind}s] {r.name}"
        named, also_named = (tables.get("parameters", {}) for tables in self._tables)
        for name in (name for name in named if name in also_named):
            if not self._same(*([s.expression(name, name, {})] for s in (own, proved))):
                yield f"[parameters] {name}"
        for name, x in zip(self._sides[0].plant.states, own.x):
            errors = own.noise.get(x, ex.ZERO), proved.noise.get(self._renaming[x], ex.ZERO)
            variables = [[ex.var(*v) for v in error.variables] for error in errors]
            self._renaming |= dict(zip(*variables))
            if len(variables[0]) != len(variables[1]) or not self._same(errors[:1], errors[1:]):
                yield f"[controller] noise.{name}"

    def _controller(self) -> Iterator[str]:
        (own, proved), tables = self._sides, [t.get("controller", {}) for t in self._tables]
        for i, name in enumerate(own.plant.inputs):
            j = proved.plant.inputs.index(self._names[name])
            is_same = self._same([own.feedback.laws[i]], [proved.feedback.laws[j]])
            if not (is_same or self._is_rounded_gain(i, j)):
                yield f"[controller], in the law for {name}"
        yield from self._bounds("[controller] limits.", [t.get("limits", {}) for t in tables])
        if not self._keeps(own.feedback.law_guards, proved.feedback.law_guards):
            yield "[controller], in where it is defined"
        for key in ("period", "delay"):
            values = zip(self._sides, tables)
            if not self._same(*([s.plant.scope.constant(t.get(key, "0"), key)] for s, t in values)):
                yield f"[controller] {key}"

    def _is_rounded_gain(self, i: int, j: int) -> bool:
        """Whether input i has the gain of the certificate's j, up to computed digits."""
        (own, proved), controller = self._sides, self._spec["controller"]
        if own.feedback.gain is None or proved.feedback.gain is None:
            return False
        scope, columns = own.plant.scope, dict(zip(proved.plant.scope.x, proved.feedback.gain[j]))
        rows = own.feedback.gain[i], [columns[self._renaming[x]] for x in scope.x]
        variables = [*scope.x, scope.u[i]]
        points = (
            [own.feedback.about[v] for v in variables],
            [proved.feedback.about[self._renaming[v]] for v in variables],
        )
        typed = self._spec.get("equilibrium", {})
        is_typed = [
            "about" in controller or name in typed
            for name in (*own.plant.states, own.plant.inputs[i])
        ]
        is_near = (
            (_are_near(*rows) if "lqr" in controller else self._same(*rows))
            and _are_near(*points)
            and all(self._same([a], [b]) for a, b, exact in zip(*points, is_typed) if exact)
        )
        self.is_rounded |= is_near
        return is_near

    def _bounds(self, place: str, tables: list[dict[str, list[str]]]) -> Iterator[str]:
        plant = self._sides[0].plant
        for name in plant.states + plant.inputs:
            ends = (
                side.plant.scope.bounds(table.get(key, ["-inf", "inf"]), place, {}, "q")
                for side, table, key in zip(self._sides, tables, (name, self._names[name]))
            )
            if not self._same(*ends):
                yield place + name

    def _equilibrium(self) -> Iterator[str]:
        own, proved = self._sides
        centre = dict(zip(proved.plant.states, proved.system.centre))
        points = own.system.centre, [centre[self._names[name]] for name in own.plant.states]
        if self.is_rounded:
            is_same = _are_near(*points)
        elif own.radius is None and proved.radius is None:
            is_same = self._same(*points)
        else:  # each enclosure holds only one
            is_same = _are_near(*points) and all(map(arb.overlaps, *map(enclose, points)))
        if not is_same:
            yield "[equilibrium]"

    def _start(self) -> Iterator[str]:
        own, proved = self._sides
        if (own.start is None) != (proved.start is None):
            yield "[start], which only one of them has"
        for name in own.plant.states if own.start is not None else ():
            other = self._names[name]
            # A state that is left out is at the equilibrium, which may be only enclosed.
            rest = proved.system.centre[proved.plant.states.index(other)]
            ends: list[Ends] = []
            for side, tables, key in zip(self._sides, self._tables, (name, other)):
                if (given := tables["start"].get(key)) is None:
                    ends.append([rest] * 2)
                else:
                    texts = given if isinstance(given, list) else [given] * 2
                    ends.append([side.plant.scope.constant(text, key) for text in texts])
            if not self._same(*ends):
                yield f"[start] {name}"

    def _same(self, own: Ends, proved: Ends) -> bool:
        return all(
            a is b if a is None or b is None else is_zero(substitute([a], self._renaming)[0] - b)
            for a, b in zip(own, proved)
        )

    def _keeps(self, own: Guards, proved: Guards) -> bool:
        """Whether the certificate's expressions are undefined wherever the file's are."""
        return all(
            _are_among(
                substitute([g.value for g in own if g.kind == kind], self._renaming),
                [g.value for g in proved if g.kind == kind],
                signed=kind != "pole",
            )
            for kind in {guard.kind for guard in own}
        )


def _are_among(some: Sequence[Expr], others: Sequence[Expr], signed: bool) -> bool:
    """Whether each of `some` is a multiple of one of `others`; if `signed`, a positive one."""

    def scaled(e: Expr) -> Expr:
        return e * (1 / Fraction(max((abs(c) for c, _ in ex.terms(e)[1]), default=1)))

    return all(
        a in others
        or any(
            is_zero(a - b * side) or is_zero(scaled(a) - scaled(b) * side)
            for b in others
            for side in ((1,) if signed else (1, -1))
        )
        for a in some
    )


def _are_near(first: Sequence[Expr], second: Sequence[Expr]) -> bool:
    """All of each enclosure of `second` has to be near, since text can make one wide."""
    own = enclose(first)
    row = max(abs(a.mid()) for a in own)
    return all(
        abs(a - b) <= _RELATIVE * abs(a.mid()) + _OF_THE_ROW * row + 8 * a.rad()
        for a, b in zip(own, enclose(second))
    )
