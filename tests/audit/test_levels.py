"""The second checker confirms a level just below the true limit, and never one just above it."""

import base64
import math
import zlib

import pytest

from roa_cert.audit import audit


def packed(data):
    return base64.b64encode(zlib.compress(bytes(data))).decode()


def certificate(problem, level, reach, inner=0, tree=(251,), radius=None):
    """A level with no advice but a cube. V is round unless it is given."""
    states = list(problem["dynamics"])
    problem = {"states": states, "lyapunov": {"P": "1"}} | problem
    T = [[reach * (a == b) for a in states] for b in states]
    evidence = {"T": T, "ranges": [], "tree": packed(tree), "multipliers": packed([])}
    claim = {"level": level, "inner_level": inner}
    lemma = {"rule": "boxes", "uses": [], "claim": claim, "evidence": evidence}
    evidence |= {"near_origin": None, "substeps": 1}
    head = {"format": "roa-cert certificate", "version": 3, "equilibrium_radius": radius}
    return head | {"problem": problem, "lemmas": [lemma]}


def with_lemma(data, rule, claim, evidence):
    lemma = {"rule": rule, "uses": [0], "claim": claim, "evidence": evidence}
    return data | {"lemmas": [*data["lemmas"], lemma]}


def loop(x, y=None, **tables):
    return {"dynamics": {"x": x} | ({"y": y} if y else {})} | tables


def controlled(x, tables=None, **controller):
    return loop(x, inputs=["u"], controller=controller, **(tables or {}))


CUBIC = loop("-x + x^3", "-y")
# Each has the supremum of the levels that hold, from a closed form.
LIMITS = {
    "cubic": (CUBIC, 1),
    "one side": (loop("-x - x^2", "-y"), 1),
    "hahn": (loop("-x + 2*x^2*y", "-y"), 8 / math.sqrt(27)),
    "map": (loop("x/2 - x^2", "y/2", time="discrete"), 1 / 4),
    "range": (loop("-x + a*x^3", parameters={"a": {"min": "1", "max": "2"}}), 1 / 2),
    "disturbed gain": (loop("-x + d*x^2", disturbances={"d": ["-1/2", "2"]}), 1 / 4),
    "limits": (controlled("x + u", gain="3", limits={"u": ["-2", "1/2"]}), 1 / 4),
    "pole": (loop("-x*(1 - x)/(1 - x)"), 1),
    "root": (loop("-x - x*sqrt(1 + x)"), 1),
    "state bound": (loop("-x", "-y", domain={"y": ["-1/2", "3"]}), 1 / 4),
    "input bound": (controlled("u", {"domain": {"u": ["-inf", "1"]}}, gain="2"), 1 / 4),
    "half a turn": (controlled("u", {"angles": ["x"]}, gain="1"), math.pi**2),
    "quartic V": (loop("-x + x^3", lyapunov={"V": "x^4"}), 1),
    "no linear part": (loop("-x^3 + x^4", "-y^3"), 1),
    "kink in V": (CUBIC | {"lyapunov": {"V": "abs(x) + abs(y)"}}, 1),
    "kink at x*": (loop("-x + x*abs(x)"), 1),
    "face": (loop("-x - 9*x^2", "-y + y^3", domain={"x": ["0", "inf"]}), 1),
    "crossed face": (loop("-9*x + y^2*(1 + 2*y)", "-y", domain={"x": ["0", "inf"]}), 1 / 4),
    "constraint": (loop("-x + 4*x*y^2", "-y + 4*y^3", constraints=["x = y"]), 1 / 2),
    "network": (controlled("x + u", network=[{"weights": [["-20"]], "activation": "tanh(a)"}]), 1),
    "hold": (controlled("u", law={"u": "-x - 3*x^3"}, period="1/2"), 1),
}


@pytest.mark.parametrize("name", LIMITS)
def test_the_limit_is_sharp(name):
    problem, limit = LIMITS[name]
    reach = 1.25 * math.sqrt(limit)
    assert audit(certificate(problem, 0.98 * limit, reach))
    assert audit(certificate(problem, 1.02 * limit, reach)).status == "fails"


@pytest.mark.parametrize(
    "problem, least",
    [
        (loop("-x + d", disturbances={"d": ["-0.2", "0.1"]}), 0.04),
        (controlled("u", gain="1", noise={"x": "0.1"}), 0.01),
        (loop("-x + 0.3*sign(x)"), 0.09),
        (loop("x/2 + d", time="discrete", disturbances={"d": ["0", "0.1"]}), 0.04),
        (loop("-x/2 + d", time="discrete", disturbances={"d": ["-0.1", "0.1"]}), 0.04),
    ],
)
def test_the_inner_level_is_sharp(problem, least):
    data, size = certificate(problem, 1, 1.25, inner=1.02 * least), math.sqrt(1.02 * least)
    assert audit(data)
    assert audit(certificate(problem, 1, 1.25, inner=0.98 * least)).status == "fails"
    assert not audit(certificate(problem, 1, 1.25))
    for low, high, status in [
        (1.001, 1.001, "confirmed"),
        (0.999, 2, "fails"),
        (2, 0.999, "fails"),
    ]:
        claim = {"low": [-low * size], "high": [high * size]}
        assert audit(with_lemma(data, "final_bounds", claim, {})).status == status


