"""A statement with no equilibrium: a closed loop, a box of starts, and a goal for them to reach."""

import copy
from itertools import pairwise
from typing import Any

from roa_cert.core.errors import ProblemError, shown
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.effort import limited_effort
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.functions import Guards
from roa_cert.core.expressions.zeros import sign_of
from roa_cert.core.model.angles import wrap
from roa_cert.core.model.feedback import Feedback, Plant, require_small
from roa_cert.core.model.loop import Equations, Loop
from roa_cert.core.model.requirements import unsigned
from roa_cert.core.model.tables import Spec, require_keys, validated
from roa_cert.core.ode.integrator import Domain, Shear
from roa_cert.core.rules.reach.reach_avoid import ReachAvoid, Target

PLANT_KEYS = "states", "inputs", "angles", "parameters", "definitions", "dynamics"
_KEYS = (*PLANT_KEYS, "controller", "domain", "start", "goal")
_CONTROLLER_KEYS = "law", "limits", "period"
_MAX_INEQUALITIES = 400


class Approach:
    """The tables of a plant in continuous time, its law, [domain], [start] and [goal].

    [goal] lists inequalities under `where`, as in "-1 <= x <= 1". It sees each of `angles` wrapped
    to within half a turn of its value in `about`; the other tables see it as it is. With a period,
    a motion starts at a sampling instant, and is only tested against the goal at such instants.

    Attributes
    ----------
    start : list
        The lowest and the highest value of each state.
    domain : dict
        The same, or None, for the index of each state in [domain].
    heights : list of Expr
        The goal is where none is positive, once the angles are wrapped.
    """

    def __init__(self, tables: Spec) -> None:
        self._tables = copy.deepcopy(require_keys(tables, _KEYS, "the approach"))
        tables = validated({k: v for k, v in self._tables.items() if k != "goal"}, ("law",))
        controller = require_keys(tables.get("controller", {}), _CONTROLLER_KEYS, "[controller]")
        goal = require_keys(self._tables.get("goal", {}), ("about", "where"), "[goal]")
        with limited_effort():
            self.plant = plant = Plant(tables)
            names, scope = plant.states, plant.scope
            self.start = [self._ends(name, tables.get("start", {}).get(name)) for name in names]
            corner = {x: low for x, (low, _) in zip(scope.x, self.start)}
            self.feedback = Feedback(plant, controller, corner)
            self.domain = {
                names.index(name): scope.bounds(pair, f"[domain] {name}", {}, "")
                for name, pair in require_keys(tables.get("domain", {}), names, "[domain]").items()
            }
            about = plant.point(goal.get("about", {}), "[goal] about")
            self.angles = {
                x: about[x] for x, n in zip(scope.x, names) if n in tables.get("angles", ())
            }
            self.heights = self._heights(goal.get("where"))

    def __reduce__(self) -> tuple[Any, ...]:
        return Approach, (self._tables,)

    @property
    def tables(self) -> Spec:
        return copy.deepcopy(self._tables)

    def _ends(self, name: str, pair: Any) -> tuple[Expr, Expr]:
        if not isinstance(pair, list) or len(pair) != 2:
            raise ProblemError(f"[start] {name}: expected [low, high], not {shown(pair)}")
        low, high = (self.plant.scope.constant(end, f"[start] {name}") for end in pair)
        if sign_of(high - low) not in (0, 1):
            raise ProblemError(f"[start] {name}: the lower bound is above the upper bound")
        return low, high

    def _heights(self, texts: Any) -> list[Expr]:
        if not isinstance(texts, list) or not 0 < len(texts) <= _MAX_INEQUALITIES:
            raise ProblemError(f"[goal] where must list 1 to {_MAX_INEQUALITIES} inequalities")
        heights: list[Expr] = []
        for text in texts:
            place, guards = f"[goal] {shown(text)}", Guards()
            if not isinstance(text, str) or "<=" not in text:
                raise ProblemError(f'{place} needs "<=", as in "x^2 + v^2 <= 1"')
            sides = [self.plant.scope.expression(s, place, guards, "x") for s in text.split("<=")]
            if guards or any(side.has_sign for side in sides):
                raise ProblemError(f"{place} must be defined and continuous everywhere")
            heights += [low - high for low, high in pairwise(sides)]
        require_small(heights, "[goal]")
        return heights

    def margins(self) -> list[Expr]:
        """[domain], as what must be positive."""
        return [
            (end - self.plant.scope.x[i]) * side
            for i, ends in self.domain.items()
            for side, end in zip((-1, 1), ends)
            if end is not None
        ]

    def goal(self) -> list[Expr]:
        """The heights as the states give them, and [domain] for a start that takes no step."""
        wrapped = {x: centre + wrap(x - centre) for x, centre in self.angles.items()}
        return [*substitute(self.heights, wrapped), *(-margin for margin in self.margins())]

    def reach_avoid(self, shear: Shear = ()) -> ReachAvoid:
        """It watches the inputs."""
        plant, feedback, scope = self.plant, self.feedback, self.plant.scope
        rates, guards = (
            (plant.f, plant.guards) if feedback.timing else (feedback.f, feedback.guards)
        )
        loop, inputs = (
            Loop.of(scope.x, Equations(tuple(rates), unsigned(guards)), False, scope.ranges),
            feedback.inputs,
        )
        if feedback.timing:
            law = Equations(tuple(inputs), unsigned(feedback.law_guards))
            loop, inputs = loop.with_hold(scope.u, law, feedback.timing), list(scope.u)
        domain, target = Domain(tuple(self.margins())), Target(tuple(self.goal()))
        return ReachAvoid(loop, domain, target, tuple(inputs), shear)
