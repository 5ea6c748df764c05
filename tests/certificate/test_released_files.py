"""Certificates of each released format keep passing. Never write these files again."""

import json

import pytest
from bank import DATA

import roa_cert as rc


@pytest.mark.parametrize(
    "path", sorted(DATA.glob("certificates/v[12]-*.json")), ids=lambda p: p.stem
)
def test_a_released_certificate_opens_whole(path):
    claim = json.loads(path.read_text())["claim"]
    verdict, result = rc.check(path), rc.load_result(path)
    assert verdict.valid, verdict.message
    assert (result.status, result.proved_level) == (claim["status"], claim["proved_level"])
    assert result.to_dict()["witness"] == claim["witness"]
