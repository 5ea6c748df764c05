"""The look of each layer. An artist's `gid` names its layer, for the legend and for restyling."""

from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from roa_cert.core.arrays import Array

# The legend's text, the fill and the outline.
AREAS = {
    "region": ("proved region", "#bcd9f0", "#0b5fa5"),
    "level": ("its part in V's level", "#86b8e0", "#0b5fa5"),
    "flowpipe": ("flowpipe", "#7fc8a9", "#7fc8a9"),
    "open": ("starts that are not proved", "#f0a05a", "#d55e00"),
    "simulated": ("converges in simulation (an estimate)", "#fbeeb8", "#c9a227"),
    "no-decrease": ("V does not decrease", "#f9d5b8", "#d55e00"),
    "excluded": ("outside the domain, or past a singularity", "#dddddd", "#777777"),
    "during": ("when it has to hold", "#f3eefa", "#f3eefa"),
    "phase-end": ("end of a phase", "#e4e4e4", "#999999"),
}
_WITNESS = {"marker": "*", "ms": 12, "ls": "", "color": "#b0003a", "zorder": 6}
LINES: dict[str, dict[str, Any]] = {
    "V": {"label": "V", "color": "#0b5fa5"},
    "rate": {"label": "rate of change", "color": "#333333", "lw": 1},
    "inner-level": {"label": "where the motion ends", "color": "#00795a", "lw": 1.4, "zorder": 5},
    "upper-bound": {"label": "upper bound (not proved)", "color": "#444444", "ls": "--", "lw": 1},
    "start": {"label": "[start]", "color": "black", "ls": "--", "lw": 1, "zorder": 5},
    "window": {"label": "window", "color": "black", "ls": "--", "lw": 1, "zorder": 5},
    "arrival": {"label": "arrival time", "color": "#0b5fa5", "ls": ":", "lw": 1.2, "zorder": 5},
    "limit": {"label": "limit", "color": "#d55e00", "lw": 1.4, "zorder": 5},
    "input-limit": {"label": "limit of an input", "color": "#777777", "ls": "--", "lw": 1},
    "domain": {"label": "[domain]", "color": "#777777", "lw": 1.4},
    "deadline": {"label": "deadline", "color": "#d55e00", "ls": "--", "lw": 1.2, "zorder": 5},
    "proved-bound": {"label": "proved bound", "color": "#0b5fa5", "lw": 1.2, "zorder": 5},
    "proved-time": {"label": "proved time", "color": "#0b5fa5", "ls": "-.", "lw": 1.2, "zorder": 5},
    "motion": {"label": "simulated motion (no proof)", "color": "#555555", "lw": 0.5, "zorder": 4},
    "witness-motion": {"label": "the witness's motion, simulated", "color": "#b0003a", "zorder": 5},
    "trajectory": {"label": "trajectory", "color": "#333333", "lw": 0.7, "zorder": 4},
    "equilibrium": {"label": "equilibrium", "marker": "+", "ms": 9, "ls": "", "color": "black"},
    "witness": {"label": "witness", **_WITNESS},
    "witness-off-plane": {"label": "witness, projected", "mfc": "none", **_WITNESS},
}


def legend_entries(panels: list[Axes], is_projected: bool, has_requirements: bool) -> list[Artist]:
    drawn = {artist.get_gid() for ax in panels for artist in ax.get_children()}
    entries: dict[str, Artist] = {
        layer: Patch(label=text, facecolor=fill, edgecolor=edge)
        for layer, (text, fill, edge) in AREAS.items()
    }
    entries |= {layer: Line2D([], [], **style) for layer, style in LINES.items()}
    if is_projected:
        entries["trajectory"].set_label("trajectory, projected")
    if has_requirements:
        entries["region"].set_label("starts that are proved to meet the requirements")
        entries["simulated"].set_label("meets them in simulation (an estimate)")
    return [entry for layer, entry in entries.items() if layer in drawn]


def draw_line(ax: Axes, layer: str, points: Any, **changes: Any) -> None:
    style: dict[str, Any] = LINES[layer] | {"label": f"_{layer}", "gid": layer} | changes
    ax.plot(*points, **style)


def draw_box(ax: Axes, layer: str, corners: Array) -> None:
    """Outline a box, given as a row of lows and a row of highs."""
    if corners.shape[1] == 2:
        draw_line(ax, layer, [corners[[0, 1, 1, 0, 0], 0], corners[[0, 0, 1, 1, 0], 1]])
        return
    for x in corners[:, 0]:
        draw_line(ax, layer, [[x, x], [0, 1]], transform=ax.get_xaxis_transform())


def draw_span(ax: Axes, layer: str, since: float, until: float) -> None:
    _, fill, edge = AREAS[layer]
    ax.axvspan(since, until, fc=fill, ec=edge, lw=0.8, gid=layer, zorder=layer != "during")


def draw_shapes(ax: Axes, layer: str, polygons: Any) -> None:
    if len(polygons):
        _, fill, edge = AREAS[layer]
        shapes = PolyCollection(polygons, facecolors=fill, edgecolors=edge, linewidths=0.5)
        shapes.set(gid=layer, zorder=1 + (layer in ("flowpipe", "open")))
        shapes.set_rasterized(len(polygons) > 2000)
        ax.add_collection(shapes)
