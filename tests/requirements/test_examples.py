"""Problems of some size, against the worst values that a separate simulation found."""

import json

import pytest
from bank import DATA

import roa_cert as rc
from roa_cert.cli import main

FOLDER = DATA / "requirements"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
QUICK = "generator-long-fault", "graze", "power-between-samples", "runaway", "tracking"


@pytest.mark.parametrize("name", QUICK)
def test_each_requirement_gets_the_expected_verdict(name, tmp_path):
    path, proof = FOLDER / f"{name}.toml", tmp_path / "proof.json"
    result = rc.verify(rc.load(path), threads=1)
    for row, expected in zip(result.requirements, EXPECTED[name], strict=True):
        assert row["status"] == ("certified" if expected["holds"] else "refuted")
        if row["slack"] is not None:
            assert 0 < row["slack"] <= expected["worst"]
        elif expected["worst"] is not None:  # the simulated time is late by up to a step
            assert expected["worst"] - 0.002 <= row["time"] <= 1.25 * expected["worst"]
    result.save(proof)
    is_refuted = result.status == "refuted"
    assert main(["check", str(proof), "--against", str(path)]) == is_refuted
    assert not is_refuted or rc.check(proof)
