"""Paves a window of starts: proves its cells, the largest first, and splits those that fail."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import chain

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.rules.reach.cells import ProvedCells, Window
from roa_cert.core.rules.reach.flowpipes import FlowpipeBounds
from roa_cert.core.rules.reach.paving import MAX_RANK, Paving, most_flowpipes, pieces
from roa_cert.core.rules.tree import children, most_nodes
from roa_cert.numerics.budget import Budget
from roa_cert.numerics.lattice import lattice
from roa_cert.numerics.simulation import ARRIVED, Fates
from roa_cert.numerics.splitting import relative
from roa_cert.numerics.step_control import FLOOR, MAX_STEPS
from roa_cert.search.flowpipes.cells import Cells, CellTree
from roa_cert.search.flowpipes.solver import Arrivals
from roa_cert.search.flowpipes.workers import WorkerPool

_ROUND, _SMALL_ROUND = 16_384, 96  # flowpipes
_ASPECT = 32  # slivers across a slanted edge of the basin never fit
_MOST_FAILURES, _MOST_BISECTIONS = 0.35, 10  # a share of the pieces of a cell, and their halvings
_PROBES, _SIZES = 6, 11
_MOST_RESCALED = 30  # axes; with more, a second kind of step takes too long to compile


def _gain_for_cost(cells: Cells) -> Array:
    return np.asarray(cells.half.prod(axis=1) * cells.chance / (cells.cost * cells.flowpipes))


class Paver:
    """`patience` is how much longer than its centre a cell may take, and `horizon` how long at all.

    With `builds`, flowpipes may end in cells that are proved.
    """

    def __init__(
        self,
        workers: WorkerPool,
        window: Window,
        patience: float,
        horizon: float,
        builds: bool = False,
    ) -> None:
        self.workers, self.window, self.patience, self.horizon = workers, window, patience, horizon
        loop, n = workers.solver.loop, len(window.mid)
        self._builds, n_q = builds and ProvedCells.suit(loop), len(loop.parameters)
        is_wide = window.half > 1e-12 * (np.abs(window.mid) + workers.scale[:n])
        self._sizes = np.r_[workers.scale[:n], np.ones(n_q)]
        self._tree, self._rounds = CellTree(window, n_q, is_wide), 0
        self.open = self._tree.root(np.r_[window.half / workers.scale[:n], np.full(n_q, 0.1)])
        self.max_steps = 20_000  # of a simulation
        self._recent_steps = math.inf  # that were enough of late
        self._bounds: FlowpipeBounds | None = None
        self.last_seen = np.zeros((0, n + n_q)), Fates(*np.zeros((5, 0)))  # rows (z, q), simulated
        self.obstacle, self._resolution = "", 0.0
        self.resolutions = [1e-2, 1e-4, 0.0]  # the sizes that a point counts as, in turn
        self.worth: Callable[[Cells], Array] = _gain_for_cost  # a cell that is worth 0 stays open

    @property
    def share(self) -> float:
        return self._tree.share

    @property
    def chance(self) -> float:
        """About the share of the window that is open and converges."""
        return float(self.open.half.prod(axis=1) @ self.open.chance)

    @property
    def bounds(self) -> FlowpipeBounds | None:
        """What may be claimed of the flowpipes so far."""
        return self._bounds and self.workers.solver.with_slack(self._bounds)

    def paving(self) -> Paving:
        return self._tree.paving(replace(self.workers.solver.advice, resolution=self._resolution))

    def advance(self, budget: Budget) -> bool:
        """Work on one round of cells, and tell whether there is more to do."""
        tree, cells = self._tree, self.open
        worth = self.worth(cells)
        is_full = tree.nodes.size > most_nodes(len(self.window.mid)) - 20 * _ROUND
        is_full |= tree.flowpipes > most_flowpipes(cells.scores.shape[1]) - _ROUND
        if is_full or (self._builds and self._rounds >= MAX_RANK):
            self.obstacle = "the limit on the size of a certificate was reached"
            return False
        if not worth.any():
            self.obstacle = "the cells that are left cannot be split further" * bool(len(worth))
            return False
        if self._rounds == 1 and not self.share:
            self._choose_rescaling(budget)
        order = np.argsort(-worth, kind="stable")[: np.count_nonzero(worth)]
        fitting = int(np.searchsorted(np.cumsum(self.open.flowpipes[order]), _ROUND, "right"))
        least = max(10 * _SMALL_ROUND, tree.nodes.size // 40) if self._builds else 2 * _SMALL_ROUND
        alike = max(int((worth > worth.max() / 4).sum()), least)
        is_due = np.zeros(len(worth), dtype=bool)
        is_due[order[: max(min(fitting, alike), 1)]] = True
        cells, others = self.open[is_due], self.open[~is_due]
        self._rounds += 1
        due, fresh = cells[cells.is_tried], self._try(cells[~cells.is_tried], budget)
        if budget.left and not self._builds:
            due, fresh = due + fresh[fresh.chance == 1], fresh[fresh.chance < 1]
        # A small round costs as much as a fair one, so a few cells are split several times.
        for _ in range(int(np.clip(math.log2(_SMALL_ROUND / (len(due) + len(others) + 1)), 1, 3))):
            due = tree.split(due, _ASPECT if self._builds else math.inf)
        self.open = others + fresh + due
        return bool(len(self.open))

    def _limit(self, times: Array) -> Array:
        return np.minimum(1.5 * times + self.patience, self.horizon)

    def _choose_rescaling(self, budget: Budget) -> None:
        """Time rescaling helps motions that swing, and harms others. Keep what proves more."""
        plain, axes = self.workers.solver, self.open.scores.shape[1]
        if plain.loop.jumps or plain.advice.rescaled or axes > _MOST_RESCALED:
            return
        centre = lattice(20 * _PROBES, axes)
        fates = self.workers.simulate(
            self.window.boxes(centre, centre)[0].mid.T, self.horizon, self.max_steps, budget
        )
        good = np.flatnonzero((fates.kind == ARRIVED) & (fates.work <= MAX_STEPS))
        if not len(good):
            return
        good = good[np.argsort(fates.time[good])][
            np.linspace(len(good) / 2, len(good) - 1, _PROBES).astype(int)
        ]
        rows = np.repeat(good, _SIZES)
        half = np.tile(0.5 ** np.arange(1.0, _SIZES + 1), _PROBES)[:, None] * np.ones(axes)
        boxes, best, most = self.window.boxes(centre[rows], half), plain, -math.inf
        for self.workers.solver in chain([plain], plain.rescalings()):
            arrivals = self.workers.enclose(*boxes, self._limit(fates.time[rows]), None, budget)
            if arrivals.has_arrived.sum() < most + 0.3 * _PROBES:
                break
            best, most = self.workers.solver, arrivals.has_arrived.sum()
        self.workers.solver = best

    def _bisect(
        self,
        arrivals: Arrivals,
        rows: Array,
        centre: Array,
        half: Array,
        limit: Array,
        budget: Budget,
    ) -> None:
        """Halve the few failed pieces of a cell's ranges, as `check` will, and amend their rows.

        That is far cheaper than halving every piece.
        """
        owner, scores, most = (
            np.arange(len(rows)),
            arrivals.scores[rows],
            8 * len(rows) + _SMALL_ROUND,
        )
        arrivals.low[rows], arrivals.high[rows] = np.inf, -np.inf
        for _ in range(_MOST_BISECTIONS):
            widths = relative(self.window.boxes(centre, half)[1].T / self._sizes)
            axes = (relative(np.nan_to_num(scores, posinf=0)) + 0.3 * widths).argmax(axis=1)
            centre, half, parent = children(centre, half, axes, centre.shape[1])
            owner = owner[parent]
            found = self.workers.enclose(
                *self.window.boxes(centre, half), limit[owner], None, budget
            )
            done, left = found.has_arrived, ~found.has_arrived
            for name in ("time", "top", "low", "high"):
                worst = np.minimum if name == "low" else np.maximum
                worst.at(getattr(arrivals, name), rows[owner[done]], getattr(found, name)[done])
            centre, half, owner, scores = centre[left], half[left], owner[left], found.scores[left]
            if not 0 < len(owner) <= most or not budget.left:
                break
        arrivals.has_arrived[np.delete(rows, owner)] = True

    def _try(self, cells: Cells, budget: Budget) -> Cells:
        """Enclose the cells whose centres arrive in simulation. Return all that are not proved."""
        if not len(cells):
            return cells
        centre, half, cell = pieces(cells.centre, cells.half, cells.depths)
        (boxes, widths), proved, steps = self.window.boxes(centre, half), None, self.max_steps
        if self._builds and self.share and len(cell) > _SMALL_ROUND:
            proved = ProvedCells(
                self.workers.solver.problem, self.window, self.open.centre, self.open.half
            )
            steps = int(min(steps, self._recent_steps))
        starts = self.workers.solver.starts_in(boxes, widths)
        fates = self.workers.simulate(starts, self.horizon, steps, budget, proved)
        self.last_seen, has_arrived = (starts, fates), fates.kind == ARRIVED
        has_arrived &= fates.work <= MAX_STEPS
        if proved and has_arrived.sum() > 1000:
            self._recent_steps = 1.5 * np.quantile(fates.steps[has_arrived], 0.998) + 20
        is_good = np.bincount(cell, ~has_arrived, len(cells)) == 0
        cells.is_tried[:], cells.chance = True, np.where(is_good, 1.0, 0.55 * cells.chance)
        rows = np.flatnonzero(is_good[cell])
        if self._builds:  # a long way needs small cells, so it waits for proved ones to come nearer
            cells.cost[cell[rows]] = np.maximum(1 + fates.steps[rows] / 10, 2) ** (
                boxes.mid.shape[0] + 0.5
            )
        if not len(rows):
            return cells
        rows = rows[np.argsort(-fates.time[rows], kind="stable")]
        flowpipes = boxes[:, rows], widths[:, rows], self._limit(fates.time[rows]), proved, budget
        # Steps are as fine as their set is small, so a point first takes those of a box round it.
        is_point = self._rounds == 1 and np.all(10 * FLOOR * self._sizes > widths.T)
        resolutions = self.resolutions if is_point else [0.0]
        for self._resolution in resolutions:
            if (arrivals := self.workers.enclose(*flowpipes, self._resolution)).has_arrived.all():
                break
        failures = np.bincount(cell[rows], ~arrivals.has_arrived, len(cells))
        is_nearly = (failures <= _MOST_FAILURES * cells.flowpipes) & (not self._builds)
        if len(k := np.flatnonzero(~arrivals.has_arrived & is_nearly[cell[rows]])):
            self._bisect(arrivals, k, centre[rows[k]], half[rows[k]], flowpipes[2][k], budget)
        scores = np.zeros(cells.scores.shape)
        np.add.at(
            scores,
            cell[rows],
            np.nan_to_num(arrivals.scores, posinf=0) * ~arrivals.has_arrived[:, None],
        )
        known = scores.any(axis=1)
        cells.scores[known] = relative(scores[known]) + 0.01 * relative(cells.scores[known])
        is_proved = is_good & (np.bincount(cell[rows], ~arrivals.has_arrived, len(cells)) == 0)
        if is_proved.any():
            kept = np.flatnonzero(is_proved[cell[rows]])
            bounds, durations = arrivals.bounds(kept), np.zeros(len(cells))
            self._bounds = bounds | (self._bounds or bounds)
            np.maximum.at(durations, cell[rows[kept]], arrivals.time[kept])
            self._tree.prove(cells[is_proved], self._rounds if proved else 1, durations[is_proved])
        return cells[~is_proved]
