"""Finds single starts for a refutation: exact states of [start], on any constraints."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.exact import enclose, round_down, round_up
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.rules.witness import on_constraints
from roa_cert.reading.problem import Problem


def exact_starts(problem: Problem, points: Array) -> Iterator[tuple[int, list[Expr]]]:
    """Yield the number of each row of offsets that has a start next to it, and that start.

    Its states are floats, but where no float lies in [start], or the constraints determine them.
    """
    system, box = problem.system, problem.statement.start
    assert box is not None
    low = np.array([*map(round_up, enclose(a + c for (a, _), c in zip(box, system.centre)))])
    high = np.array([*map(round_down, enclose(b + c for (_, b), c in zip(box, system.centre)))])
    for k, state in enumerate(np.clip(points[:, : system.n] + problem.equilibrium, low, high)):
        z = [ex.const(x) - c for x, c in zip(state.tolist(), system.centre)]
        z = [own if fits else ends[0] for own, fits, ends in zip(z, low <= high, box)]
        free = np.flatnonzero((low < state) & (state < high)).tolist()
        with suppress(NotProved):
            moved = on_constraints(system, z, free or None)
            moved = [new if i in free or not free else z[i] for i, new in enumerate(moved)]
            changed = [(e, ends) for e, old, ends in zip(moved, z, box) if e is not old]
            if all(gap >= 0 for e, (a, b) in changed for gap in enclose([e - a, b - e])):
                yield k, moved
