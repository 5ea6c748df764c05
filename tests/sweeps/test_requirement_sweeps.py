import csv

import numpy as np
import pytest

import roa_cert as rc
from roa_cert.cli import main
from roa_cert.sweeps.grid import axes_of
from roa_cert.sweeps.heat_map import heat_map
from roa_cert.sweeps.table import Table, requirement_columns

NAME = '=1+1, "$\\top'
VARY = {"top": [1, 4], "wait": [0.5, 1]}


@pytest.fixture(scope="module")
def ramp():
    """It rests for `wait`, and then x = x0 + t - wait."""
    return rc.Problem(
        ["x"],
        ["v"],
        parameters={"v": 1, "top": 9, "wait": 0},
        start={"x": [0, 0.5]},
        phases={"duration": "wait", "parameters": {"v": 0}},
        require=[{"name": NAME, "always": "x <= top", "during": [0, 3]}, {"reaches": "x >= 0.75"}],
    )


def test_each_requirement_has_its_columns_and_its_panel(ramp, tmp_path):
    path, options = tmp_path / "t.csv", {"method": "verify", "jobs": 1}
    rows = rc.sweep(ramp, VARY, path, plot=tmp_path / "t.png", **options)
    assert [row["status"] for row in rows] == ["refuted"] * 2 + ["certified"] * 2
    for row in rows[:2]:
        assert row[f"require.{NAME}.status"] == "refuted"
        assert row["wait"] + 0.5 < row[f"require.{NAME}.time"] <= 3
    for row in rows[2:]:
        assert 0 < row[f"require.{NAME}.slack"] <= 0.5 + row["wait"]
        assert 1 <= row["require.2.time"] / (row["wait"] + 0.75) <= 1.25
    header = next(csv.reader(path.read_text().splitlines()))
    assert header == list(rows[0]) and all(cell[0].isalpha() for cell in header)
    assert rc.sweep(ramp, VARY, path, **options) == rows
    figure = heat_map(rows, axes_of(ramp.spec, VARY), None, False)
    panels = [ax for ax in figure.axes if ax.get_title()]
    assert [ax.get_title().split()[1] for ax in panels] == ["share", "slack", "time"]
    refuted = next(line for line in panels[1].lines if line.get_marker() == "v")
    assert np.array(refuted.get_data()).T.tolist() == [[0, 0], [0, 1]]


def test_the_command_counts_a_refutation_as_an_answer(ramp, tmp_path, capsys):
    (source := tmp_path / "ramp.toml").write_text(ramp.statement.text())
    options = ["--method", "verify", "-j", "1", "--no-plot", "-o", str(tmp_path / "t.csv")]
    assert main(["sweep", str(source), "--vary", "top=1", *options]) == 0
    assert "1 refuted" in capsys.readouterr().out


def test_a_method_that_cannot_answer_is_refused_at_once(ramp):
    with pytest.raises(rc.ProblemError, match="needs an equilibrium.*verify and basin"):
        rc.sweep(ramp, VARY)
    with pytest.raises(rc.ProblemError, match=r"needs a \[start\]"):
        rc.sweep(ramp.replace(start=None), VARY, method="verify")


@pytest.mark.parametrize("names", [("2", None), ("a\nb", "")])
def test_names_that_would_clash_or_break_a_line_give_way_to_numbers(names):
    spec = {"require": [{} if name is None else {"name": name} for name in names]}
    assert requirement_columns(spec)[::3] == ["require.1.status", "require.2.status"]


def test_a_table_of_basins_without_the_error_column_is_resumed(tmp_path):
    header = "a,status,start_share,simulated_share,volume,limited_by,method,seconds,message,sweep"
    (path := tmp_path / "t.csv").write_text(f"{header}\n1.0,certified,0.5,0.6,2.0,,,1.0,,s\n")
    table = Table(["a"], [(1.0,), (2.0,)], "s", method="basin")
    with table.kept_in(path):
        assert table.pending == [(2.0,)]
        table.add((2.0,), {"status": "error", "simulated_share_error": 0.1})
    assert path.read_text().splitlines()[::2] == [header, "2.0,error,,,,,,,,s"]
