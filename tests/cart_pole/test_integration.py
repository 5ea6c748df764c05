import numpy as np
import pytest

from swingup.simulation import integration
from swingup.simulation.integration import IntegrationError, Integrator

START = np.array([0.0, 1, 0, 0])


def coast(t, x, v, theta, omega):
    return v, 0, 0, 0


def near(position, width):
    return lambda states: np.abs(states[:, 0] - position) - width


@pytest.mark.parametrize("width", [1e-2, 1e-5, 1e-9])
@pytest.mark.parametrize("position", [1e-3, 3.21, 9.9999])
def test_a_visit_far_shorter_than_a_step_is_found(position, width):
    piece = Integrator(10).advance(coast, 0, 10, START, {"visit": near(position, width)})
    assert piece.event == "visit"
    assert piece.times[-1] == pytest.approx(max(position - width, 0), abs=1e-12)


@pytest.mark.parametrize(("depth", "event"), [(1e-8, "graze"), (-1e-8, None)])
def test_a_graze_is_told_from_a_near_miss(depth, event):
    events = {"graze": lambda states: (states[:, 0] - 3.21) ** 2 - depth}
    assert Integrator(10).advance(coast, 0, 10, START, events).event == event


@pytest.mark.parametrize("positions", [(2, 5), (5, 2)])
def test_the_earliest_event_wins(positions):
    events = {str(position): near(position, 0.1) for position in positions}
    assert Integrator(10).advance(coast, 0, 10, START, events).event == "2"


def test_stiff_motion_is_followed():
    piece = Integrator(1).advance(lambda t, x, *_: (-1e7 * (x - t), 0, 0, 0), 0, 1, START, {})
    assert piece.states[-1, 0] == pytest.approx(1 - 1e-7, abs=1e-9)


def test_a_blow_up_is_an_error():
    with pytest.raises(IntegrationError):
        Integrator(1).advance(lambda t, x, v, *_: (0, v**2, 0, 0), 0, 2, START, {})


def test_the_work_is_bounded(monkeypatch):
    monkeypatch.setattr(integration, "_BUDGET", 500)
    with pytest.raises(IntegrationError, match="too many steps"):
        Integrator(1).advance(lambda t, x, v, *_: (v, -1e6 * x, 0, 0), 0, 10, START, {})
