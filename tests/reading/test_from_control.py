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
        (pendulum(outputs=2).feedback(control.ss([], [], [], [[4, 1]])), {}, "interconnected"),
        (control.nlsys(lambda t, x, u, p: -x * t, states=1, inputs=0), {}, "depends on the time"),
    ],
)
def test_refusals(system, arguments, reason):
    with pytest.raises(rc.ProblemError, match=reason):
        rc.from_control(system, **arguments)
