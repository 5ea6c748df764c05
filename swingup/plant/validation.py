"""Checks on the numbers that a user supplies."""

import math
from collections.abc import Iterable
from typing import Any

from roa_cert import ProblemError

# Beyond these, squares and products of the inputs lose all their digits in a simulation.
SMALLEST, LARGEST = 1e-9, 1e9


def number(name: str, value: Any) -> float:
    """`value` as a float of moderate size."""
    try:
        converted = float(value)
    except (TypeError, ValueError, OverflowError):
        raise ProblemError(f"{name} must be a number, not {value!r}") from None
    if not math.isfinite(converted):
        raise ProblemError(f"{name} must be finite, not {converted}")
    if abs(converted) > LARGEST:
        raise ProblemError(f"{name} must be at most {LARGEST:g} in size, not {converted:g}")
    return converted


def positive(name: str, value: Any) -> float:
    """`value` as a positive float of moderate size."""
    converted = number(name, value)
    if converted <= 0:
        raise ProblemError(f"{name} must be positive, not {converted:g}")
    if converted < SMALLEST:
        raise ProblemError(f"{name} must be at least {SMALLEST:g}, not {converted:g}")
    return converted


def seconds(time_limit: Any) -> float:
    """A time limit, which may be infinite."""
    return math.inf if time_limit == math.inf else positive("the time limit", time_limit)


def per_state(name: str, values: Any) -> tuple[float, ...]:
    """One float for each of x, v, theta and omega."""
    entries = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else []
    if len(entries) != 4:
        raise ProblemError(f"{name} needs four numbers, for x, v, theta and omega")
    axes = ("x", "v", "theta", "omega")
    return tuple(number(f"{axis} in {name}", entry) for axis, entry in zip(axes, entries))


def one_of(name: str, value: str, choices: tuple[str, ...]) -> str:
    """`value`, if it is among `choices`."""
    if value not in choices:
        raise ProblemError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value
