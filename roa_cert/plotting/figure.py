"""Lays out the panels of a result."""

from collections.abc import Callable, Mapping
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from roa_cert.answers.reached import Reached
from roa_cert.answers.result import Result
from roa_cert.core.arrays import Array
from roa_cert.core.errors import ProblemError, shown
from roa_cert.files import PathLike
from roa_cert.plotting import request
from roa_cert.plotting.basin_panel import draw_basin
from roa_cert.plotting.panel import Panel, legend_entries
from roa_cert.plotting.pictures import VERBATIM, label, require_picture, write_picture
from roa_cert.plotting.reached_figure import basin_title, draw_flowpipes
from roa_cert.plotting.scene import Scene
from roa_cert.plotting.section import section_of
from roa_cert.plotting.survey import Survey
from roa_cert.plotting.trajectories import simulate, spread_starts
from roa_cert.rounding import rounded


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
    survey = Survey(result) if isinstance(result, Reached) else None
    has_flowpipes = survey is not None and _is_of_verify(survey.result)
    kind = ("projection" if has_flowpipes else "slice") if kind is None else kind
    if kind not in request.KINDS:
        raise ProblemError(f'kind must be "slice" or "projection", not {shown(kind)}')
    problem, panels = result.problem, [] if ax is None else list(np.ravel(ax))
    request.require_drawable(problem)
    chosen = request.chosen_states(problem, states)
    if states is None and len(panels) == 1:
        chosen = chosen[:2]
    pairs = [list(pair) for pair in combinations(chosen, 2)] or [chosen]
    wanted = max(len(panels), 1) if has_flowpipes else len(pairs)
    if ax is not None and [isinstance(a, Axes) for a in panels] != [True] * wanted:
        raise ProblemError(f"ax must be {wanted} matplotlib Axes, one for each pair of states")
    count, starts = request.chosen_starts(problem, trajectories, len(pairs))
    window = request.chosen_limits(problem, limits)
    n = len(problem.states)
    is_partial = n > len(pairs[0])
    with np.errstate(all="ignore"):
        if survey and has_flowpipes:
            own = 6 if trajectories is None else count, starts
            panels, title = draw_flowpipes(panels, chosen, survey, kind, own, window, new_figure)
        else:
            panels = panels or _triangle(new_figure, max(len(chosen) - 1, 1))
            if survey and survey.scene.is_proved:
                own = 0 if trajectories is None else count, starts
                draw_basin(panels, pairs, survey, kind, own, window)
                title = basin_title(survey, kind, is_partial)
            else:
                _draw_level(panels, pairs, Scene(result), kind, (count, starts), window)
                title = _title(result, kind, is_partial)
    entries = legend_entries(panels, is_partial)
    if ax is None:
        if states is None and len(chosen) < n:
            title += f"; the first {len(chosen)} of {n} states"
        figure = panels[0].figure
        figure.suptitle(title, fontsize="medium", **VERBATIM)
        figure.legend(handles=entries, loc="outside lower center", ncols=3, fontsize="small")
    else:
        panels[0].set_title(title, fontsize="medium", **VERBATIM)
        panels[0].legend(handles=entries, loc="upper right", fontsize="x-small")
    return panels


def _is_of_verify(result: Reached) -> bool:
    return result.reach.verb == "verify" if result.reach else result.status == "refuted"


def _draw_level(
    panels: list[Axes],
    pairs: list[list[int]],
    scene: Scene,
    kind: str,
    starts: tuple[int, Array],
    limits: Array,
) -> None:
    count, own = starts
    marks = own if scene.witness is None else np.vstack([own, scene.witness])
    points = 2001 if len(pairs[0]) == 1 else 301 if len(pairs) == 1 else 181
    given = simulate(scene, own)
    for panel, pair in zip(panels, pairs):
        section = section_of(scene, pair, kind, marks, limits, points)
        paths = simulate(scene, spread_starts(scene, section, count))
        Panel(panel, scene, section).draw(given + paths)


def _triangle(new_figure: Callable[..., Figure], side: int) -> list[Axes]:
    """Make the lower triangle of a grid, in the order of `combinations`."""
    inches = max(6.4, min(3.0 * side, 18.0))
    figure = new_figure(figsize=(inches, 0.85 * inches + 0.5), layout="constrained")
    cells = figure.add_gridspec(side, side)
    return [figure.add_subplot(cells[row, i]) for i in range(side) for row in range(i, side)]


def _title(result: Result, kind: str, is_partial: bool) -> str:
    claim = f"nothing is proved ({result.status})"
    if result.status == "global":
        claim = "every level is proved"
    elif result.proved_level is not None:
        claim = f"proved level {rounded(result.proved_level, up=False, digits=6)}"
    if result.inner_level:
        claim += f", inner level {rounded(result.inner_level, up=True, digits=4)}"
    if result.upper_bound:
        claim += f", upper bound {rounded(result.upper_bound, up=True, digits=6)}"
    lines = [f"{label(result.problem.name, 24)}: {claim}" if result.problem.name else claim]
    if result.problem.system.signals:
        lines.append("under any disturbance and noise; trajectories at the nominal values")
    elif result.problem.ranges:
        lines.append("over the parameter ranges; trajectories at the nominal values")
    if result.problem.period:
        lines.append(
            "at the samples" + ", with the inputs in flight at rest" * bool(result.problem.delay)
        )
    if is_partial:
        others = "at the equilibrium" if kind == "slice" else "where V is least"
        lines.append(f"{kind}: the other states are {others}")
    return "\n".join(lines)
