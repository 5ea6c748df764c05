"""The public description of what is to be certified."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from roa_cert.core.arrays import Array
from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.expressions.expr import ZERO
from roa_cert.core.model.clock import TIME, uses_time
from roa_cert.core.model.feedback import Feedback, Plant
from roa_cert.core.model.scope import DISTURBANCE, PARAMETER
from roa_cert.core.model.statement import Statement
from roa_cert.core.model.system import System
from roa_cert.core.model.tables import Spec, require_keys
from roa_cert.numerics.evaluate import Evaluator, at_nominal, evaluator, floats, to_float
from roa_cert.numerics.period_map import as_map
from roa_cert.reading.adapters.compensators import with_linear
from roa_cert.reading.adapters.networks import with_layers
from roa_cert.reading.assembly import Assembly
from roa_cert.reading.design import linearisation
from roa_cert.reading.spec import normalise

Table = Mapping[Any, Any] | None


class Problem:
    """A plant, its controller, an equilibrium and a Lyapunov function V.

    The arguments are the keys and tables of a problem file (see docs/file-format.md). Names are
    strings or sympy symbols; expressions are strings, numbers or sympy expressions. `dynamics`
    and `equilibrium` may be lists in the order of `states`. `require` and `phases` are lists of
    dicts, or one dict.

    Attributes
    ----------
    name : str or None
    states, inputs, angles : tuple of str
        With a controller's `memory`, the states go on with it after the `plant_states`, and the
        inputs with what drives it after the `plant_inputs`.
    discrete : bool
    equilibrium, equilibrium_input : ndarray
        With a gain, u = equilibrium_input - K (x - equilibrium), then clipped.
    A, B : ndarray
        The plant's linearisation at the equilibrium as given, and at the nominal parameters.
    K, P : ndarray or None
        The gain in u = u_eq - K (x - x_eq), and the matrix of a quadratic V.
    exact_P : list of list of Fraction, or None
    ranges, disturbances : dict
        The (low, high) of each uncertain parameter, and of each disturbance.
    period, delay : float or None
        With a delay, P goes on with the rows of the delay buffer, the oldest first.
    notes : tuple of str
        How the problem was read, where that was not just as it was typed.
    statement : Statement
        What is proved. Its ``text()`` is a problem file.

    Raises
    ------
    ProblemError
        If the input is bad; the message names the cause and the place.

    Examples
    --------
    >>> problem = Problem(["x"], ["-x + x^3"], lyapunov={"V": "x^2"})
    >>> float(problem.decrease([0.5]))
    -0.375
    """

    choice = ""  # a note on how [equilibrium] was chosen, where the user gave none

    def __init__(
        self,
        states: Any,
        dynamics: Any,
        *,
        inputs: Any = (),
        angles: Any = (),
        constraints: Any = None,
        time: str = "continuous",
        parameters: Table = None,
        definitions: Table = None,
        equilibrium: Any = None,
        controller: Table = None,
        disturbances: Table = None,
        lyapunov: Table = None,
        domain: Table = None,
        start: Table = None,
        memory: Table = None,
        require: Any = None,
        phases: Any = None,
        name: str | None = None,
        description: str | None = None,
        source: str | None = None,
    ) -> None:
        given = {k: v for k, v in locals().items() if k != "self" and v is not None}
        notes: list[str] = []
        built = Assembly(spec := normalise(with_layers(with_linear(given), notes)))
        self._adopt(spec, built.statement, (*notes, *built.notes))
        if self.P is not None and not np.all(np.isfinite(self.P)):
            raise ProblemError("[lyapunov]: a coefficient is beyond the range of floating point")

    def _adopt(self, spec: Spec, statement: Statement, notes: tuple[str, ...]) -> None:
        self._spec, self.statement, self.notes = spec, statement, notes
        self.name: str | None = spec.get("name")
        self.memory = tuple(
            statement.plant.states[
                len(statement.plant.states) - len(statement.tables.get("memory", ())) :
            ]
        )
        self.plant_states = tuple(spec["states"][: len(statement.plant.states) - len(self.memory)])
        self.states: tuple[str, ...] = self.plant_states + self.memory
        self.inputs = tuple(statement.plant.inputs)
        self.angles: tuple[str, ...] = tuple(spec.get("angles", ()))
        self.discrete = statement.plant.discrete

    # Each number is read from the statement, and handed out as a copy.

    @property
    def system(self) -> System:
        return self.statement.system

    @property
    def plant_inputs(self) -> tuple[str, ...]:
        plant = self.statement.plant
        used = frozenset().union(*(f.variables for f in plant.f[: len(self.plant_states)]))
        count = max((k + 1 for k, u in enumerate(plant.scope.u) if u.data in used), default=0)
        return self.inputs[:count] if self.memory else self.inputs

    @property
    def equilibrium(self) -> Array:
        return self._equilibrium.copy()

    @cached_property
    def _equilibrium(self) -> Array:
        spec = self.statement.specification
        return floats([spec.origin if spec else self.system.centre])[0]

    @property
    def equilibrium_input(self) -> Array:
        feedback, scope = self.statement.feedback, self.statement.plant.scope
        point = dict(zip(scope.x, self.system.centre)) | scope.nominal
        return floats(
            [substitute(feedback.inputs if feedback.gain is None else feedback.laws, point)]
        )[0]

    @property
    def A(self) -> Array:
        return self._linearisation[0].copy()

    @property
    def B(self) -> Array:
        return self._linearisation[1].copy()

    @cached_property
    def _linearisation(self) -> tuple[Array, Array]:
        if not self.statement.has_equilibrium:
            raise ProblemError("a linearisation needs an equilibrium, and the problem has none")
        return linearisation(self.statement.plant, self.statement.feedback.about)

    @property
    def K(self) -> Array | None:
        gain = self.statement.feedback.gain
        return None if gain is None else floats(gain)

    @property
    def exact_P(self) -> list[list[Fraction]] | None:
        P = self.statement.full.P if self.statement.has_equilibrium else None
        return None if P is None else [list(row) for row in P]

    @property
    def P(self) -> Array | None:
        P = self.statement.full.P if self.statement.has_equilibrium else None
        return None if P is None else np.array([[*map(to_float, row)] for row in P])

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        return self._ends(PARAMETER)

    @property
    def disturbances(self) -> dict[str, tuple[float, float]]:
        return self._ends(DISTURBANCE)

    def _ends(self, kind: str) -> dict[str, tuple[float, float]]:
        own = (r for r in self.statement.plant.scope.ranges if r.kind == kind)
        return {r.name: (approximate(r.low), approximate(r.high)) for r in own}

    @property
    def period(self) -> float | None:
        timing = self.statement.feedback.timing
        return None if timing is None else approximate(timing.period)

    @property
    def delay(self) -> float | None:
        if (timing := self.statement.feedback.timing) is None:
            return None
        return approximate(timing.period * (timing.delayed_samples - 1) + timing.dwells[0])

    @property
    def spec(self) -> Spec:
        """The problem as nested dicts and lists, with every expression as text."""
        return copy.deepcopy(self._spec)

    def replace(self, **changes: Any) -> Problem:
        """Return the problem with some of its top-level keys or tables replaced."""
        problem = from_spec(self._spec | changes)
        if self.choice and changes.keys() <= {"lyapunov"}:
            problem.choice, problem.notes = self.choice, (self.choice, *problem.notes)
        return problem

    def __reduce__(self) -> tuple[Any, ...]:
        return from_statement, (self.statement, self._spec, self.notes)

    def __repr__(self) -> str:
        return f"Problem(name={self.name!r}, states={self.states!r})"

    def f(
        self,
        x: ArrayLike,
        parameters: Mapping[str, float] | None = None,
        t: ArrayLike | None = None,
    ) -> Array:
        """Evaluate the closed loop's x', or its next state, at states of shape (..., n).

        The controller sees the angles wrapped, with no noise, hold or delay. `parameters` may also
        give values of the disturbances. It is the loop that follows any phases, at the time `t`;
        or without one, after the last time that it names.
        """
        turns = self.turns(x)
        wrapped = self.as_states(x) - 2 * np.pi * turns
        if t is not None or not self.statement.has_equilibrium:
            value = self._f_at(wrapped, parameters, t)
        else:
            value = self._f(self._point(wrapped, parameters)) + self.equilibrium * self.discrete
        shifts = [self.statement.turns.get(i, ZERO) for i in range(len(self.states))]
        return value + turns * floats([shifts])[0] if self.discrete else value

    def _f_at(self, x: Array, parameters: Mapping[str, float] | None, t: ArrayLike | None) -> Array:
        f, nominal, needs_time = self._timed_f
        if t is None and needs_time:
            raise ProblemError("the loop depends on time; give t, as in problem.f(x, t=0)")
        point = np.empty((*x.shape[:-1], x.shape[-1] + len(nominal) + 1))
        point[..., : x.shape[-1]], point[..., x.shape[-1] : -1] = x, nominal
        try:
            point[..., -1] = np.asarray(0.0 if t is None else t, dtype=float)
        except (TypeError, ValueError):
            raise ProblemError("t must be a number, or one for each state") from None
        return f(self._with_values(point, parameters))

    @cached_property
    def _timed_f(self) -> tuple[Evaluator, Array, bool]:
        """Return f of the states, the ranges and t; the nominal ranges; and whether it uses t."""
        tables = self.statement.tables
        plant = Plant(tables, keeps_time=True)
        f = Feedback(plant, tables.get("controller", {}), self.statement.feedback.about).f
        x, nominal = plant.scope.x, plant.scope.nominal
        return Evaluator(f, [*x, *nominal, TIME]), floats([[*nominal.values()]])[0], uses_time(f)

    def V(self, x: ArrayLike) -> Array:
        """Evaluate V at states of shape (..., n). Angles are not wrapped."""
        return self._V(self._point(x, None))[..., 0]

    def decrease(self, x: ArrayLike, parameters: Mapping[str, float] | None = None) -> Array:
        """Evaluate V', or V(f(x)) - V(x) in discrete time.

        With a period, it is the change over one, by numerical integration, for the wrapped state.
        """
        point = self._point(x, parameters)
        if self.system.is_sampled:
            n, sent = len(self.states), len(self.statement.buffer_names)
            point[..., :n] = self.offset(x)
            return self._decrease(np.insert(point, [n] * sent, 0.0, axis=-1))[..., 0]
        value, is_turned = self._decrease(point)[..., 0], self.turns(x).any(axis=-1)
        if not is_turned.any():
            return value
        f = self.f(x, parameters)
        if self.discrete:
            return np.where(is_turned, self.V(f) - self.V(x), value)
        gradient = evaluator(self.system, self.system.gradient)(point)
        return np.where(is_turned, (gradient * f).sum(axis=-1), value)

    def offset(self, x: ArrayLike) -> Array:
        """Return x - equilibrium, with each periodic angle wrapped into [-pi, pi]."""
        with np.errstate(invalid="ignore"):
            return self.as_states(x) - self.equilibrium - 2 * np.pi * self.turns(x)

    def turns(self, x: ArrayLike) -> Array:
        """Return the whole turns that `offset` takes off each entry."""
        z = self.as_states(x) - self.equilibrium
        is_angle = [i in self.statement.turns for i in range(len(self.states))]
        return np.where(is_angle, np.round(z / (2 * np.pi)), 0.0)

    def as_states(self, x: ArrayLike) -> Array:
        """Return `x` as floats of shape (..., n), or say why it is not that."""
        if hasattr(x, "is_symbolic"):  # CasADi would turn its symbols into NaN
            raise ProblemError("a state must be an array of numbers, not of symbols")
        try:
            states = np.atleast_1d(np.asarray(x, dtype=float))
        except (TypeError, ValueError):
            raise ProblemError("a state must be an array of numbers") from None
        if states.shape[-1] != len(self.states):
            raise ProblemError(
                f"a state has {len(self.states)} entries ({', '.join(self.states)}), "
                f"but the array's shape is {states.shape}"
            )
        return states

    def as_starts(self, x: ArrayLike) -> Array:
        """Do so for states that may lack the memory. With one state, a flat list is many."""
        n = len(self.plant_states)
        try:
            states = x if hasattr(x, "is_symbolic") else np.atleast_1d(np.asarray(x, dtype=float))
        except (TypeError, ValueError):
            states = x
        if isinstance(states, np.ndarray):
            states = states[:, None] if n == 1 and states.ndim == 1 and states.size != 1 else states
            if states.shape[-1] == n:
                return states
        return self.as_states(states)

    def _point(self, x: ArrayLike, parameters: Mapping[str, float] | None) -> Array:
        point = at_nominal(self.system, self.as_states(x) - self.equilibrium)
        return self._with_values(point, parameters)

    def _with_values(self, point: Array, parameters: Mapping[str, float] | None) -> Array:
        names = list(ranges := self.ranges | self.disturbances)
        for name, value in require_keys(parameters or {}, names, "parameters").items():
            low, high = ranges[name]
            point[..., len(self.states) + names.index(name)] = (2 * value - low - high) / (
                high - low
            )
        return point

    @cached_property
    def _f(self) -> Evaluator:
        return evaluator(self.system, self.system.f)

    @cached_property
    def _V(self) -> Evaluator:
        return evaluator(self.system, [self.system.V])

    @cached_property
    def _decrease(self) -> Evaluator:
        system = self.system
        if system.is_sampled:
            full = self.statement.full
            system = as_map(replace(system, centre=full.centre, V=full.V))
        return evaluator(system, [system.decrease])


def from_spec(raw: Mapping[str, Any], folder: str = "") -> Problem:
    """Build a problem from the content of a problem file, which lies in `folder`."""
    notes: list[str] = []
    problem = Problem(**normalise(with_layers(with_linear(raw), notes, folder)))
    problem.notes = (*notes, *problem.notes)
    return problem


def from_statement(
    statement: Statement, spec: Spec | None = None, notes: tuple[str, ...] = ()
) -> Problem:
    """Return the problem whose statement is this very one."""
    problem = Problem.__new__(Problem)
    problem._adopt(spec or statement.tables, statement, notes)
    return problem
