"""Decides which equilibrium a problem means, from as much of it as [equilibrium] gives."""

from typing import NoReturn

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.expr import ONE, Expr, const
from roa_cert.core.model.feedback import Feedback, Plant, oriented
from roa_cert.core.model.regular import regular_at
from roa_cert.core.model.tables import Spec, require_keys
from roa_cert.numerics.evaluate import floats
from roa_cert.reading.design import Design
from roa_cert.reading.equilibrium_search import EquilibriumSearch, Found, box_of, listed, zeros_of
from roa_cert.reading.identities import missing_identity
from roa_cert.reading.nearest import allowance, nearest
from roa_cert.reading.numbers import point_text, simplest_text
from roa_cert.reading.spelling import Spelling, enclosed, is_exact, spellings, where_V_is_flat
from roa_cert.reading.trim import plant_residual, trim

_MAX_TRIES = 4  # of the equilibria found in floats, for one that the core accepts
_LEAST_NETWORK_SIZE = 0.1


class Locator:
    """Finds the equilibrium, and closes the loop: a gain depends on where it is designed.

    A search only writes a better point into [equilibrium], which is then refined like a typed one.

    Attributes
    ----------
    feedback : Feedback
    design : Design
    spellings : list of Spelling
    """

    def __init__(self, tables: Spec, plant: Plant, notes: list[str], as_version_1: bool) -> None:
        self._tables, self._plant, self._notes = tables, plant, notes
        self._as_version_1, self._first_note = as_version_1, len(notes)
        self._table, self._controller = tables.get("equilibrium", {}), tables.get("controller", {})
        self._typed = plant.point(self._table, "[equilibrium]")
        self._variables = dict(zip(plant.states + plant.inputs, self._typed))
        named = require_keys(self._table, list(self._variables), "[equilibrium]")
        self._given = {self._variables[name] for name in named}
        self._is_given = np.array([x in self._given for x in plant.scope.x])
        values = floats([list(self._typed.values())])[0]
        self._state, self._size = values[: len(plant.states)], float(np.abs(values).max())
        is_fixed = self._controller.keys() & {"law", "network", "about"}
        self._has_gain = bool(self._controller) and not is_fixed
        self._failure: ProblemError | None = None  # of the loop at the typed point
        self._drift = ""
        try:
            self._close({})
        except ProblemError as error:
            if as_version_1 or self._rests_as_typed():
                raise
            self._failure = error
        else:
            if self._refine(rough=False, say=True):
                if not (self._table or as_version_1):
                    self._move_into_domain()
                return
        if as_version_1 or not self._search():
            self._refuse()

    def _move_into_domain(self) -> None:
        """The origin is only a default, so one that [domain] rules out gives way to a search."""
        plant = self._plant
        low, high = box_of(plant, self._tables.get("domain", {}), "[domain] ", plant.states)
        is_outside = np.any((low > 0) | (high < 0))
        what = "the plant's equilibrium" if self._has_gain else "the equilibrium"
        if is_outside and not self._take_one_of(self._candidates(), what):
            raise ProblemError(
                "[domain]: the equilibrium is not inside it, as that is the origin, and a search "
                "found no other that is; widen it to hold 0"
                + ", or add an [equilibrium] with the states to hold"
                * self._has_gain
            )

    def _close(self, values: dict[Expr, float]) -> None:
        """Close the loop at the typed point, with some of its entries replaced."""
        plant, tables = self._plant, self._tables
        del self._notes[self._first_note :]
        if values:
            size = max(map(abs, values.values()))
            tables["equilibrium"] = self._table | {
                name: simplest_text(values[v], min(size, 1.0))
                for name, v in self._variables.items()
                if v in values
            }
        elif "equilibrium" in tables:
            tables["equilibrium"] = self._table
        if self._controller:
            tables["controller"] = self._controller
        self._point = point = plant.point(tables.get("equilibrium", {}), "[equilibrium]")
        self.design = Design(tables, plant, self._notes)
        self.design.controller(point)
        self.feedback = feedback = Feedback(plant, tables.get("controller", {}), point)
        state = {x: point[x] for x in plant.scope.x}
        guards = regular_at(feedback.f, feedback.guards, state)[1]
        oriented(guards, state | plant.scope.nominal, "the closed loop")

    def _refine(self, rough: bool, say: bool = False) -> bool:
        """Go from the point of `_close` to the nearest equilibrium, if that is near enough."""
        feedback, x = self.feedback, self._plant.scope.x
        if is_exact(feedback, written := [self._point[v] for v in x]):
            self.spellings = [Spelling(written)]
            return True
        values = floats([list(self._point.values())])[0]
        before, size = values[: len(x)], float(np.abs(values).max())
        if "network" in self._controller:  # its weights' rounding moves even the origin
            size = max(size, _LEAST_NETWORK_SIZE)
        zeros = zeros_of(self._plant, feedback.residual, x)
        self._drift = self._drift or self._drift_text(zeros.f(before))
        if (found := nearest(zeros, before, allowance(before, size, rough))) is None:
            return False
        spell = enclosed if self._as_version_1 else spellings
        self.spellings = spell(feedback, found.point, size)
        V = None if self._as_version_1 else self._tables.get("lyapunov", {}).get("V")
        if V and self.spellings and self.spellings[0].radius is not None:
            self.spellings = where_V_is_flat(feedback, found.point, size, V) or self.spellings
        clause = None if zeros.are_simple(found.point[None])[0] else self._identity(before)
        if clause or not self.spellings:
            reason = clause or "give it exactly"
            raise ProblemError(f"{self._drift}, and no isolated one was found next to it; {reason}")
        point, doubt = self._centre_text(), "a nearer one could not be ruled out"
        if rough and not found.is_sure:
            raise ProblemError(
                f"{self._drift}; there is one at {point}, but {doubt}: give more digits"
            )
        if say:
            self._notes.append(f"the equilibrium was refined to {point} and enclosed")
            self._notes += [doubt] * (not found.is_sure)
            self._notes += ["the gain acts about the typed point"] * (rough and self._has_gain)
        return True

    def _search(self) -> bool:
        if self._has_gain:
            return self._search_with_gain()
        if self._failure is None and self._is_given.any() and self._refine(rough=True, say=True):
            return True
        return not self._is_given.all() and self._take_one_of(self._candidates(), "the equilibrium")

    def _search_with_gain(self) -> bool:
        plant, is_closed = self._plant, self._failure is None and self._is_given.any()
        allowed = allowance(self._state, self._size, rough=True)
        # Feedback pulls the loop's equilibrium towards any point. The plant tells if it is rough.
        zeros = zeros_of(plant, self._residual(), plant.scope.x)
        is_rough = set(plant.scope.u) <= self._given or nearest(zeros, self._state, allowed)
        if is_closed and is_rough and self._refine(rough=True, say=True):
            return True
        if not self._is_given.any() and self._take_one_of(
            self._candidates(), "the plant's equilibrium"
        ):
            return True
        if values := trim(self._tables, plant, self._typed, self._given, allowed):
            self._close(values)
            named = [(name, v) for name, v in self._variables.items() if v in values]
            text = ", ".join(f"{name} = {values[v] + 0.0:.10g}" for name, v in named)
            laws, inputs = (
                floats([substitute(e, self._point | plant.scope.nominal)])
                for e in (self.feedback.laws, self.feedback.inputs)
            )
            if not np.array_equal(laws, inputs):
                raise ProblemError(
                    f"{self._drift}; " * bool(self._drift)
                    + f"to rest there the plant needs {text}, which is beyond [controller] limits"
                )
            if self._refine(rough=False):
                self._notes.append(
                    f"the plant was trimmed to rest with {text}, and the gain acts about that"
                )
                return True
        if not is_closed or is_rough:
            return False
        self._close({})
        return self._refine(rough=True, say=True)

    def _residual(self) -> list[Expr]:
        """Return what a search is to make 0: with a gain, the plant's f for the typed inputs."""
        if self._has_gain:
            try:
                return plant_residual(self._plant, {u: self._typed[u] for u in self._plant.scope.u})
            except ProblemError:  # a pole at these inputs, so no state rests with them
                return [ONE] * len(self._state)
        if "lqr" in self._controller:  # about a point of its own, so it is designed already
            return Feedback(self._plant, self._tables["controller"], self._typed).residual
        return Feedback(self._plant, self._controller, self._typed).residual

    def _rests_as_typed(self) -> bool:
        """Tell whether the typed point is at rest, or else cannot be searched from."""
        try:
            if "lqr" in self._tables.get("controller", {}) and not self._has_gain:
                return True
            zeros = zeros_of(self._plant, self._residual(), self._plant.scope.x)
        except ProblemError:  # the controller itself is at fault
            return True
        f, noise = zeros.f.with_noise(self._state)
        return bool(np.all((f == 0) | (np.abs(f) <= 4 * noise) & np.isfinite(noise)))

    def _candidates(self) -> list[Found]:
        """List the equilibria that fit the given states, the one to take first."""
        allowed = np.where(self._is_given, allowance(self._state, self._size, rough=True), np.inf)
        found = EquilibriumSearch(self._tables, self._plant, self._residual()).near(
            self._state, allowed
        )
        if not self._is_given.any():
            return sorted(found, key=lambda each: not each.is_stable)
        unit = 1e-9 * allowed.min()
        return sorted(
            found,
            key=lambda e: round(np.linalg.norm((e.point - self._state)[self._is_given]) / unit),
        )

    def _take_one_of(self, candidates: list[Found], what: str) -> bool:
        errors = []
        for each in candidates[: 1 if self._is_given.any() or self._has_gain else _MAX_TRIES]:
            if not (each.is_simple or self._has_gain) and (clause := self._identity(each.point)):
                raise ProblemError(f"the equilibria are not isolated: {clause}")
            try:
                self._close(dict(zip(self._plant.scope.x, each.point.tolist())))
                if self._refine(rough=False):
                    self._notes.append(f"{what} was found at {self._centre_text()} and enclosed")
                    if others := [e for e in candidates if e is not each and e.is_simple]:
                        self._notes.append(f"[equilibrium] can name another: {listed(others)}")
                    return True
            except ProblemError as error:
                errors.append(error)
        if errors:
            raise self._failure or errors[0]
        return False

    def _refuse(self) -> NoReturn:
        reason = str(self._failure or self._drift)
        if self._as_version_1:
            raise ProblemError(reason)
        if self._failure and not self._table and "at the equilibrium" in reason:
            reason += " (with no [equilibrium], that is the origin)"
        search = EquilibriumSearch(self._tables, self._plant, self._residual())
        found = search.near(self._state, np.full(len(self._state), np.inf))
        whose = "for these inputs, the plant's" if self._has_gain else "the"
        if simple := [each for each in found if each.is_simple]:
            raise ProblemError(f"{reason}; {whose} nearest equilibria are {listed(simple)}")
        if found and self._failure is None:
            rest = point_text(found[0].point, 10)
            clause = self._identity(found[0].point)
            clause = f"{clause}, and set [equilibrium] to {rest}" if clause else f"one is at {rest}"
            raise ProblemError(f"{reason}, and {whose} equilibria are not isolated: {clause}")
        where = " in [domain]" * ("domain" in self._tables)
        raise ProblemError(reason if found else f"{reason}; a search found no equilibrium{where}")

    def _drift_text(self, values: Array) -> str:
        f, ties = np.split(values, [len(self._state)])
        what = "[equilibrium]" if self._table else "[equilibrium] is left out, and the origin"
        missed = f", and the constraints are missed by {point_text(ties)}" * bool(ties.any())
        return f"{what} is not an equilibrium: the closed loop's f there is {point_text(f)}{missed}"

    def _centre_text(self) -> str:
        return point_text(floats([self.spellings[0].centre])[0], 10)

    def _identity(self, state: Array) -> str | None:
        point = dict(zip(self._plant.scope.x, map(const, state.tolist())))
        return missing_identity(self._plant, self._typed | point)
