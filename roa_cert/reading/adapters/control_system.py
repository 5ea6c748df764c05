"""Reads a python-control system as it is now: its labels, its time base and its update."""

import copy
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from roa_cert.core.errors import ProblemError, shown
from roa_cert.reading.adapters.agreement import Reference, flat
from roa_cert.reading.adapters.binding import INPUTS, PARAMETERS, STATES, TIME, Binding, Names
from roa_cert.reading.adapters.diagram import Diagram, is_state_space, linear
from roa_cert.reading.adapters.foreign import package_of, refuse_foreign
from roa_cert.reading.adapters.stand_ins import StandIns
from roa_cert.reading.adapters.tracer import as_traced_array
from roa_cert.reading.adapters.user_function import Parameters, Spelt, UserFunction


def identifier(label: str) -> str:
    return re.sub(r"\W", "_", re.sub(r"\[(\d+)\]", r"\1", label))


def described(system: Any) -> dict[str, Any]:
    """Return the keys of a problem that the system fixes."""
    refuse_foreign(system, "the system")
    if not callable(getattr(system, "updfcn", None)) or not getattr(system, "nstates", 0):
        raise ProblemError(
            f"expected a python-control nlsys or ss with states, not {shown(system)}"
        )
    if is_state_space(system):
        _require_matrices(system)
    return {
        "states": [identifier(label) for label in system.state_labels],
        "inputs": [identifier(label) for label in system.input_labels],
        "time": "discrete" if system.dt else "continuous",
        "name": None if re.fullmatch(r"sys\[\d+\]", system.name) else system.name,
    }


def _require_matrices(system: Any) -> None:
    if package_of(getattr(system.updfcn, "__module__", "")) != "control":
        raise ProblemError(
            "the state-space system has an updfcn of its own, so python-control simulates "
            "two different models; pass control.nlsys(updfcn, ...), or the matrices alone"
        )
    n, m, shapes = system.nstates, system.ninputs, (np.shape(system.A), np.shape(system.B))
    if shapes != ((n, n), (n, m)):
        raise ProblemError(
            f"the system has {n} states and {m} inputs, but A has the shape {shapes[0]} "
            f"and B has {shapes[1]}"
        )


def notes_on(system: Any, params: Mapping[str, Any], given: Mapping[str, Any]) -> Iterator[str]:
    """Say what was assumed, and which of the caller's values have no effect."""
    if is_state_space(system) and system.dt is None and given.get("time") is None:
        yield 'the system has dt = None and is read as a flow; for a map, give time="discrete"'
    if is_state_space(system) and params:
        yield "params has no effect on a state-space system"
    for name in params:
        if name in map(str, given.get("parameters") or ()):
            yield f"{shown(name)} is in both params and parameters; the one in parameters counts"


def require_match(system: Any, own: Mapping[str, Any], tables: Mapping[str, Any]) -> None:
    """Refuse names or a time base that say something else than the system does."""
    if system.dt is not None and tables["time"] != own["time"]:
        raise ProblemError(f"time is {shown(tables['time'])}, but the system has dt = {system.dt}")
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


class Update(UserFunction):
    """The update function, which python-control calls by position whatever its arguments' names.

    `wiring` has an entry for each input of the system: the name of one of the problem's inputs or
    parameters, or the number at which it is held.
    """

    def __init__(
        self, system: Any, names: Names, params: Mapping[str, Any], wiring: Sequence[str | float]
    ) -> None:
        binding = Binding((TIME, STATES, INPUTS, PARAMETERS), {})
        constants = {**system.params, **params}
        super().__init__(system.updfcn, "the update function", names, True, binding, constants)
        self.system = copy.copy(system)  # `dynamics` stores the parameters in it
        self.wiring = wiring

    def _inputs(self, values: Mapping[str, Any]) -> list[Any]:
        return [values[source] if isinstance(source, str) else source for source in self.wiring]

    def _time_of(self, t: Any) -> Any:
        """A map's t counts its steps, where python-control passes the time."""
        return t * self.system.dt if self.system.dt and self.system.dt != 1 else t

    def _shaped(self, u: Any, is_number: bool) -> Any:
        return u[0] if is_number and len(u) == 1 else u

    def trace(self, size: int, prefix: str) -> Spelt:
        try:
            return super().trace(size, prefix)
        except ProblemError as error:
            if not (self.names[INPUTS] and "into a plain number" in str(error)):
                raise
            advice = 'if that value is a constant input, hold it, as in inputs={"gear": 4}'
            raise ProblemError(f"{error}; {advice}") from error.__cause__

    def traceable(self, stand_ins: StandIns) -> Any:
        def update(t: Any, x: Any, u: Any, params: Parameters) -> Any:
            t = self._time_of(t)
            values = {**params, **dict(zip(self.names[INPUTS], flat(u)))}
            inputs = as_traced_array(self._inputs(values))
            if is_state_space(self.system):
                return linear(self.system, "AB", x, inputs)
            if hasattr(self.system, "syslist"):
                return Diagram(stand_ins, t).update(self.system, flat(x), flat(inputs), params)
            inputs = self._shaped(inputs, not isinstance(u, np.ndarray))
            return stand_ins.of(self.function)(t, x, inputs, params)

        return update

    def references(self) -> Sequence[Reference]:
        kept = dict(self.constants)

        def split(values: Mapping[str, float]) -> tuple[Any, Any, dict[str, float]]:
            x, u = np.array([values[n] for n in self.names[STATES]]), np.array(self._inputs(values))
            return x, u, {name: values[name] for name in self.names[PARAMETERS]}

        def dynamics(time: float, values: Mapping[str, float]) -> Any:
            """Ask python-control itself, which also follows the methods of a subclass."""
            x, u, named = split(values)
            return self.system.dynamics(self._time_of(time), x, u, self.constants | named)

        def simulated(time: float, values: Mapping[str, float]) -> Any:
            """Hand one dict to every call, as a simulation does: the function may change it."""
            x, u, named = split(values)
            kept.update(named)
            x, u = (self._shaped(v, g in self.numbers) for v, g in ((x, STATES), (u, INPUTS)))
            return self.function(self._time_of(time), x, u, kept)

        # The `updfcn` of a copy of either kind still belongs to the original.
        is_composed = is_state_space(self.system) or hasattr(self.system, "syslist")
        return [dynamics] if is_composed else [dynamics, simulated]
