"""The public description of what is to be certified."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from roa_cert.core.arrays import Array
from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions.effort import limited_effort
from roa_cert.core.expressions.exact import approximate
from roa_cert.reading.assembly import Assembly
from roa_cert.reading.numeric import Evaluator, at_nominal, evaluator, to_float
from roa_cert.reading.spec import Spec, normalise, require_keys

Table = Mapping[Any, Any] | None


class Problem:
    """A plant, its controller, an equilibrium and a Lyapunov function V.

    The arguments are the keys and tables of a problem file (see docs/file-format.md). Names are
    strings or sympy symbols; expressions are strings, numbers or sympy expressions. `dynamics`
    and `equilibrium` may be lists in the order of `states`.

    Attributes
    ----------
    name : str or None
    states, inputs, angles : tuple of str
    discrete : bool
    equilibrium : ndarray
    A, B : ndarray
        The plant's linearisation at the equilibrium as given, and at the nominal parameters.
    K, P : ndarray or None
        The gain in u = u_eq - K (x - x_eq), and the matrix of a quadratic V.
    exact_P : list of list of Fraction, or None
    ranges : dict
        The (low, high) of each uncertain parameter.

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

    def __init__(
        self,
        states: Any,
        dynamics: Any,
        *,
        inputs: Any = (),
        angles: Any = (),
        time: str = "continuous",
        parameters: Table = None,
        definitions: Table = None,
        equilibrium: Any = None,
        controller: Table = None,
        lyapunov: Table = None,
        domain: Table = None,
        name: str | None = None,
        description: str | None = None,
        source: str | None = None,
    ) -> None:
        self._spec = spec = normalise({k: v for k, v in locals().items() if k != "self"})
        with limited_effort():
            built = Assembly(spec)
        self.system = system = built.system
        self._resolved_spec = built.resolved
        self.notes = tuple(built.notes)
        self.name: str | None = spec.get("name")
        self.states: tuple[str, ...] = tuple(spec["states"])
        self.inputs: tuple[str, ...] = tuple(spec.get("inputs", ()))
        self.angles: tuple[str, ...] = tuple(spec.get("angles", ()))
        self.discrete = system.discrete
        self.equilibrium = np.array([approximate(value) for value in system.centre])
        self.A, self.B, self.K = built.A, built.B, built.K
        self.exact_P: list[list[Fraction]] | None = system.P
        self.P = None if system.P is None else np.array([[*map(to_float, r)] for r in system.P])
        if self.P is not None and not np.all(np.isfinite(self.P)):
            raise ProblemError("[lyapunov]: a coefficient is beyond the range of floating point")
        self.ranges = {r.name: (approximate(r.low), approximate(r.high)) for r in system.ranges}

    @property
    def spec(self) -> Spec:
        """The problem as nested dicts and lists, with every expression as text."""
        return copy.deepcopy(self._spec)

    def replace(self, **changes: Any) -> Problem:
        """Return the problem with some of its top-level keys or tables replaced."""
        return from_spec(self._spec | changes)

    def __reduce__(self) -> tuple[Any, ...]:
        return from_spec, (self._spec,)

    def __repr__(self) -> str:
        return f"Problem(name={self.name!r}, states={self.states!r})"

    def f(self, x: ArrayLike, parameters: Mapping[str, float] | None = None) -> Array:
        """Evaluate the closed loop's x', or its next state, at states of shape (..., n)."""
        value = self._f(self._point(x, parameters))
        return value + self.equilibrium if self.discrete else value

    def V(self, x: ArrayLike) -> Array:
        """Evaluate V at states of shape (..., n). Angles are not wrapped."""
        return self._V(self._point(x, None))[..., 0]

    def decrease(self, x: ArrayLike, parameters: Mapping[str, float] | None = None) -> Array:
        """Evaluate V', or V(f(x)) - V(x) in discrete time."""
        return self._decrease(self._point(x, parameters))[..., 0]

    def offset(self, x: ArrayLike) -> Array:
        """Return x - equilibrium, with each angle wrapped into [-pi, pi]."""
        z = self.as_states(x) - self.equilibrium
        is_angle = np.array([name in self.angles for name in self.states])
        with np.errstate(invalid="ignore"):
            return np.where(is_angle, z - 2 * np.pi * np.round(z / (2 * np.pi)), z)

    def as_states(self, x: ArrayLike) -> Array:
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

    def _point(self, x: ArrayLike, parameters: Mapping[str, float] | None) -> Array:
        point = at_nominal(self.system, self.as_states(x) - self.equilibrium)
        names = list(self.ranges)
        for name, value in require_keys(parameters or {}, names, "parameters").items():
            low, high = self.ranges[name]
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
        return evaluator(self.system, [self.system.decrease])


def from_spec(raw: Mapping[str, Any]) -> Problem:
    """Build a problem from the content of a problem file."""
    return Problem(**normalise(raw))
