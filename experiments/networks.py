"""Runs `roa-cert basin` on published network controllers, and tests each region with onnxruntime.

    python experiments/networks.py FOLDER [NAME ...] [--seconds S]

FOLDER holds NAME.toml and NAME.onnx for each row. The weights are not part of this project; see
docs/networks.md. It needs the `test` extra.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import onnx
import onnxruntime

import roa_cert as rc
from roa_cert.core.arrays import Array
from roa_cert.numerics.evaluate import Evaluator

# The published region's share of [start], the share to reach, and the seconds for it.
ROWS = {
    "pendulum-relu": (0.440, 0.9, 60),
    "pendulum-tanh": (0.444, 0.9, 60),
    "pvtol-relu": (0.000046, 0.0046, 300),
    "cart-pole-tanh": (0.0198, 0.0198, 600),
}
SAMPLES, STEPS, SECONDS, STEP, NEAR = 300, 4000, 20.0, 0.002, 1e-3


def converges(problem: rc.Problem, policy: Path, x: Array) -> Array:
    """Simulate rows of states, with the inputs that onnxruntime computes in single precision."""
    model, options = onnx.load(policy), onnxruntime.SessionOptions()
    for value in (*model.graph.input, *model.graph.output):
        value.type.tensor_type.shape.dim[0].dim_param = "batch"
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(model.SerializeToString(), options)
    name, plant = session.get_inputs()[0].name, problem.statement.plant
    rates = Evaluator(plant.f, plant.scope.x + plant.scope.u, compiled=True)

    def f(x: Array) -> Array:
        return rates(np.hstack([x, session.run(None, {name: x.astype(np.float32)})[0]]))

    for _ in range(STEPS if problem.discrete else round(SECONDS / STEP)):
        x = f(x) if problem.discrete else x + STEP * f(x + STEP / 2 * f(x))
    return np.asarray(np.abs(x - problem.equilibrium).max(axis=1) < NEAR)


def measure(folder: Path, name: str, seconds: float | None, scratch: Path) -> str:
    published, target, limit = ROWS[name]
    path = scratch / f"{name}.json"
    command = ["basin", str(folder / f"{name}.toml"), "--json", "--out", str(path)]
    started = time.monotonic()
    with subprocess.Popen(
        [sys.executable, "-m", "roa_cert", *command, "--time-limit", str(seconds or limit)],
        stdout=subprocess.PIPE,
    ) as run:
        assert run.stdout is not None
        answer, usage = json.load(run.stdout), os.wait4(run.pid, 0)[2]
    inequality, started = time.monotonic() - started, time.monotonic()
    result = rc.load_result(path)
    checked, problem = time.monotonic() - started, result.problem
    low, high = np.array([problem.spec["start"][state] for state in problem.states], float).T
    points = np.random.default_rng(0).uniform(low, high, (40_000, len(low)))
    inside = points[result.contains(points)][:SAMPLES]
    good = converges(problem, folder / f"{name}.onnx", inside).sum() if len(inside) else 0
    cells = [
        name,
        *(f"{100 * share:.3g}%" for share in (published, target, answer["start_share"])),
        f"{inequality:.0f} s ({usage.ru_utime + usage.ru_stime:.0f} s of CPU)",
        f"{usage.ru_maxrss / 1024:.0f} MB",
        f"{checked:.0f} s",
        f"{good} of {len(inside)}",
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(ROWS)}; by default all")
    parser.add_argument("--seconds", type=float, help="in place of each row's own time limit")
    args = parser.parse_args()
    if unknown := [name for name in args.names if name not in ROWS]:
        parser.error(f"there is no row {unknown[0]!r}")
    print("| network | published | target | proved | time | memory | `check --fast` | converge |")
    print("|---" * 8 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        for name in args.names or ROWS:
            print(measure(args.folder, name, args.seconds, Path(scratch)), flush=True)


if __name__ == "__main__":
    main()
