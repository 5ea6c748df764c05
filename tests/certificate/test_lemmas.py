"""The list of lemmas, and a pinned file for each rule. Never write those files again."""

import json
from dataclasses import dataclass

import pytest
from bank import DATA
from lemmas import lemma, level_lemma, pinned, without

import roa_cert as rc
from roa_cert.cli import main
from roa_cert.core import certificate
from roa_cert.core.errors import NotProved
from roa_cert.core.rules import fields
from roa_cert.core.rules.lemma import Lemma
from roa_cert.core.rules.lyapunov.level import Level

FILES = sorted(DATA.glob("certificates/v3-*.json"))
NOT_AUDITED = {"shape", "handover"}  # nor is LaSalle's principle, or a lemma that rests on it


def rules_of(path):
    return [each["rule"] for each in json.loads(path.read_text())["lemmas"]]


def test_each_rule_has_a_pinned_file():
    assert {r for path in FILES for r in rules_of(path)} == {r.RULE for r in certificate.RULES}


@pytest.mark.parametrize("path", FILES, ids=lambda p: p.stem)
def test_both_checkers_accept_a_pinned_file(path, tmp_path):
    verdict = rc.check(path)
    assert verdict, verdict.message
    is_left_out = path.stem in ("v3-lasalle", "v3-contraction") or "invariant_set" in rules_of(path)
    left_out = rules_of(path) if is_left_out else NOT_AUDITED
    assert [(finding.rule, finding.status) for finding in rc.audit(path).findings] == [
        (rule, "not covered" if rule in left_out else "confirmed") for rule in rules_of(path)
    ]
    rc.load_result(path).save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(path.read_text())


def entry(rule, /, **values):
    return lambda file: lemma(file, rule).update(values)


def claim(rule, **values):
    return lambda file: lemma(file, rule)["claim"].update(values)


def evidence(rule, **values):
    return lambda file: lemma(file, rule)["evidence"].update(values)


def table(name, **values):
    return lambda file: file["problem"].setdefault(name, {}).update(values)


def adding(name, rule):
    return lambda file: file["lemmas"].append(lemma(pinned(f"v3-{name}"), rule))


def other_level(**values):
    return lambda file: level_lemma(file["lemmas"][0]["evidence"])["claim"].update(values)


def with_bounds_and_no_inner_level(file):
    bounds = {"low": [-9, -9], "high": [9, 9]}
    file["lemmas"].append({"rule": "final_bounds", "uses": [0], "claim": bounds, "evidence": {}})


def converging_with_no_domain(file):
    del file["problem"]["domain"]
    lemma(file, "escape")["claim"]["state"] = [0.5]


OTHER = "other_equilibrium"
# The file, the change, and the words in which `check` refuses it.
CHANGES = {
    "an unknown rule": ("boxes", entry("upper_bound", rule="trust_me"), "unknown rule"),
    "a rule that is no text": ("boxes", entry("boxes", rule=["boxes"]), "unknown rule"),
    "another rule's evidence": ("boxes", entry("boxes", rule="squares"), "exactly the keys"),
    "an extra key": ("boxes", entry("boxes", checked=True), "exactly the keys"),
    "too few uses": ("boxes", entry("upper_bound", uses=[]), "has to use the lemmas [0]"),
    "a use of itself": ("boxes", entry("boxes", uses=[0]), "has to use the lemmas []"),
    "a use of a later one": ("verify", entry("boxes", uses=[1]), "has to use the lemmas []"),
    "a use that is no number": ("boxes", entry("upper_bound", uses=[False]), "has to use"),
    "two levels": ("boxes", adding("boxes", "boxes"), "of one kind"),
    "two levels by two rules": ("boxes", adding("squares", "squares"), "of one kind"),
    "two refutations": ("escape", adding("escape", "escape"), "of one kind"),
    "no lemma": ("boxes", lambda file: file["lemmas"].clear(), "lemmas must be a list"),
    "a bound with no level": ("boxes", lambda file: without(file, "boxes"), "uses a level"),
    "cells with no level": ("verify", lambda file: without(file, "boxes"), "uses a level"),
    "the level last": ("verify", lambda file: file["lemmas"].reverse(), "uses a level"),
    "a reduction alone": ("lasalle", lambda f: without(f, "boxes", "upper_bound"), "no level"),
    # x' = -x + x^3 + 0.1 rests at 0.101, and the held loop at 0.05.
    "a high final bound": ("final-bounds", claim("final_bounds", high=[0.101]), "final bounds"),
    "a low final bound": ("final-bounds", claim("final_bounds", low=[-0.101]), "final bounds"),
    "a final bound with a hold": ("hold", claim("final_bounds", high=[0.0499]), "final bounds"),
    "final bounds on no state": ("final-bounds", claim("final_bounds", low=[]), "list of 1"),
    "final bounds with no inner level": ("boxes", with_bounds_and_no_inner_level, "inner level"),
    # x' = -x + a x^3 escapes beyond 1 for a = 1, and beyond 1.41 for a = 0.5.
    "an escape that converges": ("escape", claim("escape", state=[0.99]), "not shown to fail"),
    "an escape for another a": ("escape", claim("escape", q=[-1]), "not shown to fail"),
    "an escape beyond the range": ("escape", claim("escape", q=[1.5]), "not in their ranges"),
    "an escape that is no start": ("escape", claim("escape", state=[1.26]), "not in [start]"),
    "an escape with no start": ("escape", lambda f: f["problem"].pop("start"), "no [start]"),
    "an escape from nothing": ("escape", converging_with_no_domain, "no bound"),
    "an escape in a stable loop": ("escape", table("dynamics", x="-a*x"), "not shown to fail"),
    # x' = -x (x - 1)(x - 2) goes to 2 from beyond 1.
    "a start that goes to 0": ("other-equilibrium", claim(OTHER, state=[0.99]), "not shown to"),
    "a state that is no start": ("other-equilibrium", claim(OTHER, state=[1.6]), "not in [start]"),
    "a level past the saddle": ("other-equilibrium", other_level(level=0.26), "region"),
    "the same equilibrium": ("other-equilibrium", table("equilibrium", x="2"), "differ"),
    "no equilibrium": ("other-equilibrium", evidence(OTHER, equilibrium={"x": "2.1"}), "equilib"),
    "an unstable one": ("other-equilibrium", evidence(OTHER, equilibrium={"x": "1"}), "decrease"),
    "no proof of the other": ("other-equilibrium", evidence(OTHER, lemmas=[]), "must be a list"),
    "an inner level there": ("other-equilibrium", other_level(inner_level=0.1), "converge"),
}


