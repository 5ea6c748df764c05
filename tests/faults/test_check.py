"""`check` prints no more than is proved, and a small file cannot make it take a large machine."""

import json
import math
import multiprocessing
import re
import sys
import time
import tracemalloc
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import roa_cert as rc
from roa_cert.cli import main
from roa_cert.core import cores, progress
from roa_cert.core.decimals import bound_text
from roa_cert.core.expressions.expr import PI, ZERO
from roa_cert.core.rules import tree
from roa_cert.core.rules.fields import pack
from roa_cert.core.rules.reach.cells import Window
from roa_cert.core.rules.reach.paving import OPEN, PROVED, Paving
from roa_cert.core.rules.reach.paving_text import box_text

DATA = Path(__file__).parents[1] / "data"


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.floats(allow_nan=False, allow_infinity=False))
def test_a_printed_bound_is_on_the_safe_side_and_reads_back(value):
    low, high = bound_text(value, up=False), bound_text(value, up=True)
    assert Fraction(low) <= Fraction(value) <= Fraction(high)
    assert float(low) == value == float(high)


def test_a_printed_box_is_inside_the_window_and_its_share_is_not_overstated():
    mid, half = np.array([0.4999998, 0, 0]), np.array([0.4999998 + 1e-14, 1e-100, 1e-100])
    codes, none = np.array([0, PROVED, 0, PROVED, OPEN], np.uint8), np.zeros(0)
    paving = Paving(Window(mid, half), codes, *[none] * 3, None)
    box, share = box_text(paving, "xyz", [ZERO] * 3)
    # The open quarter is a little more than a quarter of the smaller box.
    assert (box, share) == ("x in [0, 0.9999996], y = 0, z = 0", "74.99")
    low, high = re.findall(r"[\d.]+", box_text(paving, "x", [PI])[0])
    assert math.pi < Fraction(low) < Fraction(high) < math.pi + 0.9999996


def printed(name, tmp_path, capsys, verb=rc.verify, **options):
    verb(rc.load(DATA / "faults" / f"{name}.toml"), **options).save(tmp_path / "c.json")
    assert main(["check", str(tmp_path / "c.json"), "--fast"]) == 0
    return capsys.readouterr().out.splitlines()


def test_a_partial_proof_says_so_in_its_last_line(tmp_path, capsys):
    def stop(share):
        if share:
            raise KeyboardInterrupt

    lines = printed("box-rounded", tmp_path, capsys, progress=stop)
    assert "# of the box x in [0, 0.9999996]," in lines and "partial proof" in lines[-1]
    file = str(DATA / "faults" / "box-rounded.toml")
    assert main(["check", str(tmp_path / "c.json"), "--against", file, "--json"]) == 1
    verdict = json.loads(capsys.readouterr().out)
    assert verdict["partial"] and not verdict["valid"]


def test_a_bound_on_an_input_is_claimed_at_the_samples_only(tmp_path, capsys):
    text = "\n".join(printed("input-between-samples", tmp_path, capsys, rc.certify, tol=0.5))
    assert "holds for power at the samples only" in text and "between" not in text
    assert "[start] holds w at the equilibrium" in text


def with_paving(**arrays):
    content = json.loads((DATA / "certificates" / "v2-verify.json").read_text())
    content["reach"]["paving"] |= {key: pack(array, array.dtype) for key, array in arrays.items()}
    return content


def full_tree(depth, leaf):
    return np.repeat(np.array([0, leaf], np.uint8), [2**depth - 1, 2**depth])


def many_steps():
    ranks, counts = np.ones(2**13, "<u2"), np.full(2**13, 100_000, "<u4")
    return with_paving(codes=full_tree(13, PROVED), ranks=ranks, counts=counts)


def many_multipliers():
    content = json.loads((DATA / "certificates" / "v2-slices.json").read_text())
    content["evidence"] |= {"width": 4800, "tree": pack(full_tree(13, PROVED), "u1")}
    return content


def many_gram_entries():
    content = json.loads((DATA / "certificates" / "v1-sos-global.json").read_text())
    basis = content["evidence"]["proofs"][0][0]["basis"][:1] * 250
    content["evidence"]["proofs"][0] = [{"factors": [], "basis": basis, "root": [[1]] * 250}] * 17
    return content


@pytest.mark.parametrize(
    "build",
    [
        lambda: json.loads((DATA / "faults" / "wide-tree.cert.json").read_text()),
        lambda: with_paving(codes=full_tree(22, OPEN)),
        many_steps,
        many_multipliers,
        many_gram_entries,
    ],
    ids=["axes", "nodes", "steps", "multipliers", "squares"],
)
def test_declared_work_past_a_limit_is_refused_before_it_is_done(build, tmp_path):
    (tmp_path / "c.json").write_text(json.dumps(build()))
    check = rc.check
    tracemalloc.start()
    try:
        verdict, peak = check(tmp_path / "c.json", fast=True), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert not verdict and "past the limit of" in verdict.message and peak < 100e6


def test_a_stream_is_not_inflated_beyond_what_the_file_declares(tmp_path):
    (tmp_path / "c.json").write_text(json.dumps(with_paving(steps=np.zeros(10**7, np.uint8))))
    assert "steps is cut short or too long" in rc.check(tmp_path / "c.json", fast=True).message


def test_a_tree_that_is_walked_in_parts_is_the_same(monkeypatch):
    monkeypatch.setattr(tree, "_PAIRS_AT_ONCE", 3)
    boxes = tree.Tree.from_codes(full_tree(4, OPEN), 1, 0)
    assert boxes.centre[15:, 0].tolist() == [k / 16 for k in range(-15, 16, 2)]
    pairs = zip(*boxes.neighbours(np.arange(15, 31), boxes.code == OPEN))
    assert sorted(pairs) == [(a, b) for a in range(15, 31) for b in range(15, 31) if abs(a - b) < 2]


def test_a_terminal_is_shown_the_progress_and_left_clean(monkeypatch, capsys):
    path = str(DATA / "certificates" / "v2-verify.json")
    assert main(["check", path, "--fast"]) == 0 and "checking" not in capsys.readouterr().err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert main(["check", path, "--fast"]) == 0
    assert re.search(r"checking flowpipes: \d+% *\r +\r$", capsys.readouterr().err)


@pytest.mark.skipif(sys.platform != "linux", reason="only there are the checks forked")
def test_an_interrupted_check_leaves_no_process_at_work(monkeypatch, tmp_path):
    def interrupt(what, share):
        raise KeyboardInterrupt

    monkeypatch.setattr(cores, "_ALONE_SECONDS", 0)
    monkeypatch.setattr(cores, "core_count", lambda: 2)
    before = multiprocessing.active_children()
    jobs = [int, lambda: (time.sleep(20), (tmp_path / "finished").touch())]
    with pytest.raises(KeyboardInterrupt), progress.reporting_to(interrupt):
        cores.run_all(jobs, holds_the_lock=True)
    assert {*multiprocessing.active_children()} <= {*before} and not any(tmp_path.iterdir())
