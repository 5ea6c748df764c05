"""Draws a sweep's table."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from roa_cert.core.arrays import Array
from roa_cert.plotting.pictures import VERBATIM, label
from roa_cert.sweeps.grid import Axis
from roa_cert.sweeps.table import SHARES, Row

_MAX_TICKS = 10
_TITLES = dict(zip(SHARES, ("proved share of [start]", "simulated share (an estimate)")))
_MARKS = {"x": "nothing proved, or an error", "o": "every level is proved"}


def heat_map(rows: list[Row], axes: list[Axis], name: str | None, is_radial: bool) -> Figure:
    """Draw the first two axes that have several values, with the best over the others."""
    axes = sorted(axes, key=lambda axis: len(axis.values) == 1)
    shown, others = axes[:2], [axis.column for axis in axes[2:] if len(axis.values) > 1]
    columns = ["upper_bound"] if is_radial else ["proved_level", "volume"]
    if "proved_level" not in rows[0]:  # a sweep of basins
        columns = [*SHARES * any(row[SHARES[0]] is not None for row in rows), "volume"]
    elif any(row["proved_level"] for row in rows) and not any(row["volume"] for row in rows):
        columns = columns[:1]  # states on constraints have no volume
    columns += ["inner_level"] * any(row.get("inner_level") for row in rows)
    size = (5.6 * len(columns), 4.8 if len(shown) == 2 else 2.8)
    figure = Figure(figsize=size, layout="constrained")
    marks: set[str] = set()
    for ax, column in zip(figure.subplots(1, len(columns), squeeze=False)[0], columns):
        marks |= _draw(ax, _cells(rows, shown, column), shown)
        text = _TITLES.get(column, column.replace("_", " "))
        ax.set_title(text + " (not proved)" * is_radial, fontsize="medium")
    title = [name] * bool(name) + [f"the largest over {', '.join(others)}"] * bool(others)
    figure.suptitle(label(": ".join(map(str, title)), 80), **VERBATIM)
    if marks:
        texts = _MARKS | ({"x": "no positive bound, or an error"} if is_radial else {})
        handles = [
            Line2D([], [], marker=m, ls="", color="black", mfc="none", label=texts[m])
            for m in sorted(marks)
        ]
        figure.legend(handles=handles, loc="outside lower center", ncols=2, fontsize="small")
    return figure


def _cells(rows: list[Row], shown: list[Axis], column: str) -> Array:
    """Return a matrix with the first axis across: NaN for no value, infinity for a global proof."""
    places = [{value: i for i, value in enumerate(sorted(axis.values))} for axis in shown]
    cells = np.full([len(place) for place in places], np.nan)
    for row in rows:
        at = tuple(place[row[axis.column]] for place, axis in zip(places, shown))
        value = np.inf if row["status"] == "global" else row[column] or np.nan
        cells[at] = np.fmax(cells[at], row[column] or value if column in SHARES else value)
    return np.atleast_2d(cells.T)


def _draw(ax: Axes, cells: Array, shown: list[Axis]) -> set[str]:
    finite = cells[np.isfinite(cells)]
    mesh = ax.pcolormesh(
        *(np.arange(count + 1) - 0.5 for count in cells.shape[::-1]),
        np.ma.masked_invalid(cells),
        cmap=colormaps["viridis"].with_extremes(bad="#e6e6e6"),
        norm="log" if len(finite) and finite.max() > 100 * finite.min() else "linear",
    )
    if len(finite):
        ax.figure.colorbar(mesh, ax=ax, aspect=20 if len(shown) == 2 else 10)
    ax.set_yticks([])
    for side, axis in zip((ax.xaxis, ax.yaxis), shown):
        values = sorted(axis.values)
        ticks = range(0, len(values), -(-len(values) // _MAX_TICKS))
        digits = next(
            d for d in range(3, 18) if len({f"{values[i]:.{d}g}" for i in ticks}) == len(ticks)
        )
        side.set_ticks(ticks, [f"{float(f'{values[i]:.{digits}g}'):.15g}" for i in ticks])
        side.set_label_text(label(axis.column), **VERBATIM)
    found = {"x": np.isnan(cells), "o": np.isinf(cells)}
    for marker, mask in found.items():
        size = min(7, 120 / max(cells.shape))
        ax.plot(*np.nonzero(mask.T), marker, color="black", mfc="none", ms=size)
    return {marker for marker, mask in found.items() if mask.any()}
