import os
from functools import partial

import pytest

from roa_cert.core import cores
from roa_cert.core.errors import NotProved

pytestmark = pytest.mark.parametrize("holds_the_lock", [False, True])


@pytest.fixture(autouse=True)
def shared_from_the_start(monkeypatch):
    monkeypatch.setattr(cores, "_ALONE_SECONDS", 0.0)
    monkeypatch.setattr(cores, "core_count", lambda: 2)


def test_every_job_runs(holds_the_lock, tmp_path):
    cores.run_all([(tmp_path / str(k)).touch for k in range(9)], holds_the_lock)
    assert sorted(path.name for path in tmp_path.iterdir()) == list("012345678")


def test_the_first_failure_in_order_is_raised(holds_the_lock):
    def job(k):
        if k in (4, 7):
            raise NotProved(f"job {k}")

    with pytest.raises(NotProved, match="job 4"):
        cores.run_all([partial(job, k) for k in range(9)], holds_the_lock)


def test_the_job_of_a_worker_that_dies_is_not_taken_as_passed(holds_the_lock):
    parent = os.getpid()

    def job():
        if os.getpid() != parent:
            os._exit(0)
        raise NotProved("it fails")

    with pytest.raises(NotProved, match="it fails"):
        cores.run_all([job, job], holds_the_lock)
