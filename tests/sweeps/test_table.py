import csv
import dataclasses
import importlib
import sys

import numpy as np
import pytest

import roa_cert as rc
from roa_cert.sweeps.grid import axes_of
from roa_cert.sweeps.heat_map import heat_map
from roa_cert.sweeps.table import Table

VARY = {"a": [2, -1], "b": [1, 4]}
METHODS = importlib.import_module("roa_cert.search.certify")


@pytest.fixture(scope="module")
def finished(cubic, tmp_path_factory):
    path = tmp_path_factory.mktemp("sweep") / "t.csv"
    return rc.sweep(cubic, VARY, path, jobs=1), path.read_bytes()


def test_rows_bracket_the_known_levels_and_equal_the_file(finished):
    rows, content = finished
    assert [(row["a"], row["b"]) for row in rows] == [(2, 1), (2, 4), (-1, 1), (-1, 4)]
    assert [row["status"] for row in rows] == ["certified"] * 2 + ["refuted"] * 2
    for row, level in zip(rows, [2, 0.5]):
        assert 0.9999 * level <= row["proved_level"] <= level <= row["upper_bound"]
    cells = [{key: "" if v is None else str(v) for key, v in row.items()} for row in rows]
    assert list(csv.DictReader(content.decode().splitlines())) == cells


def test_a_weight_gives_what_the_edited_problem_gives_and_a_bad_one_its_reason():
    problem = rc.load("pendulum")
    bad, good = rc.sweep(problem, {"R": [0, 3], "Q.omega": 2}, jobs=1)
    assert (bad["status"], bad["proved_level"]) == ("error", None)
    assert "R must be positive" in bad["message"]
    edited = problem.replace(controller={"lqr": {"Q": [10, 2], "R": 3}, "limits": {"u": [-2, 2]}})
    assert good["proved_level"] == rc.certify(edited).proved_level


def test_an_unexpected_exception_is_a_row(cubic, monkeypatch):
    monkeypatch.setattr(METHODS, "certify", lambda *_, **__: {}["two\nlines"])
    [row] = rc.sweep(cubic, {"a": 1}, jobs=1)
    assert row["status"] == "error" and row["message"].startswith("KeyError")


def test_an_interrupted_point_is_not_kept(cubic, tmp_path, monkeypatch):
    result = rc.certify(cubic)
    results = iter([result, dataclasses.replace(result, interrupted=True)])
    monkeypatch.setattr(METHODS, "certify", lambda *_, **__: next(results))
    with pytest.raises(KeyboardInterrupt):
        rc.sweep(cubic, VARY, tmp_path / "t.csv", jobs=1)
    assert len((tmp_path / "t.csv").read_text().splitlines()) == 2


def test_a_table_cut_at_any_byte_keeps_exactly_its_whole_rows(finished, tmp_path):
    rows, content = finished
    points, path = [(row["a"], row["b"]) for row in rows], tmp_path / "t.csv"
    ends = [i for i, byte in enumerate(content) if byte == ord("\n")]
    for cut in range(ends[0], ends[2] + 3):
        path.write_bytes(content[:cut])
        table, whole = Table(["a", "b"], points, rows[0]["sweep"]), sum(e <= cut for e in ends[1:])
        with table.kept_in(path):
            assert path.read_bytes() == content[: ends[whole] + 1]
        assert table.rows == rows[:whole]


def test_only_missing_rows_are_run_even_after_an_editor_saved_the_table(cubic, finished, tmp_path):
    rows, content = finished
    header, first, _, third, last = content.splitlines()
    path, counts = tmp_path / "t.csv", []
    path.write_bytes(b"\xef\xbb\xbf" + b"\r\n".join([header, last, first, b"", third]))
    again = rc.sweep(cubic, VARY, path, jobs=1, progress=lambda done, _: counts.append(done))
    assert counts == [3, 4]
    assert again == [rows[0], rows[1] | {"seconds": again[1]["seconds"]}, *rows[2:]]
    assert path.read_bytes().splitlines()[3:] == [third, last]


