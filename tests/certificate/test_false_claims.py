"""Edited certificates. The witness is taken out, so that the evidence alone has to fail."""

import numpy as np
import pytest
from lemmas import lemma, level_lemma, without

from roa_cert.core.rules import fields
from roa_cert.core.rules.tree import DECREASES, MIRRORED, NEAR_ORIGIN, OUTSIDE, UNREACHED

METHODS = pytest.mark.parametrize("method", ["interval", "sos"])


def without_witness(content):
    return without(content, "upper_bound")


def evidence_of(content):
    return level_lemma(content)["evidence"]


@METHODS
@pytest.mark.parametrize("name", ["saturated", "quartic", "singular", "map", "refined"])
@pytest.mark.parametrize("fast", [False, True])
def test_a_level_just_above_the_largest_fails(content, check, name, method, fast):
    edited = content(name, method)
    level = lemma(edited, "upper_bound")["claim"]["upper_bound"] * (1 + 1e-9)
    assert check(without_witness(edited), fast=fast)
    level_lemma(edited)["claim"]["level"] = level
    assert not check(edited, fast=fast)
    evidence_of(edited)["T"] = (1.01 * np.array(evidence_of(edited)["T"])).tolist()
    assert not check(edited, fast=fast)
    level_lemma(edited)["claim"]["level"] = None
    assert not check(edited, fast=fast)


@METHODS
@pytest.mark.parametrize(
    "table, changes",
    [
        ("dynamics", {"x": "a*x + u + 0.1*x^3"}),
        ("dynamics", {"y": "5*y"}),
        ("dynamics", {"y": "-5*y + 9*y*exp(-1e12*(y - 0.3)^2)"}),
        ("dynamics", {"y": "-5*y*(y - 0.3)/(y - 0.3)"}),
        ("dynamics", {"y": "-5*y + 1e-30*sqrt(y + 0.25)*y"}),
        ("lyapunov", {"V": "0.9*x^2 + y^2"}),
        ("lyapunov", {"V": "x^2 + y^2 - 1"}),
        ("lyapunov", {"V": "x^2"}),
        ("lyapunov", {"V": "x^2 + y^2 - y^4"}),
        ("controller", {"limits": {"u": [-0.95, 2]}}),
        ("controller", {"limits": {"u": [-1, 0.95]}}),
        ("controller", {"gain": [[0.99, 0]]}),
        ("parameters", {"a": {"min": 0.5, "max": 1.05}}),
        ("domain", {"y": [-0.9, 5]}),
    ],
)
def test_a_changed_problem_fails(content, check, method, table, changes):
    edited = without_witness(content("saturated", method))
    edited["problem"].setdefault(table, {}).update(changes)
    verdict = check(edited)
    assert not verdict and verdict.proved_level is None
    assert verdict.claim, "the edit must leave a problem that can be read"


@METHODS
def test_a_changed_kind_of_time_fails(content, check, method):
    edited = without_witness(content("map", method))
    edited["problem"]["time"] = "continuous"
    assert not check(edited)


@pytest.mark.parametrize(
    "changes",
    [
        {"dynamics": ["-2*x + sin(x) + 1e-30*x^3"]},
        {"dynamics": ["-2*x + 2.01*sin(x)"]},
        {"dynamics": ["-2*x + sin(x) + 0*log(1e9 - x)"]},
        {"domain": {"x": [-1e9, "inf"]}},
        {"lyapunov": {"V": "x^2 - 1e-30*x^4"}},
    ],
)
def test_a_global_claim_fails_however_far_away_the_fault_is(content, check, changes):
    edited = content("global", "sos")
    assert check(edited).status == "global"
    edited["problem"] |= changes
    assert not check(edited)


@pytest.mark.parametrize(
    "changes",
    [{"upper_bound": 0.999}, {"state": [0.5, 0]}, {"q": [-1]}, {"q": [1.5]}],
)
def test_an_upper_bound_that_is_not_shown_fails(content, check, changes):
    edited = content("saturated", "interval")
    lemma(edited, "upper_bound")["claim" if "upper_bound" in changes else "evidence"] |= changes
    assert "witness" in check(edited).message


def with_tree(content, edit):
    """Edit a cover's codes, and keep the multipliers in step with them."""
    evidence = evidence_of(content)
    codes = fields.unpack(evidence["tree"], "", "u1", 10**6)
    planes = fields.unpack(evidence["multipliers"], "", "u1", 10**7)
    edited = edit(codes.copy())
    kept = np.isin(np.flatnonzero(codes == DECREASES), np.flatnonzero(edited == DECREASES))
    evidence["tree"] = fields.pack(edited, "u1")
    evidence["multipliers"] = fields.pack(planes.reshape(8, -1, len(kept))[..., kept], "u1")
    return without_witness(content)


@pytest.mark.parametrize("name", ["saturated", "quartic"])
@pytest.mark.parametrize("code", [OUTSIDE, UNREACHED, MIRRORED, NEAR_ORIGIN])
def test_a_cover_with_a_hole_fails(content, check, name, code):
    def punch(codes):
        codes[np.flatnonzero(codes == DECREASES)[0]] = code
        return codes

    assert check(with_tree(content(name, "interval"), lambda codes: codes))
    assert not check(with_tree(content(name, "interval"), punch))


@pytest.mark.parametrize(
    "edit, reason",
    [
        (lambda codes: codes[:-1], "cut short"),
        (lambda codes: codes[:0], "cut short"),
        (lambda codes: np.append(codes, np.uint8(OUTSIDE)), "left over"),
        (lambda codes: np.array([OUTSIDE], np.uint8), "reaches into the region"),
    ],
)
def test_a_tree_of_the_wrong_length_fails(content, check, edit, reason):
    assert reason in check(with_tree(content("saturated", "interval"), edit)).message


@METHODS
@pytest.mark.parametrize("name", ["saturated", "quartic"])
@pytest.mark.parametrize("factor", [0.0, 0.5])
def test_coordinates_that_leave_part_of_the_region_out_fail(content, check, method, name, factor):
    edited = content(name, method)
    evidence_of(edited)["T"] = (factor * np.array(evidence_of(edited)["T"])).tolist()
    assert not check(edited)


def test_a_missing_argument_at_the_equilibrium_fails(content, check):
    edited = content("singular", "interval")
    evidence_of(edited)["near_origin"] = None
    assert "equilibrium" in check(edited).message


@pytest.mark.parametrize("name", ["saturated", "quartic"])
def test_squares_that_are_cut_short_fail(content, check, name):
    edited = content(name, "sos")
    proofs = evidence_of(edited)["proofs"]
    for k, proof in enumerate(proofs):
        evidence_of(edited)["proofs"] = proofs[:k] + proofs[k + 1 :]
        assert not check(edited)
        evidence_of(edited)["proofs"] = [*proofs[:k], [], *proofs[k + 1 :]]
        assert bool(check(edited)) == (not proof)
