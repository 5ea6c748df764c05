"""Lays out the panels of `verify`, and words the titles of `verify` and `basin`."""

from collections.abc import Callable

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from roa_cert.core.arrays import Array
from roa_cert.core.errors import ProblemError
from roa_cert.plotting.basin_panel import slice_point
from roa_cert.plotting.flowpipe_panel import FlowpipePanel, planes_of
from roa_cert.plotting.pictures import label
from roa_cert.plotting.survey import Survey
from roa_cert.rounding import rounded


def draw_flowpipes(
    panels: list[Axes],
    chosen: list[int],
    survey: Survey,
    kind: str,
    starts: tuple[int, Array],
    limits: Array,
    new_figure: Callable[..., Figure],
) -> tuple[list[Axes], str]:
    """Return the panels, those over time first, and the title."""
    planes = planes_of(chosen)
    timed = [] if len(panels) == 1 and len(chosen) == 2 else chosen
    if panels and len(panels) != len(timed) + len(planes):
        raise ProblemError(
            f"ax must be {len(timed) + len(planes)} matplotlib Axes: one for each state over "
            "time, then one for each plane; or one Axes, for one or two states"
        )
    if not panels:
        rows = max(2 * len(planes), 1)
        size = (11, min(2.1 * rows, 18) + 1.2) if planes else (6.4, 4.8)
        figure = new_figure(figsize=size, layout="constrained")
        cells = figure.add_gridspec(rows, 1 + bool(planes))
        panels = [figure.add_subplot(cells[k, 0]) for k in range(len(timed))]
        panels += [figure.add_subplot(cells[2 * k : 2 * k + 2, 1]) for k in range(len(planes))]
    panel = FlowpipePanel(survey, planes, starts, limits)
    for ax, i in zip(panels, timed):
        panel.over_time(ax, i)
    for ax, pair in zip(panels[len(timed) :], planes):
        panel.in_plane(ax, pair, kind)
    result, lines = survey.result, []
    claim = "a start is proved to fail" if result.status == "refuted" else _share(survey)
    if result.arrival_time is not None:
        unit = "step" if survey.problem.discrete else "time"
        claim = f"every start is in the region by {unit} {rounded(result.arrival_time, True, 4)}"
    if panel.pipe and panel.pipe.share < 1:
        lines.append(f"the flowpipe shows only {panel.pipe.share:.0%} of the proved starts")
    if survey.n > 2 and planes and survey.scene.level:
        lines.append(f"the motions are projected onto each plane, and the region is a {kind}")
    return panels, _titled(survey, claim, lines)


def basin_title(survey: Survey, kind: str, is_partial: bool) -> str:
    result, lines, claim = survey.result, [], _share(survey)
    if result.simulated_share is not None:
        claim += (
            f"; {result.simulated_share:.1%} ± {result.simulated_share_error:.1%} in simulation"
        )
    if is_partial and kind == "slice":
        point = zip(survey.problem.states, slice_point(survey), result.equilibrium)
        moved = ", ".join(f"{name} = {z + x:.4g}" for name, z, x in point if z)
        lines = ["slice: the other states are at the equilibrium"]
        lines[0] += f", but {label(moved)}" * bool(moved)
    elif is_partial:
        lines = ["projection: proved for some values of the other states"]
    return _titled(survey, claim, lines)


def _share(survey: Survey) -> str:
    result = survey.result
    if result.status == "global":
        return "every level is proved"
    if result.window_share is None:
        return "a level is proved" if survey.scene.is_proved else "nothing is proved"
    where = "[start]" if survey.box_layer == "start" else "the window"
    return f"{rounded(100 * result.window_share, False, 4)}% of {where} is proved"


def _titled(survey: Survey, claim: str, lines: list[str]) -> str:
    name, system = survey.problem.name, survey.problem.system
    if system.q and survey.result.status != "refuted":
        lines = [*lines, "proved over all ranges; simulated at the nominal values"]
    return "\n".join([f"{label(name, 24)}: {claim}" if name else claim, *lines])
