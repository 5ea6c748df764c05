"""Level, gap and time of each method on one problem, with SOS at each Taylor order.

Writes compare_methods.md and compare_methods.png.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

from cart_pole_trials import markdown
from matplotlib.figure import Figure

import roa_cert as rc

TOL = 1e-5


def runs(orders: list[int]) -> dict[str, dict[str, Any]]:
    chosen: dict[str, dict[str, Any]] = {
        "plain radial, 1,000 rays": {"method": "radial", "plain": True, "rays": 1000},
        "plain radial, 5,000 rays": {"method": "radial", "plain": True, "rays": 5000},
        "polished radial": {"method": "radial"},
    }
    for order in orders:
        chosen[f"SOS, order {order}, bare"] = {"method": "sos", "order": order, "remainder": False}
        chosen[f"SOS, order {order}, with remainder"] = {"method": "sos", "order": order}
    return chosen | {"interval": {"method": "interval"}}


def level_and_kind(result: rc.Result, upper: float) -> tuple[float | None, str]:
    if result.proved_level:
        return result.proved_level, "proved"
    if result.unproved_level:
        return result.unproved_level, "false" if result.unproved_level > upper else "unproved"
    return (result.upper_bound, "upper bound") if result.method == "radial" else (None, "none")


def draw(results: dict[str, rc.Result], upper: float, path: Path) -> None:
    figure = Figure(figsize=(9, 4), layout="constrained")
    gaps, times = figure.subplots(1, 2, sharey=True, width_ratios=(2, 1))
    colours = {"proved": "C2", "unproved": "C1", "false": "C3", "upper bound": "C0"}
    seen = set()
    for row, result in enumerate(results.values()):
        level, kind = level_and_kind(result, upper)
        if level is not None:
            label = None if kind in seen else kind
            gaps.plot(level / upper - 1, row, "o", color=colours[kind], label=label)
            seen.add(kind)
        times.barh(row, result.seconds, color=colours.get(kind, "0.5"))
    gaps.axvline(0, color="0.3", linewidth=1)
    gaps.set_xscale("symlog", linthresh=TOL)
    gaps.set(xlabel="level / best upper bound - 1", xlim=(-1, 1))
    gaps.set_xticks([-1, -1e-2, -1e-4, 0, 1e-4, 1e-2, 1])
    gaps.set_yticks(range(len(results)), list(results))
    gaps.invert_yaxis()
    gaps.grid(axis="y", color="0.9")
    gaps.legend(fontsize="small", loc="upper left")
    times.set(xlabel="seconds")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", nargs="?", default="cart-pole", help="a file or an example")
    parser.add_argument("--orders", type=int, nargs="+", default=[3, 5, 7, 9, 11])
    parser.add_argument("--out", type=Path, default=Path("results"), help="a folder")
    args = parser.parse_args()
    try:
        problem = rc.load(args.problem)
        results = {name: rc.certify(problem, tol=TOL, **o) for name, o in runs(args.orders).items()}
    except (rc.ProblemError, rc.SolverError) as error:
        sys.exit(str(error))
    upper = min((r.upper_bound for r in results.values() if r.upper_bound), default=None)
    if upper is None:
        sys.exit("this problem has no positive upper bound to compare with")
    rows = []
    for name, result in results.items():
        level, kind = level_and_kind(result, upper)
        ends = ["-", "-"] if level is None else [f"{level:.6f}", f"{level / upper - 1:+.1e}"]
        rows.append([name, ends[0], kind, ends[1], f"{result.seconds:.2f}"])
    table = markdown(["method", "level", "kind", "level / upper bound - 1", "seconds"], rows)
    args.out.mkdir(parents=True, exist_ok=True)
    (args.out / "compare_methods.md").write_text(table)
    draw(results, upper, args.out / "compare_methods.png")
    print(table)


if __name__ == "__main__":
    main()
