"""Problems and hand-edited certificates on which a checker could claim too much."""

import json

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import roa_cert as rc
from roa_cert.answers.same_problem import compare
from roa_cert.core.model.statement import Statement
from roa_cert.core.rules import fields

CUBIC = {"states": ["x"], "dynamics": ["-x + x^3"], "lyapunov": {"V": "x^2"}}
ROUGH_ONE = "(exp(130) + 1)^2 - exp(130)^2 - 2*exp(130)"  # its enclosure is wide, about 0


def content_of(result):
    return json.loads(result.certificate().encoded())


def lemma_of(content, rule):
    return next(lemma for lemma in content["lemmas"] if lemma["rule"] == rule)


@pytest.fixture
def checked(tmp_path):
    def check(content, **options):
        (path := tmp_path / "edited.cert.json").write_text(json.dumps(content))
        return rc.check(path, fast=True, **options)

    return check


@pytest.mark.parametrize("codes", [[], [0], [0, 0, 0]])
def test_a_tree_with_no_leaf_covers_no_start(checked, codes):
    content = content_of(rc.verify(rc.Problem(**CUBIC, start={"x": [-0.5, 0.5]})))
    assert checked(content).valid
    content["problem"]["start"]["x"] = ["-5", "5"]  # all beyond 1 blow up
    paving, nothing = lemma_of(content, "paving"), fields.pack(np.zeros(0), "u1")
    paving["claim"] |= {"mid": [0], "half": [6], "tree": fields.pack(np.array(codes), "u1")}
    paving["evidence"] |= dict.fromkeys(("ranks", "depths", "durations"), nothing)
    assert "cut short" in checked(content).message


def test_bounds_on_a_sampled_angle_count_its_turns():
    problem = rc.Problem(
        states=["th", "w"],
        inputs=["u"],
        angles=["th"],
        dynamics={"th": "w", "w": "u - w"},
        controller={"law": {"u": "-th - w"}, "period": 0.125},
        start={"th": 0, "w": 40},
    )
    state, highest = np.array([0.0, 40.0]), 0.0
    for _ in range(100):
        u = -((state[0] + np.pi) % (2 * np.pi) - np.pi) - state[1]
        state = solve_ivp(lambda t, x, u=u: [x[1], u - x[1]], (0, 0.125), state, rtol=1e-9).y[:, -1]
        highest = max(highest, state[0])
    result = rc.verify(problem, time_limit=60)
    assert highest > 5 * np.pi and result.status == "certified"
    assert result.state_bounds[0, 1] >= highest


def test_an_equilibrium_whose_digits_are_unknown_is_not_printed():
    tables = {"states": ["x"], "dynamics": {"x": "1 - x"}, "lyapunov": {"P": [["1"]]}}
    with pytest.raises(rc.ProblemError, match="cancel too far"):
        Statement(tables | {"equilibrium": {"x": ROUGH_ONE}})


def test_a_gain_is_not_near_because_its_enclosure_is_wide():
    plant = {"states": ["x"], "inputs": ["u"], "dynamics": ["u"]}
    problem = rc.Problem(**plant, controller={"lqr": {"Q": 1, "R": 1}})
    for gain, is_same in (("1 + 1e-12", True), (f"1 + sin({ROUGH_ONE})", False)):
        tables = problem.statement.tables | {"controller": {"gain": [[gain]]}}
        assert (compare(problem, Statement(tables))[0] is None) == is_same


def test_a_large_entry_does_not_excuse_a_witness_outside_the_start(checked):
    problem = rc.Problem(
        states=["x", "y"],
        dynamics=["-x", "-y"],
        domain={"y": [-1, 1]},
        start={"x": 1e12, "y": [0, 2]},
    )
    content = content_of(rc.verify(problem))
    assert checked(content).status == "refuted"
    lemma_of(content, "escape")["claim"]["state"][1] = 500
    assert "not in [start]" in checked(content).message


def test_a_constraint_that_is_known_roughly_rules_out_no_start(checked):
    """(0.6, -0.6) is a start with V = 0.72. On x + y = -1, the starts have V <= 0.52."""
    problem = rc.Problem(
        states=["x", "y"],
        dynamics=["-x", "-y"],
        constraints=["x + y = 0"],
        lyapunov="x^2 + y^2",
        domain={"x": [-0.8, 0.8]},
        start={"x": [-0.6, 0.7], "y": [-0.6, 0.7]},
    )
    content = content_of(rc.certify(problem, method="interval"))
    content["lemmas"] = [lemma for lemma in content["lemmas"] if lemma["rule"] != "upper_bound"]
    lemma_of(content, "boxes")["claim"]["level"] = 0.6
    assert checked(content).partial
    content["problem"]["constraints"] = [f"x + y + 1 = ({ROUGH_ONE})^3"]
    assert checked(content).partial
