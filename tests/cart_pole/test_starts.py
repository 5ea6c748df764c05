"""The proof for a box of starts, against motions that are simulated apart from it."""

import itertools
import json
import math
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import roa_cert as rc
import swingup
from roa_cert.numerics.evaluate import Evaluator
from roa_cert.numerics.phase_simulation import slack_of
from roa_cert.reading.loader import example_text
from swingup.cli import main
from swingup.simulation.requirements import prove_run

HIGH = [(-0.01, 0.01), (-0.01, 0.01), (1.99, 2.01), (-0.01, 0.01)]


def flags(starts):
    return ["--starts", *map(str, np.ravel(starts))]


def command(capsys, *line):
    status = main([*line, "--json"])
    out, err = capsys.readouterr()
    return status, json.loads(out), err


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"law": "plain", "handoff": "recentred"},
        {"law": "free", "force_limit": 1},
        {"track_limit": 0.5, "force_limit": 8},
        {"law": "augmented", "track_limit": 0.7},
    ],
    ids=["box", "coasting", "saturated", "track", "off-centre"],
)
def test_simulated_starts_keep_to_the_proved_bounds(options, tmp_path):
    controller = swingup.design(**options)
    starts = [(0.198, 0.2), (0, 0.002), (2.2, 2.202), (0, 0.002)]
    proof = swingup.prove_starts(controller, starts, 30)
    assert proof.proved and proof.share == 1
    peaks = []
    for start in list(itertools.product(*starts))[::5]:
        run = swingup.simulate(controller, start, horizon=proof.switch_time)
        row = run.switch_index
        travel, force = np.abs(run.states[: row + 1, 0]), np.abs(run.forces[:row])
        peaks.append([run.times[row], travel.max(), force.max()])
    worst, bounds = np.max(peaks, axis=0), [proof.switch_time, proof.cart_travel, proof.force]
    assert np.all(worst <= bounds) and np.all(bounds <= 1.25 * worst + 0.01)
    proof.result.save(tmp_path / "whole.json")
    verdict = rc.check(tmp_path / "whole.json", fast=True)
    printed = verdict.claim.split("time up to ")[1].split(".\n")[0]
    assert verdict and float(printed) == proof.switch_time <= Fraction(printed)


def test_the_proved_law_is_the_simulated_one():
    controller = swingup.design(track_limit=0.5, force_limit=8)
    proof = swingup.prove_starts(controller, [(0, 0), (0, 0), (3.1, 3.1), (0, 0)])
    approach = proof.result.handover.arrival.approach
    states = np.random.default_rng(0).uniform(-1, 1, (50, 4)) * [0.45, 1, 4, 8]
    forces = np.clip([controller.pump.force(*state) for state in states], -8, 8)
    proved = Evaluator(approach.feedback.inputs, approach.plant.scope.x)(states)
    assert proved.ravel() == pytest.approx(forces, rel=1e-11)
    assert (proof.switch_time, proof.cart_travel, proof.force) == (0, 0, 0)


def test_a_plain_run_proves_its_own_start(capsys, monkeypatch, tmp_path):
    status, found, _ = command(capsys)
    assert (status, found["starts_proved"], found["proved_switch_time"]) == (0, False, None)
    assert "--starts allows more" in found["starts_obstacle"]
    monkeypatch.setattr(swingup.cli, "OWN_START_SECONDS", 60)
    assert main(["--out", str(tmp_path / "c.json")]) == 0
    assert "Guarantee  this start switches by t = 10.3" in capsys.readouterr().out
    assert main(["--problem"]) == 0
    (tmp_path / "run.toml").write_text(capsys.readouterr().out)
    verdict = rc.check(tmp_path / "c.json", fast=True, against=rc.load(tmp_path / "run.toml"))
    assert verdict.status == "certified", verdict.message
    assert (verdict.proved_level, verdict.upper_bound) == (
        found["proved_level"],
        found["upper_bound"],
    )
    result = rc.load_result(tmp_path / "c.json")
    assert result.upper_bound == found["upper_bound"] and result.contains(result.equilibrium)
    assert found["switch_time"] <= result.approach.claimed[0] <= 1.015 * found["switch_time"]


@pytest.mark.parametrize("options", [{"force_limit": 8}, {"track_limit": 0.5, "handoff": "box"}])
def test_the_requirements_of_a_run_bound_it_closely(options):
    run = swingup.simulate(swingup.design(**options), [0, 0, 2.2, 0])
    proof = prove_run(run, 60)
    names = [each["name"] for each in proof.result.requirements]
    assert ("track" in names) == ("track_limit" in options)
    rows = run.times <= proof.switch_time
    travel, force = (np.abs(values[rows]).max() for values in (run.states[:, 0], run.forces))
    worst = np.array([run.times[run.switch_index], travel, force])
    bounds = np.array([proof.switch_time, proof.cart_travel, proof.force])
    assert np.all(worst <= bounds) and np.all(bounds <= 1.05 * worst)


