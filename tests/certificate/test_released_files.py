"""Certificates of each released format keep passing. Never write these files again.

released.json holds what the release that wrote version 2 reported for each of them.
"""

import json

import numpy as np
import pytest
from bank import DATA

import roa_cert as rc

RELEASED = json.loads((DATA / "released.json").read_text())
CLAIMED = "status", "proved_level", "upper_bound", "inner_level", "witness", "shape_level"


def probes(low, high, centre):
    """Spread states over a box, and move every second one towards the centre."""
    u = np.arange(1, 241)[:, None] * np.sqrt([2, 3, 5, 7, 11, 13][: len(low)]) % 1
    states = low + (high - low) * u
    states[::2] = centre + (states[::2] - centre) * np.linspace(0, 1, 120)[:, None]
    return states


@pytest.mark.parametrize("path", sorted(DATA.glob("certificates/v[12]-*")), ids=lambda p: p.stem)
def test_a_released_certificate_opens_with_its_claim_and_its_region(path):
    claim, before = json.loads(path.read_text())["claim"], RELEASED[path.stem]
    verdict, result = rc.check(path), rc.load_result(path)
    assert verdict.valid, verdict.message
    found = result.to_dict()
    for key in ("status", "proved_level", "witness"):
        assert found[key] == claim[key]
    for key in (*CLAIMED, "equilibrium", "arrival_time"):
        assert found.get(key) == before.get(key), key
    for key in ("start_share", "final_bounds", "state_bounds"):
        assert np.allclose(found.get(key) or 0, before.get(key, 0), rtol=1e-3, atol=0), key
    inside = result.contains(probes(*np.array(before["box"]), result.equilibrium))
    assert np.packbits(inside).tobytes().hex() == before["inside"]
