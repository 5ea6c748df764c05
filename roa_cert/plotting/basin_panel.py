"""Draws the region that `basin` proved, over the basin that simulation finds."""

import numpy as np
from matplotlib.axes import Axes
from scipy import ndimage

from roa_cert.core.arrays import Array
from roa_cert.core.rules.reach.paving import PROVED
from roa_cert.numerics.lattice import lattice
from roa_cert.plotting.panel import Panel, draw_box
from roa_cert.plotting.pictures import VERBATIM
from roa_cert.plotting.section import section_of
from roa_cert.plotting.survey import Survey

_MARGIN = 0.05
_SIMULATION_SECONDS = 12.0  # for a whole figure
_COARSER = 2  # simulations are dearer than tests of membership


def slice_point(survey: Survey) -> Array:
    """The offsets at which a slice holds the other states: the nearest to 0 in the window."""
    return np.asarray(np.clip(0.0, *survey.box))


def draw_basin(
    panels: list[Axes],
    pairs: list[list[int]],
    survey: Survey,
    kind: str,
    starts: tuple[int, Array],
    limits: Array,
) -> None:
    count, given = starts
    corners = np.vstack([survey.box, np.zeros(survey.n), given])
    low, high = corners.min(axis=0), corners.max(axis=0)
    width = np.where(high - low > 1e-9 * np.ptp(survey.scene.box, axis=0), high - low, np.nan)
    frame = np.array([low - _MARGIN * width, high + _MARGIN * width])
    frame = np.where(np.isnan(limits), frame, limits)
    own = np.vstack([given, survey.window.mid + survey.window.half * lattice(count, survey.n)])
    paths = [path[:, 1:] for path in survey.motions(own, np.inf)]
    points = 2001 if len(pairs[0]) == 1 else 401 if len(pairs) == 1 else 161
    for ax, pair in zip(panels, pairs):
        section = section_of(survey.scene, pair, kind, given, frame, points)
        panel, z = Panel(ax, survey.scene, section), section.z.copy()
        hidden = [i for i in range(survey.n) if i not in pair]
        if is_slice := kind == "slice" or not hidden:
            z[..., hidden] = slice_point(survey)[hidden]
        states = z + survey.result.equilibrium
        in_level = survey.scene.result.contains(states)
        trespass = survey.trespass(z, None if is_slice else pair)
        if is_slice:
            is_proved = survey.result.contains(states)
            seconds = _SIMULATION_SECONDS / len(pairs)
            panel.area("simulated", _simulated(survey, z, is_proved, seconds))
        else:
            is_proved = (in_level | _shadow(survey, z, pair)) & (trespass < 0)
        panel.area("excluded", trespass)
        panel.area("region", is_proved - 0.5)
        if survey.result.reach:
            panel.area("level", in_level - 0.5)
        if survey.result.reach:
            draw_box(ax, survey.box_layer, survey.box[:, pair] + panel.centre)
        panel.finish(paths)
        if len(pair) == 1:
            _draw_rate(ax, survey, states, pair[0])


def _simulated(survey: Survey, z: Array, is_proved: Array, seconds: float) -> Array:
    """Return a number that is positive where motions converge. Proved ones need no simulation."""
    coarse = (slice(None, None, _COARSER),) * is_proved.ndim
    converges = is_proved[coarse].copy()
    converges[~converges] = survey.converges(z[coarse][~converges], seconds)
    places = np.indices(is_proved.shape) / _COARSER
    return np.asarray(ndimage.map_coordinates(converges - 0.5, places, order=1, mode="nearest"))


def _shadow(survey: Survey, z: Array, pair: list[int]) -> Array:
    """Tell which points of the grid lie under a proved cell."""
    shape = z.shape[:-1]
    if survey.result.reach is None:
        return np.zeros(shape, dtype=bool)
    low, high = survey.cells(PROVED)
    ends = [
        (np.searchsorted(axis, low[:, i]), np.searchsorted(axis, high[:, i], "right"))
        for i in pair[::-1]
        for axis in [np.unique(z[..., i])]
    ]
    sums = np.zeros(np.add(shape, 1))
    for sides in np.ndindex((2,) * len(pair)):
        np.add.at(sums, tuple(end[side] for end, side in zip(ends, sides)), (-1) ** sum(sides))
    for axis in range(len(pair)):
        sums = sums.cumsum(axis=axis)
    return np.asarray(sums[(slice(-1),) * len(pair)] > 0)


def _draw_rate(ax: Axes, survey: Survey, states: Array, i: int) -> None:
    """With one state on show, its rate of change says more than V does."""
    for line in [line for line in ax.lines if line.get_gid() in ("trajectory", "equilibrium")]:
        line.remove()
    problem, name = survey.problem, ax.get_xlabel()
    rate = problem.f(states)[:, i] - states[:, i] * problem.discrete
    ax.axhline(0, color="#777777", lw=0.6)
    ax.plot(states[:, i], rate, color="#333333", lw=1, scalex=False)
    ax.plot(problem.equilibrium[i], 0, "k+", ms=9, gid="equilibrium", scalex=False)
    ax.relim()
    ax.autoscale(axis="y")
    ax.set_ylabel(f"{'change in' if problem.discrete else 'rate of'} {name}", **VERBATIM)
