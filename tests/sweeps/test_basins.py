import pytest

import roa_cert as rc
from roa_cert.cli import main

FILE = """
states = ["x"]
parameters = { a = 1 }
dynamics = { x = "-a*x + x^3" }
start = { x = [-4, 4] }
"""


def test_a_sweep_of_basins_gives_shares_and_resumes(tmp_path, capsys):
    (source := tmp_path / "cubic.toml").write_text(FILE)
    table = tmp_path / "t.csv"
    options = ["--method", "basin", "--time-limit", "5", "-j", "1", "-o", str(table)]
    assert main(["sweep", str(source), "--vary", "a=1,4", *options]) == 0
    assert "% of [start] at a = 4" in capsys.readouterr().out
    assert (tmp_path / "t.png").exists()
    text = table.read_text()
    rows = rc.sweep(rc.load(source), {"a": [1, 4]}, table, method="basin", time_limit=5, jobs=1)
    assert table.read_text() == text
    for row, edge in zip(rows, (1, 2), strict=True):  # the basin is |x| < sqrt(a)
        assert 0.95 * edge / 4 < row["start_share"] <= edge / 4
        assert row["simulated_share"] == pytest.approx(edge / 4, abs=0.01)
        assert abs(row["simulated_share"] - edge / 4) <= row["simulated_share_error"] < 0.05
        assert row["volume"] == pytest.approx(2 * edge, rel=0.05)


def test_basin_takes_no_tolerance(cubic):
    with pytest.raises(rc.ProblemError, match="takes no tol"):
        rc.sweep(cubic, {"a": [1]}, method="basin", tol=0.1)
