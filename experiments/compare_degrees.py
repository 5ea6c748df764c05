"""Compares the regions that `enlarge` proves with simulated basins, and with the cart-pole's LQR.

Writes compare_degrees.md and compare_degrees.png, shown in docs/enlarge.md.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from cart_pole_trials import markdown, median_and_largest, outcomes, seeded_starts
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

import roa_cert as rc
import swingup
from swingup.plant.cart_pole import Array

WINDOWS = {
    "van-der-pol": ((-2.4, 2.4), (-3.1, 3.1)),
    "van-der-pol-stiff": ((-2.4, 2.4), (-5.8, 5.8)),
    "two-machine": ((-2.0, 8.0), (-7.0, 1.5)),
}
STEP, HORIZON = 0.025, 40.0
COLOURS = ("black", "#E69F00", "#009E73", "#0072B2", "#D55E00", "#CC79A7")
BASIN_COLOUR = "0.87"
NEARLY_HANGING = np.array([[0, 0, 0.01, 0]])


class Study(NamedTuple):
    name: str
    cells: Array  # their centres, of shape (side, side, 2)
    basin: Array
    results: dict[str, "rc.Result"]

    @property
    def basin_area(self) -> float:
        return float(self.basin.mean() * np.prod(np.diff(WINDOWS[self.name])))


def simulated_basin(inner: "rc.Result", starts: Array) -> Array:
    """Mark the starts that Runge-Kutta steps carry into a region that is proved already."""
    f, x = inner.problem.f, starts.reshape(-1, 2)
    arrived, moving = np.zeros(len(x), dtype=bool), np.arange(len(x))
    with np.errstate(all="ignore"):
        for _ in range(round(HORIZON / STEP)):
            k1 = f(x)
            k2 = f(x + STEP / 2 * k1)
            k3 = f(x + STEP / 2 * k2)
            x = x + STEP / 6 * (k1 + 2 * k2 + 2 * k3 + f(x + STEP * k3))
            arrived[moving] = inner.problem.V(x) < (inner.proved_level or 0)
            goes_on = ~arrived[moving] & (np.abs(x).max(axis=1) < 20)
            moving, x = moving[goes_on], x[goes_on]
    return arrived.reshape(starts.shape[:-1])


def study(name: str, degrees: Sequence[int], side: int, time_limit: float) -> Study:
    problem = rc.load(name)
    results = {"own V": rc.certify(problem)}
    results |= {f"degree {d}": rc.enlarge(problem, d, time_limit) for d in degrees}
    fractions = (np.arange(side) + 0.5) / side
    axes = [low + (high - low) * fractions for low, high in WINDOWS[name]]
    cells = np.stack(np.meshgrid(*axes), axis=-1)
    return Study(name, cells, simulated_basin(results["own V"], cells), results)


def plane_table(studies: Sequence[Study]) -> str:
    rows = []
    for found in studies:
        for label, result in found.results.items():
            inside = result.contains(found.cells)
            error = f" ± {result.volume_error:.2f}" if result.volume_error else ""
            rows.append(
                [
                    *(found.name, label, f"{result.volume:.2f}{error}", f"{found.basin_area:.2f}"),
                    f"{100 * inside[found.basin].mean():.1f}%",
                    *(str(np.sum(inside & (found.basin == 0))), f"{result.seconds:.1f}"),
                ]
            )
    header = ["problem", "V", "proved area", "basin", "covered", "stray cells", "seconds"]
    return markdown(header, rows)


def draw(found: Study, panel: Axes) -> None:
    x, y = np.moveaxis(found.cells, -1, 0)
    panel.contourf(x, y, found.basin, [0.5, 1.5], colors=BASIN_COLOUR)
    for result, colour in zip(found.results.values(), COLOURS):
        panel.contour(x, y, result.contains(found.cells), [0.5], colors=colour, linewidths=1.2)
    states = found.results["own V"].problem.states
    panel.set(title=found.name, xlabel=states[0], ylabel=states[1])


def picture(studies: Sequence[Study]) -> Figure:
    figure = Figure(figsize=(4 * len(studies), 4.4), layout="constrained")
    for found, panel in zip(studies, figure.subplots(1, len(studies), squeeze=False)[0]):
        draw(found, panel)
    lines = [Line2D([], [], color=c, label=label) for label, c in zip(studies[0].results, COLOURS)]
    handles = [Patch(color=BASIN_COLOUR, label="simulated basin"), *lines]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)
    return figure


def cart_pole_table(count: int, time_limit: float) -> str:
    rows = []
    for limit in (None, 8.0):
        volumes = []
        for region in ("lqr", "enlarged"):
            controller = swingup.design(
                handoff="recentred", force_limit=limit, region=region, time_limit=time_limit
            )
            volumes.append(controller.result.volume or 0.0)
            usual = outcomes(controller, NEARLY_HANGING)
            seeded = outcomes(controller, seeded_starts(count, farthest=5))
            rows.append(
                [
                    *(f"{limit:g} N" if limit else "none", region, f"{volumes[-1]:.4g}"),
                    *(f"{volumes[-1] / volumes[0]:.1f}", f"{controller.result.seconds:.1f}"),
                    *(f"{usual['switch_time'][0]:.2f}", f"{usual['peak_force'][0]:.1f}"),
                    median_and_largest(seeded["switch_time"]),
                    f"{seeded['converged'].sum():.0f} of {count}",
                ]
            )
    header = ["force limit", "region", "volume", "ratio", "seconds", "switch (s)", "peak force (N)"]
    return markdown([*header, "seeded switch, median / largest (s)", "converged"], rows)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="DIR")
    parser.add_argument("--problems", nargs="+", choices=WINDOWS, default=list(WINDOWS))
    parser.add_argument("--degrees", nargs="+", type=int, default=[2, 4, 6, 8])
    parser.add_argument("--side", type=int, default=600, help="of the grid (default 600 cells)")
    parser.add_argument("--starts", type=int, default=100, help="of the cart-pole; 0 skips it")
    parser.add_argument("--time-limit", type=float, default=60, help="of each run (default 60 s)")
    args = parser.parse_args(argv)
    if args.side < 2 or args.starts < 0 or len(args.degrees) >= len(COLOURS):
        parser.error("it takes --side of 2 or more, --starts of 0 or more, and at most 5 degrees")
    args.out.mkdir(parents=True, exist_ok=True)
    try:
        studies = [study(name, args.degrees, args.side, args.time_limit) for name in args.problems]
    except rc.ProblemError as error:
        parser.error(str(error))
    picture(studies).savefig(args.out / "compare_degrees.png", dpi=90)
    text = plane_table(studies)
    if args.starts:
        text += "\n" + cart_pole_table(args.starts, args.time_limit)
    (args.out / "compare_degrees.md").write_text(text, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
