"""The paper's figures, redrawn. Used by reproduce_paper.py."""

import itertools
import math

import numpy as np
from matplotlib.figure import Figure

import swingup
from swingup.output.figures import (
    BALANCE,
    GUIDE,
    LIMIT,
    SWING,
    draw_homoclinic,
    ellipse,
    shown_until,
)

AXES = ("x (m)", "v (m/s)", "θ (rad)", "ω (rad/s)")
OFFSETS = ("x (m)", "v (m/s)", "θ − π (rad)", "ω (rad/s)")


def phase_portrait(plant: swingup.CartPole) -> Figure:
    """The level sets of the energy error, which are the orbits about a fixed pivot."""
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    ax = figure.subplots()
    angles, rates = np.meshgrid(np.linspace(-math.tau, math.tau, 300), np.linspace(-13, 13, 200))
    states = np.stack([0 * angles, 0 * angles, angles, rates], axis=-1).reshape(-1, 4)
    energy = plant.energy_error(states).reshape(angles.shape)
    steps = plant.m * plant.g * plant.l * np.array([0.4, 0.9, 1.4, 1.85])
    for levels, colour, label in (
        (-steps[::-1], SWING, "oscillations, Ẽ < 0"),
        (steps, LIMIT, "rotations, Ẽ > 0"),
    ):
        ax.contour(angles, rates, energy, levels, colors=colour, linewidths=0.8, linestyles="-")
        ax.plot([], [], color=colour, lw=0.8, label=label)
    draw_homoclinic(ax, plant, -math.tau, math.tau)
    ax.plot([-math.pi, math.pi], [0, 0], "ok", ms=4, label="upright")
    ax.set(xlabel=AXES[2], ylabel=AXES[3])
    figure.legend(loc="outside lower center", ncols=4, fontsize=8, frameon=False)
    return figure


def histories(runs: dict[str, swingup.Run], *, of_force: bool) -> Figure:
    """A column for each run: its four states, or its force."""
    labels = ("F (N)",) if of_force else AXES
    figure = Figure(figsize=(10, 1.2 + 1.3 * len(labels)), layout="constrained")
    grid = figure.subplots(len(labels), len(runs), sharex="col", squeeze=False)
    for column, (name, run) in zip(grid.T, runs.items()):
        split, count = run.switch_index or 0, shown_until(run)
        for ax, values in zip(column, [run.forces] if of_force else run.states.T):
            ax.plot(run.times[: split + 1], values[: split + 1], color=SWING, lw=0.9)
            ax.plot(run.times[split:count], values[split:count], color=BALANCE, lw=1.4)
            ax.axvline(run.times[split], color=GUIDE, lw=0.8, ls=":")
        column[0].set_title(name, fontsize=10)
        column[-1].set_xlabel("t (s)")
    for ax, label in zip(grid[:, 0], labels):
        ax.set_ylabel(label)
    return figure


def projections(controller: swingup.Controller, paper_level: float) -> Figure:
    """The proved ellipsoid, the paper's, the box and the witness, on every pair of axes."""
    figure = Figure(figsize=(9, 5.4), layout="constrained")
    witness = controller.result.problem.offset(np.array(controller.result.witness))
    corners = np.array([[1, 1, -1, -1, 1], [1, -1, -1, 1, 1]])
    for ax, (i, j) in zip(figure.subplots(2, 3).flat, itertools.combinations(range(4), 2)):
        ax.fill(*ellipse(controller.P, controller.level, (i, j)), BALANCE, alpha=0.3)
        ax.plot(*ellipse(controller.P, paper_level, (i, j)), "--", color=LIMIT, lw=1)
        ax.plot(*(corners * controller.box.half_widths[[i, j], None]), color=SWING, lw=1)
        ax.plot([witness[i], -witness[i]], [witness[j], -witness[j]], "xk")
        ax.set(xlabel=OFFSETS[i], ylabel=OFFSETS[j])
    names = ["proved", f"the paper's, W ≤ {paper_level}", "default box", "witness, W' ≥ 0"]
    figure.legend([*ax.patches, *ax.lines], names, loc="outside lower center", ncols=4, fontsize=9)
    return figure
