"""Checks the arguments of `plot`."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.errors import ProblemError, shown, suggestion
from roa_cert.core.expressions.parser import name_key
from roa_cert.core.model.tables import require_keys
from roa_cert.reading.problem import Problem

KINDS = ("slice", "projection")
MAX_SHOWN = 10
MAX_TRAJECTORIES = 200


def require_drawable(problem: Problem) -> None:
    if problem.system.constraints:
        raise ProblemError(
            "plot draws areas, and states on constraints fill none; write the model in free "
            "states, such as an angle, or test states with result.contains(x)"
        )


def chosen_states(problem: Problem, states: Any) -> list[int]:
    if states is None:
        return list(range(min(len(problem.states), MAX_SHOWN)))
    if isinstance(states, str):
        states = states.replace(",", " ").split()
    chosen = [_index(problem, state) for state in (states if np.iterable(states) else [states])]
    if len(set(chosen)) < len(chosen):
        raise ProblemError("states: a state is named twice")
    if not 1 <= len(chosen) <= MAX_SHOWN:
        raise ProblemError(f"states: name from 1 to {MAX_SHOWN} states, not {len(chosen)}")
    return chosen


def _index(problem: Problem, state: Any) -> int:
    if isinstance(state, numbers.Integral) and 0 <= int(state) < len(problem.states):
        return int(state)
    keys = [name_key(name) for name in problem.states]
    if name_key(str(state)) not in keys:
        hint = suggestion(str(state), problem.states) or f"; they are {', '.join(problem.states)}"
        raise ProblemError(f"states: {shown(state)} is not a state{hint}")
    return keys.index(name_key(str(state)))


def chosen_starts(problem: Problem, trajectories: Any, panels: int) -> tuple[int, Array]:
    """Return how many starts to choose in each panel, and the offsets of the user's own."""
    n = len(problem.states)
    count, starts = 0, np.empty((0, n))
    if trajectories is None or trajectories is True:
        count = min(8, max(2, 24 // panels))
    elif isinstance(trajectories, numbers.Integral):
        count = int(trajectories)
    elif not np.iterable(trajectories):
        raise ProblemError(f"trajectories must be a count or states, not {shown(trajectories)}")
    elif rows := list(trajectories):
        rows = [[row] if n == 1 and np.isscalar(row) else row for row in rows]
        starts = problem.as_states(rows).reshape(-1, n) - problem.equilibrium
    if not np.isfinite(starts).all():
        raise ProblemError("trajectories: a starting state is not finite")
    if not 0 <= count + len(starts) <= MAX_TRAJECTORIES:
        raise ProblemError(f"trajectories: the count must be from 0 to {MAX_TRAJECTORIES}")
    return count, starts


def chosen_limits(problem: Problem, limits: Mapping[str, Any] | None) -> Array:
    """Return a row of lowest and a row of highest offsets, with NaN where none is given."""
    window = np.full((2, len(problem.states)), np.nan)
    for name, pair in require_keys(limits or {}, problem.states, "limits").items():
        try:
            low, high = map(float, pair)
        except (TypeError, ValueError):
            low = high = np.nan
        if not 0 < high - low < np.inf:
            raise ProblemError(f"limits: {name} needs (low, high), not {shown(pair)}")
        window[:, problem.states.index(name)] = low, high
    return window - problem.equilibrium
