"""Compares the regions that `basin` proves with simulated basins, and with published ellipsoids.

Writes compare_regions.md and compare_regions.png, shown in docs/basin.md. The exit status is 1 if
a simulated start inside a region does not converge, or a certificate fails `check`.
"""

import argparse
import math
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from cart_pole_trials import markdown
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

import roa_cert as rc
from roa_cert.answers.reached import Reached
from roa_cert.core.arrays import Array

HERE = Path(__file__).parent


class Row(NamedTuple):
    path: Path
    seconds: float = 60.0
    shape: Sequence[float] | None = None


ROWS = {path.stem: Row(path) for path in sorted((HERE / "basins").glob("*.toml"))} | {
    "sostools-demo": Row(HERE / "models/sostools-demo.toml"),
    "gtm": Row(HERE / "models/gtm.toml", 120, [0.0025, 8.207, 1.3131, 8.207]),
    "f18": Row(
        HERE / "models/f18.toml", 600, [32.828, 5.2525, 2.6798, 3.6476, 14.590, 5.2525, 8.2070]
    ),
}
HEADER = ["problem", "states", "`certify`", "`basin`", "seconds", "stray starts", "`check`"]
NEAR, TOLERANCE, MAX_STEPS = 0.01, 1e-6, 20_000  # the first two as shares of the starts' spread
GLOBAL_REACH = 3.0
SIMULATED, PROVED, OWN = "0.8", "#56B4E9", "#D55E00"


def converges(problem: "rc.Problem", starts: Array) -> Array:
    """Follow each start by Runge-Kutta steps of its own length, apart from the package's own."""
    f, centre, size = problem.f, problem.equilibrium, np.ptp(starts, axis=0) / 2
    nudges = np.diag(1e-6 * size)
    modes = np.linalg.eigvals((f(centre + nudges) - f(centre - nudges)) / (2e-6 * size[:, None]))
    horizon = 60 / max(-modes.real.max(), 1e-4)

    def step(x: Array, h: Array) -> Array:
        k1 = f(x)
        k2 = f(x + h / 2 * k1)
        k3 = f(x + h / 2 * k2)
        return np.asarray(x + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(x + h * k3)))

    arrived, rows, x = np.zeros(len(starts), dtype=bool), np.arange(len(starts)), starts
    t, h = np.zeros((len(x), 1)), np.full((len(x), 1), 1e-3)
    with np.errstate(all="ignore"):
        for _ in range(MAX_STEPS):
            after = step(step(x, h / 2), h / 2)
            error = (np.abs(after - step(x, h)) / (size + np.abs(x - centre))).max(1, keepdims=True)
            is_good = error < TOLERANCE
            x, t = np.where(is_good, after, x), t + h * is_good
            h = h * np.clip(0.8 * (TOLERANCE / np.fmin(error, 1)) ** 0.2, 0.2, 2)
            distance = (np.abs(x - centre - 2 * np.pi * problem.turns(x)) / size).max(axis=1)
            arrived[rows] = distance < NEAR
            goes_on = (distance >= NEAR) & (distance < 100) & (t[:, 0] < horizon)
            rows, x, t, h = rows[goes_on], x[goes_on], t[goes_on], h[goes_on]
            if not len(rows):
                break
    return arrived


class Study(NamedTuple):
    name: str
    own: "rc.Result"
    result: Reached
    cells: list[str]
    is_sound: bool


def starts_for(row: Row, result: Reached, count: int) -> Array:
    """Draw starts in the window; or in the ellipsoid, half of them on its edge."""
    rng, centre = np.random.default_rng(0), result.equilibrium
    if row.shape and result.shape_level:
        u = rng.normal(size=(count, len(centre)))
        radii = np.minimum(2 * rng.uniform(size=(count, 1)), 1 - 1e-9) ** (1 / len(centre))
        axes = np.sqrt(result.shape_level / np.array(row.shape))
        return np.asarray(centre + axes * radii * u / np.linalg.norm(u, axis=1, keepdims=True))
    if result.window is None:
        return np.asarray(centre + rng.uniform(-GLOBAL_REACH, GLOBAL_REACH, (count, len(centre))))
    return rng.uniform(result.window[:, 0], result.window[:, 1], size=(count, len(centre)))


def measure(row: Row, result: "rc.Result", beta: float | None, basin: Array) -> str:
    if result.status != "certified":
        return result.status
    return f"β = {beta:.4g}" if row.shape else f"{100 * result.contains(basin).mean():.1f}%"


