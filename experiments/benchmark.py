"""Level, time and peak memory on every bundled problem and on families that grow, beside Drake.

Each run has its own process, under a time and a memory cap. Drake is optional
(`pip install ".[drake]"`). Writes benchmark.md and scaling.png. Needs Linux and a quiet machine.
"""

import argparse
import importlib.util
import json
import math
import resource
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import families
from benchmark_worker import why_drake_does_not_apply
from cart_pole_trials import markdown
from families import CHAINS
from matplotlib.figure import Figure

from roa_cert.reading.loader import example_names

SIZES = (2, 4, 6, 8, 10, 12, 16, 20)
MEMORY_CAP = 8 * 2**30


@dataclass(frozen=True)
class Run:
    note: str
    level: float | None = None
    upper: float | None = None
    seconds: float | None = None
    megabytes: float | None = None


def measure(tool: str, name: str, time_cap: float) -> Run:
    command = [sys.executable, str(Path(__file__).with_name("benchmark_worker.py")), tool, name]
    try:
        done = subprocess.run(
            command,
            capture_output=True,
            text=True,
            timeout=time_cap,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP)),
        )
    except subprocess.TimeoutExpired:
        return Run(f"over {time_cap:g} s")
    if done.returncode == 0:
        return Run(**json.loads(done.stdout.splitlines()[-1]))
    is_memory = any(word in done.stdout + done.stderr for word in ("alloc", "MemoryError"))
    return Run(f"over {MEMORY_CAP >> 30} GB" if is_memory else "failed")


def cells(run: Run, upper: float | None) -> list[str]:
    if run.level is None or run.seconds is None:
        return [run.note, "", ""]
    share = "global" if run.level == math.inf else f"{run.level:.4g}, not global"
    if upper:
        is_false = run.level > upper * (1 + 1e-6)
        share = f"{run.level / upper:.6f}" + (" **false**" if is_false else "")
    return [f"{share} ({run.note})", f"{run.seconds:.3g}", f"{run.megabytes:.0f}"]


def draw(runs: dict[str, tuple[Run, Run]], path: Path) -> None:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    times, levels = figure.subplots(1, 2)
    for chain, colour in zip(CHAINS, ("C0", "C1")):
        for tool, (label, style) in enumerate([("roa-cert", "o-"), ("Drake", "s--")]):
            points = [
                (size, run.seconds, run.level / upper)
                for size in SIZES
                if (pair := runs.get(f"{chain}-{size}"))
                and (run := pair[tool]).level
                and (upper := pair[0].upper)
            ]
            if points:
                sizes, seconds, shares = zip(*points)
                times.semilogy(sizes, seconds, style, color=colour, label=f"{label}, {chain}")
                levels.plot(sizes, shares, style, color=colour)
    times.set(xlabel="states", ylabel="seconds", xticks=SIZES)
    levels.set(xlabel="states", ylabel="level / upper bound", xticks=SIZES, ylim=(0, 1.05))
    if times.lines:
        times.legend(fontsize="small")
    figure.savefig(path, dpi=100)


def main() -> None:
    everything = [*example_names(), "double-pendulum-on-cart"]
    everything += [f"{chain}-{size}" for chain in CHAINS for size in SIZES]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=everything)
    parser.add_argument("--out", type=Path, default=Path("results"), help="a folder")
    parser.add_argument("--time-cap", type=float, default=120, help="per process, in seconds")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    runs: dict[str, tuple[Run, Run]] = {}
    rows, given_up = [], set()
    for name in args.problems:
        problem, family = families.load(name), name.rpartition("-")[0]
        ours = measure("roa-cert", name, args.time_cap)
        if importlib.util.find_spec("pydrake") is None:
            drake = Run("not installed")
        elif reason := why_drake_does_not_apply(problem):
            drake = Run(f"n/a: {reason}")
        elif family in given_up:
            drake = Run("not tried")
        else:
            drake = measure("drake", name, args.time_cap)
            if drake.level is None and family in CHAINS:
                given_up.add(family)
        runs[name] = ours, drake
        size = str(len(problem.states))
        rows.append([name, size, *cells(ours, ours.upper), *cells(drake, ours.upper)])
        print(" | ".join(rows[-1]), flush=True)
    header = ["problem", "states", "roa-cert level", "s", "MB", "Drake level", "s", "MB"]
    (args.out / "benchmark.md").write_text(markdown(header, rows))
    draw(runs, args.out / "scaling.png")
    ours, drake = runs.get("cart-pole", (Run(""), Run("")))
    if ours.seconds and drake.seconds:
        print(f"cart-pole: {drake.seconds / ours.seconds:.0f} times faster than Drake")


if __name__ == "__main__":
    main()
