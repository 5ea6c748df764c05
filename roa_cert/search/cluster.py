"""A Dask cluster, for the points of a sweep and the cells of a paving."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib.metadata import version
from typing import Any

from roa_cert.core.errors import ProblemError, shown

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


class Cluster:
    """`lost` counts the jobs that came back with no answer."""

    def __init__(self, client: Any) -> None:
        self.client, self.lost = client, 0

    def size(self) -> int:
        """Count the workers. There are none if the scheduler has gone."""
        with suppress(Exception):
            return len(self.client.nthreads()) if self.client.status == "running" else 0
        return 0

    def results(
        self, work: Callable[..., Any], common: Any, jobs: Sequence[Any], deadline: float
    ) -> list[Any]:
        """Return work(common, job, seconds left) for each job, or None if the cluster lost it."""
        futures, answers = list[Any](), list[Any]([None] * len(jobs))
        with suppress(Exception):  # whatever went wrong there, the caller does the job again
            try:
                (shared,) = self.client.scatter([common], hash=False, timeout=_GRACE_SECONDS)
                for job in jobs:
                    seconds = deadline - time.monotonic()
                    futures.append(self.client.submit(work, shared, job, seconds, pure=False))
                while pending := [future for future in futures if future.status == "pending"]:
                    with suppress(TimeoutError):
                        pending[0].exception(timeout=_POLL_SECONDS)  # this only waits
                        continue
                    if time.monotonic() > deadline + _GRACE_SECONDS or not self.size():
                        break
                for k, future in enumerate(futures):
                    if future.status == "finished":
                        answers[k] = future.result(timeout=CONNECT_SECONDS)
            finally:
                for future in futures:
                    future.release()
        self.lost += sum(answer is None for answer in answers) * (time.monotonic() < deadline)
        return answers

    def note(self, text: str) -> str:
        return text + "; the cluster lost some jobs, which were done here" * bool(self.lost)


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
        try:
            client.wait_for_workers(1, timeout=WORKER_SECONDS)
            versions = {*client.run(version, "roa-cert").values()}
        except Exception as error:
            raise cluster_fault(address, error) from error
        if others := versions - {own := version("roa-cert")}:
            raise ProblemError(
                f"a worker at {shown(address)} has roa-cert {shown(min(others))}, not {own}"
            )
        yield Cluster(client)
    finally:
        client.close()
