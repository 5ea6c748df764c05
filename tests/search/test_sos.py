import cvxpy
import numpy as np
import pytest
from bank import EXPECTED, assert_brackets

import roa_cert as rc
from roa_cert.core.arithmetic.taylor import TaylorAlgebra
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions.effort import limited_time

BEST = EXPECTED["cart-pole"]


@pytest.mark.parametrize(
    ("order", "least"), [(1, 0.01), (3, 0.6), (5, 0.95), (7, 0.99), (9, 0.999)]
)
def test_no_order_proves_more_than_the_truth(order, least):
    result = rc.certify(rc.load("cart-pole"), "sos", tol=1e-3, order=order, time_limit=600)
    assert least * BEST <= result.proved_level <= BEST


def test_the_bare_polynomial_of_order_five_is_false_and_labelled_so(tmp_path):
    result = rc.certify(rc.load("cart-pole"), "sos", order=5, remainder=False)
    assert result.unproved_level == pytest.approx(21.525, abs=2e-3)
    assert result.unproved_level > result.upper_bound
    assert (result.status, result.proved_level) == ("estimate", None)
    assert "false" in result.message
    with pytest.raises(rc.ProblemError, match="no certificate"):
        result.save(tmp_path / "cert.json")


def test_another_solver_gives_the_same_level():
    result = rc.certify(rc.load("van-der-pol"), "sos", solver="clarabel")
    assert_brackets(result, EXPECTED["van-der-pol"])


def test_an_unknown_solver_is_bad_input():
    with pytest.raises(rc.ProblemError, match="'SCSS' is not installed; did you mean 'SCS'"):
        rc.certify(rc.load("cubic"), "sos", solver="SCSS")


def test_a_solver_that_fails_is_an_error_and_not_a_refutation():
    with pytest.raises(rc.SolverError, match="the solver SCIPY failed") as error:
        rc.certify(rc.load("van-der-pol"), "sos", solver="SCIPY")  # it has no semidefinite cone
    assert "\n" not in str(error.value)


def test_a_solver_that_lies_proves_nothing(monkeypatch):
    def claim_success(self, *_):
        for variable in self.variables():
            variable.value = (np.eye if variable.ndim == 2 else np.ones)(variable.shape[0])

    monkeypatch.setattr(cvxpy.Problem, "unpack_results", claim_success)
    result = rc.certify(rc.load("van-der-pol"), "sos", level=2.3)
    assert result.status == "inconclusive"


def test_an_sdp_that_is_too_large_is_refused_before_it_is_posed(monkeypatch):
    monkeypatch.setattr(cvxpy, "Variable", None)
    names = [f"x{i}" for i in range(8)]
    problem = rc.Problem(names, [f"-{x} + {'*'.join(names)}*{x}^7" for x in names])
    result = rc.certify(problem, "sos")
    assert "limit of 250 rows" in result.message


def test_a_polynomial_v_gives_a_region_with_a_volume():
    result = rc.certify(rc.load("quartic-v"), "sos")
    assert 1 <= result.proved_level <= 3
    assert result.volume == pytest.approx(2 * (result.proved_level / 3) ** 0.25, rel=1e-2)


def test_any_other_v_is_left_to_the_interval_method():
    problem = rc.Problem(["x"], ["-x + x^3"], lyapunov={"V": "1 - cos(x)"})
    result = rc.certify(problem, "sos")
    assert result.status == "inconclusive" and "polynomial" in result.message


@pytest.mark.parametrize(
    "arguments",
    [
        {"dynamics": ["y", "-x - y"]},
        {"dynamics": ["y/2", "-x/2 + y/3"], "time": "discrete"},
        {"dynamics": ["y", "-k*x - y"], "parameters": {"k": {"min": 0.8, "max": 1.2}}},
        {"dynamics": ["-x^3 + y", "-x - y^3"], "lyapunov": {"V": "x^2 + y^2"}},
        {"dynamics": ["-x + y", "-x^3 - y"], "lyapunov": {"V": "x^4/4 + y^2/2"}},
        {"dynamics": ["-2*x + sin(y)", "-y/(1 + x^2)"], "lyapunov": {"V": "x^2 + y^2"}, "no": 1},
        {"dynamics": ["-2*x + sin(x)", "-y - clip(y, -1, 1)"]},
        {"dynamics": ["-x + x^3/1e16", "-y"], "no": 1},
    ],
)
def test_global_is_claimed_just_where_it_is_true(arguments):
    is_global = not arguments.pop("no", 0)
    result = rc.certify(rc.Problem(["x", "y"], **arguments))
    assert result.status == ("global" if is_global else "certified")


def test_expanding_a_model_stops_when_the_time_is_up():
    system = rc.load("cart-pole").system
    with pytest.raises(NotProved, match="too long"), limited_time(-1):
        TaylorAlgebra(system.z, None, 3, [2])(system.f)
