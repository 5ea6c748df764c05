"""Proves the swing-up for boxes of starts, and sets each bound beside the worst simulated run.

Writes swingup_starts.md, shown in docs/swingup.md. Exits with 1 if a row is not proved.
"""

import argparse
import itertools
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from cart_pole_trials import markdown

import roa_cert as rc
import swingup
from roa_cert.rounding import rounded

Box = list[tuple[float, float]]


def about(theta: float, *halves: float) -> Box:
    return [(round(c - h, 12), round(c + h, 12)) for c, h in zip((0, 0, theta, 0), halves)]


LOW, HIGH = about(0.01, 0.01, 0.001, 0.002, 0.005), about(0.3, 0.05, 0.05, 0.1, 0.2)
RECENTRED, TRACK = {"handoff": "recentred"}, {"track_limit": 0.5, "force_limit": 8}
ROWS: dict[str, tuple[dict[str, Any], Box]] = {
    "own": ({}, about(0.01, 0, 0, 0, 0)),
    "printed": ({"gains": {"k": 2, "mu": 1}}, about(0.01, 0, 0, 0, 0)),
    "box": ({}, LOW),
    "recentred": (RECENTRED, HIGH),
    "8N": (RECENTRED | {"force_limit": 8}, HIGH),
    "sampled": (RECENTRED | {"force_limit": 8, "period": 0.01}, HIGH),
    "track": (TRACK, about(0.01, 4e-4, 4e-4, 4e-4, 4e-4)),
    "track-angle": (TRACK, about(0.01, 0, 0, 0.005, 0)),
}


def simulated(controller: swingup.Controller, box: Box, count: int) -> list[float]:
    """The latest switch, and the largest |x| and |F| before it, from corners and random starts."""
    low, high = np.transpose(box)
    inside = np.random.default_rng(0).uniform(low, high, (count, 4)).tolist()
    peaks = []
    for start in {*itertools.product(*box), *map(tuple, inside)}:
        run = swingup.simulate(controller, start)
        row = run.switch_index or 0
        travel, force = np.abs(run.states[: row + 1, 0]), np.abs(run.forces[:row])
        peaks.append([run.times[row], travel.max(), force.max(initial=0)])
    return list(np.max(peaks, axis=0))


def measure(name: str, seconds: float, count: int) -> list[str]:
    options, box = ROWS[name]
    controller, started = swingup.design(**options), time.process_time()
    proof = swingup.prove_starts(controller, box, seconds)
    took = f"{time.process_time() - started:.1f}"
    cells = [name, "; ".join(f"{a:g} to {b:g}" if a < b else f"{a:g}" for a, b in box)]
    if proof.result is None:
        return [*cells, f"{proof.share:.1%}: {proof.obstacle}", "", "", took, ""]
    with tempfile.TemporaryDirectory() as folder:
        proof.result.save(path := Path(folder) / "whole.json")
        verdict = rc.check(path, fast=True)
    bounds = proof.switch_time, proof.cart_travel, proof.force
    for bound, seen in zip(bounds, simulated(controller, box, count)):
        cells.append(f"{rounded(bound, True, 4)} / {seen:.4g}")
    return [*cells, took, f"{verdict.seconds:.1f}" if verdict else ""]


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="DIR")
    parser.add_argument("--time-limit", type=float, default=110, metavar="SECONDS")
    parser.add_argument("--samples", type=int, default=200, help="simulated besides the corners")
    args = parser.parse_args(argv)
    args.out.mkdir(parents=True, exist_ok=True)
    rows = [measure(name, args.time_limit, max(args.samples, 0)) for name in args.rows]
    bounds = ["switch (s)", "|x| (m)", "|F| (N)"]
    text = markdown(["row", "x; v; θ; ω", *bounds, "proof (CPU s)", "check (s)"], rows)
    (args.out / "swingup_starts.md").write_text(text, encoding="utf-8")
    print(text)
    return 0 if all(row[-1] for row in rows) else 1


if __name__ == "__main__":
    sys.exit(main())
