"""Draws a sweep's table."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from roa_cert.core.arrays import Array
from roa_cert.plotting.pictures import VERBATIM, label
from roa_cert.sweeps.grid import Axis
from roa_cert.sweeps.table import SHARES, Row

_MAX_TICKS, _MAX_PANELS, _ACROSS = 10, 9, 3
_TITLES = dict(zip(SHARES, ("proved share of [start]", "simulated share (an estimate)")))
_MARKS = {"x": "nothing proved, or an error", "o": "every level is proved", "v": "refuted"}


def heat_map(rows: list[Row], axes: list[Axis], name: str | None, is_radial: bool) -> Figure:
    """Draw the first two axes that have several values, with the best over the others."""
    axes = sorted(axes, key=lambda axis: len(axis.values) == 1)
    shown, others = axes[:2], [axis.column for axis in axes[2:] if len(axis.values) > 1]
    columns = ["upper_bound"] if is_radial else _columns(rows)
    down, across = -(-len(columns) // _ACROSS), min(len(columns), _ACROSS)
    size = (5.6 * across, (4.8 if len(shown) == 2 else 2.8) * down)
    figure = Figure(figsize=size, layout="constrained")
    marks: set[str] = set()
    for k, column in enumerate(columns, 1):
        ax = figure.add_subplot(down, across, k)
        marks |= _draw(ax, *_cells(rows, shown, column), shown)
        title = _title(column) + " (not proved)" * is_radial
        ax.set_title(label(title, 60), fontsize="medium", **VERBATIM)
    best = "best" if any(map(_is_time, columns)) else "largest"
    titles = [name] * bool(name) + [f"the {best} over {', '.join(others)}"] * bool(others)
    figure.suptitle(label(": ".join(map(str, titles)), 80), **VERBATIM)
    if marks:
        texts = _MARKS | ({"x": "no positive bound, or an error"} if is_radial else {})
        handles = [
            Line2D([], [], marker=m, ls="", color="black", mfc="none", label=texts[m])
            for m in sorted(marks)
        ]
        figure.legend(handles=handles, loc="outside lower center", ncols=3, fontsize="small")
    return figure


def _columns(rows: list[Row]) -> list[str]:
    def has_values(column: str) -> bool:
        return any(row.get(column) is not None for row in rows)

    columns = ["proved_level", "volume"]
    if "arrival_time" in rows[0]:  # a sweep of verify
        own = [column for column in rows[0] if column.startswith("require.")]
        proved = [c for c in own if any(isinstance(_proved(row, c), float) for row in rows)]
        columns = ["start_share", *(proved if own else ["arrival_time"])][: _MAX_PANELS - 1]
    elif "proved_level" not in rows[0]:  # of basin
        columns = [*SHARES * has_values(SHARES[0]), "volume"]
    elif any(row["proved_level"] for row in rows) and not any(row["volume"] for row in rows):
        columns = columns[:1]  # states on constraints have no volume
    return columns + ["inner_level"] * any(row.get("inner_level") for row in rows)


def _title(column: str) -> str:
    if not column.startswith("require."):
        return _TITLES.get(column, column.replace("_", " "))
    name, _, key = column.removeprefix("require.").rpartition(".")
    return f"proved {key} of requirement {name}"


def _is_time(column: str) -> bool:
    return column.endswith("time")


def _status(row: Row, column: str) -> str | None:
    is_own = column.startswith("require.")
    return row.get(column.rpartition(".")[0] + ".status" if is_own else "status")


def _proved(row: Row, column: str) -> Any:
    """The time of a refuted requirement is when it fails, which is not drawn."""
    if column.startswith("require."):
        return row[column] if _status(row, column) == "certified" else None
    if row["status"] == "global" and not (column in SHARES and row[column]):
        return np.inf
    return row[column] if _is_time(column) else row[column] or None


def _cells(rows: list[Row], shown: list[Axis], column: str) -> tuple[Array, Array]:
    """Return a matrix with the first axis across, and where `verify` refutes a whole cell.

    It has NaN for no value, and infinity for a global proof.
    """
    places = [{value: i for i, value in enumerate(sorted(axis.values))} for axis in shown]
    cells = np.full([len(place) for place in places], np.nan)
    is_refuted, best = np.full(cells.shape, True), np.fmin if _is_time(column) else np.fmax
    for row in rows:
        at = tuple(place[row[axis.column]] for place, axis in zip(places, shown))
        if (value := _proved(row, column)) is not None:
            cells[at] = best(cells[at], value)
        is_refuted[at] &= "arrival_time" in row and _status(row, column) == "refuted"
    return np.atleast_2d(cells.T), np.atleast_2d(is_refuted.T)


def _draw(ax: Axes, cells: Array, is_refuted: Array, shown: list[Axis]) -> set[str]:
    finite = cells[np.isfinite(cells)]
    mesh = ax.pcolormesh(
        *(np.arange(count + 1) - 0.5 for count in cells.shape[::-1]),
        np.ma.masked_invalid(cells),
        cmap=colormaps["viridis"].with_extremes(bad="#e6e6e6"),
        norm="log" if len(finite) and finite.max() > 100 * finite.min() > 0 else "linear",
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
    found = {"x": np.isnan(cells) & ~is_refuted, "v": is_refuted, "o": np.isinf(cells)}
    found = {marker: mask for marker, mask in found.items() if mask.any()}
    for marker, mask in found.items():
        size = min(7, 120 / max(cells.shape))
        ax.plot(*np.nonzero(mask.T), marker, color="black", mfc="none", ms=size)
    return {*found}
