import csv
import json
import math
import subprocess
import sys
from dataclasses import replace

import pytest
from PIL import Image

import roa_cert as rc
import swingup
from swingup.cli import main


@pytest.fixture
def run(capsys):
    def command(line):
        status = main(line.split())
        return status, *capsys.readouterr()

    return command


@pytest.fixture
def summary(run):
    def command(line, status=0):
        found, out, _ = run(f"{line} --json")
        assert found == status
        return json.loads(out, parse_constant=pytest.fail)

    return command


def test_the_default_run(run, summary):
    found = summary("")
    assert (found["law"], found["gains"]) == ("augmented", {"k": 40, "mu": 0.05})
    assert found["box"] == [0.4, 0.3, 0.1, 0.5]
    assert 0.999 * 21.462466 <= found["proved_level"] <= 21.4624665
    assert found["upper_bound"] >= 21.4624655
    tests = found["containment"]
    assert tests["rayleigh_ritz"] == {"bound": pytest.approx(65.995, abs=1e-3), "contained": False}
    assert tests["vertex"] == {"bound": pytest.approx(16.308, abs=1e-3), "contained": True}
    assert found["handoff_level"] < 16.308 and 8.2675 < found["switch_time"] < 12
    assert found["handoff_state"][2] == pytest.approx(math.pi, abs=0.1)
    assert found["final_state"] == pytest.approx([0, 0, math.pi, 0], abs=1e-5)
    assert found["max_force"] == pytest.approx(5.9, abs=0.05)
    assert found["max_cart_travel"] == pytest.approx(0.28, abs=0.005)
    status, out, err = run("")
    assert (status, err) == (0, "") and out.count("inside the proved ellipsoid") == 2


def test_a_box_outside_the_ellipsoid_is_never_called_safe(run, summary):
    line = "--box 0.4 0.3 0.15 0.6"
    found = summary(line)
    assert not found["containment"]["vertex"]["contained"] and not found["guaranteed"]
    assert "NOT inside the proved ellipsoid" in run(line)[1]


def test_a_handoff_outside_the_ellipsoid_fails_even_if_the_pole_balances(summary):
    found = summary("--box 5 1 0.1 0.5 --x0 2 0 pi 0", status=1)
    assert found["ending"] == "settled" and not found["handoff_contained"]


def test_the_default_box_shrinks_to_the_proved_level(summary):
    found = summary("--force-limit 8")
    assert found["box"][0] == pytest.approx(0.4 * math.sqrt(10.27756 / 16.308), rel=1e-3)
    assert found["containment"]["vertex"]["contained"] and found["force_limit"]["guaranteed"]


def test_the_largest_box_respects_its_lower_bounds(summary):
    found = summary("--largest-box --box 0.5 0 0 0")
    assert found["box"][0] >= 0.5 and found["containment"]["vertex"]["contained"]
    assert math.prod(found["box"]) > 0.4 * 0.3 * 0.1 * 0.5


def test_a_default_box_that_does_not_suit_the_plant_gives_way(summary):
    line = "--M 0.5 --m 0.2 --l 0.3 --k 40 --mu 0.05"
    found = summary(line)
    assert found["handoff"] == "recentred" and "default box" in found["notes"][0]
    assert summary(f"{line} --handoff box", status=1)["switch_time"] is None


def test_any_gain_can_be_set(summary):
    assert summary("--track-limit 0.5 --gain k_d=0.5 --gain k_b=1")["gains"]["k_d"] == 0.5


def test_the_level_can_be_proved_by_sos(summary):
    found = summary("--method sos")
    assert found["method"] == "sos" and 0.999 * 21.462466 <= found["proved_level"] <= 21.4624665


def test_the_enlarged_region_is_entered_sooner(summary):
    usual = summary("--handoff recentred")
    enlarged = summary("--region enlarged")
    assert (enlarged["handoff"], enlarged["region"]) == ("recentred", "enlarged")
    assert enlarged["K"] == usual["K"] and enlarged["P"] != usual["P"]
    assert enlarged["switch_time"] < usual["switch_time"]
    assert enlarged["guaranteed"] and enlarged["max_level"] <= enlarged["proved_level"]


