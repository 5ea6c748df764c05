"""Draws what `verify` found: the flowpipe over time and in planes, or a witness's motion."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes

from roa_cert.answers.reached import Reached
from roa_cert.core.arrays import Array
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.rules.reach.paving import OPEN
from roa_cert.core.rules.reach.targets import into_level
from roa_cert.numerics.evaluate import Evaluator
from roa_cert.numerics.lattice import lattice
from roa_cert.plotting.flowpipe import Flowpipe, MergedBounds, rectangles
from roa_cert.plotting.layers import draw_box, draw_line, draw_shapes
from roa_cert.plotting.panel import Panel
from roa_cert.plotting.pictures import VERBATIM, label
from roa_cert.plotting.request import Request
from roa_cert.plotting.scene import Scene
from roa_cert.plotting.section import framed, section_of

_MARGIN, _AFTER = 0.08, 1.15
_MAX_TURNS = 12


@dataclass(frozen=True)
class Quantity:
    """What a panel shows over time: `centre` + `offset`, in the loop's variables and parameters."""

    name: str
    offset: Expr
    centre: float = 0.0


def state_quantity(scene: Scene, i: int) -> Quantity:
    return Quantity(scene.problem.states[i], scene.system.z[i], scene.problem.equilibrium[i])


def planes_of(chosen: list[int]) -> list[list[int]]:
    """Pair the states off in their order. An odd one out goes with the one before it."""
    firsts = (min(k, len(chosen) - 2) for k in range(0, len(chosen), 2))
    return [chosen[k : k + 2] for k in firsts if k >= 0]


