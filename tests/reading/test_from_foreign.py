"""An object of another modelling library gets one sentence that names the library."""

import pytest

import roa_cert as rc

Tensor = type("Tensor", (), {"__module__": "torch", "__call__": lambda self, x: float(x[0])})
PLANT = {"states": ["x"], "inputs": ["u"]}


def ways(value, function):
    return [
        lambda: rc.Problem(value, ["-x"]),
        lambda: rc.Problem(["x"], value),
        lambda: rc.Problem(["x"], [value]),
        lambda: rc.Problem(["x"], ["-x"], lyapunov=value),
        lambda: rc.Problem(["x"], ["-x"], equilibrium=value),
        lambda: rc.Problem(["x"], ["-k*x"], parameters={"k": value}),
        lambda: rc.Problem(dynamics=["u"], controller=function, **PLANT),
        lambda: rc.from_control(function),
        lambda: rc.from_function(value, ["x"]),
        lambda: rc.from_function(function, ["x"]),
        lambda: rc.from_function(lambda x: -x, value),
        lambda: rc.from_function(lambda x: function(x), ["x"]),
        lambda: rc.from_function(lambda x: [x[0] * value], ["x"]),
        lambda: rc.from_function(lambda x: -x, ["x"], lyapunov=function),
        lambda: rc.from_function(lambda x, u: u, controller=function, **PLANT),
        lambda: rc.from_function(lambda x, u: u, controller=value, **PLANT),
    ]


def assert_named(calls, library):
    for call in calls:
        with pytest.raises(
            rc.ProblemError, match=f"{library}.*write the model with numpy"
        ) as error:
            call()
        assert "\n" not in str(error.value)


def test_a_stand_in_for_a_tensor():
    assert_named(ways(Tensor(), Tensor()), "PyTorch")


@pytest.mark.parametrize("kind", ["SX", "MX"])
def test_casadi(kind):
    casadi = pytest.importorskip("casadi")
    x = getattr(casadi, kind).sym("x")
    own = [
        lambda: rc.from_function(lambda x: [-casadi.sin(x[0])], ["x"]),
        lambda: rc.from_function(lambda x: casadi.vertcat(-x[0]), ["x"]),
    ]
    assert_named([*ways(x, casadi.Function("f", [x], [-x])), *own], "CasADi")
