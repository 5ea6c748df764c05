"""Small problems, typed as a new user would type them, against answers known from elsewhere.

An answer is c* itself; "below:C", within 1% under C; "atleast:C"; "between:A:B"; or "says:WORD",
no proof and a message with that word. Those of the own-* files are worked by hand, but for the
pendulum with a given P and the reversed Van der Pol, which come from a search along rays.
"""

import json
import math
from pathlib import Path

import pytest

import roa_cert as rc

FOLDER = Path(__file__).parent / "data" / "first-tries"
EXPECTED = {
    name: answer
    for file in ("expected.json", "own-expected.json")
    for name, answer in json.loads((FOLDER / file).read_text()).items()
}
REFUSED = [name for name, answer in EXPECTED.items() if str(answer).startswith("says:")]


def level_range(answer):
    if not isinstance(answer, str):
        return 0.99 * answer, (1 + 1e-6) * answer
    kind, *numbers = answer.split(":")
    first, last = float(numbers[0]), float(numbers[-1])
    ranges = {
        "below": (0.99 * first, first),
        "atleast": (first, math.inf),
        "between": (first, last),
    }
    return ranges[kind]


def test_every_file_has_an_answer():
    assert {path.stem for path in FOLDER.glob("*.toml")} == set(EXPECTED)


@pytest.mark.parametrize("name", [name for name in EXPECTED if name not in REFUSED])
def test_a_first_try_is_proved(name, tmp_path):
    result = rc.certify(rc.load(FOLDER / f"{name}.toml"), tol=1e-3, time_limit=10)
    assert result.status in ("certified", "global"), result.message
    low, high = level_range(EXPECTED[name])
    assert low < (math.inf if result.status == "global" else result.proved_level) <= high
    result.save(tmp_path / "proof.json")
    assert rc.check(tmp_path / "proof.json", fast=True).valid


@pytest.mark.parametrize("name", REFUSED)
def test_a_first_try_without_a_proof_is_told_why(name):
    path = FOLDER / f"{name}.toml"
    try:
        result = rc.certify(rc.load(path), tol=1e-3, time_limit=10)
    except rc.ProblemError as error:
        message = str(error).replace(str(path), "")
    else:
        assert result.status not in ("certified", "global")
        message = result.message
    assert EXPECTED[name].removeprefix("says:") in message
