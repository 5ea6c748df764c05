import json
import os
import pty
import signal
import subprocess
import sys

import pytest
from bank import DATA, EXPECTED
from lemmas import level_lemma

from roa_cert.cli import main
from roa_cert.rounding import rounded

KEYS = {"status", "proved_level", "upper_bound", "witness", "limited_by", "method", "seconds"}
KEYS |= {"message", "equilibrium", "V", "P", "K", "volume"}


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


@pytest.mark.parametrize(
    ("words", "status", "code"),
    [
        (["van-der-pol"], "certified", 0),
        (["globally-stable"], "global", 0),
        (["van-der-pol", "--method", "radial", "--plain"], "estimate", 0),
        (["van-der-pol", "--level", 3], "refuted", 1),
        (["van-der-pol", "--level", 2, "--method", "radial"], "inconclusive", 1),
    ],
)
def test_each_status_has_its_exit_code_and_every_key(run, words, status, code):
    exit_code, out, err = run("certify", *words, "--json")
    assert (exit_code, strict(out)["status"], err) == (code, status, "")
    assert set(strict(out)) >= KEYS
    assert status in run("certify", *words)[1]


def test_from_an_example_to_a_checked_certificate_and_a_picture(run, tmp_path):
    (tmp_path / "mine.toml").write_text(run("examples", "pendulum")[1])
    assert run("certify", "mine.toml", "--out", "mine.json")[0] == 0
    status, out, _ = run("check", "mine.json")
    assert status == 0 and "sin(theta)" in out and "V <= 2.378" in out and "Arb" in out
    assert run("plot", "mine.json", "-o", "mine.png")[0] == 0
    assert (tmp_path / "mine.png").read_bytes().startswith(b"\x89PNG")
    content = json.loads((tmp_path / "mine.json").read_text())
    level_lemma(content)["claim"]["level"] *= 1.01
    (tmp_path / "mine.json").write_text(json.dumps(content))
    status, out, _ = run("check", "mine.json", "--json")
    assert (status, strict(out)["valid"]) == (1, False)


def test_no_certificate_replaces_a_file_when_nothing_is_proved(run, tmp_path):
    (tmp_path / "old.json").write_text("kept")
    status, _, err = run("certify", "cubic", "--level", 2, "--out", "old.json")
    assert status == 1 and "no certificate" in err
    assert (tmp_path / "old.json").read_text() == "kept"


def test_the_problem_file_is_never_overwritten(run, tmp_path):
    text = run("examples", "cubic")[1]
    (tmp_path / "plant").write_text(text)
    assert run("certify", "plant", "--out", "./plant")[0] == 2
    assert (tmp_path / "plant").read_text() == text


def test_compare_shows_every_method(run):
    status, out, _ = run("compare", "hahn", "--json")
    assert status == 0 and list(strict(out)) == ["radial-plain", "radial", "interval", "sos"]
    assert run("compare", "hahn")[1].count("certified") == 2


def test_enlarge_prints_a_v_to_paste(run, tmp_path):
    status, out, _ = run("enlarge", "van-der-pol", "--out", "larger.json")
    assert status == 0 and run("check", "larger.json")[0] == 0
    plant = 'states = ["x1", "x2"]\n[dynamics]\nx1 = "-x2"\nx2 = "x1 + (x1^2 - 1)*x2"\n'
    (tmp_path / "larger.toml").write_text(plant + out[out.index("[lyapunov]") :])
    area = strict(run("certify", "larger.toml", "--json")[1])["volume"]
    assert area == pytest.approx(6.636, rel=5e-3)  # the best ellipse, by a search over all P


def test_examples_are_listed(run):
    assert [line.split()[0] for line in run("examples")[1].splitlines()] == sorted(EXPECTED)


@pytest.mark.parametrize(
    "words",
    [
        [],
        ["certify"],
        ["certify", "van-der-poll"],
        ["certify", "."],
        ["certify", "cubic", "--tol", "nan"],
        ["certify", "cubic", "--time-limit", "-1"],
        ["certify", "cubic", "--out", "missing/cert.json"],
        ["certify", "cubic", "--method", "radial", "--out", "cert.json"],
        ["certify", DATA / "inputs" / "code-in-expression.toml", "--json"],
        ["compare", "cubic", "--time-limit", "0"],
        ["check", "missing.json"],
        ["check", DATA / "expected.json"],
        ["check", DATA / "inputs" / "kink.toml"],
        ["enlarge", "cubic", "--degree", "3"],
        ["plot", "cubic", "-o", "picture.xyz"],
        ["plot", "hahn", "-o", "picture.png", "--states", "x1", "z"],
        ["examples", "../errors"],
    ],
)
def test_bad_input_is_one_line_and_makes_no_file(run, words, tmp_path):
    status, out, err = run(*words)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert not os.listdir(tmp_path)


def test_printed_ends_are_rounded_outwards():
    assert (rounded(2 / 3, up=False), rounded(1 / 3, up=True)) == ("0.66666666", "0.33333334")
    assert (rounded(20.0, up=False), rounded(0.1, up=True)) == ("20", "0.1")


def test_a_terminal_shows_progress_and_ctrl_c_gives_a_bracket(tmp_path):
    names = [f"x{i}" for i in range(12)]
    dynamics = "\n".join(f'{x} = "-sin({x}) + {y}/9"' for x, y in zip(names, names[1:] + names[:1]))
    (tmp_path / "slow.toml").write_text(f"states = {names}\n[dynamics]\n{dynamics}\n")
    terminal, stderr = pty.openpty()
    command = [sys.executable, "-m", "roa_cert", "certify", tmp_path / "slow.toml", "--json"]
    with subprocess.Popen(
        [*command, "--method", "interval"],
        stdout=subprocess.PIPE,
        stderr=stderr,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as child:
        os.close(stderr)
        while b"<= c* <= " not in (line := os.read(terminal, 4096)) or b"<= none" in line:
            pass
        child.send_signal(signal.SIGINT)
        result = strict(child.stdout.read())
    os.close(terminal)
    assert result["interrupted"] and result["upper_bound"] > 0
