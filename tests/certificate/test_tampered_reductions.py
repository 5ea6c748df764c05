"""Small changes that make a pinned claim false, or leave it without its argument."""

import json

import pytest
from bank import DATA


def level(value):
    return lambda file: file["claim"].update(proved_level=value)


def entry(table, **values):
    return lambda file: file["problem"][table].update(values)


CHANGES = {
    "lasalle, beyond the saddle": level(2.01),
    "lasalle, V rises": entry("dynamics", x="y + 1e-9*x"),
    "lasalle, no damping": entry("dynamics", y="-sin(x)"),
    "lasalle, a derivative less": lambda file: file["reduction"]["scales"].pop(),
    "lasalle, another power": lambda file: file["reduction"]["terms"][0].__setitem__(2, 4),
    "lasalle, no terms": lambda file: file["reduction"].update(terms=[]),
    "lasalle, no reduction": lambda file: file.pop("reduction"),
    "constraints, beyond the top": level(8.6),
    "constraints, left out": lambda file: file["problem"].pop("constraints"),
    "constraints, another": lambda file: file["problem"].update(constraints=["s^2 + c = 1"]),
    "constraints, a leak": entry("dynamics", c="-s*w + 1e-9*s^2"),
    "constraints, off them": entry("equilibrium", c="1.000000001"),
    "kinks, too high": level(1.01),
    "kinks, an offset": entry("lyapunov", V="abs(x) + abs(y) - 0.5"),
    "kinks, said to be smooth": lambda file: file["evidence"]["near_origin"].update(kinked=False),
    "kinks, a short rise": entry(
        "lyapunov", V="abs(x) + abs(y) - 2*max(x - 1e-9, 0) + 2*max(x - 2e-9, 0)"
    ),
    "edge, too high": level(1.01),
    "edge, a leak": entry("dynamics", x="-x^2 + x^3 - 1e-9*y^2"),
    "edge, the other side": entry("domain", x=["-inf", "0"]),
    "edge, moved": entry("domain", x=["-1e-9", "inf"]),
    "edge, no domain": lambda file: file["problem"].pop("domain"),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_tampered_certificate_fails(name, check):
    file = json.loads((DATA / "certificates" / f"v2-{name.split(',')[0]}.json").read_text())
    file["claim"].update(upper_bound=None, witness=None)  # so that only the proof can object
    assert check(file, fast=True)
    CHANGES[name](file)
    assert not check(file, fast=True)
