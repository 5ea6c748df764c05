"""Draws what `verify` found: the flowpipe over time and in planes, or a witness's motion."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from roa_cert.core.arrays import Array
from roa_cert.core.rules.reach.paving import OPEN
from roa_cert.numerics.lattice import lattice
from roa_cert.plotting.flowpipe import Flowpipe, Pile, rectangles
from roa_cert.plotting.panel import Panel, draw_box, draw_line, draw_shapes
from roa_cert.plotting.pictures import VERBATIM, label
from roa_cert.plotting.section import section_of
from roa_cert.plotting.survey import Survey

_MARGIN, _AFTER = 0.08, 1.15
_MAX_TURNS = 12


def planes_of(chosen: list[int]) -> list[list[int]]:
    """Pair the states off in their order. An odd one out goes with the one before it."""
    firsts = (min(k, len(chosen) - 2) for k in range(0, len(chosen), 2))
    return [chosen[k : k + 2] for k in firsts if k >= 0]


class FlowpipePanel:
    def __init__(
        self, survey: Survey, planes: list[list[int]], starts: tuple[int, Array], limits: Array
    ) -> None:
        self._survey, result, scene = survey, survey.result, survey.scene
        self._centre, self._witness, self.pipe = result.equilibrium, None, None
        own = survey.window.mid + survey.window.half * lattice(starts[0], survey.n)
        own, self._end = np.vstack([starts[1], own]), result.arrival_time or 0.0
        seen = [survey.box, np.zeros((1, survey.n)), starts[1]]
        seen += [scene.box] * (scene.level is not None)
        if result.failing_point is not None:
            start, q = np.array(result.failing_point.state), np.array(result.failing_point.q)
            (self._witness,) = survey.motions(start[None] - self._centre, np.inf, q)
            self._end = self._witness[-1, 0]
            seen.append(self._witness[:, 1:])
        if result.reach and len(result.reach.paving.ranks):
            sizes = np.ptp(np.vstack(seen), axis=0)
            sizes, solver = np.where(sizes > 1e-90, sizes, 1.0), survey.solver
            span = self._end or 100 * solver.simulator.pace
            self.pipe = Flowpipe(solver.problem, planes, sizes, span)
            self.pipe.enclose(result.reach.paving)
            self._end = self._end or self.pipe.last_arrival
            seen.append(np.column_stack([self._extent(i) for i in range(survey.n)]))
        self._paths = survey.motions(own, _AFTER * self._end or np.inf)
        if not self._end:
            self._end = max((path[-1, 0] for path in self._paths), default=0.0) or 1.0
        seen += [path[:, 1:] for path in self._paths if result.reach is None]
        low, high = np.vstack(seen).min(axis=0), np.vstack(seen).max(axis=0)
        width = np.where(high - low > 1e-90, high - low, 1.0)
        frame = np.array([low - _MARGIN * width, high + _MARGIN * width])
        self._frame = np.where(np.isnan(limits), frame, limits)

    def _extent(self, i: int) -> Array:
        assert self.pipe is not None
        values = self.pipe.over_time(i)[..., 1]
        return np.array([values.min(initial=0.0), values.max(initial=0.0)])

    def _shifts(self, i: int, box: Array) -> Array:
        """Return the whole turns by which copies of a box of offsets come into view."""
        if i not in self._survey.problem.statement.turns:
            return np.zeros(1)
        first, last = (self._frame[:, i] - box[::-1, i]) / (2 * np.pi)
        return 2 * np.pi * np.arange(np.ceil(first), np.floor(last) + 1)[:_MAX_TURNS]

    def _open(self, shown: list[int]) -> list[Array]:
        """Return boxes round the cells that are not proved, in a pair of states."""
        pile = Pile(np.ptp(self._frame, axis=0)[shown], 2)
        if self._survey.result.reach:
            low, high = (end[:, shown] for end in self._survey.cells(OPEN))
            pile.add((low + high) / 2, low, high)
        return [end + self._centre[shown] for end in pile.bounds()]

    def over_time(self, ax: Axes, i: int) -> None:
        survey, scene, centre = self._survey, self._survey.scene, self._centre[i]
        end, values = _AFTER * self._end, np.linspace(self._frame[0, i], self._frame[1, i], 2001)
        is_out = survey.trespass(np.outer(values, np.eye(survey.n)[i]), [i]) > 0
        edges: Array = np.flatnonzero(np.diff(np.r_[False, is_out, False])).reshape(-1, 2) - [0, 1]

        def bands(layer: str, since: float, ends: Array) -> None:
            corners = (np.insert(ends[:, [k]], 0, t, axis=1) for k, t in enumerate((since, end)))
            draw_shapes(ax, layer, rectangles(*corners))

        bands("excluded", -end, values[edges] + centre)
        if survey.result.reach:
            box = scene.box if scene.level else self._frame
            since = min(self.pipe.first_arrival, self._end) if self.pipe else 0.0
            bands("region", since, box[:, i] + centre + self._shifts(i, box)[:, None])
        if self.pipe:
            draw_shapes(ax, "flowpipe", self.pipe.over_time(i) + np.array([0, centre]))
        draw_line(ax, "start", [[0, 0], survey.box[:, i] + centre], lw=2.5, ls="-")
        low, high = self._open([i, i])
        low[:, 0], high[:, 0] = -0.02 * end, 0.0
        draw_shapes(ax, "open", rectangles(low, high))
        if survey.result.arrival_time:
            draw_line(ax, "arrival", [[survey.result.arrival_time] * 2, values[[0, -1]] + centre])
        self._motions(ax, [0, 1 + i], np.array([0, centre]))
        ax.set(xlim=(-0.03 * end, end), ylim=self._frame[:, i] + centre)
        ax.set_xlabel("step" if survey.problem.discrete else "time")
        ax.set_ylabel(label(survey.problem.states[i]), **VERBATIM)

    def in_plane(self, ax: Axes, pair: list[int], kind: str) -> None:
        survey, scene, centre = self._survey, self._survey.scene, self._centre[pair]
        none = np.empty((0, survey.n))
        whole = Panel(ax, scene, section_of(scene, pair, "slice", none, self._frame, 301))
        if scene.level is not None:
            section = section_of(scene, pair, kind, none, np.nan * self._frame, 241)
            for shift in itertools.product(*(self._shifts(i, scene.box) for i in pair)):
                Panel(ax, scene, section, np.array(shift)).region()
        elif scene.is_proved:
            whole.region()
        whole.area("excluded", survey.trespass(whole.section.z, pair))
        if self.pipe:
            draw_shapes(ax, "flowpipe", self.pipe.in_plane(pair) + centre)
        draw_shapes(ax, "open", rectangles(*self._open(pair)))
        draw_box(ax, "start", survey.box[:, pair] + centre)
        self._motions(ax, [1 + i for i in pair], centre)
        whole.finish([])

    def _motions(self, ax: Axes, columns: list[int], centre: Array) -> None:
        dots: dict[str, Any] = {"marker": ".", "ms": 3} if self._survey.problem.discrete else {}
        for path in self._paths:
            draw_line(ax, "trajectory", (path[:, columns] + centre).T, lw=0.4, **dots)
        if self._witness is not None:
            points = (self._witness[:, columns] + centre).T
            draw_line(ax, "witness-motion", points, **dots)
            draw_line(ax, "witness", points[:, :1])
