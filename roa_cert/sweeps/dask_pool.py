"""Runs points on a Dask cluster, one at a time on each worker.

joblib's Dask backend is not used: it stays in the caller's process when the cluster has one thread,
and never reports a task that killed its workers. Each point goes to a named worker, so when that
worker is gone, the point that it held is known.
"""

import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from roa_cert.core.errors import ProblemError, shown
from roa_cert.search.cluster import Cluster, cluster_at, cluster_fault
from roa_cert.sweeps.grid import Point
from roa_cert.sweeps.pool import Task
from roa_cert.sweeps.table import Row, Table
from roa_cert.sweeps.worker import DIED, failure

RETURN_SECONDS = 20.0  # for a worker to come back, as Dask's nanny restarts one that has died
_POLL_SECONDS = 0.5
_TRIES = 2  # a worker may also be lost through no fault of its point


@dataclass(frozen=True)
class DaskPool:
    address: str
    cluster: Cluster

    def fill(self, table: Table, task: Task, added: Callable[[], None]) -> None:
        """Add a row for each pending point, as soon as it is finished."""
        due, losses = deque(table.pending), Counter[Point]()
        running: dict[str, tuple[Point, Any]] = {}
        has_news, last_seen = threading.Event(), time.monotonic()
        while due or running:
            has_news.clear()
            workers = self.cluster.workers()
            for worker, (point, future) in list(running.items()):
                if worker in workers and not future.done():
                    continue
                del running[worker]
                losses[point] += (row := self._row(future)) is None
                if row is None and losses[point] < _TRIES:
                    due.append(point)
                else:
                    table.add(point, row or failure(DIED))
                    added()
                if row is None:  # the worker may have gone since it was listed
                    workers = self.cluster.workers()
            for worker in workers:
                if due and worker not in running:
                    future = self._started(worker, task(point := due.popleft()))
                    future.add_done_callback(lambda _: has_news.set())
                    running[worker] = point, future
            if workers:
                last_seen = time.monotonic()
            elif due and time.monotonic() > last_seen + RETURN_SECONDS:
                raise self._deserted(len(due))
            has_news.wait(_POLL_SECONDS if due or running else 0)

    def _started(self, worker: str, call: Any) -> Any:
        work, arguments, keywords = call
        try:
            return self.cluster.submit(
                [worker], work.__name__, partial(work, *arguments, **keywords)
            )
        except Exception as error:
            raise cluster_fault(self.address, error) from error

    def _row(self, future: Any) -> Row | None:
        """Return None if the point was lost with its worker."""
        from distributed import KilledWorker

        try:
            if future.status == "error" and not isinstance(future.exception(), KilledWorker):
                raise cluster_fault(self.address, future.exception())  # no point itself raises
            if future.status == "finished":
                with suppress(Exception):  # the worker may go before its answer is fetched
                    answer = self.cluster.answer(future)
                    return answer[1] if answer else None
            return None
        finally:
            future.release()

    def _deserted(self, left: int) -> ProblemError:
        other = self.cluster.strangers()
        return ProblemError(
            f"the Dask cluster at {shown(self.address)} has had no worker for {RETURN_SECONDS:g} s"
            + f" but one with {other}" * bool(other)
            + f", with {left:,} of the points left; start workers, and run the sweep again"
        )


@contextmanager
def dask_pool(address: str) -> Iterator[DaskPool]:
    with cluster_at(address) as cluster:
        assert cluster is not None
        yield DaskPool(address, cluster)
