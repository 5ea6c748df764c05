"""Lays out the panels of a result."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from roa_cert.answers.result import Result
from roa_cert.core.errors import ProblemError, shown
from roa_cert.files import PathLike
from roa_cert.plotting.flowpipe_panels import FlowpipePanels, planes_of, state_quantity
from roa_cert.plotting.layers import legend_entries
from roa_cert.plotting.pairs import draw_pairs
from roa_cert.plotting.pictures import VERBATIM, require_picture, write_picture
from roa_cert.plotting.request import read_request
from roa_cert.plotting.scene import Scene
from roa_cert.plotting.titles import title_of


def plot(
    result: Result,
    ax: Any = None,
    states: Any = None,
    kind: str | None = None,
    trajectories: Any = None,
    *,
    limits: Mapping[str, Any] | None = None,
) -> Any:
    """Draw the proved region, the set where V does not decrease, the witness and trajectories.

    For `basin`, draw the region over the simulated basin. For `verify`, draw the flowpipe of each
    state over time, then in planes; one Axes gets the plane of two states, or one state over time.

    Parameters
    ----------
    result : Result
    ax : matplotlib Axes, or one for each pair, optional
        By default a new pyplot figure is made.
    states : list of str or int, optional
        Each pair of these gets a panel; a single state is drawn against V. By default all the
        states (the first ten), or the first two if `ax` is one Axes.
    kind : {"slice", "projection"}
        A slice holds the other states at the equilibrium. A projection is the region's shadow.
        By default a slice, but for `verify`.
    trajectories : int or array of shape (count, n), optional
        How many to start from the region's edge in each panel, or the states to start from.
    limits : dict, optional
        The (low, high) to show of some states. By default the picture fits the region.

    Returns
    -------
    Axes, or an array of Axes if there are several panels

    Examples
    --------
    >>> import roa_cert as rc
    >>> ax = rc.plot(rc.certify(rc.load("cart-pole")), states=["theta", "omega"])
    >>> ax.get_xlabel()
    'theta'
    """
    panels = _draw(result, ax, states, kind, trajectories, limits, _pyplot_figure)
    return panels[0] if len(panels) == 1 else np.array(panels)


def save_plot(
    result: Result,
    path: PathLike,
    states: Any = None,
    kind: str | None = None,
    trajectories: Any = None,
    *,
    limits: Mapping[str, Any] | None = None,
) -> None:
    """Write what `plot` draws to a .png, .svg or .pdf file, in one step and with no display.

    Examples
    --------
    >>> import roa_cert as rc
    >>> save_plot(rc.certify(rc.load("pendulum")), "pendulum.png")  # doctest: +SKIP
    """
    require_picture(path)
    write_picture(_draw(result, None, states, kind, trajectories, limits, Figure)[0].figure, path)


def _pyplot_figure(**options: Any) -> Figure:
    from matplotlib import pyplot  # it looks for a display, which `save_plot` must not do

    return pyplot.figure(**options)


def _draw(
    result: Result,
    ax: Any,
    states: Any,
    kind: str | None,
    trajectories: Any,
    limits: Mapping[str, Any] | None,
    new_figure: Callable[..., Figure],
) -> list[Any]:
    if not isinstance(result, Result):
        raise ProblemError(f"a plot needs a result, as `certify` gives, not {shown(result)}")
    scene, panels = Scene(result), [] if ax is None else list(np.ravel(ax))
    request = read_request(scene, len(panels), states, kind, trajectories, limits)
    chosen, share = request.states, 1.0
    with np.errstate(all="ignore"):
        if scene.kind == "verify":
            planes = planes_of(chosen)
            # Each quantity in this list gets a panel over time.
            timed = [state_quantity(scene, i) for i in chosen]
            timed = [] if len(panels) == 1 and len(chosen) == 2 else timed
            purpose = "each state over time, then for each plane; or one, for one or two states"
            _require_axes(ax, len(timed) + len(planes), purpose)
            panels = panels or _columns(new_figure, len(timed), len(planes))
            share = FlowpipePanels(scene, request, timed, planes).draw(panels)
        else:
            _require_axes(ax, len(request.pairs), "each pair of states")
            panels = panels or _triangle(new_figure, max(len(chosen) - 1, 1))
            draw_pairs(panels, scene, request)
        title = title_of(scene, request, share)
    entries = legend_entries(panels, scene.n > len(request.pairs[0]))
    if ax is None:
        if states is None and len(chosen) < scene.n:
            title += f"; the first {len(chosen)} of {scene.n} states"
        figure = panels[0].figure
        figure.suptitle(title, fontsize="medium", **VERBATIM)
        figure.legend(handles=entries, loc="outside lower center", ncols=3, fontsize="small")
    else:
        panels[0].set_title(title, fontsize="medium", **VERBATIM)
        panels[0].legend(handles=entries, loc="upper right", fontsize="x-small")
    return panels


def _require_axes(ax: Any, count: int, purpose: str) -> None:
    if ax is not None and [isinstance(a, Axes) for a in np.ravel(ax)] != [True] * count:
        raise ProblemError(f"ax must be {count} matplotlib Axes, one for {purpose}")


def _triangle(new_figure: Callable[..., Figure], side: int) -> list[Axes]:
    """Make the lower triangle of a grid, in the order of `combinations`."""
    inches = max(6.4, min(3.0 * side, 18.0))
    figure = new_figure(figsize=(inches, 0.85 * inches + 0.5), layout="constrained")
    cells = figure.add_gridspec(side, side)
    return [figure.add_subplot(cells[row, i]) for i in range(side) for row in range(i, side)]


def _columns(new_figure: Callable[..., Figure], timed: int, planes: int) -> list[Axes]:
    """Make a column of panels over time, and beside it a column of planes."""
    size = (11, min(2.1 * max(timed, 2 * planes), 18) + 1.2) if planes else (6.4, 4.8)
    figure, counts = new_figure(figsize=size, layout="constrained"), [timed, planes]
    cells = figure.add_gridspec(timed * max(planes, 1), 1 + bool(planes))
    return [
        figure.add_subplot(cells[k * cells.nrows // count : (k + 1) * cells.nrows // count, column])
        for column, count in enumerate(counts)
        for k in range(count)
    ]
