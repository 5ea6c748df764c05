"""Checks the arguments of `plot`."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.errors import ProblemError, shown, suggestion
from roa_cert.core.expressions.parser import name_key
from roa_cert.core.model.tables import require_keys
from roa_cert.plotting.scene import Scene
from roa_cert.reading.problem import Problem

KINDS = ("slice", "projection")
MAX_SHOWN = 10
MAX_TRAJECTORIES = 200


@dataclass(frozen=True)
class Request:
    states: list[int]
    kind: str
    count: int  # of the trajectories that the picture chooses
    starts: Array  # the offsets of the user's own
    limits: Array  # a row of lowest and a row of highest offsets, with NaN where none is given

    @property
    def pairs(self) -> list[list[int]]:
        return [list(pair) for pair in combinations(self.states, 2)] or [self.states]


def read_request(
    scene: Scene, panels: int, states: Any, kind: str | None, trajectories: Any, limits: Any
) -> Request:
    """`panels` counts the Axes that were given."""
    problem = scene.problem
    if kind is None:
        kind = "projection" if scene.kind == "verify" else "slice"
    if kind not in KINDS:
        raise ProblemError(f'kind must be "slice" or "projection", not {shown(kind)}')
    require_drawable(problem)
    if states is None:
        states = range(min(len(scene.state_names), 2 if panels == 1 else MAX_SHOWN))
    chosen = _states(problem, states)
    if trajectories is None and scene.kind != "level":
        trajectories = 6 if scene.kind == "verify" else 0
    elif trajectories is None or trajectories is True:
        trajectories = min(8, max(2, 24 // max(math.comb(len(chosen), 2), 1)))
    return Request(chosen, kind, *_starts(problem, trajectories), _limits(problem, limits))


def require_drawable(problem: Problem) -> None:
    if problem.statement.plant.constraints:
        raise ProblemError(
            "plot draws areas, and states on constraints fill none; write the model in free "
            "states, such as an angle, or test states with result.contains(x)"
        )


def _states(problem: Problem, states: Any) -> list[int]:
    if isinstance(states, str):
        states = states.replace(",", " ").split()
    chosen = [_index(problem, state) for state in (states if np.iterable(states) else [states])]
    if len(set(chosen)) < len(chosen):
        raise ProblemError("states: a state is named twice")
    if not 1 <= len(chosen) <= MAX_SHOWN:
        raise ProblemError(f"states: name from 1 to {MAX_SHOWN} states, not {len(chosen)}")
    return chosen


def _index(problem: Problem, state: Any) -> int:
    names = problem.plant_states
    if isinstance(state, numbers.Integral) and 0 <= int(state) < len(names):
        return int(state)
    keys = [name_key(name) for name in names]
    if name_key(str(state)) not in keys:
        advice = suggestion(str(state), names) or f"; they are {', '.join(names)}"
        raise ProblemError(f"states: {shown(state)} is not a state{advice}")
    return keys.index(name_key(str(state)))


def _starts(problem: Problem, trajectories: Any) -> tuple[int, Array]:
    n = len(problem.plant_states)
    count, starts = 0, np.empty((0, n))
    if isinstance(trajectories, numbers.Integral):
        count = int(trajectories)
    elif not np.iterable(trajectories):
        raise ProblemError(f"trajectories must be a count or states, not {shown(trajectories)}")
    elif rows := list(trajectories):
        rows = [[row] if n == 1 and np.isscalar(row) else row for row in rows]
        given = problem.as_starts(rows)[..., :n]
        starts = given.reshape(-1, n) - problem.equilibrium[:n]
    if not np.isfinite(starts).all():
        raise ProblemError("trajectories: a starting state is not finite")
    if not 0 <= count + len(starts) <= MAX_TRAJECTORIES:
        raise ProblemError(f"trajectories: the count must be from 0 to {MAX_TRAJECTORIES}")
    return count, np.pad(starts, [(0, 0), (0, len(problem.memory))])


def _limits(problem: Problem, limits: Mapping[str, Any] | None) -> Array:
    window = np.full((2, len(problem.states)), np.nan)
    for name, pair in require_keys(limits or {}, problem.plant_states, "limits").items():
        try:
            low, high = map(float, pair)
        except (TypeError, ValueError):
            low = high = np.nan
        if not 0 < high - low < np.inf:
            raise ProblemError(f"limits: {name} needs (low, high), not {shown(pair)}")
        window[:, problem.states.index(name)] = low, high
    return window - problem.equilibrium
