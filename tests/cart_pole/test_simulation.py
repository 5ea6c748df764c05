import math
from dataclasses import replace

import numpy as np
import pytest

from swingup import CartPole, design, simulate, summarise
from swingup.controller.handoff import EllipsoidHandoff
from swingup.plant.cart_pole import from_top

PAPER, SMALL = CartPole(), CartPole(M=0.5, m=0.2, l=0.3)
PLANTS = pytest.mark.parametrize("plant", [PAPER, SMALL], ids=["paper", "small"])
HANGING = (0, 0, 0.01, 0)


def starts(count, farthest=5):
    return np.random.default_rng(1).uniform(-1, 1, (count, 4)) * [farthest, 2, math.pi, 10]


def assert_converges_inside_the_proof(run):
    assert summarise(run)["success"]
    assert np.abs(from_top(run.states[-1])).max() < 1e-3
    assert run.levels[run.switch_index :].max() <= run.controller.level


def largest_rise_of_V(run):
    V = run.controller.pump.lyapunov(run.states[: run.switch_index])
    return (V - np.minimum.accumulate(V)).max() / V[0] if len(V) else 0


@pytest.mark.parametrize(
    ("law", "gains", "angle", "into_level", "near_top"),
    [
        ("plain", {"k": 2}, 0.001, 5.5066, 8.6983),
        ("plain", {"k": 2}, 0.01, 4.8758, 6.7318),
        ("plain", {"k": 2}, 0.1, 3.2260, 6.2996),
        ("augmented", {"k": 2, "mu": 1}, 0.001, 131.92, 182.69),
        ("augmented", {"k": 2, "mu": 1}, 0.01, 103.75, 154.49),
        ("augmented", {"k": 2, "mu": 1}, 0.1, 75.60, 126.33),
        ("augmented", {}, 0.001, 6.4449, 9.6319),
        ("augmented", {}, 0.01, 5.0958, 8.2675),
        ("augmented", {}, 0.1, 3.7457, 6.9060),
    ],
)
def test_switch_times_match_the_independent_values(law, gains, angle, into_level, near_top):
    on_box = design(law=law, gains=gains, box=(1e6, 1e6, 0.2, 1))
    on_level = replace(on_box, handoff=EllipsoidHandoff(on_box.P, 21.4))
    for controller, expected in ((on_level, into_level), (on_box, near_top)):
        run = simulate(controller, [0, 0, angle, 0])
        assert run.times[run.switch_index] == pytest.approx(expected, rel=1e-3)
        assert largest_rise_of_V(run) < 1e-8


def test_the_top_is_reached_from_either_side():
    left, right = (summarise(simulate(design(), [0, 0, angle, 0])) for angle in (-0.01, 0.01))
    assert left["switch_time"] == pytest.approx(right["switch_time"])
    assert from_top(left["handoff_state"]) == pytest.approx(-from_top(right["handoff_state"]))


@pytest.mark.parametrize("rate", [-14, 14])
def test_the_switch_is_found_after_many_turns(rate):
    run = simulate(design(gains={"k": 2}, handoff="recentred"), [0, 0, 0, rate])
    assert abs(run.states[run.switch_index, 2]) > 2 * math.tau
    assert_converges_inside_the_proof(run)


def test_a_short_pass_through_a_thin_box_switches():
    run = simulate(design(box=(1, 1, 1e-6, 5)), [0, 0, 3, 3])
    assert run.times[run.switch_index] < 0.06
    assert run.states[run.switch_index, 2] == pytest.approx(math.pi - 1e-6, abs=1e-9)


@PLANTS
@pytest.mark.parametrize("law", ["plain", "augmented", "free"])
def test_the_recentred_handoff_brings_every_start_home(plant, law):
    controller = design(plant, law=law, handoff="recentred")
    for start in [(3, 0, 0.01, 0), (0, 8, 1, 0), *starts(4)]:
        run = simulate(controller, start)
        assert_converges_inside_the_proof(run)
        assert largest_rise_of_V(run) < 1e-7
        assert summarise(run)["guaranteed"]


def test_the_governor_never_moves_away_from_home():
    run = simulate(design(handoff="recentred"), [5, 0, 0.01, 0])
    positions = run.references[run.switch_index :, 0]
    assert positions[0] > 4 and positions[-1] == 0 and np.all(np.diff(positions) <= 0)