def test_the_page_on_the_paper_shows_the_bundled_example():
    page = Path(__file__).parents[2] / "docs" / "paper.md"
    assert f"```toml\n{example_text('swing-up')}```" in page.read_text("utf-8")


def test_the_bundled_example_is_the_default_controller(capsys, tmp_path):
    example = rc.load("swing-up")
    starts = [example.spec["start"][name] for name in example.states]
    assert main([*flags(starts), "--problem"]) == 0
    (tmp_path / "box.toml").write_text(capsys.readouterr().out)
    specs = [each.statement.specification for each in (example, rc.load(tmp_path / "box.toml"))]
    assert specs[0].start.box == specs[1].start.box
    points = np.random.default_rng(0).uniform(-1, 1, (400, 4)) * [0.5, 0.4, 0.12, 0.6]
    for k in range(2):
        rates = [Evaluator(s.stages[k].loop.dynamics.values[:4], s.z)(8 * points) for s in specs]
        assert rates[0] == pytest.approx(rates[1], rel=1e-9)
    is_in_box = np.all(np.abs(points) <= [0.4, 0.3, 0.1, 0.5], axis=1)
    for spec in specs:
        slacks = Evaluator([slack_of(spec.stages[0].until)], spec.z)(points).ravel()
        assert np.array_equal(slacks > 0, is_in_box)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--handoff recentred", "only the box handoff"),
        ("--x0 0 0 0 0 --nudge", "does not cover a nudge"),
        ("--json", "no other output"),
    ],
)
def test_what_has_no_problem_file_is_refused(capsys, line, cause):
    assert main(["--problem", *line.split()]) == 2
    assert cause in capsys.readouterr().err


def test_the_command_simulates_the_centre_of_the_box(capsys):
    status, found, _ = command(capsys, *flags(HIGH), "--handoff", "recentred")
    assert (status, found["starts_proved"], found["start"]) == (0, True, [0, 0, 2, 0])
    assert found["switch_time"] <= found["proved_switch_time"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--box 0.4 0.3 0.15 0.6", "not inside the proved region"),
        ("--box 0.4 0.3 0.1 0.5 --law augmented --track-limit 0.6", "may leave"),
    ],
)
def test_a_switch_alone_is_not_the_whole_proof(capsys, tmp_path, line, cause):
    starts = flags([(0, 0), (0, 0), (2.9, 2.901), (1, 1)])
    status, found, err = command(capsys, *starts, *line.split(), "--out", str(tmp_path / "c"))
    assert (status, found["starts_proved"]) == (1, False) and cause in found["starts_obstacle"]
    assert found["proved_switch_time"] >= found["switch_time"]
    assert "balancing phase only" in err and rc.load_result(tmp_path / "c").handover is None


@pytest.mark.parametrize(
    ("options", "starts", "cause"),
    [
        ({}, [(1, 2), (-1, 1), (-0.1, 0.2), (0, 0)], "exactly at rest"),
        ({"law": "augmented", "track_limit": 0.05}, HIGH, "leaves its bounds"),
    ],
)
def test_a_start_that_fails_is_named(options, starts, cause):
    proof = swingup.prove_starts(swingup.design(**options), starts)
    assert not proof.proved and proof.switch_time is None and cause in proof.obstacle


def test_no_flowpipe_is_made_if_the_simulated_start_never_switches(capsys):
    status, found, _ = command(capsys, *flags([(2, 3), *HIGH[1:]]))
    assert (status, found["start_share"]) == (1, 0) and "simulated" in found["starts_obstacle"]


def test_a_nudge_is_not_covered(capsys):
    status, found, _ = command(capsys, "--x0", "0", "0", "0", "0", "--nudge")
    assert (status, found["starts_proved"]) == (0, False) and "nudge" in found["starts_obstacle"]


@pytest.mark.parametrize(
    ("starts", "cause"),
    [
        ([(1, 0), *HIGH[1:]], "low x is above"),
        ([(0, 0.5), *HIGH[1:]], "not inside the track"),
        ([*HIGH[:3], (0, math.inf)], "omega in the starts must be finite"),
        (HIGH[:3], "8 arguments"),
    ],
)
def test_a_bad_box_gets_one_line(capsys, starts, cause):
    assert main(["--track-limit", "0.5", *flags(starts)]) == 2
    assert cause in capsys.readouterr().err
