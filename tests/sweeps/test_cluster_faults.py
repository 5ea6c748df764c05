"""A Dask cluster with one thread, with workers that die, and with workers of another version."""

import os

import joblib
import pytest

import roa_cert as rc
from roa_cert.numerics.budget import Budget
from roa_cert.search import cluster as clusters
from roa_cert.sweeps import dask_pool
from roa_cert.sweeps.table import Table

distributed = pytest.importorskip("distributed")
POINTS = [(0,), (1,), (2,)]


@pytest.fixture(autouse=True)
def short_timeouts():
    """A local cluster would spend half a minute on closing, once its scheduler has gone."""
    with pytest.importorskip("dask").config.set({"distributed.comm.timeouts.connect": "2s"}):
        yield


def local_cluster(folder, processes=False):
    return distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=processes,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        local_directory=folder,
    )


def worker_name(point, *_):
    return point, {"status": "certified", "message": str(distributed.get_worker().name)}


def test_a_lone_thread_does_the_work_and_survives_a_point_that_kills_it(tmp_path):
    def work(point):
        if point == (1,):
            os._exit(1)
        return point, {"status": "certified", "message": str(os.getpid())}

    table = Table(["a"], POINTS, "s")
    with (
        local_cluster(tmp_path, True) as local,
        dask_pool.dask_pool(local.scheduler_address) as pool,
    ):
        pool.fill(table, joblib.delayed(work), lambda: None)
    assert [row["status"] for row in table.rows] == ["certified", "error", "certified"]
    assert "worker process died" in table.rows[1]["message"]
    assert str(os.getpid()) not in [row["message"] for row in table.rows]


@pytest.mark.parametrize("part", ["worker", "scheduler"])
def test_the_loss_of_the_cluster_ends_the_sweep_and_keeps_its_rows(part, tmp_path, monkeypatch):
    monkeypatch.setattr(dask_pool, "RETURN_SECONDS", 0.1)
    monkeypatch.setattr(clusters, "CONNECT_SECONDS", 1.0)
    table = Table(["a"], POINTS, "s")
    with local_cluster(tmp_path) as local, dask_pool.dask_pool(local.scheduler_address) as pool:
        lost = local.workers[0] if part == "worker" else local.scheduler
        with pytest.raises(rc.ProblemError, match="the Dask cluster at"):
            pool.fill(table, joblib.delayed(worker_name), lambda: local.sync(lost.close))
    assert table.pending == POINTS[1:]


def version_by_worker(_, dask_worker=None):
    """Only the first worker has the client's version."""
    try:
        return "1" if (dask_worker or distributed.get_worker()).name == 0 else "2"
    except ValueError:
        return "1"


def test_a_late_worker_of_another_version_gets_no_work(tmp_path, monkeypatch):
    monkeypatch.setattr(clusters, "version", version_by_worker)
    table = Table(["a"], POINTS, "s")
    with local_cluster(tmp_path) as local, dask_pool.dask_pool(local.scheduler_address) as pool:
        cluster = pool.cluster
        local.scale(2)
        cluster.client.wait_for_workers(2)
        pool.fill(table, joblib.delayed(worker_name), lambda: None)
        answers = cluster.results(worker_name, 0, range(6), Budget(60))
        rows = [*table.rows, *(row for _, row in answers)]
        assert {row["message"] for row in rows} == {"0"} and "'2', not 1" in cluster.notes[0]
        # Nor is it believed if it has taken over an address that was trusted.
        assert cluster.answer(cluster.submit([local.workers[1].address], "int", int)) is None
