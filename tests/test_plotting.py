import functools
import os
import subprocess
import sys
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import roa_cert as rc
from roa_cert.plotting import save_plot

matplotlib.use("agg")
pytestmark = pytest.mark.filterwarnings("error")


@functools.cache
def certified(name, **options):
    return rc.certify(rc.load(name), **options)


def drawn(result, **options):
    return rc.plot(result, ax=Figure().subplots(), **{"trajectories": 0} | options)


def layer(ax, name):
    return [artist for artist in ax.get_children() if artist.get_gid() == name]


def outline(ax, name="region"):
    [artist] = layer(ax, name)
    return artist.get_xy() if hasattr(artist, "get_xy") else artist.get_paths()[0].vertices


def spans(ax, name):
    return np.array(
        [
            a.get_window_extent().transformed(ax.transData.inverted()).intervalx
            for a in layer(ax, name)
        ]
    )


def test_two_states_show_the_level_set_the_failing_set_and_the_witness():
    result = certified("pendulum")
    ax = drawn(result, trajectories=5)
    np.testing.assert_allclose(result.problem.V(outline(ax)), result.proved_level, rtol=1e-9)
    np.testing.assert_allclose(layer(ax, "witness")[0].get_xydata(), [result.witness])
    failing = outline(ax, "no-decrease")
    assert result.problem.decrease(failing).min() > -0.01
    assert result.problem.V(failing).min() == pytest.approx(result.upper_bound, rel=1e-3)
    assert len(paths := [line.get_xydata() for line in layer(ax, "trajectory")]) == 5
    for path in paths:
        assert result.contains(path).all()
        assert result.problem.V(path[0]) > 0.95 * result.proved_level
        np.testing.assert_allclose(path[-1], [np.pi, 0], atol=0.03)


def test_a_slice_holds_the_others_at_rest_and_a_projection_reaches_the_bounds():
    result = certified("cart-pole")
    ax = drawn(result, states=["omega", "x"])
    omega, x = outline(ax).T
    states = np.column_stack([x, 0 * x, np.pi + 0 * x, omega])
    np.testing.assert_allclose(result.problem.V(states), result.proved_level, rtol=1e-9)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("omega", "x")
    assert layer(ax, "witness-off-plane") and not layer(ax, "witness")
    shadow = outline(drawn(result, states=[3, 0], kind="projection"))
    np.testing.assert_allclose(shadow.max(axis=0), result.bounds()[1][[3, 0]], rtol=1e-4)


def test_every_pair_by_default_and_the_first_pair_in_one_axes():
    result = certified("three-state")
    a, b, c = result.problem.states
    panels = rc.plot(result, trajectories=0)
    pyplot.close(panels[0].figure)
    assert [(ax.get_xlabel(), ax.get_ylabel()) for ax in panels] == [(a, b), (a, c), (b, c)]
    assert drawn(result).get_ylabel() == b


def test_only_the_proved_part_of_a_level_set_is_filled():
    # V has a second well at x = 3, and the domain stops the level at V(1, 0) = 1.
    V = "x^2*(x - 3)^2/4 + y^2"
    problem = rc.Problem(["x", "y"], ["-x", "-y"], lyapunov={"V": V}, domain={"x": [-9, 1]})
    ax = drawn(rc.certify(problem, tol=1e-2), limits={"x": (-1, 4)})
    assert ax.get_xlim() == (-1, 4)
    assert 0.97 < outline(ax)[:, 0].max() <= 1
    assert outline(ax, "excluded")[:, 0].min() == pytest.approx(1)
    ax = drawn(rc.certify(problem, method="radial"), limits={"x": (-1, 4)})
    assert 0.97 < outline(ax, "upper-bound")[:, 0].max() <= 1


def test_the_shadow_of_a_curved_region():
    # In u = w - x^2 the region is an ellipsoid, so its shadow on (x, y) is the unit disc.
    dynamics = ["-x + x^3", "-y", "-w - x^2 + 2*x^4"]
    problem = rc.Problem(["x", "y", "w"], dynamics, lyapunov={"V": "x^2 + y^2 + 4*(w - x^2)^2"})
    result = rc.certify(problem, level=0.81)
    radii = np.hypot(*outline(drawn(result, kind="projection")).T)
    np.testing.assert_allclose(radii, 0.9, rtol=2e-3)
    assert outline(drawn(result))[:, 0].max() < 0.6


def test_one_state_with_a_range_fails_where_the_worst_parameter_does():
    ax = drawn(certified("uncertain-cubic"), trajectories=[0.5, 1.1])
    edge = 1.5**-0.5
    np.testing.assert_allclose(spans(ax, "region"), [[-edge, edge]], atol=2e-3)
    np.testing.assert_allclose(spans(ax, "no-decrease").ravel()[1:3], [-edge, edge], atol=2e-3)
    falls, escapes = (line.get_xdata() for line in layer(ax, "trajectory"))
    assert falls[-1] < 0.01 and 1.1 < escapes[-1] <= ax.get_xlim()[1]


def test_a_discrete_trajectory_is_the_orbit():
    result = certified("van-der-pol-discrete")
    path = layer(drawn(result, trajectories=[[0.5, 0.5]]), "trajectory")[0].get_xydata()
    assert len(path) > 50
    np.testing.assert_allclose(path[1:], result.problem.f(path[:-1]))


