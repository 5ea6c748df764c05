"""Level, time and peak memory on many problems, beside Drake and any other commit.

Each run has its own process, under a time and a memory cap. Drake is optional
(`pip install ".[drake]"`). Writes benchmark.md and scaling.png. Needs Linux and a quiet machine.
"""

import argparse
import importlib.util
import math
import statistics
import tempfile
from pathlib import Path

from benchmark_runs import ROOT, Run, Runner, unpack_commit
from benchmark_worker import MODELS, load, why_drake_does_not_apply
from cart_pole_trials import markdown
from families import CHAINS
from matplotlib.figure import Figure

from roa_cert import ProblemError
from roa_cert.reading.loader import example_names

SIZES = (2, 4, 6, 8, 10, 12, 16, 20)
TASKS = {
    "start-up": "`roa-cert certify pendulum`, the whole process",
    "first-run": "the same, with nothing compiled yet",
    "enlarge": "`enlarge cart-pole --degree 4`",
}
GROUPS = {
    "examples": [*example_names(), "double-pendulum-on-cart"],
    "chains": [f"{chain}-{size}" for chain in CHAINS for size in SIZES],
    "models": [*sorted(path.stem for path in MODELS.glob("*.toml")), "van-der-pol-network-max-100"],
    "mean": ["acrobot", "ten-state", "van-der-pol", "double-pendulum-on-cart", "pendulum-chain-12"],
    "tasks": list(TASKS),
}

Row = list[Run]  # of this checkout, of any other commit, and of Drake


def share(run: Run, upper: float | None) -> str:
    if run.level is None:
        return run.note
    if run.level == math.inf:
        return f"global ({run.note})"
    if not upper:
        return f"{run.level:.4g}, not global ({run.note})"
    is_false = run.level > upper * (1 + 1e-6)
    ratio = run.level / upper
    return f"{ratio:{'.6f' if ratio > 1e-3 else '.1e'}}{' **false**' * is_false} ({run.note})"


def costs(run: Run) -> list[str]:
    return [f"{run.seconds:.3g}", f"{run.megabytes:.0f}"] if run.seconds else ["", ""]


def draw(runs: dict[str, Row], tools: list[str], path: Path) -> None:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    times, levels = figure.subplots(1, 2)
    for chain, colour in zip(CHAINS, ("C0", "C1")):
        for tool, style in enumerate(["o-", "^:", "s--"][: len(tools)]):
            points = [
                (size, run.seconds, run.level / upper)
                for size in SIZES
                if (row := runs.get(f"{chain}-{size}"))
                and (run := row[tool]).level
                and (upper := row[0].upper)
            ]
            if points:
                sizes, seconds, shares = zip(*points)
                times.semilogy(sizes, seconds, style, color=colour, label=f"{tools[tool]}, {chain}")
                levels.plot(sizes, shares, style, color=colour)
    times.set(xlabel="states", ylabel="seconds", xticks=SIZES)
    levels.set(xlabel="states", ylabel="level / upper bound", xticks=SIZES, ylim=(0, 1.05))
    if times.lines:
        times.legend(fontsize="x-small", ncols=2)
    figure.savefig(path, dpi=100)


def problem_rows(names: list[str], runner: Runner, packages: list[Path]) -> dict[str, Row]:
    runs: dict[str, Row] = {}
    given_up = set()
    for name in names:
        family = name.rpartition("-")[0]
        own = [runner.median(package, "certify", name) for package in packages]
        if importlib.util.find_spec("pydrake") is None:
            drake = Run("not installed")
        elif reason := why_drake_does_not_apply(load(name)):
            drake = Run(f"n/a: {reason}")
        elif family in given_up:
            drake = Run("not tried")
        else:
            drake = runner.median(ROOT, "drake", name)
            if drake.level is None and family in CHAINS:
                given_up.add(family)
        runs[name] = [*own, drake]
        print(" | ".join(cells(name, runs[name])), flush=True)
    return runs


