"""False certificates, each of which passes one fault of experiments/mutations.py.

A file's description says why its claim is false.
"""

from pathlib import Path

import pytest
from flint import arb

import roa_cert as rc
from roa_cert.core.expressions import exact, quotients

DATA = Path(__file__).parents[1] / "data"
REASONS = {
    "second-equilibrium": "V is not shown to decrease",
    "input-at-a-corner": "not inside the domain",
    "cancelled-root": "not inside the domain",
    "last-digit": "leaves the domain",
    "taylor-polynomial": "does not prove its condition",
    "odd-residual": "does not prove its condition",
    "between-samples": "not inside the domain",
    "wide-cell": "does not end in the target",
    "own-rank": "or in a lower rank",
    "no-leaf": "cut short",
}


@pytest.mark.parametrize(("name", "reason"), REASONS.items())
def test_check_refuses_for_the_right_reason(name, reason):
    verdict = rc.check(DATA / "forged" / f"{name}.json")
    assert not verdict and reason in verdict.message


# The one that is left out takes many seconds.
@pytest.mark.parametrize("name", sorted(REASONS.keys() - {"own-rank"}))
def test_audit_refuses_too(name):
    assert rc.audit(DATA / "forged" / f"{name}.json").status == "fails"


def test_audit_refuses_what_a_fault_in_the_core_lets_through(monkeypatch):
    """The fault bounds log(1 + a)/a by its slopes at the ends of a ball that holds the pole."""

    def across_the_pole(op, a):
        name, k = quotients.parts(op)
        if name != "log" or a.lower() > -1:
            return quotients.enclose_quotient(op, a)
        low, high, zero = (
            quotients._derivative(name, k + 1, x) for x in (a.lower(), a.upper(), arb(0))
        )
        return low.union(high).union(zero) / (k + 1)

    path = DATA / "faults" / "false-fence.cert.json"
    assert not rc.check(path)
    monkeypatch.setattr(exact, "enclose_quotient", across_the_pole)
    assert rc.check(path)
    assert rc.audit(path).status == "fails"
