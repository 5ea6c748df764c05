"""Calls a user's Python function on traced values, and spells what it computes."""

import itertools
import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from roa_cert.core.errors import ProblemError, shown
from roa_cert.reading.adapters.agreement import Reference, called_by_name, flat
from roa_cert.reading.adapters.binding import (
    INPUTS,
    PARAMETERS,
    STATES,
    TIME,
    USUAL_NAME,
    Binding,
    Names,
    bind,
    is_time,
    signature_of,
)
from roa_cert.reading.adapters.foreign import ADVICE, package_of, refuse_foreign
from roa_cert.reading.adapters.recording import Untraceable, recording
from roa_cert.reading.adapters.stand_ins import LIBRARIES, StandIns
from roa_cert.reading.adapters.tracer import Traced, as_traced_array, lift
from roa_cert.reading.adapters.transcript import spell

Spelt = tuple[list[str], dict[str, str]]  # the text of each value, and the definitions in it


class Parameters(dict[str, Any]):
    """Notes which keys are asked for, so that a misspelt one can be told."""

    asked: set[str]

    def __getitem__(self, key: str) -> Any:
        self.asked.add(key)
        return super().__getitem__(key)

    def get(self, key: str, default: Any = None) -> Any:
        self.asked.add(key)
        return super().get(key, default)

    def over(self, defaults: Mapping[str, Any]) -> "Parameters":
        merged = Parameters({**defaults, **self})
        merged.asked = self.asked
        return merged


