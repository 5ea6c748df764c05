"""Pictures of `verify` and `basin`."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import roa_cert as rc
from roa_cert.cli import main
from roa_cert.core.rules.reach.paving import OPEN

CUBIC = 'states = ["x"]\ndynamics = { x = "-x + x^3" }\nstart = { x = [-2, 2] }\n'


def layer(ax, name):
    return [artist for artist in ax.get_children() if artist.get_gid() == name]


def covers(ax, name, points):
    paths = [path for shapes in layer(ax, name) for path in shapes.get_paths()]
    return np.any([path.contains_points(points) for path in paths], axis=0)


@pytest.fixture(scope="module")
def spiral():
    """x + iy turns at the rate 2 and shrinks at the rate 1/2. The domain keeps the level small."""
    tables = {"domain": {"x": [-1.2, 9]}, "start": {"x": [1.5, 2], "y": [-2, -1.5]}}
    problem = rc.Problem(["x", "y"], ["-x/2 - 2*y", "2*x - y/2"], **tables)
    return rc.verify(problem, 20, threads=1)


@pytest.mark.parametrize("is_rescaled", [False, True])
def test_the_flowpipe_holds_the_true_motions_in_any_time_scale(spiral, is_rescaled):
    advice = replace(spiral.reach.paving.advice, rescaled=is_rescaled)
    paving = replace(spiral.reach.paving, advice=advice)
    result = replace(spiral, reach=replace(spiral.reach, paving=paving))
    over_time, _, plane = rc.plot(result, ax=Figure().subplots(1, 3), trajectories=0)
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 0.5, 500)  # no motion is in the region yet
    z = (rng.uniform(1.5, 2, 500) - 1j * rng.uniform(1.5, 2, 500)) * np.exp((2j - 0.5) * t)
    assert covers(plane, "flowpipe", np.column_stack([z.real, z.imag])).all()
    assert covers(over_time, "flowpipe", np.column_stack([t, z.real])).all()
    assert not covers(over_time, "flowpipe", [[0.05, 0.5]]).any()


def test_open_cells_are_shown(spiral):
    none = np.zeros(0, np.uint8)
    empty = dict.fromkeys(("ranks", "durations"), none) | {"depths": none.reshape(0, 0)}
    paving = replace(spiral.reach.paving, codes=np.array([OPEN], np.uint8), **empty)
    result = replace(spiral, reach=replace(spiral.reach, paving=paving, bounds=None))
    ax = rc.plot(result, ax=Figure().subplots())
    assert covers(ax, "open", [[1.7, -1.7], [1.7, -1.0]]).tolist() == [True, False]


def test_a_witness_is_followed_out_of_the_domain():
    problem = rc.Problem(["x"], ["-x + x^3"], domain={"x": [-3, 3]}, start={"x": [1.5, 2]})
    (line,) = layer(rc.plot(rc.verify(problem, 20), ax=Figure().subplots()), "witness-motion")
    assert 1.5 <= line.get_ydata()[0] <= 2
    assert line.get_ydata()[-1] > 3


def test_from_equations_to_the_basins_picture(tmp_path, capsys):
    (source := tmp_path / "cubic.toml").write_text(CUBIC)
    run = ["basin", str(source), "--time-limit", "3", "--out", str(tmp_path / "c.json"), "--plot"]
    assert main([*run, str(tmp_path / "b.txt")]) == 2
    assert not capsys.readouterr().out
    assert main([*run, str(tmp_path / "b.svg")]) == 0
    assert "an estimate" in (tmp_path / "b.svg").read_text()
    (span,) = layer(rc.plot(rc.load_result(tmp_path / "c.json"), ax=Figure().subplots()), "region")
    assert 1.9 < span.get_width() < 2  # the basin is |x| < 1
