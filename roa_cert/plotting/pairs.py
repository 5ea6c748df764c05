"""Draws a panel for each pair of states: of a level, or of a basin over the simulated one."""

import numpy as np
from matplotlib.axes import Axes
from scipy import ndimage

from roa_cert.core.arrays import Array
from roa_cert.core.rules.reach.paving import PROVED
from roa_cert.numerics.budget import Budget
from roa_cert.numerics.lattice import lattice
from roa_cert.plotting.layers import draw_box
from roa_cert.plotting.panel import Panel
from roa_cert.plotting.request import Request
from roa_cert.plotting.scene import Scene
from roa_cert.plotting.section import Section, framed, section_of

_MARGIN = 0.05  # round a basin's window
_ARRIVED, _ESCAPED = 5e-3, 20.0  # relative to the picture's size
_SIMULATION_SECONDS = 12.0  # for a whole figure
_COARSER = 2  # simulations are dearer than tests of membership


def draw_pairs(panels: list[Axes], scene: Scene, request: Request) -> None:
    pairs, starts, limits = request.pairs, scene.with_memory(request.starts), request.limits
    marks = np.vstack([starts, scene.witnesses])
    points = 2001 if len(pairs[0]) == 1 else 361 if len(pairs) == 1 else 181
    if scene.kind == "basin":
        equilibria = np.zeros((int(scene.problem.statement.has_equilibrium), scene.n))
        corners = np.vstack([scene.window_box, equilibria, starts])
        is_wide = np.ptp(corners, axis=0) > 1e-9 * np.ptp(scene.box, axis=0)
        limits = np.where(is_wide, framed([corners], _MARGIN, limits), limits)
        spread = scene.window.mid + scene.window.half * lattice(request.count, scene.n)
        starts = np.vstack([starts, spread])
    paths = _paths(scene, starts)
    for ax, pair in zip(panels, pairs):
        section = section_of(scene, pair, request.kind, marks, limits, points)
        panel, own = Panel(ax, scene, section), []
        if scene.kind == "basin":
            _draw_basin(panel, request.kind, _SIMULATION_SECONDS / len(pairs))
        else:
            _draw_level(panel)
            own = _paths(scene, _edge_starts(scene, section, request.count))
        for path in paths + own:
            panel.trajectory(path)
        panel.finish()


def _draw_level(panel: Panel) -> None:
    scene, z = panel.scene, panel.section.z
    violation = scene.violation(z)
    decrease = np.where(violation < 0, scene.decrease(z), np.nan)
    decrease[~z.any(axis=-1)] = -1e-300  # V' = 0 at the equilibrium is no failure
    panel.area("no-decrease", decrease)
    panel.area("excluded", violation)
    panel.region()
    for layer, level in (("upper-bound", scene.upper), ("inner-level", scene.inner)):
        if level:
            panel.level_curve(layer, level)
    if len(scene.witnesses):
        hidden = np.delete(scene.witnesses / np.ptp(scene.box, axis=0), panel.section.shown)
        is_off = np.any(np.abs(hidden) > 1e-6) or np.delete(z, panel.section.shown, -1).any()
        panel.line("witness-off-plane" if is_off else "witness", scene.witnesses)


def _draw_basin(panel: Panel, kind: str, seconds: float) -> None:
    scene, pair, z = panel.scene, panel.section.shown, panel.section.z
    hidden = [i for i in range(len(scene.state_names)) if i not in pair]
    if is_slice := kind == "slice" or not hidden:
        z[..., hidden] = scene.slice_point[hidden]
    in_level = scene.is_in_level(z)
    violation = scene.violation(z, None if is_slice else pair)
    if is_slice:
        is_proved = scene.is_in_region(z)
        panel.area("simulated", _simulated(scene, z, is_proved, seconds))
    else:
        is_proved = (in_level | _shadow(scene, z, pair)) & (violation < 0)
    panel.area("excluded", violation)
    panel.area("region", is_proved - 0.5)
    if scene.paving:
        panel.area("level", in_level - 0.5)
        layer = "start" if scene.is_window_start else "window"
        draw_box(panel.ax, layer, scene.window_box[:, pair] + panel.centre)


def _simulated(scene: Scene, z: Array, is_proved: Array, seconds: float) -> Array:
    """Return a number that is positive where motions converge. Proved ones need no simulation."""
    coarse = (slice(None, None, _COARSER),) * is_proved.ndim
    converges = is_proved[coarse].copy()
    if not converges.all():
        converges[~converges] = scene.succeeds(z[coarse][~converges], Budget(seconds))
    places = np.indices(is_proved.shape) / _COARSER
    return np.asarray(ndimage.map_coordinates(converges - 0.5, places, order=1, mode="nearest"))


def _shadow(scene: Scene, z: Array, pair: list[int]) -> Array:
    """Tell which points of the grid lie under a proved cell."""
    low, high = scene.cells(PROVED)
    ends = [
        (np.searchsorted(axis, low[:, i]), np.searchsorted(axis, high[:, i], "right"))
        for i in pair[::-1]
        for axis in [np.unique(z[..., i])]
    ]
    sums = np.zeros(np.add(z.shape[:-1], 1))
    for sides in np.ndindex((2,) * len(pair)):
        np.add.at(sums, tuple(end[side] for end, side in zip(ends, sides)), (-1) ** sum(sides))
    for axis in range(len(pair)):
        sums = sums.cumsum(axis=axis)
    return np.asarray(sums[(slice(-1),) * len(pair)] > 0)


def _paths(scene: Scene, starts: Array) -> list[Array]:
    """Return the offsets along each trajectory, until it arrives or escapes."""
    paths, sizes = [], np.abs(np.vstack([scene.box, scene.main_box])).max(axis=0)
    for start, rows in zip(starts, scene.trajectories(starts)):
        z = rows[:, 1 : 1 + scene.n]
        distance = np.abs(z / np.maximum(sizes, np.abs(start))).max(axis=1)
        count = np.logical_and.accumulate((distance > _ARRIVED) & (distance < _ESCAPED)).sum() + 1
        paths.append(z[:count][distance[:count] < 1e3 * _ESCAPED])
    return paths


def _edge_starts(scene: Scene, section: Section, count: int) -> Array:
    """Choose starts all round the edge of the region, or of the picture if there is no edge."""
    z = section.z.reshape(-1, scene.n)
    shown = z[:, section.shown] / np.ptp(z[:, section.shown], axis=0)
    if scene.level is not None:
        usable = section.depth.ravel() > 0
    else:
        usable = (np.linalg.norm(shown, axis=1) < 0.4) & (scene.violation(z) < 0)
    if not count or not usable.any():
        return np.empty((0, scene.n))
    z, shown = z[usable], shown[usable]
    if shown.shape[1] == 1:
        return z[[shown.argmax(), shown.argmin()][:count]]
    # In coordinates that make the region round, the farthest point of each sector is on its edge.
    spreads, axes = np.linalg.eigh(shown.T @ shown)
    position = (shown @ axes / np.sqrt(spreads + 1e-12)) @ [1, 1j]
    sector = np.floor(np.angle(position) / (2 * np.pi) * 5 * count) % (5 * count)
    chosen = [np.flatnonzero(sector == 5 * i + 2) for i in range(count)]
    return z[[rows[np.abs(position[rows]).argmax()] for rows in chosen if len(rows)]]