class UserFunction:
    """A function of the states, and perhaps of the time, the inputs and the parameters."""

    def __init__(
        self,
        function: Callable[..., Any],
        label: str,
        names: Names,
        is_plant: bool = False,
        binding: Binding | None = None,
        constants: Mapping[str, Any] | None = None,
        by_order: bool = False,
    ) -> None:
        if not callable(function):
            refuse_foreign(function, label)
            raise ProblemError(f"{label} must be a function, not {shown(function)}")
        self.function, self.label, self.names, self.is_plant = function, label, names, is_plant
        self.constants = dict(constants or {})
        self.arguments = {} if binding else signature_of(function, names, by_order).parameters
        self.binding = binding or bind(function, label, names, is_plant, by_order)
        self.by_order = by_order
        self.foreign: set[str] = set()
        self.asked: set[str] = set()  # the keys that it has looked up in its dict of parameters
        self.numbers: set[str] = set()  # the roles that the trace has passed as numbers

    def references(self) -> Sequence[Reference]:
        """Return the calls on floats that the trace has to agree with."""
        return [
            called_by_name(self.function, self.names, self.is_plant, self.numbers, self.by_order)
        ]

    def shadowed(self) -> list[str]:
        """Name the arguments that keep their defaults although a state or an input has the name."""
        signals, roles = [*self.names[STATES], *self.names[INPUTS]], self.binding.roles()
        passed = [*self.arguments][: len(self.binding.positional)] + [*self.binding.keywords]
        left = [name for name in self.arguments if name not in passed and name not in roles]
        return [name for name in left if self.by_order and name in signals]

    def has_plain_arrays(self) -> bool:
        """Tell whether each array goes to a required argument whose name suggests nothing else."""
        names = {*self.names[STATES], *self.names[INPUTS], *USUAL_NAME.values()}
        takers = [*zip(self.arguments.values(), self.binding.positional)]
        takers += [
            (self.arguments[k], v) for k, v in self.binding.keywords.items() if v in USUAL_NAME
        ]
        return all(
            taker.default is taker.empty
            and (taker.name == USUAL_NAME[role] or taker.name not in names)
            for taker, role in takers
            if role in USUAL_NAME
        )

    def _shapes(self, group: str) -> list[tuple[str, str]]:
        """List the readings of a group's argument: (its role, what it gets in that place).

        A lone member's name may stand for the whole array, as in f(x) with the states x and y.
        An array of one entry may be used as a number, which "" stands for.
        """
        members, roles = self.names[group], self.binding.roles()
        named = [name for name in members if name in roles]
        if group in roles and len(members) == 1:
            return [(group, group), (group, "")]
        if group not in roles and len(named) == 1 and not self.by_order:
            shapes = [(named[0], group), (named[0], named[0])]
            is_unpacked = len(roles & {*self.names[STATES]}) > 1
            return shapes[::-1] if is_unpacked and len(members) == 1 else shapes
        return [(group, group)]

    def trace(self, size: int, prefix: str) -> Spelt:
        """Return the `size` values as text, with definitions whose names start with `prefix`."""
        failures: list[Exception] = []
        found = []
        for shapes in itertools.product(self._shapes(STATES), self._shapes(INPUTS)):
            binding, numbers = self.binding, {role for role, shape in shapes if not shape}
            for role, shape in shapes:
                binding = binding.replace(role, shape or role)
            is_narrowed = any(
                shape in self.names[group] and len(self.names[group]) > 1
                for (_, shape), group in zip(shapes, (STATES, INPUTS))
            )
            if is_narrowed and any(isinstance(error, Untraceable) for error in failures):
                continue  # the array may well be meant, so one member must not take its place
            try:
                roots = self._record(binding, numbers)
            except Exception as error:
                failures.append(error)
                continue
            if len(roots) != size:
                failures.append(_WrongSize(f"returns {len(roots)} values, but {size} are needed"))
                continue
            found.append((shapes, spell(roots, prefix)))
            if len(found) == 1:
                self.numbers = numbers | (binding.roles() - {STATES, INPUTS})
                taken = binding.roles()
            if not self._doubtful(shapes):
                break
        if not found:
            cause = next((e for e in failures if isinstance(e, Untraceable)), failures[0])
            what = cause if isinstance(cause, _WrongSize) else f"cannot be traced: {_reason(cause)}"
            if self.foreign and not isinstance(cause, _WrongSize):
                what = f"uses {min(self.foreign)}, which cannot be traced; {ADVICE}"
            raise ProblemError(f"{self.label} {what}") from cause
        (shapes, spelt), *others = found
        for other_shapes, other in others:
            for (name, shape), (_, other_shape) in zip(shapes, other_shapes):
                if other != spelt and shape != other_shape and name in self._doubtful(shapes):
                    raise TwoReadings(
                        f"{self.label}: it is unclear whether the argument {shown(name)} is that "
                        "one value or the whole array; call an array x or u, or take every "
                        "member by its name"
                    )
        for group in (STATES, INPUTS) if self.is_plant and not self.by_order else ():
            for name in () if group in taken else self.names[group]:
                if name not in taken:
                    raise ProblemError(f"{self.label} has no argument for {shown(name)}")
        self.require_free_time(spelt, [name for group in self.names.values() for name in group])
        return spelt

    def require_free_time(self, spelt: Spelt, names: Sequence[str]) -> None:
        """Refuse a use of the time if the argument may be meant for one of `names`."""
        uses_time = any(TIME in text for text in [*spelt[0], *spelt[1].values()])
        if uses_time and (name := next(filter(is_time, names), None)):
            raise ProblemError(
                f"{self.label} depends on the time, and {shown(name)} is a name in the problem "
                "too; give that another name"
            )

    def _doubtful(self, shapes: Sequence[tuple[str, str]]) -> list[str]:
        """Name the arguments that may be one of several members, or the array of them all."""
        return [
            role
            for (role, _), group in zip(shapes, (STATES, INPUTS))
            if len(self.names[group]) > 1
            and self.label != "V"  # which needs every state
            and role not in (group, USUAL_NAME[group])
            and not (role == "y" and group == STATES and self.is_plant)  # as scipy writes it
        ]

    def _record(self, binding: Binding, numbers: set[str]) -> list[Traced]:
        given: dict[str, Any] = {n: Traced(n) for group in self.names.values() for n in group}
        for group in (STATES, INPUTS):
            vector = as_traced_array([given[name] for name in self.names[group]])
            given[group] = vector[0] if group in numbers else vector
        named = {name: given[name] for name in self.names[PARAMETERS]}
        given |= {TIME: Traced(TIME), PARAMETERS: Parameters(self.constants | named)}
        given[PARAMETERS].asked = self.asked
        args = [given[role] for role in binding.positional]
        keywords = {name: given[role] for name, role in binding.keywords.items()}
        stand_ins = StandIns()
        stand_ins.foreign = self.foreign
        with recording(), warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            return [lift(v) for v in flat(self.traceable(stand_ins)(*args, **keywords))]

    def traceable(self, stand_ins: StandIns) -> Any:
        return stand_ins.of(self.function)


class TwoReadings(ProblemError):
    """The function can be traced in two ways that differ."""


class _WrongSize(Exception):
    """The function returned too many values, or too few."""


def _reason(error: Exception) -> str:
    """Say what went wrong, and on which line of the user's code."""
    place = ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        if package_of(frame.f_globals.get("__name__")) not in {"roa_cert", *LIBRARIES}:
            place = f" ({Path(frame.f_code.co_filename).name}, line {line})"
    if isinstance(error, Untraceable):
        return f"{error}{place}"
    if "object arrays" in str(error) or "dtype('O')" in str(error):
        return f"it calls compiled code that takes only floats{place}"
    return f"it raised {type(error).__name__}: {' '.join(str(error).split())[:200]}{place}"
