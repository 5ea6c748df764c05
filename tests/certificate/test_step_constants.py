"""A certificate records no step, so it outlives any fair change to the step-size control."""

import json
from functools import cache

import numpy as np
import pytest
from bank import DATA

from roa_cert.answers.migrations import in_the_present_version
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.certificate import Certificate
from roa_cert.core.rules.lemma import Tools
from roa_cert.numerics import step_control

FLOWPIPE_RULES = "paving", "handover", "escape", "other_equilibrium"
CONSTANTS = {
    name: value
    for name, value in vars(step_control).items()
    if name.isupper() and name != "DEGREE" and isinstance(value, int | float)
}


@cache
def flowpipe_lemmas():
    """Return those of all pinned files, each with the lemmas that it uses."""
    found = []
    for path in sorted(DATA.glob("certificates/v[23]-*.json")):
        whole = Certificate.decoded(next(in_the_present_version(json.loads(path.read_text()))))
        found += [
            (lemma, whole._given(k))
            for k, lemma in enumerate(whole.lemmas)
            if lemma.RULE in FLOWPIPE_RULES
        ]
    return found


@pytest.mark.parametrize("factor", [0.5, 2])
@pytest.mark.parametrize("name", CONSTANTS)
def test_a_changed_constant_breaks_no_pinned_certificate(name, factor, monkeypatch):
    monkeypatch.setattr(step_control, name, type(CONSTANTS[name])(factor * CONSTANTS[name]))
    assert {lemma.RULE for lemma, _ in flowpipe_lemmas()} == {*FLOWPIPE_RULES}
    for lemma, given in flowpipe_lemmas():
        with np.errstate(all="ignore"):
            lemma.check(given, Tools(Balls, step_control.StepControl))
