"""Whether a certificate's statement is a given problem, for `check --against`.

Both sides are compared as expressions, so spelling plays no part, and what is not proved equal
differs. V is free, since the search may choose its own. A number that the reader computes in
floats (an LQR's gain, or a trim that a gain acts about) has other last bits on another machine, so
the certificate's own is accepted if it is that near; the verdict then says so.
"""

from collections.abc import Iterator

from flint import arb

from roa_cert.answers.compared_statement import ComparedStatement
from roa_cert.answers.equality import Renaming, are_among, are_near
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.exact import enclose
from roa_cert.core.expressions.functions import Guards
from roa_cert.core.model.feedback import Feedback
from roa_cert.core.model.requirements import Requirement
from roa_cert.core.model.scope import DISTURBANCE, PARAMETER
from roa_cert.core.model.statement import Statement
from roa_cert.reading.attractor import with_stable_equilibrium
from roa_cert.reading.problem import Problem

_OF_THE_BOX = 1e-3  # by this share of its width may the computed box round a steady state differ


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
        self._spec = problem.spec
        self._sides = ComparedStatement(problem.statement), ComparedStatement(proved)
        self._tables = [side.tables for side in self._sides]
        self._renaming = Renaming()
        self._same = self._renaming.same
        self._names: dict[str, str] = {}  # the same for states and inputs, by name
        self.is_rounded = False
        self.difference = next(self._differences(), None)

    def _differences(self) -> Iterator[str]:
        own, proved = self._sides
        if own.plant.discrete != proved.plant.discrete:
            yield "time"
        yield from self._variables()
        yield from self._parameters()
        yield from self._loop(own.phases[-1].feedback, proved.phases[-1].feedback)
        yield from self._sampling()
        ties, others = self._renaming.applied(own.plant.constraints), proved.plant.constraints
        if not (are_among(ties, others, signed=False) and are_among(others, ties, signed=False)):
            yield "constraints"
        angles = [tables.get("angles", ()) for tables in self._tables]
        if {self._names[name] for name in angles[0]} != {*angles[1]}:
            yield "angles"
        yield from self._domain()
        yield from self._equilibrium()
        yield from self._phases()
        yield from self._start()
        yield from self._memory()
        yield from self._requirements()
        keys = own.other_keys(), proved.other_keys()
        for place in sorted({*keys[0], *keys[1]}):
            if keys[0].get(place) != keys[1].get(place):
                yield place
            if own.vocabulary() != proved.vocabulary():
                yield f"the names that {place} may use, which have to be written alike"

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
            self._renaming.update(zip(*variables))
            if len(variables[0]) != len(variables[1]) or not self._same(errors[:1], errors[1:]):
                yield f"[controller] noise.{name}"
        if {*self._renaming.applied([*own.roundings])} != proved.roundings:
            yield "[controller] quantum"

    def _loop(self, own: Feedback, proved: Feedback) -> Iterator[str]:
        rates = dict(zip(proved.plant.states, proved.plant.f))
        for name, rate in zip(own.plant.states, own.plant.f):
            if not self._same([rate], [rates[self._names[name]]]):
                yield f"[dynamics] {name}"
        if not self._renaming.keeps(own.plant.guards, proved.plant.guards):
            yield "[dynamics], in where they are defined"
        for i, name in enumerate(own.plant.inputs):
            j = proved.plant.inputs.index(self._names[name])
            is_same = self._same([own.laws[i]], [proved.laws[j]])
            if not (is_same or self._is_rounded_gain(own, proved, i, j)):
                yield f"[controller], in the law for {name}"
            if not self._same(own.limits.get(i, [None] * 2), proved.limits.get(j, [None] * 2)):
                yield f"[controller] limits.{name}"
        if not self._renaming.keeps(own.law_guards, proved.law_guards):
            yield "[controller], in where it is defined"

    def _sampling(self) -> Iterator[str]:
        for key in ("period", "delay"):
            values = (
                [side.plant.scope.constant(side.tables.get("controller", {}).get(key, "0"), key)]
                for side in self._sides
            )
            if not self._same(*values):
                yield f"[controller] {key}"

    def _is_rounded_gain(self, own: Feedback, proved: Feedback, i: int, j: int) -> bool:
        """Whether input i has the gain of the certificate's j, up to computed digits."""
        if own.gain is None or proved.gain is None:
            return False
        controller, typed = self._spec["controller"], self._spec.get("equilibrium", {})
        scope, columns = own.plant.scope, dict(zip(proved.plant.scope.x, proved.gain[j]))
        rows = own.gain[i], [columns[self._renaming[x]] for x in scope.x]
        variables = [*scope.x, scope.u[i]]
        points = (
            [own.about[v] for v in variables],
            [proved.about[self._renaming[v]] for v in variables],
        )
        is_typed = [
            "about" in controller or name in typed
            for name in (*own.plant.states, own.plant.inputs[i])
        ]
        is_near = (
            (are_near(*rows) if "lqr" in controller else self._same(*rows))
            and are_near(*points)
            and all(self._same([a], [b]) for a, b, exact in zip(*points, is_typed) if exact)
        )
        self.is_rounded |= is_near
        return is_near

    def _domain(self) -> Iterator[str]:
        plant, tables = self._sides[0].plant, [t.get("domain", {}) for t in self._tables]
        for name in plant.states + plant.inputs:
            ends = (
                side.plant.scope.bounds(table.get(key, ["-inf", "inf"]), key, {}, "q")
                for side, table, key in zip(self._sides, tables, (name, self._names[name]))
            )
            if not self._same(*ends):
                yield f"[domain] {name}"

    def _equilibrium(self) -> Iterator[str]:
        """With none, [equilibrium] as written still places the starts and the seams of angles."""
        own, proved = self._sides
        origin = dict(zip(proved.plant.states, proved.origin))
        points = own.origin, [origin[self._names[name]] for name in own.plant.states]
        if self.is_rounded:
            is_same = are_near(*points)
        elif own.statement.radius is None and proved.statement.radius is None:
            is_same = self._same(*points)
        else:  # each enclosure holds only one
            is_same = are_near(*points) and all(map(arb.overlaps, *map(enclose, points)))
        if not is_same or own.statement.has_equilibrium != proved.statement.has_equilibrium:
            yield "[equilibrium]"

    def _phases(self) -> Iterator[str]:
        own, proved = (side.phases[:-1] for side in self._sides)
        if len(own) != len(proved):
            yield "the number of phases"
        for a, b in zip(own, proved):
            is_same_until = self._renaming.same_condition(a.until, b.until)
            if not (is_same_until and self._same([a.duration], [b.duration])):
                yield f"the end of {a.place}"
            yield from (f"{place}, in {a.place}" for place in self._loop(a.feedback, b.feedback))

    def _start(self) -> Iterator[str]:
        own, proved = self._sides
        if bool(own.start) != bool(proved.start):
            yield "[start], which only one of them has"
        if not self._same(own.time, proved.time):
            yield "[start] t"
        if not self._is_same_steady_state():
            yield "[start] steady_state"
        for name in own.plant.states if own.start else ():
            # A state that is left out is at the equilibrium, which may be only enclosed.
            rest = proved.origin[proved.plant.states.index(other := self._names[name])]
            if not self._same(own.start_of(name, rest), proved.start_of(other, rest)):
                yield f"[start] {name}"

    def _memory(self) -> Iterator[str]:
        own, proved = self._sides
        for name in own.plant.states:
            rest = proved.origin[proved.plant.states.index(other := self._names[name])]
            guards = Guards(), Guards()
            starts = (
                own.memory_start(name, rest, guards[0]),
                proved.memory_start(other, rest, guards[1]),
            )
            if not (self._same(starts[:1], starts[1:]) and self._renaming.keeps(*guards)):
                yield f"the start of the memory {name}"

    def _is_same_steady_state(self) -> bool:
        """A loop may have several equilibria, and the box says which is meant."""
        own, proved = self._sides
        if own.steady is None or proved.steady is None:
            return own.steady is proved.steady
        for name in own.plant.states:
            a, b = own.steady_ends(name), proved.steady_ends(self._names[name])
            if not all(abs(a[k] - b[k]) <= _OF_THE_BOX * (a[1] - a[0]) for k in (0, 1)):
                return False
        return not any(self._loop(own.steady, proved.steady))

    def _requirements(self) -> Iterator[str]:
        own, proved = (side.requirements for side in self._sides)
        matches = [[self._is_same_requirement(a, b) for b in proved] for a in own]
        for k, row in enumerate(matches, 1):
            if not any(row):
                yield f"[[require]] {k}"
        for k in range(len(proved)):
            if not any(row[k] for row in matches):
                yield f"[[require]] {k + 1} of the certificate, which the problem does not have"

    def _is_same_requirement(self, a: Requirement, b: Requirement) -> bool:
        own, proved = self._sides
        if a.kind != b.kind or not self._same(own.window(a), proved.window(b)):
            return False
        return all(map(self._renaming.same_condition, own.conditions(a), proved.conditions(b)))
