"""Says which axis of a box is most worth halving, by trying each on the sets that it became."""

from collections.abc import Callable
from functools import partial

import numpy as np

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.sets import Sets
from roa_cert.core.arrays import Array
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.rules.flights import Flights
from roa_cert.core.rules.goals import Goal


class Blame:
    """Each answer has a row for each axis, in about the same unit: a share of the set's size."""

    def __init__(self, flights: Flights, goal: Goal) -> None:
        self._flights, motion = flights, flights.motion
        level = ex.const(min(goal.level, 1e300))
        heights = [height - level for height in goal.heights]
        walls = [*motion.faces, *(-margin for margin in motion.law.clear)]
        self._errors = Balls.program(self._shares_of_error)
        self._goal, self._walls = (Balls.program(partial(self._width, e)) for e in (heights, walls))

    def for_errors(self, table: Array, sizes: Array) -> Array:
        """For the rate at which errors grow, where the sets have these sizes."""
        return np.asarray((self._effects(self._errors, table)[1] / sizes[:, None]).sum(axis=0))

    def for_missing(self, table: Array, is_at_wall: bool) -> Array:
        """For being too wide to fit in the goal, or to pass a wall."""
        width, effects = self._effects(self._walls if is_at_wall else self._goal, table)
        return np.nan_to_num(0.5 * effects[0] / width)

    def _shares_of_error(self, sets: Sets) -> Array:
        jets = self._flights.enclose(sets.tube(), self._flights.motion.law.values)
        return np.stack([jet.error[1] for jet in jets])

    def _width(self, roots: list[Expr], sets: Sets) -> Array:
        """Return the width of the root that is highest for its width."""
        best, width = np.full(1, -np.inf), np.ones(1)
        for jet in self._flights.enclose(sets.tube(), roots):
            height = jet.poly.mid[0] / jet.width
            best, width = np.maximum(best, height), np.where(height > best, jet.width, width)
        return (width + 0 * sets.centre[0])[None]

    def _effects(self, program: Callable[[Sets], Array], table: Array) -> tuple[Array, Array]:
        """Return a program's result, and how much of it goes with half of each axis."""
        sets, axes, count = self._flights.read(table).sets, self._flights.axes, table.shape[1]
        centre, generators, slack = (np.tile(part, axes + 1) for part in vars(sets).values())
        for j in range(axes):
            generators[:, j, (j + 1) * count : (j + 2) * count] *= 0.5
        values = program(Sets(centre, generators, slack)).reshape(-1, axes + 1, count)
        saved = values[:, :1] - values[:, 1:]
        return values[:, 0], np.where((saved > 0) & (saved < np.inf), saved, 0.0)