class FlowpipePanels:
    """Arrays of values have a column for each state, then one for each other timed quantity."""

    def __init__(
        self, scene: Scene, request: Request, timed: list[Quantity], planes: list[list[int]]
    ) -> None:
        self._scene, self._request, self._timed, self._planes = scene, request, timed, planes
        self._arrival = cast(Reached, scene.result).arrival_time
        self._pipe: Flowpipe | None = None
        self._columns = list(dict.fromkeys([*scene.system.z, *(each.offset for each in timed)]))
        witness = scene.result.failing_point
        self._witness = self._simulated(scene.witnesses, q=np.array(witness.q) if witness else None)
        self._end = self._arrival or max((path[-1, 0] for path in self._witness), default=0.0)
        states = [scene.window_box, np.zeros((1, scene.n)), request.starts]
        states += [scene.box] * (scene.level is not None)
        seen = [np.pad(np.vstack(states), [(0, 0), (0, len(self._columns) - scene.n)])]
        seen += [path[:, 1:] for path in self._witness]
        if scene.reach and len(scene.reach.paving.ranks):
            seen.append(self._enclose(np.ptp(np.vstack(seen), axis=0)))
        spread = scene.window.mid + scene.window.half * lattice(request.count, scene.n)
        self._paths = self._simulated(np.vstack([request.starts, spread]), _AFTER * self._end)
        self._end = self._end or max((path[-1, 0] for path in self._paths), default=0.0) or 1.0
        seen += [path[:, 1:] for path in self._paths if scene.reach is None]
        limits = np.full((2, len(self._columns)), np.nan)
        limits[:, : scene.n] = request.limits
        self._frame = framed(seen, _MARGIN, limits)

    def _simulated(self, z: Array, horizon: float = 0.0, q: Array | None = None) -> list[Array]:
        """Return rows of the time and the values, for each start."""
        loop = self._scene.system.loop
        values = Evaluator(self._columns, loop.variables + loop.parameters)
        paths = self._scene.trajectories(z, horizon or np.inf, q)
        return [np.column_stack([path[:, 0], values(path[:, 1:])]) for path in paths]

    def _enclose(self, sizes: Array) -> Array:
        """Make the flowpipe, and return its lowest and highest values."""
        scene, reach = self._scene, self._scene.reach
        assert reach is not None
        span = self._end or float(reach.paving.durations.max()) or 1.0
        sizes = np.where(sizes > 1e-90, sizes, 1.0)
        self._pipe = pipe = Flowpipe(self._columns, self._planes, sizes, span)
        statement, level = scene.problem.statement, scene.level or math.inf
        pipe.enclose(into_level(statement, level, scene.result.evidence, reach.T), reach.paving)
        self._end = self._end or pipe.last_arrival
        values = [pipe.over_time(k)[..., 1] for k in range(len(sizes))]
        return np.array([[v.min(initial=0.0), v.max(initial=0.0)] for v in values]).T

    def draw(self, panels: list[Axes]) -> float:
        """Fill the panels, those over time first. Return the share of the proved starts drawn."""
        for ax, quantity in zip(panels, self._timed):
            self._over_time(ax, quantity)
        for k, ax in enumerate(panels[len(self._timed) :]):
            self._in_plane(ax, k)
        return self._pipe.share if self._pipe else 1.0

    def _over_time(self, ax: Axes, quantity: Quantity) -> None:
        i, centre = self._columns.index(quantity.offset), np.array([0, quantity.centre])
        end, frame = _AFTER * self._end, self._frame[:, i] + quantity.centre
        if i < self._scene.n:
            self._state_marks(ax, i, end)
        if self._pipe:
            draw_shapes(ax, "flowpipe", self._pipe.over_time(i) + centre)
        if self._arrival:
            draw_line(ax, "arrival", [[self._arrival] * 2, frame])
        self._motions(ax, [0, 1 + i], centre)
        ax.set(xlim=(-0.03 * end, end), ylim=frame)
        ax.set_xlabel("step" if self._scene.problem.discrete else "time")
        ax.set_ylabel(label(quantity.name), **VERBATIM)

    def _state_marks(self, ax: Axes, i: int, end: float) -> None:
        """Over time, draw a state's constraints, the region's extent and the starts."""
        scene, centre = self._scene, self._scene.problem.equilibrium[i]

        def strips(layer: str, since: float, until: float, ends: Array) -> None:
            corners = (np.insert(ends[:, [k]], 0, t, axis=1) for k, t in enumerate((since, until)))
            draw_shapes(ax, layer, rectangles(*corners) + np.array([0, centre]))

        values = np.linspace(self._frame[0, i], self._frame[1, i], 2001)
        is_out = scene.violation(np.outer(values, np.eye(scene.n)[i]), [i]) > 0
        edges: Array = np.flatnonzero(np.diff(np.r_[False, is_out, False])).reshape(-1, 2) - [0, 1]
        strips("excluded", -end, end, values[edges])
        if scene.reach:
            box = scene.box if scene.level else self._frame
            since = min(self._pipe.first_arrival, self._end) if self._pipe else 0.0
            strips("region", since, end, box[:, i] + self._shifts(i, box)[:, None])
        draw_line(ax, "start", [[0, 0], scene.window_box[:, i] + centre], lw=2.5, ls="-")
        strips("open", -0.02 * end, 0.0, np.column_stack([x[:, 0] for x in self._open([i, i])]))

    def _in_plane(self, ax: Axes, k: int) -> None:
        scene, pair = self._scene, self._planes[k]
        centre, frame = scene.problem.equilibrium[pair], self._frame[:, : scene.n]
        whole = Panel(ax, scene, section_of(scene, pair, "slice", frame[:0], frame, 301))
        if scene.level is not None:
            section = section_of(scene, pair, self._request.kind, frame[:0], np.nan * frame, 241)
            for shift in itertools.product(*(self._shifts(i, scene.box) for i in pair)):
                Panel(ax, scene, section, np.array(shift)).region()
        elif scene.is_proved:
            whole.region()
        whole.area("excluded", scene.violation(whole.section.z, pair))
        if self._pipe:
            draw_shapes(ax, "flowpipe", self._pipe.in_plane(k) + centre)
        draw_shapes(ax, "open", rectangles(*self._open(pair)) + centre)
        draw_box(ax, "start", scene.window_box[:, pair] + centre)
        self._motions(ax, [1 + i for i in pair], centre)
        whole.finish()

    def _shifts(self, i: int, box: Array) -> Array:
        """Return the whole turns by which copies of a box of offsets come into view."""
        if i not in self._scene.problem.statement.turns:
            return np.zeros(1)
        first, last = (self._frame[:, i] - box[::-1, i]) / (2 * np.pi)
        return 2 * np.pi * np.arange(np.ceil(first), np.floor(last) + 1)[:_MAX_TURNS]

    def _open(self, pair: list[int]) -> list[Array]:
        """Return the corners of boxes round the cells that are not proved."""
        boxes = MergedBounds(np.ptp(self._frame, axis=0)[pair], 2)
        low, high = self._scene.cells(OPEN)[..., pair]
        boxes.add((low + high) / 2, low, high)
        return boxes.bounds()

    def _motions(self, ax: Axes, columns: list[int], centre: Array) -> None:
        dots: dict[str, Any] = {"marker": ".", "ms": 3} if self._scene.problem.discrete else {}
        for path in self._paths:
            draw_line(ax, "trajectory", (path[:, columns] + centre).T, lw=0.4, **dots)
        for path in self._witness:
            points = (path[:, columns] + centre).T
            draw_line(ax, "witness-motion", points, **dots)
            draw_line(ax, "witness", points[:, :1])
