"""Both phases under a force that is sampled and held."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import roa_cert as rc
import swingup
from swingup.cli import main
from swingup.plant.cart_pole import from_top
from swingup.plant.equations import DYNAMICS, STATE, F, numeric

PERIOD = 0.02


def sampled(period=PERIOD, **options):
    """The simulator needs no proof of the sampled loop."""
    return replace(swingup.design(**options), period=period)


def test_the_force_is_held_and_the_switch_waits_for_a_sample():
    controller = sampled(handoff="recentred", force_limit=8)
    run = swingup.simulate(controller, start := [0, 0, 1.5, 0])
    rates = numeric(DYNAMICS, controller.plant.values, (*STATE, F))
    state, samples = np.array(start, dtype=float), 0
    while controller.handoff.margin(from_top(state)) > 0:
        force = np.clip(controller.pump.force(*state), -8, 8)
        flow = solve_ivp(lambda _, y, f: rates(*y, f), (0, PERIOD), state, args=[force], rtol=1e-10)
        state, samples = flow.y[:, -1], samples + 1
    assert run.times[run.switch_index] == samples * PERIOD and run.ending == "settled"
    assert run.states[run.switch_index] == pytest.approx(state, abs=1e-4)
    changes = run.times[1:][np.diff(run.forces) != 0] / PERIOD
    assert changes == pytest.approx(np.round(changes), abs=1e-9) and len(changes) > 2 * samples


def test_the_theorem_is_not_claimed_for_a_sampled_law():
    run = swingup.simulate(sampled(0.01, track_limit=0.5, force_limit=60), [0, 0, 3, 0])
    found = swingup.summarise(run)
    assert found["success"] and found["period"] == 0.01 and not found["guaranteed"]
    assert not found["force_limit"]["guaranteed"] and not found["track_limit"]["guaranteed"]


@pytest.mark.parametrize(
    ("period", "options", "ending"),
    [
        (0.5, {}, "diverged"),
        (0.5, {"handoff": "box", "track_limit": 0.6}, "track_end"),
        (1e-9, {}, "lost"),
    ],
)
def test_a_sampled_run_that_fails_ends(period, options, ending, monkeypatch):
    monkeypatch.setattr("swingup.simulation.sampling._BUDGET", 5000)
    run = swingup.simulate(sampled(period, **options), [0, 0, 3.13, 0])
    assert run.ending == ending and np.isfinite(run.states).all()


def test_the_sampled_loop_is_proved_from_end_to_end(capsys, tmp_path):
    line = "--period 0.01 --track-limit 0.5 --starts 0 0.001 0 0.001 3 3.001 0 0.001 --json --out"
    assert main([*line.split(), str(tmp_path / "c.json")]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["starts_proved"] and found["handoff"] == "ellipsoid"
    assert 0 < found["switch_time"] <= found["proved_switch_time"] <= 1.25 * found["switch_time"]
    verdict = rc.check(tmp_path / "c.json", fast=True)
    assert verdict and '[controller] period = "0.01"' in verdict.claim


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--period 0", "period must be positive"),
        ("--period 0.01 --track-limit 0.5 --handoff recentred", "box or ellipsoid"),
    ],
)
def test_a_bad_period_gets_one_line(capsys, line, cause):
    assert main(line.split()) == 2 and cause in capsys.readouterr().err
