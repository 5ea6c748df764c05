"""Draws on one panel of the state space."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import ndimage

from roa_cert.core.arrays import Array
from roa_cert.plotting.layers import AREAS, LINES, draw_line
from roa_cert.plotting.pictures import VERBATIM, label
from roa_cert.plotting.scene import Scene
from roa_cert.plotting.section import Section

_EDGES = 2.5  # the region's edge is drawn over a flowpipe


class Panel:
    """Two states against each other; or against one state, V or, with cells, its own rate."""

    def __init__(self, ax: Axes, scene: Scene, section: Section, shift: Any = 0.0) -> None:
        self.ax, self.scene, self.section = ax, scene, section
        self.is_planar = len(section.shown) == 2
        self.centre = scene.problem.equilibrium[section.shown] + shift
        self.grid = np.moveaxis(section.coordinates + self.centre, -1, 0)

    def region(self) -> None:
        if self.is_planar and self.section.ellipse is not None and self.scene.level is not None:
            _, fill, edge = AREAS["region"]
            outline = self._ellipse(self.scene.level)
            self.ax.fill(*outline, fc=fill, gid="region", zorder=1.5)
            self.ax.plot(*outline, color=edge, lw=1, zorder=_EDGES)
        else:
            self.area("region", self.section.depth)

    def finish(self) -> None:
        """Mark the equilibrium, and set the axes."""
        ax, scene = self.ax, self.scene
        if scene.problem.statement.has_equilibrium:
            self.line("equilibrium", np.zeros((1, scene.n)))
        names = [label(scene.problem.states[i]) for i in self.section.shown]
        if self.is_planar:
            ax.set_ylim(self.grid[1].min(), self.grid[1].max())
        elif scene.kind == "level":
            self.line("V", self.section.z)
            names.append("V")
        else:
            ax.axhline(0, color="#777777", lw=0.6)
            self.line("rate", self.section.z)
            names.append(f"{'change in' if scene.problem.discrete else 'rate of'} {names[0]}")
        ax.set_xlim(self.grid[0].min(), self.grid[0].max())
        ax.set_xlabel(names[0], **VERBATIM)
        ax.set_ylabel(names[1], **VERBATIM)

    def line(self, layer: str, z: Array, **changes: Any) -> Array:
        """Draw through rows of offsets, and return the two rows of coordinates."""
        scene, shown = self.scene, self.section.shown
        points = (z[:, shown] + self.centre).T
        if not self.is_planar:
            height = scene.V(z) if scene.kind == "level" else scene.rate(z)[:, shown[0]]
            points = np.vstack([points, height])
        draw_line(self.ax, layer, points, **changes)
        return np.asarray(points)

    def area(self, layer: str, measure: Array) -> None:
        """Fill where `measure` is not negative. The outline shows a set that has no width."""
        _, fill, edge = AREAS[layer]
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
            zorder = _EDGES if layer == "region" else 1
            self.ax.contour(*self.grid, field, [0], colors=[edge], linewidths=0.9, zorder=zorder)

    def _ellipse(self, level: float) -> Array:
        assert self.section.ellipse is not None
        turn = np.linspace(0, 2 * np.pi, 361)
        root = np.linalg.cholesky(self.section.ellipse / level)
        return np.linalg.solve(root.T, [np.cos(turn), np.sin(turn)]) + self.centre[:, None]

    def level_curve(self, layer: str, level: float) -> None:
        if not self.is_planar:
            draw_line(self.ax, layer, [self.grid[0][[0, -1]], [level, level]])
        elif self.section.ellipse is not None:
            draw_line(self.ax, layer, self._ellipse(level))
        else:
            # The bound is often a saddle of V, where the next part of the level set would join.
            excess = self.scene.V(self.section.z) / level - 0.998
            parts = ndimage.label(excess < 0)[0]
            own = parts[~self.section.coordinates.any(axis=-1)]
            excess = np.where(np.isin(parts, own), excess, np.abs(excess))
            if np.any(excess < 0) and np.any(excess > 0):
                colour, dashes = LINES[layer]["color"], LINES[layer].get("ls", "-")
                style: dict[str, Any] = {"colors": colour, "linestyles": dashes, "linewidths": 1}
                self.ax.contour(*self.grid, excess, [0], **style).set_gid(layer)

    def trajectory(self, path: Array) -> None:
        if not self.is_planar:  # it would stretch the upright axis
            x = path[:, self.section.shown[0]] + self.centre
            path = path[np.logical_and.accumulate((self.grid.min() <= x) & (x <= self.grid.max()))]
        dots = {"marker": ".", "ms": 2.5, "lw": 0.3} if self.scene.problem.discrete else {}
        points = self.line("trajectory", path, **dots)
        moves = np.diff(points[: len(self.grid)]).T / [np.ptp(values) for values in self.grid]
        travelled = np.linalg.norm(moves, axis=1).cumsum()
        if len(travelled) and travelled[-1] > 0.02:
            i = np.searchsorted(travelled, min(0.1, travelled[-1] / 2))
            tail, step = points[:, i], points[:, i + 1] - points[:, i]
            head = {"arrowstyle": "-|>", "color": "#333333", "lw": 0, "shrinkA": 0, "shrinkB": 0}
            self.ax.annotate("", tail + step / 2, tail + step / 4, arrowprops=head, zorder=4)
