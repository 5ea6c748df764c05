"""A command keeps its time limit, and no stop costs it its proof."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from fractions import Fraction

import numpy as np
import pytest

import roa_cert as rc
from roa_cert import files
from roa_cert.answers.region import Ellipsoid
from roa_cert.cli import main, time_limit
from roa_cert.core.rules.lyapunov.frame import nearest_half_space
from roa_cert.core.rules.lyapunov.membership import Heights
from roa_cert.numerics import stopping
from roa_cert.search.flowpipes.paver import Paver
from roa_cert.search.level import schedule
from roa_cert.search.level.floats import FloatConditions
from roa_cert.search.level.interval import search as boxes
from swingup.cli import main as swingup

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it has no alarm and no SIGTERM")


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*words):
        status, (out, err) = main([*map(str, words), "--json"]), capsys.readouterr()
        return json.loads(out or "{}") | {"exit": status, "error": err}

    return run


@pytest.fixture
def before(monkeypatch):
    """Make something happen whenever a function is called."""

    def before(owner, name, event):
        function = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: (event(), function(*a, **k))[1])

    return before


def terminate():
    signal.raise_signal(signal.SIGTERM)


def hang():
    """Stand for a step that never looks at the clock, and skip to the end of the time."""
    assert signal.setitimer(signal.ITIMER_REAL, 0.01, 0.2)[0] > 0
    time.sleep(60)
    pytest.fail("the step was not stopped")


def chain(count):
    names, rates = [f"x{i}" for i in range(count)], []
    for i in range(0, count, 2):
        rates += [f"x{i + 1}", f"-sin(x{i}) - 0.5*x{i + 1} + 0.2*sin(x{(i + 2) % count} - x{i})"]
    return rc.Problem(names, rates).replace(start={name: [-0.3, 0.3] for name in names})


def test_a_terminated_run_keeps_its_proof_through_a_second_signal(run, before):
    before(Paver, "advance", terminate)
    before(files.os, "fsync", terminate)
    found = run("basin", "cubic", "--out", "proof.json")
    assert (found["exit"], found["interrupted"]) == (0, True)
    assert os.listdir() == ["proof.json"] and rc.check("proof.json", fast=True)
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


def test_a_signal_during_the_final_check_keeps_that_level(run, before):
    before(boxes, "check_layout", terminate)
    found = run("certify", "van-der-pol", "--method", "interval")
    assert found["interrupted"] and found["proved_level"] == pytest.approx(2.3045, abs=1e-3)


def test_the_certificate_is_written_before_the_summing_up(run, before):
    before(Ellipsoid, "volume", terminate)
    assert run("certify", "cubic", "--out", "proof.json")["exit"] == 130
    assert rc.check("proof.json", fast=True)


def test_swingup_takes_sigterm_for_ctrl_c(before, capsys):
    before(sys.modules["swingup.cli"], "design", terminate)
    assert swingup([]) == 130 and "interrupted" in capsys.readouterr().err


def test_a_terminated_sweep_keeps_its_rows_and_leaves_nothing_behind(tmp_path):
    table = tmp_path / "table.csv"
    words = ["sweep", "cart-pole", "--vary", "R=0.1:2:2000", "-o", table, "-j", "2"]
    command = [sys.executable, "-m", "roa_cert", *words]
    with subprocess.Popen(command, stderr=subprocess.PIPE, start_new_session=True) as child:
        try:
            while child.poll() is None and not (table.exists() and "certi" in table.read_text()):
                time.sleep(0.1)
            child.terminate()
            errors = child.communicate(timeout=60)[1]  # which waits for every worker's end too
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)
    assert child.returncode == 130 and b"resumes" in errors and b"Traceback" not in errors
    assert os.listdir(tmp_path) == ["table.csv"]


@pytest.mark.parametrize("verb", ["certify", "enlarge", "basin", "compare"])
def test_a_step_that_runs_past_the_limit_is_stopped(verb, run, before):
    before(schedule.radial, "search", hang)
    found = run(verb, "van-der-pol")
    found |= found.get("radial", {})
    assert not found["interrupted"] and "time" in found["message"]
    assert signal.getitimer(signal.ITIMER_REAL) == (0, 0)


def test_a_step_that_is_stopped_leaves_the_level_before_it(run, before):
    before(Paver, "advance", hang)
    found = run("basin", "cubic", "--out", "proof.json")
    assert (found["exit"], found["interrupted"]) == (0, False)
    assert rc.check("proof.json", fast=True)


def test_reading_counts_against_the_limit(run, before):
    with time_limit.kept(100) as seconds_left:
        signal.setitimer(signal.ITIMER_REAL, 30)
        assert 0 < seconds_left() < 30
    before(rc, "load", hang)
    found = run("certify", "cubic")
    assert found["exit"] == 1 and "while the problem was read" in found["error"]


def test_compiling_does_not_count():
    from numba.core.compiler_lock import global_compiler_lock

    with time_limit.kept(100):
        with global_compiler_lock:
            assert signal.getitimer(signal.ITIMER_REAL)[0] == 0
        assert signal.getitimer(signal.ITIMER_REAL)[0] > 0
    assert not stopping.state.is_overdue


@pytest.mark.parametrize("verb", [rc.basin, rc.verify])
def test_a_large_loop_does_little_once_its_time_is_up(verb, before):
    """Its first level is kept. No other V is read, and no sample gets a proof of its own."""
    problem, calls = chain(42), []
    before(rc.Problem, "replace", lambda: calls.append("V"))
    before(Heights, "__call__", lambda: calls.append("sample"))
    result = verb(problem, time_limit=1e-3)
    assert result.proved_level > 0 and result.to_dict()["status"] and not calls


def test_the_nearest_of_many_constraints_is_found_without_an_exact_inverse():
    """P = I + 1 1' has the inverse I - 1 1'/21, so the ellipsoid meets x7 = 1/2 at 21/80."""
    names = [f"x{i}" for i in range(20)]
    domain = {name: [-1, 1] for name in names} | {"x7": [-1, 0.5]}
    problem = rc.Problem(names, [f"-{name}" for name in names])
    problem = problem.replace(lyapunov={"P": np.eye(20) + 1}, domain=domain)
    level, offset = nearest_half_space(problem.system)
    assert 0 <= Fraction(21, 80) - Fraction(level) < 1e-15
    assert [e.data for e in offset] == [Fraction(1, 2 if i == 7 else -40) for i in range(20)]


def test_rays_are_followed_in_batches_of_a_bounded_size(monkeypatch):
    sizes, evaluate = [], FloatConditions.beyond_noise

    def counted(in_floats, points, *rest):
        sizes.append(points.size)
        return evaluate(in_floats, points, *rest)

    monkeypatch.setattr(FloatConditions, "beyond_noise", counted)
    monkeypatch.setattr(schedule.radial, "_ENTRIES_AT_ONCE", 2000)
    result = rc.certify(rc.load("van-der-pol"), "radial", plain=True)
    assert max(sizes) <= 2000 and result.upper_bound == pytest.approx(2.3045, abs=1e-2)
