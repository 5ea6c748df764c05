"""Pictures of requirements. Each curve is held against a closed form."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import roa_cert as rc
from roa_cert.cli import main
from roa_cert.plotting import figure, save_plot
from roa_cert.plotting.quantities import quantities_of


@pytest.fixture(autouse=True)
def without_pyplot(monkeypatch):
    monkeypatch.setattr(figure, "_pyplot_figure", Figure)


def drawn(result, **options):
    return list(np.ravel(rc.plot(result, **options)))


def lines(ax, layer):
    return [np.array(line.get_data(), dtype=float) for line in ax.lines if line.get_gid() == layer]


def spans(ax, layer):
    own = (patch for patch in ax.patches if patch.get_gid() == layer)
    corners = (p.get_patch_transform().transform(p.get_path().vertices)[:, 0] for p in own)
    return [(x.min(), x.max()) for x in corners]


def ramp(require, **tables):
    """x = x0 + t, which has no equilibrium."""
    return rc.Problem(["x"], ["1"], start={"x": [0, 1]}, require=require, **tables)


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ("abs(x + 0.5*y) <= 0.31", {"abs(x + 0.5*y)": [("0.31", 1)]}),
        ("-1 < x <= 2*k", {"x": [("-1", -1), ("2*k", 1)]}),
        ("sin(t) >= x and (y > 0)", {"x": [("sin(t)", 1)], "y": [("0", -1)]}),
        ("x <= 1 or max(x, y) >= 3", {"x": [("1", 0)], "max(x, y)": [("3", 0)]}),
        ("not (x > 1 or y < 2)", {"x": [("1", 1)], "y": [("2", -1)]}),
        ("not 0 < x < 1", {"x": [("0", 0), ("1", 0)]}),
        ("(x + 1)*(y > 0) <= 2", {"(x + 1)*(y > 0)": [("2", 1)]}),
        ("is_low and y <= x", {"x": [("k", 1)], "y": [("x", 1)]}),
    ],
)
def test_a_condition_is_split_as_it_was_typed(condition, expected):
    definitions = {"is_low": "x < k"}
    problem = rc.Problem(["x", "y"], ["-x", "-y"], parameters={"k": 2}, definitions=definitions)
    found = quantities_of(condition, 0, problem.statement.plant.scope, definitions)
    assert {q.text: [(limit.text, limit.side) for limit in q.limits] for q in found} == expected


def test_a_quantity_has_its_limit_its_window_and_what_is_proved():
    require = [
        {"name": "$a$", "always": "2*x - 9 <= -2", "during": [1, 2]},
        {"reaches": "x >= 1.5", "by": 3},
    ]
    result = rc.verify(ramp(require), threads=1)
    always, reaches = drawn(result)
    assert always.get_ylabel() == "2*x - 9"
    assert always.get_title().startswith("$a$: always 2*x - 9 <= -2\nproved")
    assert not always.title.get_parse_math()
    for t, value in lines(always, "motion"):
        np.testing.assert_allclose(value, value[0] + 2 * t, atol=1e-6)
    assert max(value[0] for _, value in lines(always, "motion")) == pytest.approx(-7)
    assert min(value[0] for _, value in lines(reaches, "motion")) == pytest.approx(0, abs=1e-9)
    assert [list(line[1]) for line in lines(always, "limit")] == [[-2, -2]]
    assert spans(always, "during") == [(1, 2)]
    ((t, bound),) = lines(always, "proved-bound")
    assert list(t) == [1, 2] and -3 <= bound[0] < -2
    assert lines(reaches, "deadline")[0][0, 0] == 3
    assert 1.5 <= lines(reaches, "proved-time")[0][0, 0] == result.requirements[1]["time"]


def test_inputs_are_drawn_as_they_are_applied_through_the_phases():
    problem = rc.Problem(
        ["x"],
        ["u"],
        inputs=["u"],
        controller={"law": {"u": "-1"}, "limits": {"u": ["-inf", 2]}},
        start={"x": 0},
        phases=[{"until": "x >= 1", "law": {"u": "5"}}, {"duration": 0.25, "law": {"u": "-3"}}],
        require=[{"always": "x <= 2", "during": [0, 1]}],
    )
    x, u = drawn(rc.verify(problem, threads=1))
    np.testing.assert_allclose(spans(x, "phase-end"), [[0.5] * 2, [0.75] * 2], atol=1e-3)
    t, applied = lines(u, "motion")[0]
    is_clear = np.abs(t[:, None] - [0.5, 0.75]).min(axis=1) > 1e-3
    assert set(applied) == {2, -3, -1}
    assert np.array_equal(applied[is_clear], np.select([t < 0.5, t < 0.75], [2, -3], -1)[is_clear])
    assert [line[1, 0] for line in lines(u, "input-limit")] == [2]


def test_the_witness_of_a_map_is_marked_where_it_fails(tmp_path):
    require = [{"always": "x <= 7", "during": [0, 3]}]
    problem = rc.Problem(["x"], ["2*x"], time="discrete", start={"x": [0.5, 1]}, require=require)
    rc.verify(problem, threads=1).save(tmp_path / "c.json")
    result = rc.load_result(tmp_path / "c.json")
    (ax,) = drawn(result)
    ((steps, x),) = lines(ax, "witness-motion")
    np.testing.assert_allclose(x, result.witness[0] * 2**steps)
    assert lines(ax, "witness")[0].ravel().tolist() == [3, 8 * result.witness[0]]
    assert ax.get_xlabel() == "step"


def test_a_basin_shows_its_cells_and_motions_from_them():
    require = [{"always": "x + y <= 2", "during": [0, 1]}]
    problem = rc.Problem(["x", "y"], ["1", "0"], start={"x": [0, 1], "y": [0, 1]}, require=require)

    def stop_when_most_is_proved(share):
        if share > 0.35:  # of 0.5
            raise KeyboardInterrupt

    plane, timed = drawn(rc.basin(problem, threads=1, progress=stop_when_most_is_proved))
    (region,) = (each for each in plane.collections if each.get_gid() == "region")
    sums = np.vstack([path.vertices for path in region.get_paths()]).sum(axis=1)
    assert 0.7 < sums.max() < 1.01
    assert max(value[0] for _, value in lines(timed, "motion")) <= 1


def test_the_controller_s_memory_gets_no_panel(tmp_path):
    controller = {"law": {"u": "I - 2*x"}, "memory": {"I": {"start": "x", "rate": "-x"}}}
    problem = rc.Problem(
        ["x"], ["u"], inputs=["u"], controller=controller, start={"x": 1}, domain={"x": [-2, 2]}
    )
    u, x = drawn(rc.verify(problem, threads=1))
    assert (u.get_ylabel(), x.get_ylabel()) == ("u", "x")
    t, value = lines(x, "motion")[0]
    np.testing.assert_allclose(value, np.exp(-t), atol=1e-3)
    assert [ax.get_xlabel() for ax in drawn(rc.certify(problem))] == ["x"]
    with pytest.raises(rc.ProblemError, match="'I' is not a state"):
        save_plot(rc.certify(problem), tmp_path / "p.png", states=["I"])


def test_the_command_keeps_a_name_s_case_and_prints_the_witness_in_full(tmp_path, capsys):
    (path := tmp_path / "p.toml").write_text(
        'states = ["x"]\n[dynamics]\nx = "1"\n[start]\nx = [0, 1.2345678]\n'
        '[[require]]\nname = "pH"\nalways = "x <= 2.2"\nduring = [1, 1]\n'
    )
    assert main(["plot", str(path), "-o", str(tmp_path / "p.svg")]) == 1
    out = capsys.readouterr().out
    assert "PH" not in out and "volume" not in out and (tmp_path / "p.svg").exists()
    assert float(out.split("pH: fails at t = 1 from x = ")[1].split()[0]) == 1.2345678


def test_a_slice_with_no_equilibrium_goes_through_the_middle_of_the_starts():
    start = {"x": [0, 1], "y": [0, 1], "z": [1, 2]}
    require = [{"always": "x <= 3", "during": [0, 1]}]
    problem = rc.Problem(["x", "y", "z"], ["1", "0", "-z"], start=start, require=require)
    ax = rc.plot(rc.basin(problem, threads=1), ax=Figure().add_subplot())
    assert "region" in [each.get_gid() for each in ax.collections]
    assert "z = 1.5" in ax.get_title()


@pytest.mark.parametrize("name", ["cruise-control", "power-cut"])
def test_a_bundled_example_is_proved_and_its_motions_keep_to_the_proved_bounds(name):
    result = rc.verify(rc.load(name), time_limit=600)
    assert result.status == "certified"
    ax = drawn(result)[0]
    ((times, bound),) = lines(ax, "proved-bound")
    for t, value in lines(ax, "motion"):
        assert value[(times[0] <= t) & (t <= times[1])].max() <= bound[0]