@pytest.mark.parametrize(
    "problem",
    [
        loop("1e-9*x - x^3"),
        loop("-x^2"),
        loop("-x + 1e-50"),
        loop("y", "-x - y"),  # V' is only semidefinite.
        loop("-x", lyapunov={"V": "x^2 + 1e-9*x"}),
        loop("-x", lyapunov={"V": "x^2 + 0.1"}),
        loop("-x + 1e-9*sign(x)"),
        loop("-x + sign(0)/9"),
        loop("-x", angles=["x"]),
        loop("-x", "-2*y", constraints=["x = y"]),
        loop("-x - y^2/99", "-y", domain={"x": ["0", "inf"]}),
        loop("-x", domain={"x": ["0.1", "1"]}),
    ],
)
def test_a_small_flaw_is_not_confirmed(problem):
    assert audit(certificate(problem, 0.5, 1), 20).status in ("fails", "not covered")


def test_a_level_may_touch_a_bound():
    problem = loop("-x", "-y", domain={"x": ["-0.1", "1"]}, lyapunov={"P": ["100", "1"]})
    assert audit(certificate(problem, 1, 1.25))
    assert audit(certificate(problem, 1.001, 1.25)).status == "fails"


def test_the_boxes_have_to_cover_the_level():
    assert audit(certificate(loop("-x + x^3"), 4, 0.5)).status == "fails"
    assert audit(certificate(loop("-x + x^3", lyapunov={"V": "x^4"}), 4, 0.5)).status == "fails"


@pytest.mark.parametrize("level, status", [(0.5, "confirmed"), (1.9, "fails")])
def test_only_what_lies_beyond_the_level_may_be_left_open(level, status):
    """The middle leaf is |x| <= 2, where V is 1.42. Other wells lie in the open leaves."""
    problem = loop("-sin(x)", lyapunov={"V": "1 - cos(x)"})
    assert audit(certificate(problem, level, 4, tree=[0, 254, 251, 254])).status == status
    assert audit(certificate(problem, level, 4, tree=[0, 251, 254, 251])).status == "fails"


@pytest.mark.parametrize("written, status", [(math.sqrt(2), "confirmed"), (1.4142135, "fails")])
def test_an_enclosed_equilibrium(written, status):
    problem = loop("2 - x^2", equilibrium={"x": repr(written)})
    assert audit(certificate(problem, 7.9, 3, radius=1e-40)).status == status
    assert audit(certificate(problem, 8.1, 3, radius=1e-40)).status == "fails"


@pytest.mark.parametrize(
    "problem, bound, state, status",
    [
        (CUBIC, 1, [1, 0], "confirmed"),
        (CUBIC, 0.99, [1, 0], "fails"),
        (CUBIC, 0.99, [0.99, 0], "fails"),
        (CUBIC, 0.99, [0, 0], "fails"),
        (loop("-x/(1 - x)^2"), 1.03, [1.01], "confirmed"),
        (loop("-x", domain={"x": ["-1", "1"]}), 1, [1], "confirmed"),
        (loop("-x", domain={"x": ["0", "1"]}), 4, [2], "fails"),
        (loop("-x", lyapunov={"V": "x^2*(2 - x)^2"}), 0.9, [2], "fails"),  # V is 1 on the way.
    ],
)
def test_upper_bounds(problem, bound, state, status):
    data = certificate(problem, 0.1, 0.5)
    witness = {"state": state, "q": [], "path": []}
    verdict = audit(with_lemma(data, "upper_bound", {"upper_bound": bound}, witness))
    assert [finding.status for finding in verdict.findings] == ["confirmed", status]


@pytest.mark.parametrize(
    "problem, true",
    [
        (loop("-x + 0.99*y", "-y + x"), True),
        (loop("-x + y", "-y + x"), False),  # The Gram matrix is semidefinite, with a line of zeros.
        (loop("-x + 1.01*y", "-y + x"), False),
        (loop("-x + 0.9*sin(y)", "-y + sin(x)/2"), True),
        (loop("-x + 1.1*sin(y)", "-y + sin(x)"), False),
        (loop("-x + 1e-9*x^3", "-y"), False),
        (loop("-x/(1 + x^2)", "-y"), True),
        (loop("-x/(1 - x)^2", "-y"), False),
        (loop("-x", "-y", domain={"x": ["-9", "inf"]}), False),
        (loop("-x + y^2", "-y - x*y", domain={"x": ["0", "inf"]}), True),
        (loop("-x - y^2", "-y + x*y", domain={"x": ["0", "inf"]}), False),
        (loop("-x", "y", lyapunov={"V": "x^2 - y^2"}), False),
    ],
)
def test_global_levels(problem, true):
    data = certificate(problem, None, 1)
    square = {"factors": [], "basis": [[1, 0], [0, 1]], "root": [[0], [0]]}
    evidence = {"T": [[1, 0], [0, 1]], "graded": 0, "order": 1, "windows": [], "proofs": [[square]]}
    data["lemmas"][0] |= {"rule": "squares", "evidence": evidence}
    assert bool(audit(data)) == true
