"""The bundled problems with their known answers, which are good to about seven digits."""

import json
from pathlib import Path

DATA = Path(__file__).parent / "data"
EXPECTED = json.loads((DATA / "expected.json").read_text())
FINITE = [name for name, level in EXPECTED.items() if level != "global"]
DIGITS = 6e-7


def assert_brackets(result, best, gap=1e-4, digits=DIGITS):
    assert result.status == "certified", result.message
    assert result.proved_level <= best * (1 + digits)
    assert result.upper_bound >= best * (1 - digits)
    assert 0 <= result.gap <= gap
