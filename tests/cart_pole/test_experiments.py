from importlib import import_module
from pathlib import Path

import pytest


@pytest.fixture
def experiment(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments")
    return import_module


def rows(path):
    return [line.strip("| ").split(" | ") for line in path.read_text("utf-8").splitlines()[2:]]


def test_the_paper_is_reproduced(experiment, tmp_path, monkeypatch):
    module = experiment("reproduce_paper")
    monkeypatch.setattr(module, "START_ANGLES", (0.1,))
    assert module.main(["--out", str(tmp_path), "--samples", "200"]) == 0
    text = (tmp_path / "paper.md").read_text("utf-8")
    for fact in ("level 25.85 | refuted", "129.40", "-1.96766, 0, 0.08193 ± 4.46494i", "126.33"):
        assert fact in text
    assert len(list(tmp_path.glob("paper_*.png"))) == 4


def test_the_handoff_study(experiment, tmp_path):
    experiment("handoff_study").main(["--out", str(tmp_path), "--starts", "1", "--jobs", "1"])
    table = rows(tmp_path / "handoff_study.md")
    # With both limits, a fast start cannot be stopped before the end of the track.
    recentred = [row for row in table if row[1] == "recentred" and row[2] != "±0.5 m, 8 N"]
    assert {row[4] for row in recentred} == {"100.0%"}
    assert table[0][:2] == ["augmented", "box"] and table[0][3] == "0.0%"


def test_a_fast_cart_crosses_the_logarithmic_well_but_not_the_barrier(experiment, tmp_path):
    module = experiment("logarithmic_well")
    module.main(["--out", str(tmp_path), "--starts", "1"])
    table = {name: cells for name, *cells in rows(tmp_path / "logarithmic_well.md")}
    assert table["track (barrier)"][:3] == ["0.0%", "100.0%", "0.0%"]
    assert table["plain + well, k_cw = 2"][:3] == ["100.0%", "0.0%", "100.0%"]


def test_a_proved_switch_time_stands_beside_the_simulated_one(experiment, tmp_path, monkeypatch):
    module = experiment("swingup_starts")
    monkeypatch.setitem(module.ROWS, "8N", (module.ROWS["8N"][0], module.about(1.5, 0, 0, 0.01, 0)))
    assert module.main(["--out", str(tmp_path), "--rows", "8N", "--samples", "1"]) == 0
    proved, seen = map(float, rows(tmp_path / "swingup_starts.md")[0][2].split(" / "))
    assert 0 < seen <= proved <= 1.25 * seen
