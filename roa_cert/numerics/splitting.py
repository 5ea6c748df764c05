"""Says which axis of a box is most worth halving, by trying each on the sets that it became."""

from collections.abc import Callable
from functools import partial

import numpy as np

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arrays import Array
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.ode.integrator import Integrator
from roa_cert.core.ode.sets import Sets
from roa_cert.core.rules.reach.flowpipes import Flowpipes
from roa_cert.core.rules.reach.reach_avoid import Target


class SplittingHeuristic:
    """Each score has a row for each axis, in about the same unit: a share of the set's size."""

    def __init__(self, integrator: Integrator, target: Target) -> None:
        self.integrator, domain = integrator, integrator.domain
        self._equations = integrator.loop.dynamics
        margins = domain.positive(integrator.loop, self._equations)
        excesses = [*domain.faces, *(-margin for margin in margins)]
        heights = [height - ex.const(min(target.level, 1e300)) for height in target.heights]
        clocks = {clock.data for clock in integrator.loop.clocks}
        self._atoms = [e for e in integrator.monitor.roots if not e.variables <= clocks]
        excesses += self._atoms
        self._errors = Balls.program(self._errors_from_size)
        self._widths = [Balls.program(partial(self._width, e)) for e in (heights, excesses)]

    def for_errors(self, table: Array, sizes: Array) -> Array:
        """For the rate at which errors grow, where the sets have these sizes."""
        effects = self._effects(self._errors, table)[1]
        return np.asarray((effects / sizes[: len(effects), None]).sum(axis=0))

    def for_missing(self, table: Array, is_blocked: bool) -> Array:
        """For being too wide to fit in the target, or to keep inside the domain."""
        width, effects = self._effects(self._widths[is_blocked], table)
        return np.nan_to_num(0.5 * effects[0] / width)

    def _errors_from_size(self, sets: Sets) -> Array:
        models = self.integrator.enclose(sets.tube(), self._equations.values)
        return np.stack([model.error[1] for model in models])

    def _width(self, roots: list[Expr], sets: Sets) -> Array:
        """Return the width of the root that is highest for its width, or of an atom nearest 0."""
        best, width = np.full(1, -np.inf), np.ones(1)
        for root, model in zip(roots, self.integrator.enclose(sets.tube(), roots)):
            height = model.poly.mid[0] / model.width
            height = -abs(height) if root in self._atoms else height
            best, width = np.maximum(best, height), np.where(height > best, model.width, width)
        return (width + 0 * sets.centre[0])[None]

    def _effects(self, program: Callable[[Sets], Array], table: Array) -> tuple[Array, Array]:
        """Return a program's result, and how much of it goes with half of each axis."""
        sets, axes, count = self.integrator.read(table).sets, self.integrator.axes, table.shape[1]
        centre, generators, slack = (np.tile(part, axes + 1) for part in vars(sets).values())
        for j in range(axes):
            generators[:, j, (j + 1) * count : (j + 2) * count] *= 0.5
        values = program(Sets(centre, generators, slack)).reshape(-1, axes + 1, count)
        saved = values[:, :1] - values[:, 1:]
        return values[:, 0], np.where((saved > 0) & (saved < np.inf), saved, 0.0)


class Scores:
    """Adds up the scores of a batch of flowpipes as they go."""

    def __init__(self, heuristic: SplittingHeuristic, pipes: Flowpipes) -> None:
        self._heuristic, self._pipes, count = heuristic, pipes, len(pipes.rows)
        self._sums, self._until = np.zeros((heuristic.integrator.axes, count)), np.zeros(count)
        # Each one's set when it was nearest to the target, or when the domain blocked it.
        self._nearest, self._lowest = pipes.table.copy(), np.full(count, np.inf)
        self._is_blocked = np.zeros(count, dtype=bool)

    def note_errors(self, sizes: Array) -> None:
        rows, time = self._pipes.rows, self._pipes.state.time
        rates = self._heuristic.for_errors(self._pipes.table, sizes)
        self._sums[:, rows] += (time - self._until[rows]) * rates
        self._until[rows] = time

    def note_misses(self, top: Array, has_failed: Array, is_blocked: Array) -> None:
        rows, lowest = self._pipes.rows, self._lowest[self._pipes.rows]
        k = np.flatnonzero((top < lowest) | has_failed & (is_blocked | (lowest == np.inf)))
        self._lowest[rows[k]], self._nearest[:, rows[k]] = top[k], self._pipes.table[:, k]
        self._is_blocked[rows] = is_blocked

    def totals(self) -> Array:
        for is_blocked in (False, True):
            k = np.flatnonzero(~self._pipes.has_arrived & (self._is_blocked == is_blocked))
            if len(k):
                self._sums[:, k] += self._heuristic.for_missing(self._nearest[:, k], is_blocked)
        return self._sums.T


def relative(scores: Array) -> Array:
    """Divide each row by its largest entry."""
    return np.asarray(scores / (scores.max(axis=1, keepdims=True) + 1e-300))
