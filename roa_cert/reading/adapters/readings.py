"""Chooses between reading a function's arguments by their names and by their order."""

import contextlib
from collections.abc import Callable
from typing import Any

from roa_cert.core.errors import ProblemError
from roa_cert.reading.adapters.binding import INPUTS, STATES, Names
from roa_cert.reading.adapters.recording import Untraceable
from roa_cert.reading.adapters.user_function import Spelt, TwoReadings, UserFunction


def traced(
    function: Callable[..., Any], label: str, names: Names, is_plant: bool, size: int, prefix: str
) -> tuple[UserFunction, Spelt]:
    """Trace by the arguments' names; failing that by their order, if no other order fits."""
    with contextlib.suppress(ProblemError):  # f(x, u, w=2.5), with a state that is also called w
        by_order = UserFunction(function, label, names, is_plant, by_order=True)
        if by_order.shadowed() and by_order.has_plain_arrays():
            return by_order, by_order.trace(size, prefix)
    try:
        by_name = UserFunction(function, label, names, is_plant)
        return by_name, by_name.trace(size, prefix)
    except ProblemError as error:
        if isinstance(error, TwoReadings) or isinstance(error.__cause__, Untraceable):
            raise
        with contextlib.suppress(ProblemError):
            by_order = UserFunction(function, label, names, is_plant, by_order=True)
            spelt = by_order.trace(size, prefix)
            if not by_order.shadowed() and not _fits_when_swapped(by_order, size):
                return by_order, spelt
        raise


def _fits_when_swapped(given: UserFunction, size: int) -> bool:
    if INPUTS not in given.binding.roles():
        return False
    binding = given.binding.replace(STATES, "").replace(INPUTS, STATES).replace("", INPUTS)
    try:
        UserFunction(given.function, given.label, given.names, True, binding).trace(size, "_")
    except ProblemError:
        return False
    return True
