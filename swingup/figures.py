"""Pictures of a run. Nothing here computes anything that the report uses."""

import io
import math
from typing import TYPE_CHECKING

import numpy as np

from swingup.plant import CartPole
from swingup.simulation import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SWING, BALANCE, LIMIT, GUIDE = "#1f77b4", "#2ca02c", "#d62728", "0.55"
_FRAMES_PER_SECOND, _MOST_FRAMES = 20, 400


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


def overview(run: Run) -> "Figure":
    """The four states, the force, W against the proved level, and the pole's phase portrait."""
    from matplotlib.figure import Figure

    controller, count = run.controller, shown_until(run)
    split = count if run.switch_index is None else run.switch_index
    figure = Figure(figsize=(11, 6), layout="constrained")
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
    level = axes["W"].axhline(controller.level, color=LIMIT, lw=1, ls="--")
    axes["W"].set_yscale("log")
    axes["W"].legend([level], ["proved level"], fontsize=8, loc="lower left")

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


def ellipse(P: np.ndarray, level: float, pair: tuple[int, int]) -> np.ndarray:
    """The outline, of shape (2, n), of z'Pz <= level projected on two axes."""
    turn = np.linspace(0, math.tau, 200)
    shape = np.linalg.cholesky(level * np.linalg.inv(P)[np.ix_(pair, pair)])
    return shape @ [np.cos(turn), np.sin(turn)]


def _draw_region(ax: "Axes", run: Run, top: float) -> None:
    angles, rates = ellipse(run.controller.P, run.controller.level, (2, 3))
    ax.fill(top + angles, rates, color=BALANCE, alpha=0.15, lw=0, label="proved, projected")


def picture(run: Run, image_format: str) -> bytes:
    """The overview, as the content of an image file."""
    content = io.BytesIO()
    overview(run).savefig(content, format=image_format, dpi=100)
    return content.getvalue()


def animation(run: Run) -> bytes:
    """A GIF of the run: in real time, or faster if it lasts more than 20 s."""
    from PIL import Image, ImageDraw

    count, length = shown_until(run), run.controller.plant.l
    duration, track = run.times[count - 1], run.controller.track_limit
    moments = np.linspace(0, duration, min(round(duration * _FRAMES_PER_SECOND) + 1, _MOST_FRAMES))
    positions, angles = (np.interp(moments, run.times, run.states[:, i]) for i in (0, 2))
    left = min(positions.min(), -(track or 0)) - 1.3 * length
    right = max(positions.max(), track or 0) + 1.3 * length
    width, height, smoothing = 560, 260, 2
    scale = smoothing * min(width / (right - left), height / (2.6 * length))
    unit = max(length * scale / 12, 3)

    def pixel(across: float, up: float = 0) -> np.ndarray:
        centre = smoothing * np.array([width, height]) / 2
        return centre + scale * np.array([across - (left + right) / 2, -up])

    def around(centre: np.ndarray, across: float, up: float) -> list[float]:
        return [*(centre - [unit * across, unit * up]), *(centre + [unit * across, unit * up])]

    frames = []
    for moment, position, angle in zip(moments, positions, angles):
        phase = run.phases[np.searchsorted(run.times, moment, "right") - 1]
        colour = BALANCE if phase == "balance" else SWING
        frame = Image.new("RGB", (smoothing * width, smoothing * height), "white")
        pen = ImageDraw.Draw(frame)
        pen.line([0, frame.height / 2, frame.width, frame.height / 2], "gray", smoothing)
        pen.rectangle(around(pixel(0), 0.1, 2), "gray")
        for end in (-track, track) if track else ():
            pen.rectangle(around(pixel(end), 0.25, 2.5), LIMIT)
        pivot = pixel(position)
        bob = pixel(position + length * math.sin(angle), -length * math.cos(angle))
        pen.rectangle(around(pivot, 2.2, 1.1), colour)
        pen.line([*pivot, *bob], "black", 2 * smoothing)
        pen.ellipse(around(bob, 0.9, 0.9), colour, "black", smoothing)
        pen.text((16, 12), f"t = {moment:.1f} s   {phase}", "black", font_size=14 * smoothing)
        frames.append(frame.reduce(smoothing).quantize(32, Image.Quantize.FASTOCTREE))
    content, pause = io.BytesIO(), 1000 // _FRAMES_PER_SECOND
    frames[0].save(content, "GIF", save_all=True, append_images=frames[1:], duration=pause, loop=0)
    return content.getvalue()
