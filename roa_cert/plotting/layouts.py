"""Makes a figure with empty panels."""

import math
from collections.abc import Callable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure


def triangle(new_figure: Callable[..., Figure], side: int) -> list[Axes]:
    inches = max(6.4, min(3.0 * side, 18.0))
    figure = new_figure(figsize=(inches, 0.85 * inches + 0.5), layout="constrained")
    return _lower_triangle(figure, figure.add_gridspec(side, side))


def _lower_triangle(figure: Figure, cells: Any) -> list[Axes]:
    """Fill the lower triangle of a grid, in the order of `combinations`."""
    side = cells.nrows
    return [figure.add_subplot(cells[row, i]) for i in range(side) for row in range(i, side)]


def two_columns(new_figure: Callable[..., Figure], timed: int, planes: int) -> list[Axes]:
    """Make a column of panels over time, and beside it a column of planes."""
    size = (11, min(2.1 * max(timed, 2 * planes), 18) + 1.2) if planes else (6.4, 4.8)
    figure, counts = new_figure(figsize=size, layout="constrained"), [timed, planes]
    cells = figure.add_gridspec(timed * max(planes, 1), 1 + bool(planes))
    return [
        figure.add_subplot(cells[k * cells.nrows // count : (k + 1) * cells.nrows // count, column])
        for column, count in enumerate(counts)
        for k in range(count)
    ]


def grid(new_figure: Callable[..., Figure], side: int, timed: int) -> list[Axes]:
    """Make a triangle of planes with this side, and beside it rows of panels over time."""
    columns = math.ceil(math.sqrt(timed / 2))
    rows, square = math.ceil(timed / max(columns, 1)), min(max(5, 2.6 * side), 16) * bool(side)
    widths = [width for width in (square, 4.8 * columns) if width]
    size = max(sum(widths), 7.5), max(0.9 * square, 2.5 * rows, 3.5) + 1.4
    figure, panels = new_figure(figsize=size, layout="constrained"), list[Axes]()
    parts = figure.add_gridspec(1, len(widths), width_ratios=widths, wspace=0.04)
    if side:
        panels += _lower_triangle(figure, parts[0].subgridspec(side, side))
    if columns:
        cells = parts[-1].subgridspec(rows, columns, wspace=0.04)
        panels += [figure.add_subplot(cells[k]) for k in range(timed)]
    return panels
