"""`check` refuses each certificate that claims more of requirements than is true."""

import json

import pytest
from lemmas import lemma, pinned, without

import roa_cert as rc


def bound(k, value):
    return lambda file: lemma(file, "requirements")["claim"]["met"][k].__setitem__(1, value)


def claim(**values):
    return lambda file: lemma(file, "requirements")["claim"].update(values)


def ending(**values):
    return lambda file: lemma(file, "requirements")["evidence"]["ending"].update(values)


def entry(table, k, **values):
    return lambda file: file["problem"][table][k].update(values)


def broken(k, **values):
    return lambda file: lemma(file, "violations")["claim"]["broken"][k].update(values)


def with_no_ending(file):
    lemma(file, "requirements")["evidence"]["ending"] = None


def with_no_deadline(file):
    del file["problem"]["require"][2]["by"]


# x' = 1 from [0, 0.1] until x = 1, and then x' = -x. The last x passes 0.5 at t = 0.5 and 1.693.
PROOFS = {
    "a slack above 0.5": (bound(0, 0.501), "meet the claim"),
    "a negative slack": (bound(0, -0.1), "too weak"),
    "no slack": (bound(0, None), "needs a slack"),
    "a time to reach before 0.5": (bound(1, 0.499), "meet the claim"),
    "a time after the deadline": (bound(1, 1.1), "too weak"),
    "no time, with a deadline": (bound(1, None), "too weak"),
    "a time to settle before 1.693": (bound(2, 1.69), "meet the claim"),
    "a time for converges": (bound(3, 1.0), "takes no number"),
    "a requirement that is not there": (claim(met=[[4, 0.0]]), "met"),
    "a requirement twice": (claim(met=[[0, 0.1], [0, 0.1]]), "met"),
    "cells that start at another time": (claim(mid=[0.05, -0.25]), "times of [start]"),
    "no ending": (with_no_ending, "needs an ending"),
    "no level": (lambda file: without(file, "boxes"), "level"),
    "an ending beyond the condition": (ending(level=0.3), "not shown to hold"),
    "an ending above the level": (ending(level=3.9), "not invariant"),
    "an endless ending": (ending(level=None), "not invariant"),
    "turns of what is no angle": (ending(turns=[[0, 0, 0]]), "turns"),
    "a later switch": (entry("phases", 0, until="x >= 1.6"), "meet the claim"),
    "a phase that never ends": (entry("phases", 0, law={"u": "0.9 - x"}), "meet the claim"),
    "a condition that fails in the end": (entry("require", 0, always="t <= 99"), "not shown"),
    "one that fails now and then": (entry("require", 0, always="sin(t/99) < 0.9"), "for ever"),
}
# x' = -a x with a in [1, 2], from [1, 2]. The witness is x = 2 and a = 1, where q = -1.
REFUTATIONS = {
    "a start that meets it": (broken(0, start=[1.9, 0]), "not shown to fail"),
    "a start outside": (broken(0, start=[2.1, 0]), "out of its range"),
    "a later start": (broken(0, start=[2, 0.5]), "out of its range"),
    "a parameter that meets it": (broken(1, q=[0]), "not shown to fail"),
    "a parameter outside": (broken(1, q=[-1.5]), "ranges"),
    "a time before the window": (broken(0, time=0.5), "out of its range"),
    "a time at which it holds": (broken(0, time=1.1), "not shown to fail"),
    "no time": (broken(0, time=None), "does not suit"),
    "a time for reaches": (broken(1, time=0.1), "does not suit"),
    "a time before the deadline": (broken(2, time=1.9), "out of its range"),
    "a settles with no deadline": (with_no_deadline, "cannot be refuted"),
    "a later deadline": (entry("require", 1, by="1.4"), "not shown to fail"),
    "a domain that is not there": (broken(0, requirement=None), "not shown to fail"),
    "one requirement twice": (broken(2, requirement=0), "twice"),
}


@pytest.mark.parametrize("name", [*PROOFS, *REFUTATIONS])
def test_an_edited_certificate_is_refused(name, tmp_path):
    change, reason = (PROOFS | REFUTATIONS)[name]
    change(file := pinned("v3-requirements" if name in PROOFS else "v3-violations"))
    (path := tmp_path / "edited.json").write_text(json.dumps(file))
    verdict = rc.check(path)
    assert not verdict and reason in verdict.message, verdict.message
