import os
import signal
import socket
import subprocess
import sys

import joblib
import pytest

import roa_cert as rc
from roa_cert.search import cluster as clusters
from roa_cert.sweeps import pool
from roa_cert.sweeps.table import Table

VARY = {"a": "1:2:4", "b": [1, 2]}
needs_two_cores = pytest.mark.skipif(joblib.cpu_count() < 2, reason="needs worker processes")


def untimed(rows):
    return [row | {"seconds": None} for row in rows]


@needs_two_cores
@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_killed_sweep_leaves_no_worker_and_resumes_to_the_same_rows(cubic, tmp_path):
    script = f"""if True:
        import os, signal, roa_cert as rc
        def progress(done, total):
            if done == 3:
                os.kill(os.getpid(), signal.SIGKILL)
        rc.sweep(rc.Problem(**{cubic.spec}), {VARY}, "t.csv", jobs=2, progress=progress)"""
    # The workers inherit the pipes, so this returns only when they have ended too.
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, timeout=200
    )
    assert run.returncode == -signal.SIGKILL
    path, counts = tmp_path / "t.csv", []
    kept = path.read_text().splitlines()
    rows = rc.sweep(cubic, VARY, path, jobs=1, progress=lambda done, _: counts.append(done))
    assert counts == [3, 4, 5, 6, 7, 8]
    assert set(kept) < set(path.read_text().splitlines())
    assert untimed(rows) == untimed(rc.sweep(cubic, VARY, jobs=1))


@needs_two_cores
def test_a_point_that_kills_its_worker_is_the_only_one_lost():
    def work(point):
        return os._exit(1) if point == (1,) else (point, {"status": "certified"})

    table = Table(["a"], [(0,), (1,), (2,), (3,)], "s")
    with pool.local_pool(2, 4) as workers:
        workers.fill(table, joblib.delayed(work), lambda: None)
    assert [row["status"] for row in table.rows] == ["certified", "error", "certified", "certified"]
    assert "worker process died" in table.rows[1]["message"]


def test_a_dask_cluster_gives_the_same_rows(cubic, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=0,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        local_directory=tmp_path,
    ) as cluster:
        address = cluster.scheduler_address
        with monkeypatch.context() as patch, pytest.raises(rc.ProblemError, match="needs running"):
            patch.setattr(clusters, "WORKER_SECONDS", 0.1)
            rc.sweep(cubic, VARY, scheduler=address)
        cluster.scale(1)
        rows = rc.sweep(cubic, VARY, tmp_path / "t.csv", scheduler=address)
        assert (
            sum(
                cluster.scheduler.task_prefixes[k].state_counts["memory"]
                for k in cluster.scheduler.task_prefixes
                if "certify_point" in k
            )
            == 8
        )
    assert untimed(rows) == untimed(rc.sweep(cubic, VARY, jobs=1))


def test_a_scheduler_that_is_not_there(cubic, tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(clusters, "CONNECT_SECONDS", 0.2)
    with socket.socket() as closed, pytest.raises(rc.ProblemError, match="cannot reach a Dask"):
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        rc.sweep(cubic, VARY, tmp_path / "t.csv", scheduler=address)
    assert not any(tmp_path.iterdir())


def test_a_scheduler_without_dask_names_the_extra(cubic, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(rc.ProblemError, match=r"roa-cert\[dask\]"):
        rc.sweep(cubic, VARY, scheduler="unused")
