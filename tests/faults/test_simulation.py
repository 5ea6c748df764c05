"""`verify` and `basin` say only what simulation shows, and blame time only when it is to blame."""

import json
import math
import re
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import roa_cert as rc
from roa_cert.answers.windows import start_window
from roa_cert.cli import main
from roa_cert.core.rules.reach.flowpipes import Flowpipes
from roa_cert.numerics.budget import Budget
from roa_cert.numerics.simulation import ARRIVED, AT_REST, LOST, UNDECIDED, Fates
from roa_cert.search.flowpipes import run, setting
from roa_cert.search.flowpipes.paver import Paver
from roa_cert.search.flowpipes.sampling import Falsifier, Sample

DATA = Path(__file__).parents[1] / "data" / "faults"


def load(name):
    return rc.load(DATA / f"{name}.toml")


def sample_of(kinds, points=None):
    zeros = np.zeros(len(kinds))
    return Sample(points, Fates(np.array(kinds), zeros, zeros, zeros, zeros))


@pytest.fixture
def own_V(monkeypatch):
    """Skip the search for V and the cells, which take as long as they are given."""
    monkeypatch.setattr("roa_cert.search.enlargement.best_level._search", lambda *_: None)
    monkeypatch.setattr(Paver, "advance", lambda *_: False)


def test_every_start_of_a_stiff_loop_is_seen_to_converge(own_V):
    found, verified = rc.basin(load("stiff")), rc.verify(load("stiff"))
    assert found.simulated_share == 1 and "simulation" not in verified.message
    for result in (found, verified):
        assert "too stiff" in result.message and result.limited_by is None


def test_every_start_of_a_sliding_loop_is_seen_to_converge(own_V):
    # While x > 1, y slides at -0.5; and x falls all the while.
    dynamics = ["-x/10 + y/20", "-y - 50*max(x - 1, 0)*sign(y + 0.5)"]
    problem = rc.Problem(["x", "y"], dynamics, start={"x": [2, 3], "y": [-1, 1]})
    assert rc.basin(problem).simulated_share == 1


def test_a_share_has_an_error_that_undecided_starts_widen():
    counts = np.ones(1000, bool)
    share, error = sample_of([ARRIVED] * 600 + [LOST] * 400).share(counts)
    assert (share, error) == pytest.approx((0.6, 4 * math.sqrt(0.24 / 1000)), rel=0.01)
    share, wider = sample_of([ARRIVED] * 600 + [LOST] * 200 + [UNDECIDED] * 200).share(counts)
    assert share - wider < 0.6 - error / 2 and share + wider > 0.8 + error / 2
    assert sample_of([ARRIVED] * 600 + [UNDECIDED] * 400).share(counts) == (None, None)


def test_the_true_share_is_within_the_error(own_V):
    answer = rc.basin(rc.load("cubic").replace(start={"x": [0, 7]})).to_dict()  # 1 to 3 converge
    assert abs(answer["simulated_share"] - 2 / 7) < answer["simulated_share_error"] < 0.03


@pytest.mark.parametrize(
    ("start", "kind", "seconds", "text"),
    [
        (1.23456789, LOST, 60, "in simulation the motion from x = 1.2346 runs away"),
        (1.23456789, LOST, 0, ""),
        (1.23456789, UNDECIDED, 60, ""),
        (0.9, LOST, 60, ""),
        (0.9, AT_REST, 60, ""),
        (1.00001, LOST, 60, ""),  # as printed, it is the equilibrium x = 1
    ],
)
def test_a_start_is_named_only_if_it_fails_as_it_is_printed(start, kind, seconds, text):
    problem = rc.Problem(["x"], ["-x + x^3"], start={"x": [0, 2]})
    window = start_window(problem)
    simulator = setting.solver_for(rc.certify(problem, level=0.1), window)[0].simulator
    falsify = Falsifier(simulator, window, problem.equilibrium, problem.states, ())
    with np.errstate(all="ignore"):
        assert falsify(sample_of([kind], np.array([[start]])), Budget(seconds)) == text


