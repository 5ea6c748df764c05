"""Draws one panel. Each artist's `gid` names its layer, for the legend and for restyling."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy import ndimage

from roa_cert.core.arrays import Array
from roa_cert.plotting.pictures import VERBATIM, label
from roa_cert.plotting.scene import Scene
from roa_cert.plotting.section import Section

# The legend's text, the fill and the outline.
_AREAS = {
    "region": ("proved region", "#bcd9f0", "#0b5fa5"),
    "level": ("its part in V's level", "#86b8e0", "#0b5fa5"),
    "flowpipe": ("flowpipe", "#7fc8a9", "#7fc8a9"),
    "open": ("starts that are not proved", "#f0a05a", "#d55e00"),
    "simulated": ("converges in simulation (an estimate)", "#fbeeb8", "#c9a227"),
    "no-decrease": ("V does not decrease", "#f9d5b8", "#d55e00"),
    "excluded": ("outside the domain, or past a singularity", "#dddddd", "#777777"),
}
_WITNESS = {"marker": "*", "ms": 12, "ls": "", "color": "#b0003a", "zorder": 6}
_LINES: dict[str, dict[str, Any]] = {
    "V": {"label": "V", "color": "#0b5fa5"},
    "inner-level": {"label": "where the motion ends", "color": "#00795a", "lw": 1.4, "zorder": 5},
    "upper-bound": {"label": "upper bound (not proved)", "color": "#444444", "ls": "--", "lw": 1},
    "start": {"label": "[start]", "color": "black", "ls": "--", "lw": 1, "zorder": 5},
    "window": {"label": "window", "color": "black", "ls": "--", "lw": 1, "zorder": 5},
    "arrival": {"label": "arrival time", "color": "#0b5fa5", "ls": ":", "lw": 1.2, "zorder": 5},
    "witness-motion": {"label": "the witness's motion", "color": "#b0003a", "zorder": 5},
    "trajectory": {"label": "trajectory", "color": "#333333", "lw": 0.7, "zorder": 4},
    "equilibrium": {"label": "equilibrium", "marker": "+", "ms": 9, "ls": "", "color": "black"},
    "witness": {"label": "witness", **_WITNESS},
    "witness-off-plane": {"label": "witness, projected", "mfc": "none", **_WITNESS},
}


def legend_entries(panels: list[Axes], is_projected: bool) -> list[Artist]:
    drawn = {artist.get_gid() for ax in panels for artist in ax.get_children()}
    entries: dict[str, Artist] = {
        layer: Patch(label=text, facecolor=fill, edgecolor=edge)
        for layer, (text, fill, edge) in _AREAS.items()
    }
    entries |= {layer: Line2D([], [], **style) for layer, style in _LINES.items()}
    if is_projected:
        entries["trajectory"].set_label("trajectory, projected")
    return [entry for layer, entry in entries.items() if layer in drawn]


def draw_line(ax: Axes, layer: str, points: Any, **changes: Any) -> None:
    style: dict[str, Any] = _LINES[layer] | {"label": f"_{layer}", "gid": layer} | changes
    ax.plot(*points, **style)


def draw_box(ax: Axes, layer: str, corners: Array) -> None:
    """Outline a box, given as a row of lows and a row of highs."""
    if corners.shape[1] == 2:
        draw_line(ax, layer, [corners[[0, 1, 1, 0, 0], 0], corners[[0, 0, 1, 1, 0], 1]])
        return
    for x in corners[:, 0]:
        draw_line(ax, layer, [[x, x], [0, 1]], transform=ax.get_xaxis_transform())


def draw_shapes(ax: Axes, layer: str, polygons: Any) -> None:
    if len(polygons):
        _, fill, edge = _AREAS[layer]
        shapes = PolyCollection(polygons, facecolors=fill, edgecolors=edge, linewidths=0.5)
        shapes.set(gid=layer, zorder=1 + (layer in ("flowpipe", "open")))
        shapes.set_rasterized(len(polygons) > 2000)
        ax.add_collection(shapes)


class Panel:
    """Two states against each other, or V against one state."""

    def __init__(self, ax: Axes, scene: Scene, section: Section, shift: Any = 0.0) -> None:
        self.ax, self.scene, self.section = ax, scene, section
        self.is_planar = len(section.shown) == 2
        self.centre = scene.problem.equilibrium[section.shown] + shift
        self.grid = np.moveaxis(section.coordinates + self.centre, -1, 0)

    def draw(self, paths: list[Array]) -> None:
        scene, section = self.scene, self.section
        trespass = scene.trespass(section.z)
        decrease = np.where(trespass < 0, scene.decrease(section.z), np.nan)
        decrease[~section.z.any(axis=-1)] = -1e-300  # V' = 0 at the equilibrium is no failure
        self.area("no-decrease", decrease)
        self.area("excluded", trespass)
        self.region()
        if not self.is_planar:
            self._line("V", self._place(section.z))
        if scene.upper is not None:
            self._outline("upper-bound", scene.upper)
        if scene.inner is not None:
            self._outline("inner-level", scene.inner)
        self.finish(paths)

    def region(self) -> None:
        if self.is_planar and self.section.ellipse is not None and self.scene.level is not None:
            _, fill, edge = _AREAS["region"]
            outline = self._ellipse(self.scene.level)
            self.ax.fill(*outline, fc=fill, ec=edge, gid="region", zorder=1.5)
        else:
            self.area("region", self.section.depth)

    def finish(self, paths: list[Array]) -> None:
        """Draw the motions and the marks, and set the axes."""
        ax, scene, section = self.ax, self.scene, self.section
        for path in paths:
            self._trajectory(path)
        self._line("equilibrium", self._place(np.zeros((1, scene.n))))
        if scene.witness is not None:
            hidden = np.delete(scene.witness / np.ptp(scene.box, axis=0), section.shown)
            is_off = np.any(np.abs(hidden) > 1e-6) or np.delete(section.z, section.shown, -1).any()
            self._line("witness" + "-off-plane" * bool(is_off), self._place(scene.witness[None]))
        names = [label(scene.problem.states[i]) for i in section.shown]
        ax.set_xlabel(names[0], **VERBATIM)
        ax.set_ylabel(names[1] if self.is_planar else "V", **VERBATIM)
        ax.set_xlim(self.grid[0].min(), self.grid[0].max())
        if self.is_planar:
            ax.set_ylim(self.grid[1].min(), self.grid[1].max())

    def _place(self, z: Array) -> Array:
        """Return the two rows of coordinates at which offsets are drawn."""
        shown = (z[:, self.section.shown] + self.centre).T
        return shown if self.is_planar else np.vstack([shown, self.scene.V(z)])

    def _line(self, layer: str, points: Array, **changes: Any) -> None:
        draw_line(self.ax, layer, points, **changes)

    def area(self, layer: str, measure: Array) -> None:
        """Fill where `measure` is not negative. The outline shows a set that has no width."""
        _, fill, edge = _AREAS[layer]
        is_in = measure >= 0
        if not is_in.any():
            return
        if not self.is_planar:
            for (run,) in ndimage.find_objects(ndimage.label(is_in)[0]):
                self.ax.axvspan(*self.grid[0][run][[0, -1]], fc=fill, ec=edge, lw=0.8, gid=layer)
            return
        size = np.abs(measure[np.isfinite(measure)]).max(initial=0.0) or 1.0
        field = np.where(is_in, 1, -1) * np.clip(np.abs(measure) / size, 1e-200, 1)
        self.ax.contourf(*self.grid, field, [0, 2], colors=[fill]).set_gid(layer)
        if np.any(field < 0):
            self.ax.contour(*self.grid, field, [0], colors=[edge], linewidths=0.9, zorder=1)

    def _ellipse(self, level: float) -> Array:
        assert self.section.ellipse is not None
        turn = np.linspace(0, 2 * np.pi, 361)
        root = np.linalg.cholesky(self.section.ellipse / level)
        return np.linalg.solve(root.T, [np.cos(turn), np.sin(turn)]) + self.centre[:, None]

    def _outline(self, layer: str, level: float) -> None:
        if not self.is_planar:
            self._line(layer, np.array([self.grid[0][[0, -1]], [level, level]]))
        elif self.section.ellipse is not None:
            self._line(layer, self._ellipse(level))
        else:
            # The bound is often a saddle of V, where the next part of the level set would join.
            excess = self.scene.V(self.section.z) / level - 0.998
            parts = ndimage.label(excess < 0)[0]
            own = parts[~self.section.coordinates.any(axis=-1)]
            excess = np.where(np.isin(parts, own), excess, np.abs(excess))
            if np.any(excess < 0) and np.any(excess > 0):
                colour, dashes = _LINES[layer]["color"], _LINES[layer].get("ls", "-")
                style: dict[str, Any] = {"colors": colour, "linestyles": dashes, "linewidths": 1}
                self.ax.contour(*self.grid, excess, [0], **style).set_gid(layer)

    def _trajectory(self, path: Array) -> None:
        if not self.is_planar:  # it would stretch the axis of V
            x = path[:, self.section.shown[0]] + self.centre
            path = path[np.logical_and.accumulate((self.grid.min() <= x) & (x <= self.grid.max()))]
        points = self._place(path)
        dots = {"marker": ".", "ms": 2.5, "lw": 0.3} if self.scene.problem.discrete else {}
        self._line("trajectory", points, **dots)
        moves = np.diff(points[: len(self.grid)]).T / [np.ptp(values) for values in self.grid]
        travelled = np.linalg.norm(moves, axis=1).cumsum()
        if len(travelled) and travelled[-1] > 0.02:
            i = np.searchsorted(travelled, min(0.1, travelled[-1] / 2))
            tail, step = points[:, i], points[:, i + 1] - points[:, i]
            head = {"arrowstyle": "-|>", "color": "#333333", "lw": 0, "shrinkA": 0, "shrinkB": 0}
            self.ax.annotate("", tail + step / 2, tail + step / 4, arrowprops=head, zorder=4)
