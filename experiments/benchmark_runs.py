"""Starts the benchmark's processes: this checkout's, another commit's, and Drake's."""

import json
import os
import resource
import shutil
import statistics
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# A process cannot raise a limit that it inherits. One that is not positive is no limit.
MEMORY_CAP = min(cap for cap in (8 * 2**30, resource.getrlimit(resource.RLIMIT_AS)[1]) if cap > 0)
_REPEATED_BELOW = 5.0  # seconds


@dataclass(frozen=True)
class Run:
    note: str
    level: float | None = None  # or the volume, for `enlarge`
    upper: float | None = None
    seconds: float | None = None
    megabytes: float | None = None


def unpack_commit(commit: str, folder: Path) -> Path | None:
    """Return where that commit's package is, or None if git does not have it."""
    if shutil.which("git") is None:
        return None
    command = ["git", "archive", "--", commit, "roa_cert"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True)
    if done.returncode:
        return None
    subprocess.run(["tar", "-x", "-C", folder], input=done.stdout, check=True)
    return folder


@dataclass(frozen=True)
class Runner:
    time_cap: float
    repeats: int

    def median(self, package: Path, job: str, name: str) -> Run:
        """Repeat a short run, and return the one of median time."""
        runs = [self.once(package, job, name)]
        while len(runs) < self.repeats and (runs[-1].seconds or self.time_cap) < _REPEATED_BELOW:
            runs.append(self.once(package, job, name))
        middle = statistics.median_low(run.seconds or self.time_cap for run in runs)
        return next(run for run in runs if (run.seconds or self.time_cap) == middle)

    def once(self, package: Path, job: str, name: str, **environment: str) -> Run:
        paths = os.pathsep.join(filter(None, [str(package), os.environ.get("PYTHONPATH")]))
        start = time.perf_counter()
        try:
            done = subprocess.run(
                [sys.executable, Path(__file__).with_name("benchmark_worker.py"), job, name],
                capture_output=True,
                text=True,
                timeout=self.time_cap,
                env=os.environ | environment | {"PYTHONPATH": paths},
                preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP)),
            )
        except subprocess.TimeoutExpired:
            return Run(f"over {self.time_cap:g} s")
        if done.returncode == 0:  # a job that does not time itself is timed as a whole process
            whole = {"seconds": time.perf_counter() - start}
            return Run(**whole | json.loads(done.stdout.splitlines()[-1]))
        is_memory = any(word in done.stdout + done.stderr for word in ("alloc", "MemoryError"))
        return Run(f"over {MEMORY_CAP >> 30} GB" if is_memory else "failed")