@pytest.mark.parametrize("name", CHANGES)
def test_both_checkers_refuse_a_tampered_file(name, check, tmp_path):
    source, change, reason = CHANGES[name]
    change(file := pinned(f"v3-{source}"))
    verdict = check(file, fast=True)
    assert not verdict and reason in verdict.message, verdict.message
    status = "not covered" if name == "an unknown rule" else "fails"
    assert rc.audit(tmp_path / "edited.json", 60).status == status


def test_a_level_has_to_name_the_reduction_that_it_rests_on(check):
    lemma(file := pinned("v3-lasalle"), "boxes")["uses"] = []
    assert "has to use the lemmas [0]" in check(file).message


@dataclass(frozen=True)
class LowerLevel(Lemma):
    """All that a rule's file holds. A level below a proved one holds too."""

    RULE, USES, NEEDS = "lower_level", (Level,), (Level,)

    level: float

    def check(self, given, tools):
        if self.level > given.need(Level).level:
            raise NotProved("that level is not lower")

    def text(self, given):
        return [f"So does V <= {self.level}."]

    def written(self, statement):
        return {"level": self.level}, {}

    @classmethod
    def read(cls, claim, evidence, statement, rules):
        fields.table(evidence, "evidence", ())
        return cls(fields.number(*fields.table(claim, "claim", ("level",)), "level"))


def test_a_new_rule_takes_one_class_and_one_entry_in_the_list(check, monkeypatch, tmp_path):
    file, new = pinned("v3-boxes"), {"level": 0.5}
    file["lemmas"].append({"rule": "lower_level", "uses": [0], "claim": new, "evidence": {}})
    assert "unknown rule" in check(file).message
    monkeypatch.setattr(certificate, "RULES", (*certificate.RULES, LowerLevel))
    verdict = check(file)
    assert verdict and verdict.claim.endswith("# So does V <= 0.5.")
    assert json.loads(certificate.Certificate.decoded(file).encoded()) == file
    last = rc.audit(tmp_path / "edited.json").findings[-1]
    assert (last.rule, last.status) == ("lower_level", "not covered")
    new["level"] = 2
    assert "not lower" in check(file).message


@pytest.mark.parametrize(
    ("name", "change", "code", "status"),
    [
        ("v3-verify", None, 0, "confirmed"),
        ("v3-escape", None, 0, "confirmed"),
        ("v2-plain", None, 0, "confirmed"),
        ("v1-sos-quartic", None, 0, "confirmed"),
        ("v3-boxes", table("dynamics", x="-x + 2*x^3"), 1, "fails"),
        ("v3-shape", table("dynamics", x="x - 2"), 1, "fails"),
        ("v3-shape", None, 3, "not covered"),
    ],
)
def test_the_audit_command_exits_by_its_verdict(name, change, code, status, tmp_path, capsys):
    file, path = pinned(name), tmp_path / "c.json"
    if change:
        change(file)
    path.write_text(json.dumps(file))
    assert main(["audit", str(path)]) == code
    assert capsys.readouterr().out.endswith(f"audit: {status}\n")
    assert main(["audit", str(path), "--json"]) == code
    verdict = rc.audit(path)
    assert json.loads(capsys.readouterr().out)["status"] == verdict.status == status
    assert (verdict.exit_code, bool(verdict)) == (code, code == 0)


def test_an_audit_that_runs_out_of_time_confirms_nothing(capsys):
    path = DATA / "certificates" / "v1-interval-cart-pole.json"
    assert main(["audit", str(path), "--time-limit", "0.001"]) == 3
    assert capsys.readouterr().out.endswith("audit: out of time\n")


@pytest.mark.parametrize("text", [None, "", "[1]", '{"format": "roa-cert certificate"}'])
def test_an_audit_of_what_is_no_certificate_is_bad_input(text, tmp_path, capsys):
    path = tmp_path / "c.json"
    if text is not None:
        path.write_text(text)
    assert main(["audit", str(path)]) == 2 and "c.json" in capsys.readouterr().err
    with pytest.raises(rc.ProblemError, match="c.json"):
        rc.audit(path)


@pytest.mark.parametrize("limit", [0, -1, float("nan"), True, "5"])
def test_an_audit_needs_a_positive_time_limit(limit):
    with pytest.raises(rc.ProblemError, match="time limit"):
        rc.audit(FILES[0], limit)
