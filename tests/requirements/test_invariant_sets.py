"""Lasting requirements of loops that have no one equilibrium, against closed forms."""

import json

import pytest
from bank import DATA
from hypothesis import given, settings
from hypothesis import strategies as st
from lemmas import lemma, pinned, without

import roa_cert as rc
from roa_cert.core.rules.reach import paving
from roa_cert.core.rules.requirements.sliding import switch_of
from roa_cert.core.rules.requirements.subsystem import Subsystem

LIMIT = 120


@pytest.fixture(autouse=True, scope="module")
def few_attempts():
    """A false claim then fails soon. The true ones here pass with as few."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(paving, "_MAX_ATTEMPTS", 1)
        yield


def verified(**tables):
    return rc.verify(rc.Problem(**tables), LIMIT, threads=1)


def checked(content, tmp_path):
    (path := tmp_path / "edited.json").write_text(json.dumps(content))
    return rc.check(path)


@pytest.mark.parametrize(
    ("name", "simulated"),
    [("drifting-cart", 0.97), ("sliding-mode", 6.074), ("arm-dead-band", 1.695)],
)
def test_it_settles_no_sooner_than_in_simulation(name, simulated, tmp_path):
    problem = rc.load(DATA / "sets" / f"{name}.toml")
    result = rc.verify(problem, LIMIT, threads=1)
    assert result.status == "certified" and result.requirements[0]["time"] >= simulated
    result.save(path := tmp_path / "proof.json")
    assert rc.check(path, against=problem)


def test_a_thermostat_settles_no_sooner_than_the_closed_form():
    """From 15 degrees, y = 35 - 20 exp(-t/600) comes to 19.4 at t = 149.08."""
    path = DATA / "certificates" / "v3-invariant-set.json"
    assert rc.check(path, against=rc.load(DATA / "sets" / "thermostat.toml"))
    assert 149.08 <= rc.load_result(path).requirements[0]["time"] <= 160


def test_a_cycle_is_covered_by_a_ring():
    """In polar coordinates r' = r (1 - r^2), so r^2 falls from 2.5 to 1.5 in log(1.8)/2."""
    result = verified(
        states=["x", "y"],
        dynamics={"x": "x*(1 - x^2 - y^2) - y", "y": "y*(1 - x^2 - y^2) + x"},
        start={"x": [1.2, 1.5], "y": [0, 0.5]},
        require=[{"settles": "0.5 <= x^2 + y^2 <= 1.5"}],
    )
    assert result.status == "certified" and result.requirements[0]["time"] >= 0.2938
    assert not result.invariant_set.paving.is_whole


def test_a_false_requirement_does_not_hold_up_a_true_one():
    """The motions from above come to rest at x = 1."""
    result = verified(
        states=["x"],
        dynamics={"x": "-deadzone(x, 1)"},
        start={"x": [-2, 2]},
        require=[{"settles": "x <= 0.5", "by": 5}, {"settles": "abs(x) <= 1.1"}],
    )
    assert [each["status"] for each in result.requirements] == ["refuted", "certified"]


@settings(max_examples=3, derandomize=True, deadline=None, database=None)
@given(st.integers(1, 4), st.integers(1, 5), st.integers(1, 3), st.sampled_from(["flow", "map"]))
def test_a_dead_band_is_proved_down_to_its_true_bound_only(tmp_path_factory, a, w, d, time):
    """The greatest |x| in the long run is w + d/a, and y drifts."""
    rate, bound = f"-{a}*deadzone(x, {w}) + e", w + d / a
    result = verified(
        time="discrete" if time == "map" else "continuous",
        states=["x", "y"],
        dynamics={"x": f"x + ({rate})/8" if time == "map" else rate, "y": "y + x"},
        disturbances={"e": [-d, d]},
        start={"x": [-0.5, 0.5], "y": [0, 0]},
        require=[{"always": f"abs(x) <= {1.5 * bound}"}],
    )
    assert result.status == "certified" and result.invariant_set
    assert 0 < result.requirements[0]["slack"] <= 0.5 * bound
    content = json.loads(result.certificate().encoded())
    assert checked(content, tmp_path_factory.mktemp("band"))
    lemma(content, "invariant_set")["claim"]["kept"] = [[0, 0.51 * bound]]
    assert "return to the cells" in checked(content, tmp_path_factory.mktemp("band")).message


