import json

import pytest

from roa_cert.cli import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(line):
        status = main(f"sweep pendulum --tol 1e-3 -j 1 -o t.csv {line}".split())
        return status, capsys.readouterr()

    return command


def test_a_table_a_heat_map_and_a_summary(command, tmp_path):
    status, output = command("--vary R=0:1:2 --vary m=0.5")
    assert status == 0
    assert {path.name for path in tmp_path.iterdir()} == {"t.csv", "t.png"}
    assert "at R = 0, m = 0.5: [controller] lqr: R must be positive" in output.out
    report = json.loads(command("--vary R=0:1:2 m=0.5 --json --no-plot")[1].out)
    assert (report["resumed"], report["statuses"]) == (2, {"error": 1, "certified": 1})
    assert 1e-4 < report["rows"][1]["gap"] <= 1e-3


def test_status_1_if_no_point_has_an_answer(command):
    assert command("--vary R=-1,0")[0] == 1


def test_ctrl_c_says_how_to_go_on(command, monkeypatch):
    def interrupted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("roa_cert.search.certify.certify", interrupted)
    status, output = command("--vary R=1 --json")
    assert (status, json.loads(output.out)["interrupted"]) == (130, True)
    assert "the same command resumes" in output.err


@pytest.mark.parametrize(("vary", "reason"), [("R", "takes NAME=A:B:N"), ("R=1 R=2", "twice")])
def test_bad_vary(vary, reason, command):
    status, output = command(f"--vary {vary}")
    assert status == 2 and reason in output.err
