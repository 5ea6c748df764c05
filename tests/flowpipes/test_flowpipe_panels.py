"""The drawn flowpipe holds motions that are known in closed form."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

import roa_cert as rc
from roa_cert.core.rules.reach.paving import PROVED
from roa_cert.plotting.flowpipe_panels import FlowpipePanels, Quantity
from roa_cert.plotting.request import read_request
from roa_cert.plotting.scene import Scene


def covers(ax, points):
    (shapes,) = (artist for artist in ax.collections if artist.get_gid() == "flowpipe")
    return np.any([path.contains_points(points) for path in shapes.get_paths()], axis=0)


def verified(dynamics, **tables):
    box = {"domain": {"x": [-0.5, 9]}, "start": {"x": [2, 3]}}
    return rc.verify(rc.Problem(["x"], [dynamics], **box | tables), 30, threads=1)


def test_a_held_input_is_drawn_over_time():
    result = verified("u", inputs=["u"], controller={"law": ["-x"], "period": 0.25})
    scene, ax = Scene(result), Figure().subplots()
    held = Quantity("u", scene.system.loop.held[0])
    request = read_request(scene, 1, None, None, [2.5], None)
    with np.errstate(all="ignore"):
        FlowpipePanels(scene, request, [held], []).draw([ax])
    k = np.arange(4)  # each period takes a quarter off x
    for start in (2.01, 2.99):
        assert covers(ax, np.column_stack([0.25 * k + 0.13, -start * 0.75**k])).all()
    assert not covers(ax, [[0.13, -1.5], [0.88, -2]]).any()
    (path,) = (line.get_ydata() for line in ax.lines if line.get_gid() == "trajectory")
    np.testing.assert_allclose(path[1:5], -2.5 * 0.75**k, rtol=1e-6)


def test_a_cell_that_is_too_wide_to_arrive_is_halved():
    result = verified("-x - x^2", start={"x": [0.6, 4]})
    paving = result.reach.paving
    assert len(paving.ranks) > 1
    whole = {"ranks": paving.ranks[:1], "depths": paving.depths[:1]}
    whole |= {"codes": np.array([PROVED], np.uint8), "durations": paving.durations.max()[None]}
    coarse = replace(result, reach=replace(result.reach, paving=replace(paving, **whole)))
    ax = rc.plot(coarse, ax=Figure().subplots(), trajectories=0)
    assert "only" not in ax.get_title()
    t, start = 0.05, np.linspace(0.61, 3.9, 20)
    x = 1 / ((1 + 1 / start) * np.exp(t) - 1)
    assert covers(ax, np.column_stack([t + 0 * x, x])).all()
