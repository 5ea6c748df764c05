"""Pictures of a run. Nothing here computes anything that the report uses."""

import io
import math
from typing import TYPE_CHECKING

import numpy as np

from swingup.plant.cart_pole import CartPole
from swingup.simulation.run import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SWING, BALANCE, LIMIT, GUIDE = "#1f77b4", "#2ca02c", "#d62728", "0.55"


def shown_until(run: Run) -> int:
    """The number of samples worth drawing: all but the last creep towards the top."""
    row = run.switch_index
    if row is None or run.ending != "settled":
        return len(run.times)
    visible = (run.levels > 1e-3 * run.levels[row]) | run.references.any(axis=1)
    last = run.times[np.flatnonzero(visible)[-1]] if visible.any() else run.times[-1]
    return int(np.searchsorted(run.times, last + 2 * run.controller.plant.time_scale, "right"))


def draw_homoclinic(ax: "Axes", plant: CartPole, low: float, high: float) -> None:
    """The orbit through the top, for angles from `low` to `high`."""
    angles = np.linspace(low, high, 800)
    rates = np.sqrt(2 * plant.g / plant.l * (1 + np.cos(angles)))
    ax.plot(angles, rates, "--", color=GUIDE, lw=1, label="homoclinic orbit")
    ax.plot(angles, -rates, "--", color=GUIDE, lw=1)


def plot(run: Run, figure: "Figure | None" = None) -> "Figure":
    """Draw the four states, the force, W against the proved level, and the phase portrait.

    Parameters
    ----------
    figure : matplotlib.figure.Figure, optional
        An empty figure to take the seven panels, such as `plt.figure(layout="constrained")`.

    Examples
    --------
    >>> from swingup import design, simulate
    >>> len(plot(simulate(design())).axes)
    7
    """
    from matplotlib.figure import Figure

    controller, count = run.controller, shown_until(run)
    split = count if run.switch_index is None else run.switch_index
    figure = figure or Figure(figsize=(11, 6), layout="constrained")
    axes = figure.subplot_mosaic(
        [["x", "theta", "phase"], ["v", "omega", "phase"], ["F", "W", "phase"]],
        width_ratios=[1, 1, 1.15],
    )

    def draw(ax: "Axes", across: np.ndarray, up: np.ndarray) -> None:
        ax.plot(across[: split + 1], up[: split + 1], color=SWING, lw=1.2, label="swing-up")
        ax.plot(across[split:count], up[split:count], color=BALANCE, lw=1.6, label="LQR")

    series = {
        "x": (run.states[:, 0], "x (m)"),
        "v": (run.states[:, 1], "v (m/s)"),
        "theta": (run.states[:, 2], "θ (rad)"),
        "omega": (run.states[:, 3], "ω (rad/s)"),
        "F": (run.forces, "F (N)"),
        "W": (np.maximum(run.levels, 1e-12), "W"),
    }
    for name, (values, label) in series.items():
        draw(axes[name], run.times, values)
        axes[name].set(ylabel=label, xlabel="t (s)" if name in ("F", "W") else "")
    for name, limit in (("x", controller.track_limit), ("F", controller.force_limit)):
        for sign in (-1, 1) if limit else ():
            axes[name].axhline(sign * (limit or 0), color=LIMIT, lw=1, ls="--")
    if run.references[split:count].any():
        axes["x"].plot(run.times[split:count], run.references[split:count, 0], ":k", lw=1)
        axes["x"].legend(axes["x"].lines[-1:], ["reference"], fontsize=8)
    _draw_levels(axes["W"], run)

    phase, angles = axes["phase"], run.states[:count, 2]
    draw(phase, run.states[:, 2], run.states[:, 3])
    draw_homoclinic(
        phase, controller.plant, min(angles.min(), -math.pi), max(angles.max(), math.pi)
    )
    _draw_region(phase, run, top=math.tau * math.floor(angles[-1] / math.tau) + math.pi)
    if split < count:
        phase.plot(*run.states[split, 2:], "ok", ms=5, label="handoff")
    phase.set(xlabel="θ (rad)", ylabel="ω (rad/s)")
    phase.legend(
        fontsize=8, loc="upper center", bbox_to_anchor=(0.5, -0.09), ncols=3, frameon=False
    )
    figure.suptitle(
        f"{controller.pump.law.name.capitalize()} law, {controller.handoff.name} handoff"
    )
    return figure


def _draw_levels(ax: "Axes", run: Run) -> None:
    level, home_level = run.controller.level, run.controller.home_level
    lines = [ax.axhline(level, color=LIMIT, lw=1, ls="--", label="proved level")]
    if home_level < level:
        lines.append(ax.axhline(home_level, color=LIMIT, lw=1, ls=":", label="fits on the track"))
    ax.set_yscale("log")
    ax.legend(handles=lines, fontsize=8, loc="lower left")


def ellipse(P: np.ndarray, level: float, pair: tuple[int, int]) -> np.ndarray:
    """The outline, of shape (2, n), of z'Pz <= level projected on two axes."""
    turn = np.linspace(0, math.tau, 200)
    shape = np.linalg.cholesky(level * np.linalg.inv(P)[np.ix_(pair, pair)])
    return shape @ [np.cos(turn), np.sin(turn)]


def _draw_region(ax: "Axes", run: Run, top: float) -> None:
    angles, rates = ellipse(run.controller.P, run.controller.level, (2, 3))
    ax.fill(top + angles, rates, color=BALANCE, alpha=0.15, lw=0, label="proved, projected")


def picture(run: Run, image_format: str) -> bytes:
    """The plot, as the content of an image file."""
    content = io.BytesIO()
    plot(run).savefig(content, format=image_format, dpi=100)
    return content.getvalue()
