"""A paving: cells of a window of starts, each with flowpipes that end in what is already proved.

Theorem. Let every state of a target converge, staying in the domain. A cell of rank 1 is covered,
with the parameters' ranges, by flowpipes that stay in the domain and end in the target; so all its
states converge too. A cell of rank r may also end in cells of lower ranks, by induction. The loop
does not depend on time, and with a sampled law a flowpipe ends at a sampling instant.

The file holds no step. A box whose flowpipe does not arrive is tried with more care, then halved.
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arrays import Array
from roa_cert.core.cores import run_all
from roa_cert.core.errors import NotProved
from roa_cert.core.model.loop import Loop
from roa_cert.core.rules import fields
from roa_cert.core.rules.lemma import Json, Tools
from roa_cert.core.rules.reach.cells import ProvedCells, Window
from roa_cert.core.rules.reach.flowpipes import FlowpipeBounds, Flowpipes, Reachability, StepAdvice
from roa_cert.core.rules.reach.reach_avoid import ReachAvoid
from roa_cert.core.rules.tree import (
    DECREASES,
    MAX_ENTRIES,
    MAX_NODES,
    UNREACHED,
    Tree,
    children,
    most_nodes,
)

PROVED, OPEN = DECREASES, UNREACHED
MAX_RANK, MAX_PIECES_LOG = 5000, 10  # the second is of the parameters' ranges, for one cell
_BATCH, _BATCH_ENTRIES = 2048, 400_000  # flowpipes, and entries of their square matrices
_MAX_ATTEMPTS, _RETRY_BATCH = 30, 128
_MAX_RETRIES = 20_000  # boxes for a batch, and 16 more for each that it starts with

# Follows boxes for about their durations, in the given attempt. It tells which of them are proved,
# and along which axis to halve each of the others, if at all.
Follow = Callable[[Balls, Array, Array, Callable[[], bool], int], tuple[Array, Array | None]]


@dataclass(frozen=True, eq=False)
class Paving:
    window: Window
    codes: Array  # a tree of bisections, in breadth-first order
    ranks: Array  # of each proved leaf, in that order
    depths: Array  # for each, how often to halve each parameter's range
    durations: Array  # and about how long its flowpipes take
    advice: StepAdvice

    CELLS = "mid", "half", "tree"
    ADVICE = "ranks", "depths", "durations", *StepAdvice.KEYS

    @cached_property
    def tree(self) -> Tree:
        return Tree.from_codes(self.codes, len(self.window.mid), 0)

    @property
    def is_whole(self) -> bool:
        return not np.any(self.codes == OPEN)

    def holds(self, z: Balls) -> Array:
        """Tell which offsets, of shape (n, count), lie in proved cells."""
        low, high = self.window.places(z)
        inside = np.all((low >= -1) & (high <= 1), axis=1)
        inside[self.tree.touching(low, high, self.codes == OPEN)[0]] = False
        return inside

    def written(self) -> tuple[Json, Json]:
        """Return the cells, and the advice for their flowpipes."""
        cells = self.window.mid.tolist(), self.window.half.tolist(), fields.pack(self.codes, "u1")
        arrays = map(fields.pack, (self.ranks, self.depths, self.durations), ("<u2", "u1", "<f4"))
        return dict(zip(self.CELLS, cells)), dict(zip(self.ADVICE, arrays)) | self.advice.written()

    @classmethod
    def read(cls, values: Sequence[Any], loop: Loop, axes: int | None = None) -> "Paving":
        """Read the values of CELLS and then ADVICE. The window has the first `axes` states."""
        mid, half, tree, ranks, depths, durations, *advice = values
        n, n_q = len(loop.states[:axes]), len(loop.parameters)
        window = Window(*(np.array(fields.numbers(row, "the window", n)) for row in (mid, half)))
        if not np.all(window.half > 1e-200):
            raise NotProved("the window has no width")
        codes = fields.unpack(tree, f"the tree in {n} axes", "u1", most_nodes(n))
        if not np.isin(codes, (*range(n), PROVED, OPEN)).all():
            raise NotProved("the tree of cells holds an unknown code")
        count = int(np.sum(codes == PROVED))
        ranks = fields.unpack(ranks, "ranks", "<u2", MAX_NODES, count)
        depths = fields.unpack(depths, "depths", "u1", MAX_ENTRIES, count * n_q).reshape(count, n_q)
        durations = fields.unpack(durations, "durations", "<f4", MAX_NODES, count)
        if ranks.max(initial=0) > MAX_RANK or not np.all(np.isfinite(durations)):
            raise NotProved(
                f"a rank is past the limit of {MAX_RANK:,}, or a duration is not finite"
            )
        if (halvings := depths.sum(axis=1, dtype=np.intp)).max(initial=0) > MAX_PIECES_LOG:
            raise NotProved(f"a cell is past the limit of {2**MAX_PIECES_LOG:,} flowpipes")
        if (2**halvings).sum() > (most := most_flowpipes(n + n_q)):
            raise NotProved(f"the cells are past the limit of {most:,} flowpipes")
        paving = cls(window, codes, ranks, depths, durations, StepAdvice.read(advice, loop))
        _ = paving.tree  # codes that are cut short would have no open cell, and yet tile nothing
        return paving


def most_flowpipes(axes: int) -> int:
    return min(4 * MAX_NODES, MAX_ENTRIES // axes)


def pieces(centre: Array, half: Array, depths: Array) -> tuple[Array, Array, Array]:
    """Return rows (u, q) for the flowpipes of cells, and the cell of each."""
    counts = 2 ** depths.sum(axis=1, dtype=np.intp)
    cell = np.repeat(np.arange(len(counts)), counts)
    index = np.arange(len(cell)) - np.repeat(np.cumsum(counts) - counts, counts)
    centre, half = centre[cell], half[cell]
    for parts in 2 ** depths[cell].T.astype(np.intp):
        index, place = np.divmod(index, parts)
        centre = np.column_stack([centre, (2 * place + 1) / parts - 1])
        half = np.column_stack([half, 1 / parts])
    return centre, half, cell


def check_paving(
    problem: ReachAvoid, paving: Paving, bounds: FlowpipeBounds | None, tools: Tools
) -> None:
    """Raise NotProved unless each proved cell arrives; with `bounds`, in the target within them."""
    tree, is_proved = paving.tree, paving.codes == PROVED
    if not is_proved.any():
        return
    if bounds:
        target = replace(problem.target, level=min(problem.target.level, bounds.top))
        problem = replace(problem, target=target)
    reach = Reachability(problem, paving.advice, tools.step_control)
    ranks = np.where(paving.codes == OPEN, MAX_RANK + 1, 0)
    ranks[is_proved] = paving.ranks * (not bounds and ProvedCells.suit(problem.loop))

    def follower(rank: int) -> Follow:
        later, earlier = ranks >= rank, None
        if rank > 1:
            earlier = ProvedCells(problem, paving.window, tree.centre[later], tree.half[later])

        def follow(
            centre: Balls, half: Array, durations: Array, goes_on: Callable[[], bool], attempt: int
        ) -> tuple[Array, Array | None]:
            pipes, latest = (
                Flowpipes(reach, centre, half, earlier),
                bounds.time if bounds else np.inf,
            )
            axes = reach.driver.follow(pipes, durations, latest, goes_on, attempt)
            return pipes.keep_to(bounds) if bounds else pipes.has_arrived, axes

        return follow

    aim = "end in the target" + " within the claimed time and bounds" * bool(bounds)
    aim += ", or in a lower rank" * bool(ranks[is_proved].max() > 1)
    check_cells(
        replace(paving, ranks=ranks[is_proved]), len(reach.integrator.variables), follower, aim
    )


def check_cells(
    paving: Paving, variables: int, follower: Callable[[int], Follow], aim: str
) -> None:
    """Raise NotProved unless the follower for its rank proves each cell, in pieces if need be."""
    tree, is_proved = paving.tree, paving.codes == PROVED
    if not is_proved.any():
        return
    centre, half, cell = pieces(tree.centre[is_proved], tree.half[is_proved], paving.depths)
    ranks, durations = paving.ranks[cell].astype(int), paving.durations[cell].astype(float)
    is_over = threading.Event()  # so that Ctrl-C does not wait for long flowpipes

    def require(rows: Array) -> None:
        """The smallest boxes go first, so that a false claim fails soon."""
        due, follow = [(0, centre[rows], half[rows], durations[rows])], follower(ranks[rows[0]])
        retries = _MAX_RETRIES + 16 * len(rows)
        while due:
            attempt, u, widths, times = due.pop()
            boxes = paving.window.boxes(u, widths)
            is_done, axes = follow(*boxes, times, lambda: not is_over.is_set(), attempt)
            left = np.flatnonzero(~is_done)
            if len(left) and (attempt == _MAX_ATTEMPTS or retries < 0 or is_over.is_set()):
                raise NotProved(f"a flowpipe does not {aim}")
            u, widths, times = u[left], widths[left], times[left]
            if axes is not None:
                u, widths, parent = children(u, widths, axes[left], u.shape[1])
                times = times[parent]
            retries -= len(u)
            for part in (slice(k, k + _RETRY_BATCH) for k in range(0, len(u), _RETRY_BATCH)):
                due.append((attempt + 1, u[part], widths[part], times[part]))

    order = np.lexsort((-durations, ranks))
    size = min(int(np.clip(len(order) // 4, 64, _BATCH)), _BATCH_ENTRIES // variables**2 + 1)
    groups = np.split(order, np.flatnonzero(np.diff(ranks[order])) + 1)
    parts = (rows for g in groups for rows in np.array_split(g, (len(g) - 1) // size + 1))
    try:
        run_all([partial(require, rows) for rows in parts], False, "flowpipes")
    finally:
        is_over.set()