@pytest.mark.parametrize(
    ("edit", "changes", "reason"),
    [
        (lambda _: b"my notes", {}, "is not a sweep's table"),
        (lambda _: bytes(range(256)) * 999, {}, "is not a sweep's table"),
        (lambda t: t + b"a note\n", {}, "line 6 is damaged"),
        (lambda t: t.replace(b"2.0,4.0", b"2.0,5.0"), {}, "line 3 is damaged"),
        (lambda t: t.replace(b"2.0,4.0", b"2.0,four"), {}, "line 3 is damaged"),
        (bytes, {"vary": {"a": [2]}}, "a sweep of other names"),
        (bytes, {"vary": VARY | {"a": [2]}}, "another sweep"),
        (bytes, {"tol": 1e-3}, "another sweep"),
        (bytes, {"method": "radial"}, "another sweep"),
        (lambda t: b"\n".join(t.splitlines()[:2]), {"time_limit": 5}, "another sweep"),
        (bytes, {"dynamics": ["-a*x + 2*b*x^3"]}, "another sweep"),
    ],
)
def test_any_other_file_is_left_as_it_is(edit, changes, reason, cubic, finished, tmp_path):
    path, content = tmp_path / "t.csv", edit(finished[1])
    path.write_bytes(content)
    changes = {"problem": cubic.replace(**changes)} if "dynamics" in changes else changes
    with pytest.raises(rc.ProblemError, match=reason):
        rc.sweep(**{"problem": cubic, "vary": VARY, "out": path, "jobs": 1} | changes)
    assert path.read_bytes() == content


@pytest.mark.skipif(sys.platform == "win32", reason="needs flock")
def test_two_sweeps_cannot_share_a_table(cubic, tmp_path):
    path = tmp_path / "t.csv"
    with Table(["a"], [], "s").kept_in(path), pytest.raises(rc.ProblemError, match="is writing"):
        rc.sweep(cubic, {"a": 1}, path, jobs=1)


def test_text_is_never_a_formula(tmp_path):
    path, first, second = tmp_path / "t.csv", *(Table(["a"], [(-1.0,)], "s") for _ in range(2))
    with first.kept_in(path):
        first.add((-1.0,), {"message": '=1+1, "x"'})
    [row] = csv.DictReader(path.read_text().splitlines())
    assert (row["a"], row["message"]) == ("-1.0", '\'=1+1, "x"')
    with second.kept_in(path):
        assert second.rows == first.rows


def test_the_heat_map_puts_each_level_in_its_cell(cubic, finished):
    rows = [*finished[0][:3], finished[0][3] | {"status": "global"}]
    figure = heat_map(rows, axes_of(cubic.spec, VARY), "$\\oops{$", False)
    figure.draw_without_rendering()
    ax = figure.axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["-1", "2"]
    np.testing.assert_allclose(ax.collections[0].get_array().filled(0), [[0, 2], [0, 0.5]], 1e-3)
    marks = {line.get_marker(): line.get_xydata().tolist() for line in ax.lines}
    assert marks == {"x": [[0, 0]], "o": [[0, 1]]}


@pytest.mark.parametrize("name", ["t.png", "t.svg", "t.pdf"])
def test_a_heat_map_replaces_only_a_heat_map(name, cubic, tmp_path):
    path = tmp_path / name
    for _ in range(2):
        rc.sweep(cubic, {"a": 1}, plot=path, method="radial", jobs=1)
    path.write_text("a photograph")
    with pytest.raises(rc.ProblemError, match="is not a sweep's heat map"):
        rc.sweep(cubic, {"a": 1}, plot=path, jobs=1)
    assert path.read_text() == "a photograph"


def test_a_sweep_on_constraints_has_levels_and_no_volumes():
    tied = rc.Problem(
        ["x", "y"],
        ["-a*x + x^3", "a*x - x^3"],
        constraints=["x + y = 0"],
        parameters={"a": 1},
        lyapunov={"P": 1},
    )
    vary = {"a": [1, 2]}
    rows = rc.sweep(tied, vary, tol=1e-2, jobs=1)
    assert [row["proved_level"] for row in rows] == pytest.approx([2, 4], rel=2e-2)
    assert [row["volume"] for row in rows] == [None, None]
    figure = heat_map(rows, axes_of(tied.spec, vary), None, False)
    assert not figure.legends  # no cell is marked as a failure
