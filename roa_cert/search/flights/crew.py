"""Shares simulations and flights among the cores."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arrays import Array
from roa_cert.core.cores import core_count
from roa_cert.core.rules.paving import Ground
from roa_cert.search.flights.pilot import Log, Pilot
from roa_cert.search.flights.simulation import Fates

_POINTS = 4096  # simulated at once


@dataclass(frozen=True)
class Job:
    centre: Balls
    half: Array
    limit: Array
    ground: Ground | None


class Crew:
    """Use it in a `with`. What it returns does not depend on the number of threads."""

    def __init__(self, pilot: Pilot, threads: int | None = None) -> None:
        self.pilot, self.scale = pilot, pilot.simulator.scale
        self._pool, self._is_stopped = ThreadPoolExecutor(threads or core_count()), False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self._is_stopped = True
        self._pool.shutdown(cancel_futures=True)

    def _map(self, work: Callable[[Any], Any], jobs: Sequence[Any]) -> list[Any]:
        def quietly(job: Any) -> Any:
            with np.errstate(all="ignore"):
                return work(job)

        return list((self._pool.map if len(jobs) > 1 else map)(quietly, jobs))

    def _until(self, deadline: float) -> Callable[[], bool]:
        return lambda: time.monotonic() < deadline and not self._is_stopped

    def simulate(self, points: Array, horizon: float, max_steps: int, deadline: float) -> Fates:
        """Return how the motion from each row (z, q) ends, and when."""
        parts = np.array_split(
            points, 2 * (len(points) // (2 * _POINTS) + 1) if len(points) > 2000 else 1
        )
        goes_on = self._until(deadline)
        fates = self._map(
            lambda part: self.pilot.simulator(part, horizon, max_steps, goes_on), parts
        )
        return Fates(*map(np.concatenate, zip(*(vars(part).values() for part in fates))))

    def fly(self, jobs: Sequence[Job], deadline: float) -> list[Log]:
        goes_on = self._until(deadline)
        return self._map(
            lambda job: self.pilot.fly(job.centre, job.half, job.limit, job.ground, goes_on), jobs
        )
