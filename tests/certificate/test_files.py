import json
import re
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
from lemmas import lemma, level_lemma

import roa_cert as rc
from roa_cert.core.rules import fields

METHODS = pytest.mark.parametrize("method", ["interval", "sos"])
NAMES = "saturated", "quartic", "singular", "map", "refined"
MISTYPED = None, True, "text", -1, 1e308, float("nan"), 10**400, [], [[]], {}


@pytest.mark.parametrize(
    "name, method", [*((n, m) for n in NAMES for m in ("interval", "sos")), ("global", "sos")]
)
def test_a_result_survives_its_file(certified, tmp_path, name, method):
    result, first, second = certified(name, method), tmp_path / "a.json", tmp_path / "b.json"
    result.save(first)
    verdict, loaded = rc.check(first), rc.load_result(first)
    for key in ("status", "proved_level", "upper_bound"):
        assert getattr(verdict, key) == getattr(loaded, key) == getattr(result, key)
    for key in ("witness", "worst_parameters", "method", "equilibrium", "V", "P", "K", "volume"):
        assert loaded.to_dict()[key] == result.to_dict()[key]
    states = np.random.default_rng(0).uniform(-2, 2, (50, len(result.equilibrium)))
    assert np.array_equal(loaded.contains(states), result.contains(states))
    loaded.save(second)
    assert first.read_bytes() == second.read_bytes()


def test_the_verdict_spells_out_the_claim(content, check):
    valid = content("saturated", "interval")
    claim = check(valid).claim
    for words in ("a*x + u", "V = x^2 + y^2", "ranges"):
        assert words in claim
    printed = claim.split("V <= ")[1].split()[0]
    assert float(printed) == level_lemma(valid)["claim"]["level"] >= Fraction(printed)


def test_a_false_certificate_is_not_loaded(content, tmp_path):
    edited = content("map", "interval")
    edited["problem"]["dynamics"]["x"] = "x/2 + 2*x^2"
    (tmp_path / "false.json").write_text(json.dumps(edited))
    with pytest.raises(rc.ProblemError, match="the certificate fails"):
        rc.load_result(tmp_path / "false.json")


def places(value, is_whole=False):
    """Yield (container, key) for every entry, but only the first of a list, lemmas aside."""
    keys = value if isinstance(value, dict) else range(len(value))
    for key in list(keys)[: None if is_whole or isinstance(value, dict) else 1]:
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key], key == "lemmas")


@METHODS
def test_a_mistyped_or_missing_entry_gives_a_reason_or_changes_nothing(content, check, method):
    edited = content("singular", method)
    largest = lemma(edited, "upper_bound")["claim"]["upper_bound"]

    def is_refused():
        try:
            verdict = check(edited, fast=True)
        except rc.ProblemError as error:
            return "\n" not in str(error)
        assert "\n" not in verdict.message and (not verdict or verdict.proved_level <= largest)
        return not verdict

    for container, key in places(edited):
        original = container[key]
        for value in MISTYPED:
            container[key] = value
            assert is_refused() or value != "text"
        if isinstance(container, dict):
            del container[key]
            has_default = key in ("time", "lyapunov", "V")
            assert is_refused() or has_default
        container[key] = original
    assert not is_refused()


@pytest.mark.parametrize(
    "damage, reason",
    [
        (lambda data: b"", "not valid JSON"),
        (lambda data: data[: len(data) // 2], "not valid JSON"),
        (lambda data: b"\xff\x00\x80" + data, "not valid JSON"),
        (lambda data: b"[" * 100_000, "nested too deeply"),
        (lambda data: b"[1]", "is not a certificate"),
        (lambda data: data.replace(b'"version": 3', b'"version": 99'), "format version 99"),
        (lambda data: data.replace(b'"level"', b'"level": null, "level"'), "twice"),
    ],
)
def test_a_file_that_is_no_certificate_is_bad_input(certified, tmp_path, damage, reason):
    path = tmp_path / "damaged.json"
    certified("map", "interval").save(path)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(rc.ProblemError, match=reason):
        rc.check(path)


@pytest.mark.parametrize("key", ["tree", "multipliers"])
def test_damaged_packed_evidence_fails(content, check, key):
    edited = content("map", "interval")
    text = level_lemma(edited)["evidence"][key]
    for damaged in (
        text[:-8],
        text[4:],
        text + "AAAA",
        "é",
        fields.pack(np.zeros(5_000_000), "u1"),
    ):
        level_lemma(edited)["evidence"][key] = damaged
        assert re.search(rf"lemma 0 \(boxes\), .*{key}", check(edited).message)


def test_the_checker_loads_no_solver_and_no_finder(certified, tmp_path):
    for method in ("interval", "sos"):
        certified("saturated", method).save(tmp_path / method)
    script = (
        "import sys, roa_cert as rc; assert all(map(rc.check, sys.argv[1:])); print(*sys.modules)"
    )
    command = [sys.executable, "-c", script, tmp_path / "interval", tmp_path / "sos"]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    assert "roa_cert.core.rules.lyapunov.cover" in loaded
    assert not {"cvxpy", "scs", "roa_cert.search"} & set(loaded)
