"""Runs points on local cores, through joblib."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import joblib
from joblib.externals.loky.process_executor import TerminatedWorkerError

from roa_cert.search.warming import warm_up
from roa_cert.sweeps.grid import Point
from roa_cert.sweeps.table import Table
from roa_cert.sweeps.worker import DIED, failure, follow_parent

Task = Callable[[Point], Any]  # gives what `joblib.delayed` gives


@dataclass(frozen=True)
class Pool:
    """The workers that joblib is configured for."""

    jobs: int

    def fill(self, table: Table, task: Task, added: Callable[[], None]) -> None:
        """Add a row for each pending point, as soon as it is finished."""

        def run(points: list[Point]) -> bool:
            parallel = joblib.Parallel(return_as="generator_unordered", batch_size=1)
            outcomes = parallel(map(task, points))
            try:
                for point, outcome in outcomes:
                    table.add(point, outcome)
                    added()
            except TerminatedWorkerError:
                return False
            finally:
                with warnings.catch_warnings(action="ignore"):  # that tasks were cancelled
                    outcomes.close()
            return True

        while table.pending and not run(table.pending):
            # A death fails every running point. Running them alone shows which caused it.
            for point in table.pending[: self.jobs]:
                if not run([point]):
                    table.add(point, failure(DIED))
                    added()


@contextmanager
def local_pool(jobs: int | None, points: int) -> Iterator[Pool]:
    warm_up()  # or else each worker would compile, and say nothing of it
    cores = joblib.cpu_count()
    jobs = min(jobs or cores, cores, max(points, 2))
    setup = {"initializer": follow_parent, "initargs": (os.getpid(),)}
    with joblib.parallel_config("loky", n_jobs=jobs, inner_max_num_threads=1, **setup):
        yield Pool(jobs)
