"""Finds cells that motions keep coming back to, round where simulated motions end up.

It starts from a whole window. A cell whose flowpipes fail is halved, or dropped once it is small,
until all that are left return to those that are left: the greatest fixed point, at that size.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved
from roa_cert.core.model.statement import Statement
from roa_cert.core.ode.integrator import Shear
from roa_cert.core.rules.reach.cells import Window
from roa_cert.core.rules.reach.flowpipes import StepAdvice
from roa_cert.core.rules.reach.paving import Paving, pieces
from roa_cert.core.rules.requirements.invariant_set import InvariantSet
from roa_cert.core.rules.requirements.returns import Returns
from roa_cert.core.rules.requirements.stages import StageFlowpipes, StagePrograms
from roa_cert.core.rules.requirements.subsystem import Subsystem
from roa_cert.core.rules.requirements.task import specification_of
from roa_cert.numerics.budget import Budget
from roa_cert.numerics.scaling import advice_for
from roa_cert.numerics.splitting import relative
from roa_cert.numerics.step_control import StepControl
from roa_cert.search.flowpipes.cells import Cells, CellTree
from roa_cert.search.requirements.attractor import Attractor, attractor_of

_HALVINGS = 6, 10, 14, 18  # of a cell, before it is dropped
_COARSER, _NEAR = 4, 3.0  # in a fine search, fewer halvings so many half-widths from the attractor
_PADDINGS = 0.6, 0.15  # shares of the room round the attractor in which the conditions hold
_OFF_SURFACE = 0.5  # the rate at which errors off a sliding surface decay, times a step
_MOST_FLOWPIPES = 20_000
_SLACK_AIM, _SLACK_ROOM = 0.5, 0.02


def invariant_set(
    statement: Statement,
    indices: list[int],
    points: Array,
    advice: StepAdvice,
    budget: Budget,
    has_to_slide: bool,
    needs_all: bool,
) -> InvariantSet:
    """Prove a set for these lasting requirements, in which the motions from the points end.

    Raises NotProved with the reason if none is found.
    """
    spec = specification_of(statement)
    part = Subsystem(statement, dict.fromkeys(indices, 0.0))
    attractor = attractor_of(spec, part, indices, points, advice, budget.share(0.3))
    if needs_all and not attractor.is_of_all:
        raise NotProved("in simulation, some motion does not keep to it for good")
    sliding = _OFF_SURFACE / advice.step if attractor.slides else None
    if sliding and Subsystem(statement, dict.fromkeys(indices, 0.0), sliding).axes != part.axes:
        sliding = None
    if has_to_slide and not sliding:
        raise NotProved("the motions do not slide")
    is_always = np.array([spec.requirements[k].kind == "always" for k in indices])
    aims = _SLACK_AIM * np.minimum(attractor.slacks, 1e20) * is_always
    searches: dict[tuple[float, int], _Pruning] = {}
    for halvings, share in itertools.product(_HALVINGS, (1.0, 0.0) if aims.any() else (0.0,)):
        for k, (shear, window) in enumerate(_windows(attractor)):
            if not budget.left:
                raise NotProved("the time ran out in the search for a set of cells to end in")
            if (share, k) not in searches:
                own = Subsystem(statement, dict(zip(indices, share * aims)), sliding)
                searches[share, k] = _Pruning(own, shear, window, attractor)
            if found := searches[share, k].fixed_point(halvings, budget.share(0.8)):
                slacks = np.clip(found[1], 0.0, 1e300) * (1 - _SLACK_ROOM) * is_always
                return InvariantSet(dict(zip(indices, slacks.tolist())), shear, found[0], sliding)
    raise NotProved("no set of cells was found to end in")


def _windows(attractor: Attractor) -> Iterator[tuple[Shear, Window]]:
    for padding in _PADDINGS:
        for shear in attractor.shears():
            y = attractor.coordinates(shear)
            low, high = y.min(axis=0), y.max(axis=0)
            half = (high - low) / 2 + padding * attractor.room(shear)
            yield shear, Window((low + high) / 2, half)


class _Pruning:
    """The search in one window. No cell is dropped that holds a point of the attractor."""

    def __init__(self, part: Subsystem, shear: Shear, window: Window, attractor: Attractor) -> None:
        self._window, self._n_q = window, len(part.loop.parameters)
        self._places = (attractor.coordinates(shear) - window.mid) / window.half
        x = np.pad(
            attractor.x[np.linspace(0, len(attractor.x) - 1, 33).astype(int)], [(0, 0), (0, 1)]
        )
        extents = np.maximum(window.half, np.ptp(attractor.x, axis=0) / 2)
        advice = advice_for(part.loop, np.r_[extents, 1e-9], x)
        advice.scales[len(extents)] = 100 * max(advice.step, part.loop.is_map)
        self._advice, self._time = advice, max(attractor.time, 50 * advice.step)
        self._returns = Returns(part, shear, window, self._holds, advice, StepControl)

    def _holds(self, y: Balls) -> Array:
        return self._paving.holds(y)

    def fixed_point(self, halvings: int, budget: Budget) -> tuple[Paving, Array] | None:
        """Return the cells and the slack of each goal on them, unless the attractor is lost."""
        n = len(self._window.mid)
        tree = CellTree(self._window, self._n_q, np.ones(n, dtype=bool))
        due = tree.root(np.ones(n + self._n_q))
        done, durations, slacks = due[:0], np.zeros(0), np.full(1, np.inf)
        while len(due):
            if not budget.left or (done + due).flowpipes.sum() > _MOST_FLOWPIPES:
                return None
            self._paving = tree.paving_of(done + due, np.zeros(len(done + due)), self._advice)
            is_back, times, own = self._follow(due, budget)
            done, durations = done + due[is_back], np.r_[durations, times[is_back]]
            due, slacks = due[~is_back], np.minimum(slacks, own)
            left = halvings + np.log2(due.half.prod(axis=1) / due.flowpipes)
            if self._are_near(due[left <= 0], 1.0).any():
                return None
            is_small = left <= _COARSER * (halvings > _HALVINGS[1])
            is_small[is_small] = ~self._are_near(due[is_small], _NEAR)
            is_small |= left <= 0
            due = tree.split(due[~is_small], aspect=4)
            if len(due) < 16:  # a small round costs as much as a fair one
                due = tree.split(due, aspect=4)
            if is_small.any():  # the flowpipes so far may have ended in what is dropped
                done, due, durations, slacks = (
                    done[:0],
                    done + due,
                    durations[:0],
                    np.full(1, np.inf),
                )
        return tree.paving_of(done, durations, self._advice), slacks

    def _are_near(self, cells: Cells, factor: float) -> Array:
        """Tell which cells hold a point of the attractor, once they are widened by this factor."""
        boxes = zip(cells.centre, factor * cells.half)
        return np.array([(abs(self._places - c) <= h).all(axis=1).any() for c, h in boxes], bool)

    def _follow(self, cells: Cells, budget: Budget) -> tuple[Array, Array, Array]:
        """Tell which cells return, when, and with what least slacks. Renew their scores."""
        centre, half, cell = pieces(cells.centre, cells.half, cells.depths)
        returns, scores = self._returns, np.zeros(cells.scores.shape)

        def drive(programs: StagePrograms, pipes: StageFlowpipes, boxes: Array) -> None:
            assert isinstance(programs.driver, StepControl)
            limit = np.full(len(boxes), self._time)
            own = programs.driver.run(pipes, limit, lambda: budget.left > 0)
            own = np.delete(np.nan_to_num(own, posinf=0), returns.clock, axis=1)
            np.add.at(scores, cell[boxes], own * ~pipes.has_arrived[:, None])

        found = returns.follow(
            returns.start(*returns.with_clock(*self._window.boxes(centre, half))), drive
        )
        is_back, times = np.bincount(cell, ~found.meets, len(cells)) == 0, np.zeros(len(cells))
        np.maximum.at(times, cell, found.time)
        cells.scores[:] = relative(scores) + 0.01 * relative(cells.scores)
        return is_back, times, -found.record[:, is_back[cell]].max(axis=1, initial=-math.inf)
