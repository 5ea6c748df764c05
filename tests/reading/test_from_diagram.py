"""Interconnected systems. The car is that of Åström and Murray, Feedback Systems, section 4.1."""

import math

import numpy as np
import pytest

import roa_cert as rc

ct = pytest.importorskip("control")


def car_update(t, x, u, params):
    from math import copysign

    throttle, gear, slope = u
    mass, ratio = params.get("m", 1600.0), [40, 25, 16, 12, 10][int(gear) - 1]
    torque = np.clip(190 * (1 - 0.4 * (ratio * x[0] / 420 - 1) ** 2), 0, None)
    rolling = mass * 9.8 * (math.sin(slope) + 0.01 * copysign(1, x[0]))
    return (ratio * torque * np.clip(throttle, 0, 1) - rolling - 0.4992 * abs(x[0]) * x[0]) / mass


def pi_output(t, x, u, params):
    return params["kp"] * (u[1] - u[0]) + params["ki"] * x[0]


def pi_update(t, x, u, params):
    wanted, ki = pi_output(t, x, u, params), params["ki"]
    return u[1] - u[0] + (2 / ki * (np.clip(wanted, 0, 1) - wanted) if ki != 0 else 0)


def cruise():
    car = ct.nlsys(car_update, None, name="car", inputs=["u", "gear", "theta"], states=["v"])
    signals = {"inputs": ["v", "vref"], "outputs": ["u"], "states": ["z"]}
    pi = ct.nlsys(pi_update, pi_output, name="pi", params={"kp": 0.5, "ki": 0.1}, **signals)
    outside = ["vref", "gear", "theta"]
    return ct.interconnect([car, pi], inplist=outside, inputs=outside, outlist=["v"])


HELD = {"vref": 20, "gear": 4, "theta": 0}
REST = {"car_v": 20, "pi_z": 1.6875}
TYPED = {
    "states": ["v", "z"],
    "definitions": {
        "wanted": "0.5*(20 - v) + 0.1*z",
        "force": "12*max(190*(1 - 0.4*(12*v/420 - 1)^2), 0)*clip(wanted, 0, 1)",
    },
    "dynamics": {
        "v": "(force - 156.8*sign(v) - 0.4992*abs(v)*v)/1600",
        "z": "20 - v + 20*(clip(wanted, 0, 1) - wanted)",
    },
    "equilibrium": [20, 1.6875],
}


def assert_same_rates(problem, system, u, spread=1.0, params=None):
    points = problem.equilibrium + spread * np.random.default_rng(0).normal(
        size=(20, system.nstates)
    )
    rates = [system.dynamics(0, x, u, params) for x in points]
    np.testing.assert_allclose(problem.f(points), rates, atol=1e-11)


def test_cruise_control_gives_the_level_of_the_typed_model():
    traced = rc.certify(rc.from_control(cruise(), inputs=HELD, equilibrium=REST), tol=1e-2)
    typed = rc.certify(rc.Problem(**TYPED), tol=1e-2)
    assert traced.status == typed.status == "certified"
    assert traced.proved_level == pytest.approx(typed.proved_level, rel=1e-2)


@pytest.mark.parametrize(
    "how",
    [
        {"inputs": HELD},
        {"parameters": HELD},
        {"controller": {"law": HELD}},
        {"controller": {"law": ["20", "4", "0"]}},
        {"controller": {"law": np.array([20, 4, 0])}},
        {"equilibrium": REST | HELD},
        {"inputs": {"gear": 4, "theta": 0}, "parameters": {"vref": "40/2"}},
    ],
)
def test_each_way_to_hold_the_inputs(how):
    problem = rc.from_control(cruise(), **{"equilibrium": REST} | how)
    assert problem.states == ("car_v", "pi_z")
    assert "gear" not in [*problem.inputs, *problem.spec.get("parameters", ())]
    assert_same_rates(problem, cruise(), [20, 4, 0], spread=15)


def test_params_reach_every_block():
    params = {"kp": 0.8, "m": 1601}
    problem = rc.from_control(cruise(), inputs=HELD, equilibrium=REST, params=params)
    assert_same_rates(problem, cruise(), [20, 4, 0], params=params)


