"""Shares simulations and flowpipes among the cores, or among the workers of a cluster."""

import math
import pickle
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np

from roa_cert.answers.result import Result
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arrays import Array
from roa_cert.core.cores import core_count
from roa_cert.core.rules.reach.cells import ProvedCells
from roa_cert.core.rules.reach.targets import into_level
from roa_cert.numerics.budget import Budget
from roa_cert.numerics.simulation import Fates
from roa_cert.search.cluster import ONE_AT_A_TIME, Cluster
from roa_cert.search.flowpipes.solver import Arrivals, FlowpipeSolver

# The least and the most in one job. Below the least, Python's own work outweighs the kernel's.
_POINTS, _BOXES = (1000, 8192), (48, 2048)
# For m variables a point takes m^2 floats and a box m^3. These bound a job's memory and time.
_POINT_FLOATS, _BOX_FLOATS = 500_000, 4_000_000


@dataclass(frozen=True)
class Remote:
    """A cluster, and the level and the coordinates of the target that its workers build."""

    cluster: Cluster
    level: Result | None = None  # none for a solver that can be sent as it is
    T: Array | None = None


@dataclass(frozen=True)
class _Job:
    """A call of a solver's `simulator` or `enclose`, but for the proved cells and the budget."""

    name: str
    arguments: tuple[Any, ...]
    options: dict[str, float]

    def __call__(
        self, solver: FlowpipeSolver, proved: ProvedCells | None, goes_on: Callable[[], bool]
    ) -> list[Array]:
        with np.errstate(all="ignore"):
            done = getattr(solver, self.name)(
                *self.arguments, proved=proved, goes_on=goes_on, **self.options
            )
        return [*vars(done).values()]


@lru_cache(maxsize=4)
def _solver_from(recipe: bytes) -> FlowpipeSolver:
    """Expression nodes belong to one process, so each worker builds its own solver."""
    if isinstance(sent := pickle.loads(recipe), FlowpipeSolver):
        return sent
    *level, advice = sent
    return FlowpipeSolver(into_level(*level), advice)


def _on_a_worker(common: tuple[bytes, ProvedCells | None], job: _Job, seconds: float) -> Any:
    budget = Budget(seconds)
    with ONE_AT_A_TIME:
        return job(_solver_from(common[0]), common[1], lambda: budget.left > 0)


class WorkerPool:
    """Use it in a `with`. Each box is enclosed alone, so the answers do not depend on the jobs.

    A cluster's answers are trusted as the local cores' are. What it loses is done here.
    """

    def __init__(
        self, solver: FlowpipeSolver, threads: int | None = None, remote: Remote | None = None
    ) -> None:
        self.solver, self.scale = solver, solver.simulator.scale
        self._threads, self._cluster = threads or core_count(), remote.cluster if remote else None
        self._pool, self._is_stopped = ThreadPoolExecutor(self._threads), False
        self._remote, self._recipes = remote, dict[bool, bytes]()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self._is_stopped = True
        self._pool.shutdown(cancel_futures=True)

    def _recipe(self) -> bytes:
        assert self._remote is not None
        level, advice = self._remote.level, self.solver.advice
        if level is None:
            return pickle.dumps(self.solver)
        if advice.rescaled not in self._recipes:
            target = level.problem.statement, level.proved_level or math.inf, level.evidence
            self._recipes[advice.rescaled] = pickle.dumps((*target, self._remote.T, advice))
        return self._recipes[advice.rescaled]

    def _shared_out(
        self,
        job_for: Callable[[slice], _Job],
        count: int,
        sizes: tuple[int, int],
        proved: ProvedCells | None,
        budget: Budget,
    ) -> list[Array]:
        def here(job: _Job) -> list[Array]:
            return job(self.solver, proved, lambda: budget.left > 0 and not self._is_stopped)

        cluster = self._cluster if count >= 2 * sizes[0] else None  # one job is not worth the trip
        workers = cluster.size() if cluster else 0
        jobs = [*map(job_for, _parts(count, sizes, workers or self._threads))]
        done: list[Any] = [None] * len(jobs)
        if cluster and workers:
            common = self._recipe(), proved
            done = cluster.results(_on_a_worker, common, jobs, budget)
        elif cluster:
            cluster.lost += len(jobs)
        left = [job for job, answer in zip(jobs, done) if answer is None]
        made = (self._pool.map if len(left) > 1 else map)(here, left)
        return [*map(np.concatenate, zip(*(answer or next(made) for answer in done)))]

    def simulate(
        self,
        points: Array,
        horizon: float,
        max_steps: int,
        budget: Budget,
        proved: ProvedCells | None = None,
    ) -> Fates:
        """Return how the motion from each row (z, q) ends, and when."""

        def job_for(part: slice) -> _Job:
            return _Job("simulator", (points[part], horizon, max_steps), {})

        sizes = _within(_POINTS, _POINT_FLOATS // len(self.scale) ** 2)
        return Fates(*self._shared_out(job_for, len(points), sizes, proved, budget))

    def enclose(
        self,
        centre: Balls,
        half: Array,
        limit: Array,
        proved: ProvedCells | None,
        budget: Budget,
        resolution: float = 0.0,
    ) -> Arrivals:
        def job_for(part: slice) -> _Job:
            return _Job(
                "enclose", (centre[:, part], half[:, part], limit[part]), {"resolution": resolution}
            )

        sizes = _within(_BOXES, _BOX_FLOATS // len(self.scale) ** 3)
        return Arrivals(*self._shared_out(job_for, len(limit), sizes, proved, budget))


def _within(sizes: tuple[int, int], most: int) -> tuple[int, int]:
    return min(sizes[0], most // 2 + 1), min(sizes[1], most + 1)


def _parts(count: int, sizes: tuple[int, int], workers: int) -> list[slice]:
    jobs = workers * math.ceil(count / sizes[1] / workers)
    ends = np.linspace(0, count, max(min(jobs, count // sizes[0]), 1) + 1).astype(int).tolist()
    return [slice(*pair) for pair in zip(ends, ends[1:])]