def test_a_search_that_finds_nothing_larger_says_so(summary, monkeypatch):
    monkeypatch.setattr(rc, "enlarge", lambda *_, **__: swingup.design().result)
    found = summary("--region enlarged --time-limit 59")
    assert found["region"] == "lqr" and "no ellipsoid larger" in found["notes"][0]


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("--x0 0 0 0 0", "exactly at rest"),
        ("--x0 3 0 0.01 0", "--handoff recentred"),
        ("--horizon 2", "within 2 s"),
        ("--law augmented --track-limit 0.2", "hit the end of the track"),
        ("--track-limit 0.5 --force-limit 8 --x0 0.4 2 1 10", "V' <= 0 did NOT hold"),
        ("--law augmented --force-limit 2 --horizon 15", "last swing alone takes 2.99 N"),
        ("--box 1 1 2 1 --x0 0 0 1.3 0 --force-limit 2 --law free", "diverged"),
    ],
)
def test_a_run_that_fails_says_why(run, summary, line, reason):
    status, out, _ = run(line)
    assert status == 1 and reason in out
    assert not summary(line, status=1)["success"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--m -1", "mass m must be positive"),
        ("--M nan", "mass M must be finite"),
        ("--l abc", "--l"),
        ("--R 0", "R must be positive"),
        ("--R -1e-3", "R must be positive"),
        ("--Q 1 1 -1 1", "must not be negative"),
        ("--Q 0 1 100 1", "error: the LQR: the Riccati equation has no stabilising solution"),
        ("--box 0.4 0 0.1 0.5", "half-width"),
        ("--box 1 1 1 1 --handoff ellipsoid", "does not use one"),
        ("--box 1 1 1 1 --largest-box", "lower bounds do not fit"),
        ("--law track", "needs a track limit"),
        ("--law plain --mu 1", "no gain 'mu'"),
        ("--k 1 --gain k=2", "given twice"),
        ("--gain k", "NAME=NUMBER"),
        ("--track-limit 0.5 --gain k_v=0.01", "k_v must exceed"),
        ("--track-limit 0.5 --x0 0.5 0 0 0", "not inside the track"),
        ("--track-limit 0.5 --x0 0.49999999999999994 0 0 0", "not inside the track"),
        ("--track-limit 0.5 --force-limit 4 --gentle", "they need more than"),
        ("--gentle", "both limits"),
        ("--force-limit 0", "force limit must be positive"),
        ("--method radial", "--method"),
        ("--region enlarged --method sos", "its own method"),
        ("--plot run.txt", "--plot needs a name"),
        ("--csv missing/run.csv", "does not exist"),
        ("--csv run.png --plot run.png", "same file"),
    ],
)
def test_bad_input_gets_one_line(run, tmp_path, monkeypatch, line, cause):
    monkeypatch.chdir(tmp_path)
    status, out, err = run(line)
    assert (status, out, err.count("\n")) == (2, "", 1) and cause in err
    assert not list(tmp_path.iterdir())


def test_nothing_is_simulated_without_a_proof(run, monkeypatch):
    result = swingup.design().result
    unproved = replace(result, status="inconclusive", proved_level=None, message="out of time")
    monkeypatch.setattr(rc, "certify", lambda *_, **__: unproved)
    error = "swingup: error: the proof for the LQR is inconclusive. out of time\n"
    assert run("--R 0.51") == (1, "", error)
    monkeypatch.setattr(rc, "certify", lambda *_, **__: replace(result, interrupted=True))
    assert run("--R 0.51") == (130, "", "swingup: interrupted\n")


def test_a_solver_that_fails_gets_one_line(run, monkeypatch):
    def fail(*_, **__):
        raise rc.SolverError("SCS broke down")

    monkeypatch.setattr(rc, "certify", fail)
    assert run("--R 0.51") == (1, "", "swingup: error: SCS broke down\n")


def test_the_files(summary, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = summary("--track-limit 0.5 --x0 0 0 2.5 0 --csv t --plot p.png --animate a.gif --out c")
    rows = list(csv.DictReader((tmp_path / "t").read_text().splitlines()))
    times = [float(row["t"]) for row in rows]
    assert times == sorted(set(times)) and times[-1] == found["final_time"]
    switch = next(row for row in rows if row["phase"] == "balance")
    assert float(switch["t"]) == found["switch_time"]
    assert float(switch["W"]) == pytest.approx(found["handoff_level"])
    with Image.open("p.png") as picture, Image.open("a.gif") as animation:
        assert picture.format == "PNG" and animation.n_frames > 20
    assert rc.load_result("c").proved_level == found["proved_level"]


def test_a_run_that_never_moves_can_be_drawn(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run("--x0 0 0 0 0 --plot p.svg --animate a.gif --csv t.csv")[0] == 1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.gif", "p.svg", "t.csv"]


def test_help_loads_no_solver_and_no_plotting_library():
    line = [sys.executable, "-X", "importtime", "-m", "swingup", "--help"]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    assert "--handoff" in done.stdout
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "swingup.cli" in loaded and not loaded & {"cvxpy", "matplotlib", "scipy.optimize"}
