"""Shares simulations and flights among the cores."""

import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self

import numpy as np

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arrays import Array
from roa_cert.core.cores import core_count
from roa_cert.core.rules.paving import Ground
from roa_cert.search.flights.pilot import Log, Pilot
from roa_cert.search.flights.simulation import Fates

# The least and the most in one job. Below the least, Python's own work outweighs the kernel's.
_POINTS, _BOXES = (1000, 8192), (48, 2048)


class Crew:
    """Use it in a `with`. Each box is flown by itself, so the answers do not depend on the jobs."""

    def __init__(self, pilot: Pilot, threads: int | None = None) -> None:
        self.pilot, self.scale, self._workers = (
            pilot,
            pilot.simulator.scale,
            threads or core_count(),
        )
        self._pool, self._is_stopped = ThreadPoolExecutor(self._workers), False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self._is_stopped = True
        self._pool.shutdown(cancel_futures=True)

    def _parts(self, count: int, sizes: tuple[int, int]) -> list[slice]:
        jobs = self._workers * math.ceil(count / sizes[1] / self._workers)
        ends = np.linspace(0, count, max(min(jobs, count // sizes[0]), 1) + 1).astype(int).tolist()
        return [slice(*pair) for pair in zip(ends, ends[1:])]

    def _joined(self, work: Callable[[slice], Any], parts: list[slice]) -> list[Array]:
        def quietly(part: slice) -> Any:
            with np.errstate(all="ignore"):
                return vars(work(part)).values()

        done = (self._pool.map if len(parts) > 1 else map)(quietly, parts)
        return [*map(np.concatenate, zip(*done))]

    def _until(self, deadline: float) -> Callable[[], bool]:
        return lambda: time.monotonic() < deadline and not self._is_stopped

    def simulate(
        self,
        points: Array,
        horizon: float,
        max_steps: int,
        deadline: float,
        ground: Ground | None = None,
    ) -> Fates:
        """Return how the motion from each row (z, q) ends, and when."""

        def work(part: slice) -> Fates:
            return self.pilot.simulator(
                points[part], horizon, max_steps, self._until(deadline), ground=ground
            )

        return Fates(*self._joined(work, self._parts(len(points), _POINTS)))

    def fly(
        self, centre: Balls, half: Array, limit: Array, ground: Ground | None, deadline: float
    ) -> Log:
        def work(part: slice) -> Log:
            return self.pilot.fly(
                centre[:, part], half[:, part], limit[part], ground, self._until(deadline)
            )

        return Log(*self._joined(work, self._parts(len(limit), _BOXES)))
