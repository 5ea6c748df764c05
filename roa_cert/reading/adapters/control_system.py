"""Reads a python-control system as it is now: its labels, its time base and its update."""

import copy
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from roa_cert.core.errors import ProblemError, shown
from roa_cert.reading.adapters.agreement import Reference
from roa_cert.reading.adapters.binding import INPUTS, PARAMETERS, STATES, TIME, Binding, Names
from roa_cert.reading.adapters.stand_ins import package_of
from roa_cert.reading.adapters.user_function import UserFunction


def _is_state_space(system: Any) -> bool:
    return any(
        kind.__name__ == "StateSpace" and package_of(kind.__module__) == "control"
        for kind in type(system).__mro__
    )


def _identifier(label: str) -> str:
    return re.sub(r"\W", "_", re.sub(r"\[(\d+)\]", r"\1", label))


def described(system: Any) -> dict[str, Any]:
    """Return the keys of a problem that the system fixes."""
    if not callable(getattr(system, "updfcn", None)) or not getattr(system, "nstates", 0):
        raise ProblemError(
            f"expected a python-control nlsys or ss with states, not {shown(system)}"
        )
    if hasattr(system, "syslist") and not _is_state_space(system):
        raise ProblemError(
            "an interconnected system cannot be traced, since python-control solves for its "
            "signals by iteration; pass the plant, and give the feedback as controller=..."
        )
    return {
        "states": [_identifier(label) for label in system.state_labels],
        "inputs": [_identifier(label) for label in system.input_labels],
        "time": "discrete" if system.dt else "continuous",
        "name": None if re.fullmatch(r"sys\[\d+\]", system.name) else system.name,
    }


def require_match(
    system: Any, own: Mapping[str, Any], tables: Mapping[str, Any], has_time: bool
) -> None:
    """Refuse names or a time base that say something else than the system does."""
    if system.dt is not None and tables["time"] != own["time"]:
        raise ProblemError(f"time is {shown(tables['time'])}, but the system has dt = {system.dt}")
    if system.dt is None and _is_state_space(system) and not has_time:
        raise ProblemError(
            "the system has dt = None, which python-control simulates as a map in forced_response "
            'and as a flow elsewhere; give time="continuous" or time="discrete"'
        )
    for key in ("states", "inputs"):
        if len(tables[key]) != len(own[key]):
            raise ProblemError(f"the system has {len(own[key])} {key}, not {len(tables[key])}")
    chosen = [*system.state_labels, *system.input_labels]  # x[0] is no name that a user chose
    for name, label in zip([*tables["states"], *tables["inputs"]], chosen):
        if name != label and name in chosen:
            raise ProblemError(
                f"{shown(name)} would rename the system's {shown(label)}, but it is the label of "
                f"another of its signals; keep the system's order: {', '.join(chosen)}"
            )


def _linear_update(system: Any) -> Callable[..., Any]:
    """Read the matrices, since the `updfcn` of a copy still uses those of the original."""
    A, B = np.array(system.A), np.array(system.B)
    n, m = system.nstates, system.ninputs
    if (A.shape, B.shape) != ((n, n), (n, m)):
        raise ProblemError(
            f"the system has {n} states and {m} inputs, but A has the shape {A.shape} "
            f"and B has {B.shape}"
        )
    return lambda t, x, u, params: A @ x + B @ u


class Update(UserFunction):
    """The update function, which python-control calls by position whatever its arguments' names."""

    def __init__(self, system: Any, names: Names, params: Mapping[str, Any]) -> None:
        function = system.updfcn
        for name in params:
            if name in names[PARAMETERS]:
                raise ProblemError(f"{shown(name)} is given in both params and parameters")
        if _is_state_space(system):
            if package_of(getattr(function, "__module__", "")) != "control":
                raise ProblemError(
                    "the state-space system has an updfcn of its own, so python-control simulates "
                    "two different models; pass control.nlsys(updfcn, ...), or the matrices alone"
                )
            if params:
                raise ProblemError("params has no effect on a state-space system; leave it out")
            function = _linear_update(system)
        binding = Binding((TIME, STATES, INPUTS, PARAMETERS), {})
        constants = {**system.params, **params}
        super().__init__(function, "the update function", names, True, binding, constants)
        self.system = copy.copy(system)  # `dynamics` stores the parameters in it

    def references(self) -> Sequence[Reference]:
        kept = dict(self.constants)

        def split(values: Mapping[str, float]) -> tuple[Any, Any, dict[str, float]]:
            x, u = (np.array([values[n] for n in self.names[group]]) for group in (STATES, INPUTS))
            return x, u, {name: values[name] for name in self.names[PARAMETERS]}

        def dynamics(time: float, values: Mapping[str, float]) -> Any:
            """Ask python-control itself, which also follows the methods of a subclass."""
            x, u, named = split(values)
            return self.system.dynamics(time, x, u, self.constants | named)

        def simulated(time: float, values: Mapping[str, float]) -> Any:
            """Hand one dict to every call, as a simulation does: the function may change it."""
            x, u, named = split(values)
            kept.update(named)
            x, u = (v[0] if g in self.numbers else v for v, g in ((x, STATES), (u, INPUTS)))
            return self.function(time, x, u, kept)

        return [dynamics, simulated]
