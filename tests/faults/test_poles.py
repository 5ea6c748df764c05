"""A pole, or the edge of a function's domain, is never stepped over."""

from pathlib import Path

import pytest

import roa_cert as rc

FOLDER = Path(__file__).parents[1] / "data" / "faults"


def test_an_invariant_face_is_not_proved_across_the_pole_of_a_logarithm():
    """(0, -0.9) crosses x = 0, and blows up at t = 0.048."""
    with pytest.raises(rc.ProblemError, match="not proved to stay behind"):
        rc.load(FOLDER / "false-fence.toml")


def test_the_released_certificate_of_that_face_fails_with_a_reason():
    verdict = rc.check(FOLDER / "false-fence.cert.json")
    assert not verdict and "not proved to stay behind" in verdict.message


def test_an_invariant_face_is_not_proved_by_an_underflow():
    """For y = 1e-200 and w = 1e250, x' = -1e100 on the face."""
    domain = {"x": [0, "inf"], "y": ["-1e-200", "1e-200"]}
    with pytest.raises(rc.ProblemError, match="not proved to stay behind"):
        rc.Problem(["x", "y", "w"], ["-x - y^2*w^2", "-y", "-w"], domain=domain)


def test_a_removable_quotient_keeps_its_own_domain():
    """V falls wherever the logarithm is defined."""
    problem = rc.Problem(["x"], ["-x*log(1 + x)/x"], lyapunov="x^2")
    quotient = rc.Problem(["x", "y"], ["-x*log(1 + y)/y", "-y"], lyapunov="x^2 + y^2")
    for result in (rc.certify(p, tol=0.05, time_limit=20) for p in (problem, quotient)):
        assert 0.9 < result.proved_level < 1 <= result.upper_bound < 1.01


def test_an_expression_that_the_search_builds_is_not_bad_input():
    """LaSalle's terms hold sqrt(y^2), which has no second derivative at 0."""
    result = rc.certify(rc.load(FOLDER / "lasalle-division.toml"), time_limit=4)
    assert result.status == "inconclusive" and "division" not in result.message


@pytest.mark.parametrize("verb", [rc.certify, rc.verify, rc.basin, rc.enlarge])
def test_nor_is_one_that_grows_past_a_limit(verb):
    """V(f(x)) is x^380."""
    problem = rc.Problem(["x"], ["x^100*x^90"], time="discrete", start={"x": [-0.5, 0.5]})
    result = verb(problem, time_limit=30)
    assert result.status == "inconclusive" and "above the limit" in result.message