def test_a_stiff_fast_plant_is_followed_to_the_end_and_a_pole_is_not_crossed():
    problem = rc.Problem(["x", "y"], ["-1e6*x", "-1e12*y"], lyapunov={"P": 1})
    ax = drawn(rc.Result(problem, "inconclusive"), trajectories=[[1, 1]])
    assert np.abs(layer(ax, "trajectory")[0].get_xydata()[-1]).max() < 0.02
    problem = rc.Problem(["x", "y"], ["x/(1 - x)", "-y"])
    ax = drawn(rc.Result(problem, "refuted"), trajectories=[[0.5, 1]])
    assert 0.99 < layer(ax, "trajectory")[0].get_xdata().max() < 1


def test_an_estimate_is_never_drawn_as_proved():
    result = certified("van-der-pol", method="radial")
    ax = drawn(result)
    assert not layer(ax, "region") and "nothing is proved" in ax.get_title()
    assert "proved region" not in [text.get_text() for text in ax.get_legend().get_texts()]
    curve = layer(ax, "upper-bound")[0].get_xydata()
    np.testing.assert_allclose(result.problem.V(curve), result.upper_bound)


def test_a_line_on_which_V_stalls_is_shown():
    problem = rc.Problem(["x", "y"], ["y", "-x - y"], lyapunov={"P": 1})
    x, y = outline(drawn(rc.certify(problem)), "no-decrease").T
    assert np.ptp(x) > 4 and np.abs(y).max() < 1e-9


def test_a_global_result_fills_the_picture():
    ax = drawn(rc.Result(rc.load("globally-stable"), "global"), trajectories=3)
    assert np.ptp(outline(ax)[:, 0]) == pytest.approx(np.ptp(ax.get_xlim()))
    assert not layer(ax, "no-decrease") and len(layer(ax, "trajectory")) == 3


def test_the_title_rounds_outwards():
    result = rc.Result(rc.load("cubic"), "certified", proved_level=0.9999999, upper_bound=1.0000001)
    assert drawn(result).get_title() == "cubic: proved level 0.999999, upper bound 1.00001"


def test_names_stay_text(tmp_path):
    problem = rc.Problem(["θ_1", "速"], ["-θ_1", "-速"], name="$\\oops{$ <b>\x00\n&")
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        save_plot(rc.Result(problem, "global"), tmp_path / "p.svg", trajectories=0)
    texts = [node.text for node in ElementTree.parse(tmp_path / "p.svg").iter()]
    assert {"θ_1", "速", "$\\oops{$ <b> &: every level is proved"} <= set(texts)


def test_saving_needs_no_display_and_no_pyplot(tmp_path):
    script = """if True:
        import sys, roa_cert as rc, roa_cert.plotting
        for name in ("a.PNG", "a.pdf"):
            roa_cert.plotting.save_plot(rc.Result(rc.load("cubic"), "inconclusive"), name)
        assert "matplotlib.pyplot" not in sys.modules"""
    environment = os.environ | {"MPLBACKEND": "tkagg", "DISPLAY": ""}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)
    starts = {path.name: path.read_bytes()[:4] for path in tmp_path.iterdir()}
    assert starts == {"a.PNG": b"\x89PNG", "a.pdf": b"%PDF"}


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"path": "plant.toml"}, r"must end in \.png, \.svg or \.pdf"),
        ({"path": "missing/p.png"}, "does not exist"),
        ({"states": ["theta", "omgea"]}, "did you mean 'omega'"),
        ({"states": "theta,theta"}, "named twice"),
        ({"states": [0, 2]}, "2 is not a state"),
        ({"states": []}, "from 1 to 10"),
        ({"kind": "shadow"}, '"slice" or "projection"'),
        ({"trajectories": -1}, "from 0 to 200"),
        ({"trajectories": 1.5}, "a count or states"),
        ({"trajectories": [[1, 2, 3]]}, "has 2 entries"),
        ({"trajectories": [[1, np.nan]]}, "not finite"),
        ({"limits": {"theta": (1, 0)}}, r"needs \(low, high\)"),
        ({"limits": {"x": (0, 1)}}, "unknown key 'x'"),
    ],
)
def test_a_bad_request_leaves_the_old_picture(options, reason, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.png").write_text("old")
    with pytest.raises(rc.ProblemError, match=reason):
        save_plot(certified("pendulum"), **{"path": "p.png"} | options)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_wrong_object_or_too_few_axes():
    with pytest.raises(rc.ProblemError, match="needs a result"):
        rc.plot(rc.load("cubic"))
    with pytest.raises(rc.ProblemError, match="must be 3 matplotlib Axes"):
        drawn(certified("cart-pole"), states=[0, 1, 2])


@pytest.mark.parametrize("coupling", ["x*y", "0"])  # a finite level, and every level
def test_the_region_stops_at_an_invariant_face(coupling):
    dynamics = [f"-x + {coupling}", f"-y + {coupling}"]
    problem = rc.Problem(["x", "y"], dynamics, domain={"x": [0, "inf"]})
    x, y = outline(ax := drawn(rc.certify(problem, tol=1e-2))).T
    assert -1e-4 < x.min() <= 0 and x.max() > 1 and y.min() < -1
    assert outline(ax, "excluded")[:, 0].max() < 1e-4


def test_states_on_constraints_are_not_drawn():
    problem = rc.Problem(["x", "y"], ["y - x", "x - y"], constraints=["x + y = 0"])
    with pytest.raises(rc.ProblemError, match="constraints"):
        drawn(rc.certify(problem, level=1))
