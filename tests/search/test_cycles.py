import pytest

import roa_cert as rc
from roa_cert.search.level.cycles import settles_on

HOPF = ["x*(4 - x^2 - y^2) - 2*y", "y*(4 - x^2 - y^2) + 2*x"]  # radius 2, period pi


@pytest.mark.parametrize(
    ("dynamics", "time", "clause"),
    [
        (HOPF, "continuous", "limit cycle of period 3.14, with x in [-2, 2]"),
        (["y", "100*(1 - x^2)*y - x"], "continuous", "limit cycle of period 163"),
        (["y", "4*x - x^3 - y"], "continuous", "2, y = 0; to study that one, put it in"),
        # The logistic map's 2-cycle is (r + 1 +- sqrt((r - 3)(r + 1))) / 2r.
        (["3.2*x*(1 - x)"], "discrete", "cycle of period 2, with x in [0.513, 0.799]"),
        (["2.5*x*(1 - x)"], "discrete", "another equilibrium, x = 0.6;"),
    ],
)
def test_where_the_motion_settles(dynamics, time, clause):
    assert clause in settles_on(rc.Problem(list("xy")[: len(dynamics)], dynamics, time=time))


@pytest.mark.parametrize(
    ("dynamics", "time"),
    [
        (["x + x^3"], "continuous"),
        (["y", "x - x^3"], "continuous"),  # closed orbits, none of which attracts
        (["3.9*x*(1 - x)"], "discrete"),
    ],
)
def test_escape_and_chaos_are_not_called_cycles(dynamics, time):
    assert settles_on(rc.Problem(list("xy")[: len(dynamics)], dynamics, time=time)) is None


def test_an_equilibrium_is_named_to_four_digits_at_the_nominal_parameters():
    ranges = {"k": {"min": 2, "max": 4}}
    problem = rc.Problem(["x", "y"], ["y", "k*x - x^3 - 0.3*y"], parameters=ranges)
    assert "1.732, y = 0;" in settles_on(problem)  # the root of k = 3
