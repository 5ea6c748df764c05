import json
import math
import pickle

import numpy as np
import pytest

import roa_cert as rc


@pytest.fixture(scope="module")
def cart_pole():
    return rc.certify(rc.load("cart-pole"))


@pytest.fixture(scope="module")
def squircle():
    """x^4 + y^4 <= 1, which a pole at x = 1 keeps from growing."""
    dynamics = ["-x/(1 - x)", "-y"]
    return rc.certify(rc.Problem(["x", "y"], dynamics, lyapunov={"V": "x^4 + y^4"}))


def test_membership_wraps_angles_and_keeps_the_shape(cart_pole):
    turns = np.array([[0, 0, math.pi * k + 0.1, 0] for k in (1, -1, 7, 0)])
    assert cart_pole.contains(turns).tolist() == [True, True, True, False]
    assert cart_pole.contains(turns.reshape(2, 2, 4)).shape == (2, 2)
    assert cart_pole.contains(cart_pole.witness) is False
    with pytest.raises(rc.ProblemError, match="4 entries"):
        cart_pole.contains([0, 0])


def test_the_reported_v_gives_the_same_bracket(cart_pole):
    again = rc.certify(cart_pole.problem.replace(lyapunov={"V": cart_pole.V}))
    assert again.problem.exact_P == cart_pole.problem.exact_P
    assert again.proved_level == pytest.approx(cart_pole.proved_level, rel=1e-10)


def test_a_result_survives_json_and_pickle(cart_pole):
    assert json.loads(json.dumps(cart_pole.to_dict(), allow_nan=False))["K"] == cart_pole.K.tolist()
    assert pickle.loads(pickle.dumps(cart_pole)).volume == cart_pole.volume


def test_the_volume_of_another_shape_comes_with_its_error(squircle):
    exact = 4 * math.gamma(1.25) ** 2 / math.gamma(1.5) * math.sqrt(squircle.proved_level)
    assert abs(squircle.volume - exact) <= squircle.volume_error < 2e-3 * exact
    low, high = squircle.bounds()
    assert np.all(low <= -0.9999) and np.all(high >= 0.9999)


def test_a_box_in_another_shape_is_decided_to_its_corner(squircle):
    corner = (squircle.proved_level / 2) ** 0.25
    assert squircle.contains_box([corner * (1 - 1e-6)] * 2)
    assert not squircle.contains_box([corner * (1 + 1e-6)] * 2)


def test_vertices_do_not_suffice_for_a_shape_that_is_not_convex():
    V = "x^2 + y^2 + 5*y^2*exp(-20*x^2)"
    problem = rc.Problem(["x", "y"], ["-x/100", "-y"], lyapunov={"V": V})
    result = rc.certify(problem, level=1)
    assert result.contains([[0.6, 0.6], [-0.6, 0.6]]).all() and not result.contains([0, 0.6])
    assert not result.contains_box([0.6, 0.6]) and result.contains_box([0.6, 0.3])


def test_membership_is_not_fooled_by_rounding_in_large_numbers():
    far = rc.Problem(
        ["x"],
        ["-(x - e) + (x - e)^3/1.0001"],
        parameters={"e": "1e12 + 0.00006"},
        equilibrium=["e"],
        lyapunov={"V": "(x - e)^2"},
    )
    result = rc.certify(far, tol=1e-6)
    assert result.contains([1e12 + 1]) and not result.contains([1e12 - 1])
    assert not rc.certify(rc.Problem(["x"], ["-sin(x)*cos(2*x)"], angles=["x"])).contains([1e17])