def cells(name: str, row: Row) -> list[str]:
    upper = min((run.upper for run in row if run.upper), default=None)
    found = [cell for run in row for cell in (share(run, upper), *costs(run))]
    return [name, str(len(load(name).states)), *found]


def task_row(task: str, runner: Runner, packages: list[Path]) -> list[str]:
    if task == "first-run":
        with tempfile.TemporaryDirectory() as empty:
            runs = [runner.once(ROOT, "start-up", "pendulum", NUMBA_CACHE_DIR=empty)]
        runs += [Run("")] * (len(packages) - 1)
    else:
        name = "cart-pole" if task == "enlarge" else "pendulum"
        runs = [runner.median(package, task, name) for package in packages]
    notes = [f"volume {run.level:,.0f}" if run.level else run.note for run in runs]
    row = [TASKS[task], *(cell for note, run in zip(notes, runs) for cell in (note, *costs(run)))]
    print(" | ".join(row), flush=True)
    return row


def mean_gain(runs: dict[str, Row], commit: str) -> str:
    """Compare with another commit, if all rows of the group "mean" were run to the same gap."""
    ratios = {}
    for name in GROUPS["mean"]:
        ours, other = runs.get(name, [Run("")] * 2)[:2]
        if not (ours.level and ours.seconds and other.level and other.seconds):
            return ""
        if ours.level < other.level * (1 - 1e-6):
            return f"\nNo geometric mean: {name} has a lower level than in {commit}.\n"
        ratios[name] = other.seconds / ours.seconds
    each = ", ".join(f"`{name}` {ratio:.1f}" for name, ratio in ratios.items())
    mean = statistics.geometric_mean(ratios.values())
    return f"\nTimes faster than {commit}: {each}. The geometric mean is {mean:.1f}.\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    kinds = f"problems, tasks ({', '.join(TASKS)}) or groups ({', '.join(GROUPS)}); default: all"
    parser.add_argument("rows", nargs="*", default=list(GROUPS), help=kinds)
    parser.add_argument("--out", type=Path, default=Path("results"), help="a folder")
    parser.add_argument("--time-cap", type=float, default=120, help="per process, in seconds")
    parser.add_argument("--repeats", type=int, default=3, help="of each run under 5 s")
    parser.add_argument("--against", metavar="COMMIT", help="also measure this commit")
    args = parser.parse_args()
    names = list(dict.fromkeys(name for row in args.rows for name in GROUPS.get(row, [row])))
    problems = [name for name in names if name not in TASKS]
    for name in problems:  # a misspelt name should not end a long run
        try:
            load(name)
        except (ProblemError, ValueError) as error:
            parser.error(f"{name}: {error}")
    args.out.mkdir(parents=True, exist_ok=True)
    runner = Runner(args.time_cap, args.repeats)
    with tempfile.TemporaryDirectory() as folder:
        packages, tools = [ROOT], ["roa-cert", "Drake"]
        if args.against:
            if (other := unpack_commit(args.against, Path(folder))) is None:
                parser.error(f"--against: git has no commit {args.against} with the package")
            packages, tools = [ROOT, other], ["roa-cert", args.against, "Drake"]
        runs = problem_rows(problems, runner, packages)
        tasks = [task_row(name, runner, packages) for name in names if name in TASKS]
    header = [cell for tool in tools for cell in (tool, "s", "MB")]
    tables = [
        (["problem", "states", *header], [cells(*row) for row in runs.items()]),
        (["task", *header[:-3]], tasks),
    ]
    text = "\n".join(markdown(*table) for table in tables if table[1])
    gain = mean_gain(runs, args.against) if args.against else ""
    (args.out / "benchmark.md").write_text(text + gain)
    draw(runs, tools, args.out / "scaling.png")
    print(gain, end="")


if __name__ == "__main__":
    main()
