"""What the cart-pole experiments share: seeded starts, and the outcome of many runs."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

import swingup
from swingup.plant.cart_pole import Array, from_top

HORIZON = 120
TOLERANCE = 1e-3


class Outcome(NamedTuple):
    """One run, in numbers. The last two are NaN if it never switched."""

    converged: bool
    hit_the_end: bool
    V_rose: bool
    peak_force: float
    travel: float
    switch_time: float
    peak_level: float


def seeded_starts(count: int, farthest: float, seed: int = 0) -> Array:
    """Uniform over |x| <= farthest, |v| <= 2, every angle, and |omega| <= 10."""
    return np.random.default_rng(seed).uniform(-1, 1, (count, 4)) * [farthest, 2, math.pi, 10]


def outcome(run: swingup.Run) -> Outcome:
    row, controller = run.switch_index, run.controller
    V = controller.pump.lyapunov(run.states[: None if row is None else row + 1])
    return Outcome(
        converged=row is not None and np.abs(from_top(run.states[-1])).max() <= TOLERANCE,
        hit_the_end=run.ending == "track_end",
        # A millionth of V's first value is well above the integrator's error.
        V_rose=(V - np.minimum.accumulate(V)).max() > 1e-6 * V[0],
        peak_force=np.abs(run.forces).max(),
        travel=np.abs(run.states[:, 0]).max(),
        switch_time=math.nan if row is None else run.times[row],
        peak_level=math.nan if row is None else run.levels[row:].max() / controller.level,
    )


def outcomes(controller: swingup.Controller, starts: Array) -> dict[str, Array]:
    """Each field of `Outcome`, over the runs from `starts`."""
    rows = [outcome(swingup.simulate(controller, start, horizon=HORIZON)) for start in starts]
    return dict(zip(Outcome._fields, np.array(rows, dtype=float).T))


def share(flags: Array) -> str:
    return f"{100 * np.mean(flags):.1f}%"


def median_and_largest(values: Array) -> str:
    known = values[~np.isnan(values)]
    if len(known) == 0:
        return "-"
    return " / ".join(f"{float(f'{value:.3g}'):g}" for value in (np.median(known), known.max()))


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(
        "| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |\n" for line in lines
    )
