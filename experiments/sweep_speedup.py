"""Times a sweep of 100 cart-pole designs on one core and on two. Needs a quiet machine.

Each run is a new process with a new table, so imports and the workers' start-up are counted.
"""

import argparse
import csv
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

TARGET = 1.6
SWEEP = """
import sys
import roa_cert as rc
grid = {"Q.theta": "10:1000:10:log", "R": "0.1:10:10:log"}
rc.sweep(rc.load("cart-pole"), grid, sys.argv[1], jobs=int(sys.argv[2]))
"""


def timed_sweep(jobs: int) -> tuple[float, list[str]]:
    """Return the wall time, and the proved level of each point."""
    with tempfile.TemporaryDirectory() as folder:
        table, start = Path(folder) / "table.csv", time.perf_counter()
        subprocess.run([sys.executable, "-c", SWEEP, table, str(jobs)], check=True)
        seconds = time.perf_counter() - start
        rows = csv.DictReader(table.read_text("utf-8").splitlines())
        return seconds, [row["proved_level"] for row in rows]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="pairs of runs (default: 3)")
    ratios = []
    for _ in range(max(parser.parse_args().repeats, 1)):
        (one, levels), (two, others) = timed_sweep(1), timed_sweep(2)
        if levels != others or not all(levels):
            sys.exit("a point was not certified, or its level depends on the number of cores")
        ratios.append(one / two)
        print(f"{len(levels)} points: {one:.1f} s on one core, {two:.1f} s on two", flush=True)
    print(f"median speed-up {statistics.median(ratios):.2f}; the target is {TARGET}")


if __name__ == "__main__":
    main()