@PLANTS
def test_the_track_law_stays_on_the_track(plant):
    controller = design(plant, track_limit=0.5)
    for start in [
        HANGING,
        (0.49, 2, 1, 10),
        (0.3, 0, 0, 0),
        (-0.49, 0, math.pi, 0),
        *starts(5, 0.5),
    ]:
        run = simulate(controller, start)
        assert_converges_inside_the_proof(run)
        assert np.abs(run.states[:, 0]).max() < 0.5
        assert largest_rise_of_V(run) < 1e-7
        assert run.times[run.switch_index] < 15
        assert summarise(run)["track_limit"]["guaranteed"]


@pytest.mark.parametrize("handoff", ["box", "ellipsoid"])
def test_on_a_track_every_handoff_set_fits(handoff):
    controller = design(track_limit=0.5, handoff=handoff)
    assert controller.home_level == pytest.approx(1.284, abs=1e-3)
    summary = summarise(simulate(controller))
    assert summary["guaranteed"] and summary["handoff_level"] <= controller.home_level


@PLANTS
def test_the_force_limit_holds_in_both_phases(plant):
    controller, clipped = design(plant, force_limit=8, handoff="recentred"), set()
    for start in [HANGING, (0, 2, 0, 10), *starts(5)]:
        run = simulate(controller, start)
        assert_converges_inside_the_proof(run)
        assert np.abs(run.forces).max() <= 8
        assert summarise(run)["force_limit"]["held"] == (largest_rise_of_V(run) < 1e-7)
        clipped |= set(run.phases[np.abs(run.forces) == 8])
    assert "swing-up" in clipped


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("start", [(0.31, 1.65, 0.67, 4.59), (-0.46, -1.5, 1.07, 2.94)])
def test_a_weak_motor_lets_a_fast_cart_reach_the_barriers_pole(start):
    run = simulate(design(track_limit=0.5, force_limit=8), start)
    summary = summarise(run)
    assert run.ending == "track_end" and summary["max_cart_travel"] >= 0.5
    assert not (summary["track_limit"]["held"] or summary["force_limit"]["held"])
    assert run.controller.pump.lyapunov(run.states)[-1] == math.inf


def test_the_level_is_proved_with_saturation():
    assert 0.999 * 10.277560 <= design(force_limit=8).level <= 10.277561


def test_the_free_law_needs_no_least_force():
    controller = design(force_limit=2)
    assert controller.pump.law.name == "free" and "2.99 N" in controller.notes[0]
    for start in (HANGING, (1, 2, 0, 15)):
        run = simulate(controller, start)
        assert_converges_inside_the_proof(run)
        assert largest_rise_of_V(run) < 1e-7 and summarise(run)["guaranteed"]


def test_gentle_gains_guarantee_both_limits():
    limits = {"track_limit": 0.5, "force_limit": 8}
    quick = summarise(simulate(design(**limits)))
    assert quick["success"] and not quick["guaranteed"] and not quick["track_limit"]["guaranteed"]
    gentle = summarise(simulate(design(**limits, gentle_from=HANGING)))
    assert gentle["success"] and gentle["guaranteed"] and gentle["track_limit"]["guaranteed"]


@pytest.mark.parametrize("law", ["plain", "augmented", "free", "track"])
def test_a_pole_at_rest_moves_only_if_nudged(law):
    controller = design(law=law, handoff="recentred", track_limit=0.5 if law == "track" else None)
    still = simulate(controller, [0, 0, math.tau, 0])
    assert still.ending == "at_rest" and not summarise(still)["guaranteed"]
    assert_converges_inside_the_proof(simulate(controller, [0, 0, 0, 0], nudge=True))


def test_a_box_out_of_reach_is_given_up_early():
    run = simulate(design(), [3, 0, 0.01, 0])
    assert run.ending == "out_of_reach" and run.times[-1] < 20


def test_a_cart_that_coasts_towards_the_box_is_not_given_up():
    run = simulate(design(law="plain"), [0.8, 0, 0.01, 0])
    assert run.ending == "settled" and run.times[run.switch_index] > 20


def test_a_start_inside_the_handoff_set_switches_at_once():
    summary = summarise(simulate(design(), [0.1, 0, -3.1, 0]))
    assert summary["switch_time"] == 0 and summary["guaranteed"]
