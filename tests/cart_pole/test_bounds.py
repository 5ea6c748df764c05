"""Each bound is compared with the simulated or sampled quantity that it bounds."""

import math

import numpy as np
import pytest

import swingup
from roa_cert import ProblemError
from swingup.laws.pumps import AugmentedPump, FreePump, PlainPump
from swingup.laws.track import SOFT, TrackPump
from swingup.plant.bounds import feedforward_bound
from swingup.plant.cart_pole import from_top
from swingup.plant.equations import FEEDFORWARD, numeric

PAPER, SMALL = swingup.CartPole(), swingup.CartPole(M=0.5, m=0.2, l=0.3)
PLANTS = pytest.mark.parametrize("plant", [PAPER, SMALL], ids=["paper", "small"])


def orbit(plant, energy):
    """States with the cart at rest and the given energy error."""
    angles = np.linspace(-math.pi, math.pi, 200_001)
    squares = 2 * energy / (plant.m * plant.l**2) + 2 * plant.g / plant.l * (1 + np.cos(angles))
    angles, rates = angles[squares >= 0], np.sqrt(squares[squares >= 0])
    return np.column_stack([0 * angles, 0 * angles, angles, rates])


def test_the_papers_speed_bound():
    assert swingup.speed_bound(PAPER, 1, [0, 0, 0, 0]) == pytest.approx(0.981)
    assert swingup.speed_bound(PAPER, 0.05, [0, 0, 0, 0]) == pytest.approx(4.39, abs=0.005)
    assert swingup.travel_bound(PAPER, 1, [-2, 0, 0, 0], 12) == pytest.approx(2 + 12 * 0.981)


@PLANTS
@pytest.mark.parametrize("start", [(0, 0, 0.01, 0), (1, 2, 1, 3), (-1, -6, 3, 0)])
def test_the_drift_bounds_hold_for_a_cart_that_starts_moving(plant, start):
    run = swingup.simulate(swingup.design(plant, handoff="recentred"), start)
    mu, row = run.controller.pump.gains["mu"], run.switch_index
    travel, speed = np.abs(run.states[: row + 1, :2]).max(axis=0)
    assert speed <= swingup.speed_bound(plant, mu, start)
    assert travel <= swingup.travel_bound(plant, mu, start, run.times[row])


def test_time_cannot_run_backwards():
    with pytest.raises(ProblemError, match="duration"):
        swingup.travel_bound(PAPER, 1, [0, 0, 0, 0], -1)


@PLANTS
@pytest.mark.parametrize(("angle", "rate"), [(0.1, 0.5), (0.2, 0.3), (0.05, 2)])
def test_the_arrival_energy_is_the_largest_that_guarantees_arrival(plant, angle, rate):
    def both_orbits_arrive(energy):
        offsets = (np.abs(from_top(orbit(plant, sign * energy))) for sign in (-1, 1))
        return all(((z[:, 2] <= angle) & (z[:, 3] <= rate)).any() for z in offsets)

    energy = swingup.arrival_energy(plant, angle, rate)
    assert both_orbits_arrive(0.99 * energy) and not both_orbits_arrive(1.01 * energy)


@PLANTS
@pytest.mark.parametrize("energy", [0, 0.5, 20])
def test_the_feedforward_bound_is_attained(plant, energy):
    peak = np.abs(numeric(FEEDFORWARD, plant.values)(*orbit(plant, energy).T)).max()
    assert feedforward_bound(plant, energy) == pytest.approx(peak, rel=1e-8)


@PLANTS
@pytest.mark.parametrize("start", [(0, 0, 0.01, 0), (0.3, 1, 2, -9), (0.02, 0.05, 3, 0)])
def test_the_force_needed_covers_every_state_with_no_larger_V(plant, start):
    rng, start = np.random.default_rng(0), np.array(start)
    states = rng.uniform(-1, 1, (200_000, 4)) * [0.5, 4, math.pi, 20]
    states[:, :2] *= rng.uniform(size=(len(states), 1)) ** 2
    tracks = [TrackPump(plant, 0.5, 1.5), TrackPump(plant, 0.5, 12, springs=SOFT)]
    for pump in (AugmentedPump(plant), FreePump(plant), PlainPump(plant), *tracks):
        reachable = pump.lyapunov(states) <= pump.lyapunov(start)
        if pump.law.name == "plain":
            reachable &= plant.energy_error(states) * plant.energy_error(start) > 0
        neutral = pump.evaluate(pump.law.neutral, states[reachable])
        assert np.abs(neutral).max() <= pump.force_needed(start)