@pytest.mark.parametrize(
    ("rate", "kept"),
    [
        ("x", 1),
        ("y*x^2 + sin(y^2) + abs(y)", 1),
        ("1 + y^2", 2),
        ("exp(y)", 2),
        ("sqrt(y + 1)", 2),
        ("0/(y - 1) + 1", 2),
    ],
)
def test_a_state_is_dropped_only_if_it_exists_for_ever(rate, kept):
    problem = rc.Problem(
        states=["x", "y"],
        dynamics={"x": "-x", "y": rate},
        start={"x": [-1, 1], "y": [0, 0]},
        require=[{"settles": "abs(x) <= 0.1"}],
    )
    assert len(Subsystem(problem.statement, {0: 0.0}).axes) == kept


@pytest.mark.parametrize(
    ("rate", "is_covered"),
    [
        ("-3*sign(v + p)*(1 + p^2)", True),
        ("-3*sign(v + p^3)", False),
        ("-3*sign(v + p + t)", False),
        ("-3*sign(v + p) - sign(v)", False),
        ("clip(-3*sign(v + p) - v, -2, 2)", False),
    ],
)
def test_sliding_needs_one_linear_surface_and_rates_that_are_affine_in_its_sign(rate, is_covered):
    problem = rc.Problem(
        states=["p", "v"],
        dynamics={"p": "v", "v": rate},
        start={"p": [1, 2], "v": [0, 0]},
        require=[{"always": "p <= 3", "during": [0, 1]}],
    )
    assert (switch_of(problem.statement.specification.loop) is not None) == is_covered


def claim(**values):
    return lambda file: lemma(file, "invariant_set")["claim"].update(values)


def table(name, **values):
    return lambda file: file["problem"].setdefault(name, {}).update(values)


def requiring(**values):
    return lambda file: file["problem"].update(require=[values])


def converging(file):
    file["problem"]["require"].append({"converges": True})
    lemma(file, "requirements")["claim"]["met"].append([1, None])


@pytest.mark.parametrize(
    ("name", "edit", "reason"),
    [
        ("invariant-set", requiring(settles="19.49 <= y <= 20.6"), "return to the cells"),
        ("invariant-set", requiring(settles="y <= 21 + sin(t)"), "depends on t for ever"),
        ("invariant-set", requiring(reaches="y <= 21"), "only about a settles"),
        ("invariant-set", table("dynamics", y="(5 + 300*on - y)/600"), "return to the cells"),
        ("invariant-set", table("domain", y=[14, 20.5]), "return to the cells"),
        ("invariant-set", claim(mid=[20, 0.6]), "return to the cells"),
        ("invariant-set", claim(shear=[[0, 1, 0.1]]), "not below the diagonal"),
        ("invariant-set", claim(kept=[[0, -1]]), "must not be negative"),
        ("invariant-set", claim(sliding=1), "surface to slide on"),
        ("invariant-set", lambda file: without(file, "invariant_set"), "needs an ending"),
        ("sliding", converging, "too little for requirement 2"),
        ("sliding", table("dynamics", p="v + 2*p"), "return to the cells"),
        ("sliding", table("controller", law={"u": "3*sign(v + p) - v"}), "return to the cells"),
        ("sliding", table("controller", law={"u": "-0.5*sign(v + p) - v"}), "meet the claim"),
    ],
)
def test_an_edited_proof_fails(name, edit, reason, tmp_path):
    edit(content := pinned(f"v3-{name}"))
    verdict = checked(content, tmp_path)
    assert not verdict and reason in verdict.message
