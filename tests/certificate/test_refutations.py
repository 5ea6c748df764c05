"""A refutation by `verify` has a certificate, which nothing takes for a proof of convergence."""

import json
import pickle

import pytest
from matplotlib.figure import Figure

import roa_cert as rc
from roa_cert.cli import main

BOUNDED = 'states = ["x"]\n[dynamics]\nx = "-x + x^3"\n[domain]\nx = [-3, 3]\n'
# The rule, the problem, and the least and the largest start that fails.
CASES = {
    "leaves the domain": ("escape", f"{BOUNDED}[start]\nx = [0.5, 1.5]", 1, 1.5),
    "starts outside it": ("escape", f"{BOUNDED}[start]\nx = [3.5, 4]", 3.5, 4),
    "converges elsewhere": (
        "other_equilibrium",
        'states = ["x"]\n[dynamics]\nx = "-x*(x - 1)*(x - 2)"\n[start]\nx = [0.5, 1.5]',
        1,
        1.5,
    ),
}


@pytest.fixture(scope="module", params=CASES)
def refuted(request, tmp_path_factory):
    rule, text, low, high = CASES[request.param]
    folder = tmp_path_factory.mktemp("refuted")
    source, path = folder / "p.toml", folder / "c.json"
    source.write_text(text)
    result = rc.verify(rc.load(source), 20, threads=1)
    result.save(path)
    assert result.status == "refuted" and low <= result.witness[0] <= high
    assert json.loads(path.read_text())["lemmas"][-1]["rule"] == rule
    return result, source, path


def test_both_checkers_confirm_it_and_it_gates_nothing(refuted, capsys):
    result, source, path = refuted
    verdict = rc.check(path)
    assert (verdict.valid, verdict.status, verdict.proved_level) == (True, "refuted", None)
    assert "Not every state of [start]" in verdict.claim and "refutation" in verdict.message
    assert rc.audit(path) and not rc.check(path, against=result.problem)
    assert main(["check", str(path)]) == 0
    assert main(["check", str(path), "--against", str(source)]) == 1
    assert "refutation" in capsys.readouterr().out.splitlines()[-1]


def test_it_survives_its_file_and_a_pickle(refuted, tmp_path):
    result, _, path = refuted
    loaded = rc.load_result(path)
    for copy in (loaded, *(pickle.loads(pickle.dumps(each)) for each in (result, loaded))):
        for key in ("status", "witness", "limited_by", "worst_parameters", "equilibrium"):
            assert copy.to_dict()[key] == result.to_dict()[key]
        assert not copy.contains(result.witness)
        copy.save(tmp_path / "again.json")
        assert (tmp_path / "again.json").read_bytes() == path.read_bytes()


def test_its_file_is_drawn_with_the_witness(refuted):
    result, _, path = refuted
    ax = rc.plot(rc.load_result(path), ax=Figure().subplots())
    (line,) = (line for line in ax.lines if line.get_gid() == "witness-motion")
    assert line.get_ydata()[0] == result.witness[0]


def test_the_commands_write_it_and_draw_it(tmp_path):
    source, path, picture = (tmp_path / name for name in ("p.toml", "c.json", "c.png"))
    source.write_text(CASES["leaves the domain"][1])
    assert main(["verify", str(source), "--out", str(path)]) == 1
    assert rc.check(path).status == "refuted"
    assert main(["plot", str(path), "-o", str(picture)]) == 1
    assert picture.read_bytes().startswith(b"\x89PNG")
