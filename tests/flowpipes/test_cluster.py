"""Cells on a Dask cluster."""

import numpy as np
import pytest

import roa_cert as rc
from roa_cert.answers.windows import start_window
from roa_cert.numerics.budget import Budget
from roa_cert.numerics.lattice import lattice
from roa_cert.search.cluster import cluster_at
from roa_cert.search.flowpipes import setting
from roa_cert.search.flowpipes.workers import Remote, WorkerPool

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        local_directory=tmp_path_factory.mktemp("dask"),
    ) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def problem():
    return rc.load("van-der-pol").replace(start={"x1": [-2, 2], "x2": [-2, 2]})


def jobs_done(local):
    prefixes = local.scheduler.task_prefixes
    return sum(prefixes[k].state_counts["memory"] for k in prefixes if "on_a_worker" in k)


def enclosed(problem, cluster):
    level, window = rc.certify(problem, tol=0.02), start_window(problem)
    solver, T = setting.solver_for(level, window)
    boxes = window.boxes(0.9 * lattice(100, 2), np.full((100, 2), 2.0**-6))
    with WorkerPool(solver, 1, cluster and Remote(cluster, level, T)) as workers:
        workers.solver = solver.rescaled()
        found = workers.enclose(*boxes, np.full(100, 3.0), None, Budget(60))
    assert 0 < found.has_arrived.sum() < 100
    return [part.tobytes() for part in vars(found).values()]


def test_workers_enclose_as_local_cores_do(local, problem):
    with cluster_at(local.scheduler_address) as cluster:
        assert enclosed(problem, cluster) == enclosed(problem, None)
    assert jobs_done(local)
    assert not cluster.lost


def test_ctrl_c_keeps_what_the_workers_proved(local, problem, tmp_path, monkeypatch):
    quick = "roa_cert.search.basin.best_level"  # the search for V would use up its time
    monkeypatch.setattr(quick, lambda problem, *_, **__: rc.certify(problem, tol=0.02))
    before = jobs_done(local)

    def interrupt(share):
        if jobs_done(local) > before + 1 and share:
            raise KeyboardInterrupt

    wide = problem.replace(start={"x1": [-3, 3], "x2": [-3, 3]})
    result = rc.basin(wide, time_limit=99, scheduler=local.scheduler_address, progress=interrupt)
    result.save(tmp_path / "c.json")
    assert result.interrupted
    assert result.reach.share > 0
    assert rc.check(tmp_path / "c.json", fast=True)


def test_workers_prove_requirements(local, tmp_path, monkeypatch):
    monkeypatch.setattr("roa_cert.search.flowpipes.workers._BOXES", (1, 2048))  # send small jobs
    problem = rc.Problem(
        states=["x", "v"],
        dynamics=["v", "-sin(x) - v"],
        start={"x": [-2, 2], "v": [-1, 1]},
        require=[{"always": "abs(x) <= 2.6"}, {"settles": "abs(x) <= 0.5"}],
    )
    before = jobs_done(local)
    result = rc.verify(problem, scheduler=local.scheduler_address)
    result.save(tmp_path / "proof.json")
    assert result.status == "certified" and rc.check(tmp_path / "proof.json", against=problem)
    assert jobs_done(local) > before


# This one leaves the cluster without its worker, so it comes last.
def test_what_a_dead_worker_held_is_enclosed_here(local, problem, monkeypatch):
    with cluster_at(local.scheduler_address) as cluster:
        submit = cluster.client.submit

        def then_die(*arguments, **options):
            local.sync(next(iter(local.workers.values())).close)
            return submit(*arguments, **options)

        monkeypatch.setattr(cluster.client, "submit", then_die)
        assert enclosed(problem, cluster) == enclosed(problem, None)
    assert "lost" in cluster.notes[0]


@pytest.mark.parametrize("run", [rc.verify, rc.basin])
def test_a_bad_address_is_refused(run, problem):
    with pytest.raises(rc.ProblemError, match="must be an address"):
        run(problem, scheduler=" ")
