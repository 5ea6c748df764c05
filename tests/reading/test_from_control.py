import copy

import numpy as np
import pytest

import roa_cert as rc

control = pytest.importorskip("control")

LQR = {"lqr": {"Q": 1, "R": 1}}


def update(t, x, u, params):
    friction = params.get("b", 0.5) * x[1] if params["has_friction"] else 0
    return np.array([x[1], params["g"] * np.sin(x[0]) - friction + u[0]])


def pendulum(**options):
    params = {"g": 2, "has_friction": True}
    return control.nlsys(update, states=2, inputs=["u"], params=params, **options)


def test_labels_parameters_and_gain_are_python_controls():
    system = pendulum(name="rod")
    problem = rc.from_control(system, controller=LQR)
    linear = system.linearize([0, 0], [0])
    K, _, _ = control.lqr(linear.A, linear.B, np.eye(2), 1)
    assert (problem.name, problem.states, problem.inputs) == ("rod", ("x0", "x1"), ("u",))
    assert not problem.discrete
    np.testing.assert_allclose(problem.K, K, rtol=1e-5)


def test_parameters_can_be_replaced_and_named():
    problem = rc.from_control(
        pendulum(),
        states=["theta", "omega"],
        params={"g": 3},
        parameters={"b": {"min": 1, "max": 2}},
        controller=LQR,
    )
    np.testing.assert_allclose(problem.A, [[0, 1], [3, -1.5]])
    assert problem.ranges == {"b": (1, 2)}


@pytest.mark.parametrize("dt", [0.1, True])
def test_a_discrete_system_is_certified_in_discrete_time(dt):
    system = control.nlsys(lambda t, x, u, params: x / 2 + x**3, states=["x"], inputs=0, dt=dt)
    problem = rc.from_control(system, lyapunov={"V": "x^2"})
    assert problem.discrete
    assert 0.4999 <= rc.certify(problem).proved_level <= 0.5


def test_a_discrete_state_space_system_gets_the_discrete_lqr():
    system = control.ss([[1, 0.1], [0, 1]], [[0], [0.1]], np.eye(2), 0, dt=0.1)
    K, _, _ = control.dlqr(system, np.eye(2), 1)
    np.testing.assert_allclose(rc.from_control(system, controller=LQR).K, K, rtol=1e-9)


@pytest.mark.parametrize(
    ("system", "arguments", "reason"),
    [
        (control.tf([1], [1, 1]), {}, "expected a python-control nlsys"),
        (pendulum(), {}, r"needs a \[controller\]"),
        (pendulum(), {"controller": LQR, "params": {"bb": 1}}, "'bb'; did you mean 'b'"),
        (pendulum(), {"controller": LQR, "parameters": {"G": 1}}, "'G'; did you mean 'g'"),
        (pendulum(dt=0), {"time": "discrete"}, "dt = 0"),
        (pendulum(), {"states": ["a"]}, "has 2 states, not 1"),
        (control.nlsys(lambda t, x, u, p: -x * t, states=1, inputs=0), {}, "on time.* for ever"),
    ],
)
def test_refusals(system, arguments, reason):
    with pytest.raises(rc.ProblemError, match=reason):
        rc.from_control(system, **arguments)


def scalar_system(**options):
    return control.ss([[1.0]], [[1.0]], [[1.0]], 0, **options)


def edited(system, **members):
    for name, value in members.items():
        setattr(system, name, value)
    return system


@pytest.mark.parametrize(
    "duplicate",
    [lambda s: s, lambda s: s.copy(), copy.copy, copy.deepcopy, lambda s: s.copy().copy()],
)
def test_a_state_space_system_is_read_as_it_is_now(duplicate):
    plant = duplicate(scalar_system())
    plant.A[0, 0] = 2
    plant.B = np.array([[0.5]])
    problem = rc.from_control(plant, controller={"gain": 1.5})
    assert problem.f([1]) == pytest.approx([1.25])
    assert rc.certify(problem, "radial").status == "refuted"


def test_a_copy_does_not_follow_its_original():
    plant = (original := scalar_system()).copy()
    original.A[0, 0] = -7
    assert rc.from_control(plant, controller={"gain": 1.5}).f([1]) == pytest.approx([-0.5])


def test_the_parameters_and_the_time_base_are_the_current_ones():
    plant = pendulum().copy()
    plant.dynamics(0, [0, 0], [0], {"g": 50})
    plant.params["g"], plant.dt = 3, 0.1
    problem = rc.from_control(plant, controller=LQR)
    assert problem.discrete
    np.testing.assert_allclose(problem.A, [[0, 1], [3, -0.5]])


def test_the_update_function_is_called_by_position_as_python_control_does():
    plant = control.nlsys(lambda t, q, h, params: h - 3 * q, states=["h"], inputs=["q"])
    problem = rc.from_control(plant, controller={"gain": 2})
    assert problem.f([1]) == pytest.approx(plant.dynamics(0, [1], [-2]))


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_an_open_time_base_is_the_callers_choice(time):
    problem = rc.from_control(scalar_system(dt=None), time=time, controller=LQR)
    assert problem.discrete == (time == "discrete")


@pytest.mark.parametrize(
    ("system", "arguments", "A", "note"),
    [
        (scalar_system(dt=None), {}, [[1]], "dt = None"),
        (scalar_system(), {"params": {"k": 1}}, [[1]], "no effect on a state-space"),
        (pendulum(), {"params": {"g": 1}, "parameters": {"g": 3}}, [[0, 1], [3, -0.5]], "in both"),
    ],
)
def test_an_assumption_or_an_idle_value_gets_a_note(system, arguments, A, note):
    problem = rc.from_control(system, controller=LQR, **arguments)
    assert not problem.discrete
    np.testing.assert_allclose(problem.A, A)
    assert any(note in text for text in problem.notes)


class Reversed(control.NonlinearIOSystem):
    def _rhs(self, t, x, u):
        return -super()._rhs(t, x, u)


def wears_out(t, x, u, params):
    params["k"] -= 0.01
    return u - params["k"] * x


@pytest.mark.parametrize(
    ("system", "arguments", "reason"),
    [
        (edited(scalar_system(), A=np.eye(2)), {}, r"A has the shape \(2, 2\)"),
        (edited(scalar_system(), updfcn=lambda t, x, u, p: u - x), {}, "updfcn of its own"),
        (Reversed(lambda t, x, u, p: u - x, states=1, inputs=1), {}, "its trace gives"),
        (control.nlsys(wears_out, states=1, inputs=1, params={"k": 1}), {}, "its trace gives"),
        (scalar_system(states="h", inputs="q"), {"states": "q", "inputs": "h"}, "would rename"),
    ],
)
def test_a_system_that_python_control_would_simulate_otherwise_is_refused(
    system, arguments, reason
):
    with pytest.raises(rc.ProblemError, match=reason):
        rc.from_control(system, controller=LQR, **arguments)