def study(name: str, seconds: float | None, count: int, fast: bool) -> Study:
    row = ROWS[name]
    problem, seconds = rc.load(row.path), seconds or row.seconds
    result = rc.basin(problem, row.shape, seconds)
    own = rc.certify(problem, time_limit=min(seconds, 10))
    own_beta = None
    if row.shape and own.proved_level and own.P is not None:
        roots = np.sqrt(row.shape)
        own_beta = own.proved_level / np.linalg.eigvalsh(own.P / roots / roots[:, None])[-1]
    starts = starts_for(row, result, count)
    arrives = converges(problem, starts)
    strays, basin = int(np.sum(result.contains(starts) & ~arrives)), starts[arrives]
    verdict = None
    if result.evidence is not None:
        with tempfile.TemporaryDirectory() as folder:
            result.save(path := Path(folder) / "basin.cert.json")
            verdict = rc.check(path, fast=fast)
    cells = [
        *(f"`{name}`", str(len(problem.states)), measure(row, own, own_beta, basin)),
        *(measure(row, result, result.shape_level, basin), f"{result.seconds:.1f}", str(strays)),
        f"passes in {verdict.seconds:.1f} s" if verdict else "fails",
    ]
    print(" | ".join(cells), file=sys.stderr)
    return Study(name, own, result, cells, bool(verdict) and not strays)


def draw(found: Study, panel: Axes, side: int) -> None:
    def grid(count: int) -> Array:
        fractions = (np.arange(count) + 0.5) / count
        axes = [low + (high - low) * fractions for low, high in found.result.window]
        return np.stack(np.meshgrid(*axes), axis=-1)

    problem, fine, extent = found.own.problem, grid(4 * side), tuple(found.result.window.ravel())
    basin = converges(problem, grid(side).reshape(-1, 2)).reshape(side, side)
    for mask, colour in ((basin, SIMULATED), (found.result.contains(fine), PROVED)):
        shades = ListedColormap(["none", colour])
        panel.imshow(mask, shades, vmin=0, vmax=1, aspect="auto", origin="lower", extent=extent)
    if (own := found.own.contains(fine)).any():
        panel.contour(*np.moveaxis(fine, -1, 0), own, [0.5], colors=OWN, linewidths=1.2)
    panel.ticklabel_format(scilimits=(-3, 4))
    title = f"{found.name}: {found.cells[3]}"
    panel.set(title=title, xlabel=problem.states[0], ylabel=problem.states[1])


def picture(studies: Sequence[Study], side: int) -> Figure:
    columns = min(len(studies), 4)
    rows = math.ceil(len(studies) / columns)
    figure = Figure(figsize=(3.2 * max(columns, 2), 3 * rows + 0.4), layout="constrained")
    for place, found in enumerate(studies, 1):
        draw(found, figure.add_subplot(rows, columns, place), side)
    handles = [
        Patch(color=PROVED, label="proved by basin"),
        Patch(color=SIMULATED, label="converges in simulation only"),
        Line2D([], [], color=OWN, label="proved by certify"),
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)
    return figure


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(ROWS)}")
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="DIR")
    parser.add_argument("--time-limit", type=float, help="in place of each row's own")
    parser.add_argument("--starts", type=int, default=10_000, help="of each row (default 10,000)")
    parser.add_argument("--side", type=int, default=120, help="of a panel's grid (default 120)")
    parser.add_argument("--fast", action="store_true", help="check boxes in floats, not in Arb")
    args = parser.parse_args(argv)
    if unknown := [name for name in args.names if name not in ROWS]:
        parser.error(f"there is no row {unknown[0]}; there are {', '.join(ROWS)}")
    if min(args.side, args.starts) < 10 or not (args.time_limit is None or args.time_limit > 0):
        parser.error("it takes --side and --starts of 10 or more, and a positive --time-limit")
    args.out.mkdir(parents=True, exist_ok=True)
    studies = [study(name, args.time_limit, args.starts, args.fast) for name in args.names or ROWS]
    text = markdown(HEADER, [found.cells for found in studies])
    (args.out / "compare_regions.md").write_text(text, encoding="utf-8")
    print(text)
    if planes := [s for s in studies if np.shape(s.result.window) == (2, 2)]:
        picture(planes, args.side).savefig(args.out / "compare_regions.png", dpi=90)
    return int(not all(found.is_sound for found in studies))


if __name__ == "__main__":
    sys.exit(main())
