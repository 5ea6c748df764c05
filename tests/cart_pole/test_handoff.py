"""The closed formulas of the re-centred handoff, against a search over references."""

import numpy as np
import pytest

import swingup
from swingup.controller.handoff import CoastingHandoff, RecentredHandoff, quadratic_form

P = swingup.CartPole().problem((10, 1, 100, 1), 0.5).P
LEVEL = 21.4
GRID = np.linspace(-8, 8, 16_001)


def offsets(count, farthest):
    """States in and around the ellipsoid, each moved along the track."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=(count, 4)) * rng.uniform(0, 3, (count, 1))
    z = z @ np.linalg.inv(np.linalg.cholesky(P))
    z[:, 0] += rng.uniform(-farthest, farthest, count)
    return z


def is_admissible(z, references, half_length):
    W = quadratic_form(P, z - np.outer(references, [1, 0, 0, 0]))
    farthest = np.abs(references) + np.sqrt(W * np.linalg.inv(P)[0, 0])
    return (W <= LEVEL) & (farthest < (half_length or np.inf))


@pytest.mark.parametrize("half_length", [None, 3, 0.5])
def test_it_switches_when_a_reference_is_admissible_and_takes_the_nearest_to_home(half_length):
    handoff, states = RecentredHandoff(P, LEVEL, half_length), offsets(300, half_length or 3)
    triggered = handoff.margin(states) <= 0
    assert 20 < triggered.sum() < 280
    for z, switches in zip(states, triggered):
        admissible = GRID[is_admissible(z, GRID, half_length)]
        assert switches == (len(admissible) > 0)
        if switches:
            position, speed = handoff.reference(z)
            assert speed == 0 and is_admissible(z, [position], half_length)
            assert position == pytest.approx(min(admissible, key=abs), abs=1.1e-3)


def test_a_coasting_reference_holds_the_state_and_moves_only_if_it_must():
    coasting, still = CoastingHandoff(P, LEVEL), RecentredHandoff(P, LEVEL)
    states = offsets(200, 3) + np.outer(np.linspace(-5, 5, 200), [0, 1, 0, 0])
    speeds = []
    for z in states[coasting.margin(states) <= 0]:
        position, speed = coasting.reference(z)
        assert quadratic_form(P, z - [position, speed, 0, 0]) <= LEVEL
        assert (speed == 0) == (still.margin(z) <= 0)
        speeds.append(speed)
    assert min(speeds) < 0 < max(speeds) and 0 in speeds
