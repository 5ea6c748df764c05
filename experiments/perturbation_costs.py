"""Takes the cart-pole from the ideal loop to a perturbed one, one effect at a time.

Writes perturbation_costs.md and .png, shown in docs/perturbed-tutorial.md. With --references, it
certifies the files of tests/data/deployed in place of that, for the table in docs/perturbed.md.
"""

import argparse
import json
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from cart_pole_trials import markdown
from matplotlib.figure import Figure

import roa_cert as rc

DEPLOYED = Path(__file__).parents[1] / "tests/data/deployed"
ENCODER = {"x": 0.0005, "v": 0.01, "theta": 0.0015, "omega": 0.03}
COLOURS = "#999999", "#e69f00", "#56b4e9", "#009e73", "#0072b2", "#cc79a7", "#d55e00"


def stages() -> Iterator[tuple[str, rc.Problem]]:
    """Each stage keeps all that came before it."""
    spec = rc.load(DEPLOYED / "cart-pole-pushed.toml").spec
    spec["disturbances"] = {"d": [0, 0]}
    controller = spec["controller"]
    yield "the ideal loop", rc.Problem(**spec)
    for name, keys in [
        ("8 N at most", {"limits": {"F": [-8, 8]}}),
        ("100 Hz", {"period": 0.01}),
        ("sensor errors", {"noise": ENCODER}),
    ]:
        controller |= keys
        yield name, rc.Problem(**spec)
    spec["disturbances"] = {"d": [-0.2, 0.2]}
    yield "pushes of 0.2 N", rc.Problem(**spec)
    controller["delay"] = 0.005
    yield "5 ms late", rc.Problem(**spec)
    spec["dynamics"] = {
        k: v.replace("F + d", "F + d - 0.1*sign(v)") for k, v in spec["dynamics"].items()
    }
    yield "dry friction of 0.1 N", rc.Problem(**spec)


def final_angle(result: rc.Result) -> float:
    """Return how far the pole may end from the top, in degrees."""
    bounds = result.final_bounds
    return 0.0 if bounds is None else float(np.degrees(np.abs(bounds[2] - np.pi).max()))


def draw(results: dict[str, rc.Result]) -> Figure:
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    plane, volumes, angles = figure.subplots(1, 3, width_ratios=[1.5, 1, 1])
    turn = np.linspace(0, 2 * np.pi, 361)
    for result, colour in zip(results.values(), COLOURS):
        assert result.P is not None
        root = np.linalg.cholesky(result.P[2:4, 2:4])
        edge = np.degrees(np.linalg.solve(root.T, [np.cos(turn), np.sin(turn)]))
        for level, dashes in ((result.proved_level, "-"), (result.inner_level, "--")):
            if level:
                plane.plot(*np.sqrt(level) * edge, dashes, color=colour, lw=1.3)
    plane.set(xlabel="angle from the top (degrees)", ylabel="its rate (degrees/s)")
    plane.set_title(
        "start inside the solid line, end inside the dashed one\n(the cart at rest at 0)", size=10
    )
    for ax, values, title in (
        (volumes, [result.volume or 0 for result in results.values()], "proved volume"),
        (angles, [*map(final_angle, results.values())], "the pole ends within (degrees)"),
    ):
        names = [f"+ {name}" if k else name for k, name in enumerate(results)]
        ax.bar_label(ax.barh(names, values, color=COLOURS), fmt="%.1f", padding=2)
        ax.set(xlim=(0, 1.18 * max(values)), ylim=(len(names) - 0.5, -0.5))
        ax.set_title(title, size=10)
    angles.set_yticklabels([])
    return figure


def references() -> str:
    expected, rows = json.loads((DEPLOYED / "expected.json").read_text()), []
    for path in sorted(DEPLOYED.glob("*.toml")):
        start, result = time.process_time(), rc.certify(rc.load(path))
        seconds, known = time.process_time() - start, expected.get(path.stem) or [None, None]
        levels = result.inner_level, known[0], result.proved_level, known[1]
        rows.append(
            [path.stem, *("none" if x is None else f"{x:.6g}" for x in levels), f"{seconds:.1f}"]
        )
    return markdown(
        ["file", "inner level", "reference", "proved level", "reference", "CPU seconds"], rows
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("."))
    parser.add_argument("--references", action="store_true")
    args = parser.parse_args()
    if args.references:
        rc.certify(rc.load("cubic"))  # loads the compiled loops
        print(references())
        return
    results = {name: rc.certify(problem, tol=0.01, time_limit=120) for name, problem in stages()}
    rows = [
        [name, *(f"{x:.3g}" for x in (r.proved_level, r.inner_level, r.volume, final_angle(r)))]
        for name, r in results.items()
    ]
    table = markdown(["stage", "proved level", "inner level", "volume", "final angle"], rows)
    args.out.mkdir(parents=True, exist_ok=True)
    (args.out / "perturbation_costs.md").write_text(table + "\n")
    draw(results).savefig(args.out / "perturbation_costs.png", dpi=110)
    print(table)


if __name__ == "__main__":
    main()
