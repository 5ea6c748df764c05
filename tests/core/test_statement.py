"""The statement's text is a problem file that means the very same thing."""

import pickle

import pytest
from bank import DATA

import roa_cert as rc
from roa_cert.cli import main
from roa_cert.core.model.statement import Statement
from roa_cert.reading.loader import example_names

ROUGH = {
    "states": ["θ", "w"],
    "inputs": ["u"],
    "angles": ["θ"],
    "dynamics": ["w", "u − w − 9.81·sin(θ) + w³"],
    "equilibrium": {"θ": 3.14},
    "controller": {"lqr": {"Q": 1, "R": 1}, "limits": {"u": [-2, float("inf")]}},
}


def pasted(text, tmp_path):
    (tmp_path / "pasted.toml").write_text(text, encoding="utf-8")
    return rc.load(tmp_path / "pasted.toml")


@pytest.mark.parametrize("name", [*example_names(), DATA / "inputs/rounded-equilibrium.toml", None])
def test_the_text_gives_the_same_system(name, tmp_path):
    problem = rc.Problem(**ROUGH) if name is None else rc.load(name)
    again = pasted(problem.statement.text(), tmp_path)
    assert again.system == problem.system  # equal expressions are the same node
    assert again.statement.text() == problem.statement.text()


@pytest.mark.parametrize("name", sorted(set(example_names()) - {"acrobot", "ten-state"}))
def test_what_check_prints_gives_the_same_answer(name, tmp_path, capsys):
    result = rc.certify(rc.load(name), tol=0.05)
    result.save(tmp_path / "c.json")
    assert main(["check", str(tmp_path / "c.json"), "--fast"]) == 0
    again = rc.certify(pasted(capsys.readouterr().out, tmp_path), tol=0.05)
    skipped = {"seconds": None, "message": None}
    assert again.to_dict() | skipped == result.to_dict() | skipped


def test_a_pickled_problem_keeps_its_statement():
    problem = rc.Problem(**ROUGH)
    again = pickle.loads(pickle.dumps(problem))
    assert (again.system, again.spec, again.notes) == (problem.system, problem.spec, problem.notes)


@pytest.mark.parametrize(
    "changes, radius, words",
    [
        ({"equilibrium": {"x": "1.414"}}, None, "not proved to be an equilibrium"),
        ({"equilibrium": {"x": "1.414"}}, 1e-30, "digits"),
        ({"angles": ["x"]}, None, "not proved periodic"),
        ({"lyapunov": {}}, None, "needs V or P"),
        ({"dynamics": {"x": "2 - x²"}}, None, "unexpected"),
        ({"dynamics": {"x": "2 -\nx^2"}}, None, "unexpected"),
        ({"inputs": ["u"], "controller": {"lqr": {"Q": "1", "R": "1"}}}, None, "unknown key"),
    ],
)
def test_the_core_takes_nothing_on_trust(changes, radius, words):
    tables = {
        "states": ["x"],
        "dynamics": {"x": "2 - x^2"},
        "equilibrium": {"x": "sqrt(2)"},
        "lyapunov": {"P": "1"},
    }
    assert Statement(tables).system.P == [[1]]
    with pytest.raises(rc.ProblemError, match=words):
        Statement(tables | changes, radius)
