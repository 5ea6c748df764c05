"""A run as an animated GIF."""

import io
import math

import numpy as np

from swingup.output.figures import BALANCE, LIMIT, SWING, shown_until
from swingup.simulation.run import Run

_FRAMES_PER_SECOND, _MOST_FRAMES = 20, 400


def gif(run: Run) -> bytes:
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
