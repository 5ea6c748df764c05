"""LaSalle's principle proves what converges, and nothing that only nearly does."""

import pytest
from bank import assert_brackets
from enclosures import seeded
from hypothesis import given
from hypothesis import strategies as st

import roa_cert as rc
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.rules.lyapunov.reduction import Reduction, reduced


def plane(f, g, V="x^2 + y^2", **changes):
    return rc.Problem(["x", "y"], [f, g], lyapunov={"V": V}, **changes)


def run(problem, **options):
    return rc.certify(problem, "interval", tol=1e-2, threads=1, **options)


@pytest.mark.parametrize(
    ("problem", "level"),
    [
        (plane("y", "-sin(x) - y", "1 - cos(x) + y^2/2"), 2),
        (plane("y", "-x - (1 - x^2)*y", domain={"x": [-0.5, 2]}), 0.25),
        (plane("y*(1 - x)", "-x*(1 - x) - y"), 1),  # (1, 0) is a second equilibrium
        (plane("y", "x*(1 + x^2)/2", time="discrete"), 1),
    ],
)
def test_levels_known_in_closed_form(problem, level, tmp_path):
    assert_brackets(result := run(problem), level, gap=1e-2)
    result.save(tmp_path / "proof.json")
    assert "LaSalle" in rc.check(tmp_path / "proof.json").claim


@seeded(8)
@given(st.integers(1, 40), st.integers(1, 9))
def test_no_region_holds_a_hidden_cycle(size, damping):
    # V' <= 0 everywhere, but the circle V = size is a motion.
    problem = plane("y", f"-x - {damping}*(1 - (x^2 + y^2)/{size})^2*y")
    assert 0.98 * size < run(problem).proved_level < size


@seeded(8)
@given(st.integers(1, 5), st.integers(1, 3))
def test_an_undamped_mode_gets_no_proof(stiffness, coupling):
    # The damper is between two equal oscillators, so it does not see them swing together.
    drag = f"{coupling}*(v - w)"
    problem = rc.Problem(
        ["x", "v", "y", "w"],
        ["v", f"-{stiffness}*x - {drag}", "w", f"-{stiffness}*y + {drag}"],
        lyapunov={"V": f"{stiffness}*(x^2 + y^2) + v^2 + w^2"},
    )
    assert run(problem).status in ("refuted", "inconclusive")


@seeded(12)
@given(st.integers(9, 60), st.sampled_from(["x", "x^3", "sin(x)", "x^7"]))
def test_a_V_that_rises_a_little_gets_no_proof(digits, leak):
    result = run(plane(f"y + 1e-{digits}*{leak}", "-x - y"))
    assert result.status in ("refuted", "inconclusive")


def test_a_damping_that_may_be_zero_gets_no_proof():
    result = run(plane("y", "-x - b*y", parameters={"b": {"min": 0, "max": 1}}))
    assert result.status in ("refuted", "inconclusive")


def test_the_terms_have_to_be_exact_and_vanish():
    system = plane("y", "-x - y").system
    (x, y), two = system.z, ex.const(2)
    assert reduced(system, Reduction((1.0, 1.0), ((two, y, 2),))).decrease is -(x**2) - y**2
    for scales, terms in [
        ((1.0, 1.0), ((two + ex.const(1e-30), y, 2),)),
        ((1.0, 1.0), ((two, y, 2), (ex.const(1e-30), x, 2))),
        ((1.0,), ((two * y**2, ex.ONE, 2),)),
        ((1.0, 0.0), ((two, y, 2),)),
        ((), ((two, y, 2),)),
    ]:
        with pytest.raises(NotProved):
            reduced(system, Reduction(scales, terms))
