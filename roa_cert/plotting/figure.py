"""Chooses the panels for a result, and draws them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from roa_cert.answers.requirements import RequirementsResult
from roa_cert.answers.result import Result
from roa_cert.core.errors import ProblemError, shown
from roa_cert.files import PathLike
from roa_cert.plotting.flowpipe_panels import FlowpipePanels, planes_of, state_quantity
from roa_cert.plotting.layers import legend_entries
from roa_cert.plotting.layouts import grid, triangle, two_columns
from roa_cert.plotting.pairs import draw_pairs
from roa_cert.plotting.pictures import VERBATIM, require_picture, write_picture
from roa_cert.plotting.request import Request, read_request
from roa_cert.plotting.requirement_panels import (
    RequirementPanels,
    state_over_time,
    timed_quantities,
)
from roa_cert.plotting.requirement_scene import RequirementsScene
from roa_cert.plotting.scene import Scene
from roa_cert.plotting.titles import requirements_title, title_of

_MOTIONS = 12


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
    With requirements, time or phases, draw each required quantity and each input over time.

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
    scene = RequirementsScene(result) if isinstance(result, RequirementsResult) else Scene(result)
    panels = [] if ax is None else list(np.ravel(ax))
    request = read_request(scene, len(panels), states, kind, trajectories, limits)
    chosen = request.states
    with np.errstate(all="ignore"):
        if isinstance(scene, RequirementsScene):
            request = request if trajectories is not None else replace(request, count=_MOTIONS)
            panels, title = _draw_requirements(scene, request, ax, states is not None, new_figure)
        elif scene.kind == "verify":
            planes = planes_of(chosen)
            # Each quantity in this list gets a panel over time.
            timed = [state_quantity(scene, i) for i in chosen]
            timed = [] if len(panels) == 1 and len(chosen) == 2 else timed
            purpose = "each state over time, then for each plane; or one, for one or two states"
            _require_axes(ax, len(timed) + len(planes), purpose)
            panels = panels or two_columns(new_figure, len(timed), len(planes))
            share = FlowpipePanels(scene, request, timed, planes).draw(panels)
            title = title_of(scene, request, share)
        else:
            _require_axes(ax, len(request.pairs), "each pair of states")
            panels = panels or triangle(new_figure, max(len(chosen) - 1, 1))
            draw_pairs(panels, scene, request)
            title = title_of(scene, request, 1.0)
    is_required = bool(getattr(result, "requirements", ()))
    entries = legend_entries(panels, scene.n > len(request.pairs[0]), is_required)
    if ax is None:
        if states is None and len(chosen) < (count := len(scene.state_names)):
            title += f"; the first {len(chosen)} of {count} states"
        figure = panels[0].figure
        figure.suptitle(title, fontsize="medium", **VERBATIM)
        figure.legend(handles=entries, loc="outside lower center", ncols=3, fontsize="small")
    else:
        title = "\n".join(filter(None, [title, panels[0].get_title()]))
        panels[0].set_title(title, fontsize="medium", **VERBATIM)
        panels[0].legend(handles=entries, loc="upper right", fontsize="x-small")
    return panels


def _draw_requirements(
    scene: RequirementsScene,
    request: Request,
    ax: Any,
    are_states_named: bool,
    new_figure: Callable[..., Figure],
) -> tuple[list[Any], str]:
    """One Axes gets the first plane; or else a state that is named, or the first quantity."""
    wide = [i for i in request.states if scene.is_wide[i] or are_states_named]
    in_planes = replace(request, states=wide or request.states, count=0)
    planes, panels = in_planes.pairs * scene.has_planes, [] if ax is None else list(np.ravel(ax))
    timed = timed_quantities(scene, request.states, with_states=not planes)
    if len(panels) == 1:
        named = [state_over_time(scene, i) for i in request.states if are_states_named]
        timed = [] if planes else named or timed[:1]
    purpose = "each plane of starts, then for each quantity over time; or one, for the first"
    _require_axes(ax, len(planes) + len(timed), purpose)
    side = max(len(in_planes.states) - 1, 1) * bool(planes)
    panels = panels or grid(new_figure, side, len(timed))
    if planes:
        draw_pairs(panels, scene, in_planes)
    is_cut_short = False
    if timed:
        (over_time := RequirementPanels(scene, request, timed)).draw(panels[len(planes) :])
        is_cut_short = over_time.is_cut_short
    return panels, requirements_title(scene, in_planes if planes else None, is_cut_short)


def _require_axes(ax: Any, count: int, purpose: str) -> None:
    if ax is not None and [isinstance(a, Axes) for a in np.ravel(ax)] != [True] * count:
        raise ProblemError(f"ax must be {count} matplotlib Axes, one for {purpose}")