@pytest.mark.parametrize(
    ("how", "reason"),
    [
        ({"inputs": {"gear": 4}}, "'vref' needs a .controller., or a constant"),
        ({"controller": lambda x: [20, 4, 0]}, "constant input, hold it"),
        ({"inputs": HELD | {"gears": 4}}, "did you mean 'gear'"),
        ({"inputs": HELD | {"gear": "top"}}, "finite number"),
        ({"inputs": HELD, "parameters": {"vref": 3}}, "is held, and has"),
        ({"inputs": HELD, "equilibrium": REST | {"vref": 21}}, "at which it is held"),
        ({"inputs": HELD, "equilibrium": REST, "params": {"kpp": 1}}, "did you mean 'kp'"),
    ],
)
def test_a_slip_in_the_held_inputs_is_named(how, reason):
    with pytest.raises(rc.ProblemError, match=reason):
        rc.from_control(cruise(), **how)


def block(output=None, **options):
    return ct.nlsys(
        lambda t, x, u, p: x**3 - x + u, output, states=1, inputs=1, outputs=1, **options
    )


def static(function, **options):
    return ct.nlsys(None, lambda t, x, u, p: function(u), inputs=1, outputs=1, **options)


def with_junction():
    law = ct.tf([2, 1], [1, 3], inputs="e", outputs="u")
    plant = ct.nlsys(lambda t, x, u, p: x**3 + u, states=["y"], inputs=["u"])
    junction = ct.summing_junction(["r", "-y"], "e")
    return ct.interconnect([plant, law, junction], inputs="r", outputs="y")


DIAGRAMS = {
    "unit feedback": lambda: ct.feedback(block(), 1),
    "positive feedback": lambda: ct.feedback(block(), static(np.sin), sign=1) * 0.5,
    "series": lambda: ct.series(block(), static(np.tanh), block()),
    "parallel": lambda: ct.parallel(block(), -block()),
    "nested": lambda: ct.feedback(ct.series(ct.ss(-2, 1, 3, 0.5), ct.feedback(block(), 2)), 1),
    "zero feedthrough": lambda: ct.feedback(block(lambda t, x, u, p: x + np.zeros((1, 1)) @ u), 2),
    "discrete": lambda: ct.feedback(block(dt=0.1), ct.ss(0.5, 1, 0.1, -0.7, dt=0.1)),
    "junction": with_junction,
}


@pytest.mark.parametrize("name", DIAGRAMS)
def test_a_diagram_has_python_controls_own_dynamics(name):
    system = DIAGRAMS[name]()
    V = {"P": np.eye(system.nstates)}
    problem = rc.from_control(system, inputs={system.input_labels[0]: 0}, lyapunov=V)
    assert problem.discrete == (name == "discrete")
    assert_same_rates(problem, system, [0])


def test_feedback_has_the_level_of_its_closed_form():
    # x' = x^3 - 4x has its other equilibria at x^2 = 4.
    problem = rc.from_control(
        ct.feedback(block(), 2), states=["x"], controller={"gain": 1}, lyapunov="x^2"
    )
    assert 3.99 <= rc.certify(problem).proved_level <= 4


def wears_out(t, x, u, params):
    params["k"] -= 0.01
    return u - params["k"] * x


@pytest.mark.parametrize(
    ("system", "reason"),
    [
        (ct.feedback(block(lambda t, x, u, p: x + u / 2, name="b"), 1), r"algebraic loop .* b\.u"),
        (ct.series(ct.feedback(static(np.tanh), 1), block()), "algebraic loop"),
        (ct.feedback(block(lambda t, x, u, p: x * t), 1), "on time.* for ever"),
        (ct.feedback(block(lambda t, x, u, p: x if x[0] > 0 else -x), 1), "branches"),
        (ct.feedback(ct.nlsys(wears_out, states=1, inputs=1, params={"k": 1}), 1), "hidden state"),
    ],
)
def test_refusals(system, reason):
    with pytest.raises(rc.ProblemError, match=reason):
        rc.from_control(system, controller={"gain": [0]})
