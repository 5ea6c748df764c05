"""A Dask cluster, for the points of a sweep and the cells of a paving."""

import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib.metadata import version
from typing import Any

from roa_cert.core.errors import ProblemError, shown
from roa_cert.numerics.budget import Budget

CONNECT_SECONDS = 10.0
WORKER_SECONDS = 60.0
_POLL_SECONDS, _GRACE_SECONDS = 0.5, 2.0

# Arb's precision and the table of expression nodes belong to the whole process, and a Dask
# worker may have several threads.
ONE_AT_A_TIME = threading.Lock()


def require_address(scheduler: Any) -> None:
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler.strip()):
        raise ProblemError(f"scheduler must be an address, not {shown(scheduler)}")


def cluster_fault(address: str, error: Exception) -> ProblemError:
    return ProblemError(
        f"the Dask cluster at {shown(address)} failed with {type(error).__name__}: "
        f"{shown(str(error), 120)}; it needs running workers, each with roa-cert installed"
    )


def _with_version(work: Callable[..., Any], *arguments: Any) -> tuple[str, Any]:
    return version("roa-cert"), work(*arguments)


class Cluster:
    """Gives work only to workers that have this version of roa-cert, whenever they join.

    `lost` counts the jobs that came back with no answer.
    """

    def __init__(self, client: Any) -> None:
        self.client, self.lost, self.own_version = client, 0, version("roa-cert")
        self.versions: dict[str, Any] = {}  # by address; an exception if it could not be read

    def workers(self) -> list[str]:
        """Return the addresses of those workers. There are none if the scheduler has gone."""
        with suppress(Exception):
            present = self.client.nthreads() if self.client.status == "running" else {}
            known = {a: v for a, v in self.versions.items() if a in present and isinstance(v, str)}
            if new := [address for address in present if address not in known]:
                known |= self.client.run(version, "roa-cert", workers=new, on_error="return")
            self.versions = known
            return [address for address, found in known.items() if found == self.own_version]
        return []

    def size(self) -> int:
        return len(self.workers())

    def submit(self, workers: list[str], name: str, work: Callable[..., Any], *given: Any) -> Any:
        """Dask keeps the task for these workers, and so it waits for ever once they have gone."""
        key = f"{name}-{uuid.uuid4().hex}"
        return self.client.submit(_with_version, work, *given, key=key, workers=workers)

    def answer(self, future: Any) -> Any:
        """Return a finished task's result; or None if a worker of another version gave it.

        One may have taken over the address of a worker that was asked.
        """
        found, answer = future.result(timeout=CONNECT_SECONDS)
        if found != self.own_version:
            self.versions = {}
            return None
        return answer

    def strangers(self) -> str:
        """Name a worker's other version, if there is one."""
        others = {v for v in self.versions.values() if isinstance(v, str)} - {self.own_version}
        return f"roa-cert {shown(min(others))}, not {self.own_version}" if others else ""

    def results(
        self, work: Callable[..., Any], common: Any, jobs: Sequence[Any], budget: Budget
    ) -> list[Any]:
        """Return work(common, job, seconds left) for each job, or None if the cluster lost it."""
        futures, answers = list[Any](), list[Any]([None] * len(jobs))
        with suppress(Exception):  # whatever went wrong there, the caller does the job again
            try:
                if not (workers := self.workers()):  # to Dask, an empty list means any worker
                    raise ConnectionError
                (shared,) = self.client.scatter(
                    [common], workers=workers, hash=False, timeout=_GRACE_SECONDS
                )
                for job in jobs:
                    seconds = budget.left
                    futures.append(self.submit(workers, work.__name__, work, shared, job, seconds))
                while pending := [future for future in futures if future.status == "pending"]:
                    with suppress(TimeoutError):
                        pending[0].exception(timeout=_POLL_SECONDS)  # this only waits
                        continue
                    is_late = budget.spent > budget.seconds + _GRACE_SECONDS
                    if is_late or {*workers}.isdisjoint(self.workers()):
                        break
                for k, future in enumerate(futures):
                    if future.status == "finished":
                        answers[k] = self.answer(future)
            finally:
                for future in futures:
                    future.release()
        self.lost += sum(answer is None for answer in answers) * (budget.left > 0)
        return answers

    @property
    def notes(self) -> tuple[str, ...]:
        notes = (
            (f"a worker was not used, as it has {other}",) if (other := self.strangers()) else ()
        )
        return notes + ("the cluster lost some jobs, which were done here",) * bool(self.lost)


@contextmanager
def cluster_at(address: str | None) -> Iterator[Cluster | None]:
    """Connect, and wait for a worker. With no address there is no cluster."""
    require_address(address)
    if address is None:
        yield None
        return
    try:
        import distributed
    except ImportError:
        raise ProblemError("a scheduler needs Dask: pip install 'roa-cert[dask]'") from None
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except Exception as error:
        raise ProblemError(
            f"cannot reach a Dask scheduler at {shown(address)}: {shown(str(error), 120)}"
        ) from None
    try:
        cluster = Cluster(client)
        try:
            client.wait_for_workers(1, timeout=WORKER_SECONDS)
            cluster.versions = client.run(version, "roa-cert")
        except Exception as error:
            raise cluster_fault(address, error) from error
        if other := cluster.strangers():
            raise ProblemError(f"a worker at {shown(address)} has {other}")
        yield cluster
    finally:
        client.close()