def test_a_failing_start_comes_with_its_parameters_and_a_fixed_state_is_exact(own_V):
    ranges, start = {"a": {"min": 0.5, "max": 2}}, {"x": [0.8, 0.9]}
    problem = rc.Problem(["x", "y"], ["-x + a*x^3", "-y"], parameters=ranges, start=start)
    result = rc.verify(problem)
    x, a = map(float, re.search(r"x = (\S+), y = 0, a = (\S+) runs away", result.message).groups())
    assert 0.8 <= x <= 0.9 and a <= 2 and a * x**2 > 1
    assert "within x in [0.8, 0.9], y = 0;" in result.message


def test_a_point_start_is_proved():
    assert rc.verify(load("point-start")).status == "certified"


def test_a_point_with_a_long_way_to_go_is_proved_as_its_box_is(monkeypatch, tmp_path):
    problem = rc.load(DATA.parents[2] / "experiments" / "starts" / "laub-loomis.toml")
    point = dict(zip(problem.states, (problem.equilibrium + start_window(problem).mid).tolist()))
    step, counts = Flowpipes.step, []
    monkeypatch.setattr(Flowpipes, "step", lambda *args: counts.append(1) or step(*args))
    rc.verify(problem.replace(start=point)).save(tmp_path / "c.json")
    counts.clear()
    assert rc.check(tmp_path / "c.json", fast=True).status == "certified"
    assert 0 < len(counts) < 10_000


def test_verify_keeps_its_level_when_simulation_takes_all_the_time(monkeypatch, tmp_path):
    def endless(workers, points, budget):
        budget.use_up()
        budget._whole.use_up()
        return sample_of([UNDECIDED] * len(points), points)

    monkeypatch.setattr(import_module("roa_cert.search.verify"), "simulated", endless)
    result = rc.verify(load("lorenz24"))
    assert result.proved_level and result.limited_by == "budget" and "motion" not in result.message
    result.save(tmp_path / "part.json")
    verdict = rc.check(tmp_path / "part.json", fast=True)
    assert (verdict.valid, verdict.status) == (True, "inconclusive")


def test_verify_searches_for_V_when_its_own_proves_nothing():
    start = {"x": [0.5, 0.6], "y": [0, 0.1]}
    problem = rc.Problem(["x", "y"], ["-x + 5*y", "-y + x^2*y"], lyapunov="x^2 + y^2", start=start)
    assert rc.certify(problem).status == "refuted" and rc.verify(problem).status == "certified"


@pytest.mark.parametrize("verb", [rc.basin, rc.verify])
def test_a_hopeless_box_ends_the_run(verb, monkeypatch):
    monkeypatch.setattr("roa_cert.search.enlargement.best_level._search", lambda *_: None)
    monkeypatch.setattr(Paver, "advance", lambda *_: pytest.fail("no cell is worth a try"))
    result = verb(load("far-start"))
    assert result.limited_by is None and "time" not in result.message and result.proved_level
    if verb is rc.basin:
        assert result.simulated_share == 0
    else:
        x = re.search(r"from x = (\S+), y = (\S+) runs away", result.message).groups()
        path = solve_ivp(lambda _, x: result.problem.f(x), (0, 5), [*map(float, x)], rtol=1e-6)
        assert np.abs(path.y[:, -1]).max() > 1e9


@pytest.mark.parametrize("verb", ["basin", "verify"])
def test_a_huge_start_gets_the_level_and_advice(verb, own_V, capsys, tmp_path):
    main([verb, str(DATA / "huge-start.toml"), "--json", "--out", str(tmp_path / "c.json")])
    answer = json.loads(capsys.readouterr().out)
    assert "narrow [start]" in answer["message"] and answer["limited_by"] is None
    assert answer["volume"] < 14 and rc.check(tmp_path / "c.json", fast=True).valid


@pytest.mark.parametrize("verb", [rc.basin, rc.verify])
def test_no_set_up_starts_that_would_overrun_the_limit(verb, own_V, monkeypatch):
    monkeypatch.setattr(run, "_SET_UP_SECONDS", 10.0)  # as dear as in hundreds of states
    monkeypatch.setattr(setting, "solver_for", lambda *_: pytest.fail("it cannot be stopped"))
    result = verb(load("far-start"), time_limit=60)
    assert result.proved_level and "raise the time limit" in result.message


def test_a_shape_in_a_sampled_loop_whose_V_is_not_quadratic(own_V):
    # x = 1 is an equilibrium.
    assert 0.5 < rc.basin(load("shape-with-period"), [1]).shape_level <= 1
