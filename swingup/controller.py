"""Puts a swing-up law, a proved LQR region and a handoff together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

import roa_cert as rc
from roa_cert import containment
from roa_cert.box_design import largest_box
from swingup import handoff as handoffs
from swingup.plant import Array, CartPole, checked_start
from swingup.pumps import AugmentedPump, PlainPump, Pump
from swingup.track import TrackPump, gentle_pump, usual_slack
from swingup.validation import one_of, per_state, positive

LAWS = ("augmented", "plain", "track")
HANDOFFS = ("box", "ellipsoid", "recentred")
REGIONS = ("lqr", "enlarged")
METHODS = ("auto", "sos", "interval")
DEFAULT_BOX = (0.4, 0.3, 0.1, 0.5)
DEFAULT_Q, DEFAULT_R = (10.0, 1.0, 100.0, 1.0), 0.5


class NoProof(RuntimeError):
    """No level was proved for the LQR, so there is nothing to hand off into."""


@dataclass(frozen=True)
class Controller:
    """Both phases and the switch between them. Made by `design`.

    Attributes
    ----------
    result : roa_cert.Result
        The proof for the balancing phase, with the force limit in it. `P`, `K` and `level` are
        its W = z'Pz, its gain and its proved level.
    home_level : float
        The largest proved level whose ellipsoid about x = 0 also fits on the track.
    box : BoxCheck
        The handoff box, and its tests against the proved level.
    """

    plant: CartPole
    pump: Pump
    handoff: handoffs.Handoff
    result: "rc.Result"
    P: Array
    K: Array
    level: float
    home_level: float
    box: containment.BoxCheck
    region: str
    force_limit: float | None
    track_limit: float | None


def design(
    plant: CartPole | None = None,
    *,
    law: str | None = None,
    gains: Mapping[str, float] | None = None,
    Q: Sequence[float] = DEFAULT_Q,
    R: float = DEFAULT_R,
    handoff: str | None = None,
    box: Sequence[float] | None = None,
    grow_box: bool = False,
    force_limit: float | None = None,
    track_limit: float | None = None,
    gentle_from: Sequence[float] | None = None,
    region: str = "lqr",
    method: str = "auto",
    time_limit: float = 60,
) -> Controller:
    """Prove a region for the cart-pole's LQR, and build a controller that swings up into it.

    Parameters
    ----------
    plant : CartPole, optional
        By default the paper's.
    law : {"augmented", "plain", "track"}, optional
        By default "track" if there is a track limit, and otherwise "augmented".
    gains : dict, optional
        Replaces default gains, which scale with the plant: `k` (plain); `k`, `mu` (augmented);
        `k_E`, `k_v`, `k_d`, `k_x`, `k_b`, `M_v` (track).
    Q, R
        The LQR's weights: the diagonal of Q, and a number.
    handoff : {"box", "ellipsoid", "recentred"}, optional
        By default "recentred" if there is a track limit and no box, and otherwise "box".
    box : four floats, optional
        Half-widths, used as given. The default box is shrunk until it fits.
    grow_box : bool
        Use the box of largest volume that fits, with `box` as its lower bounds.
    force_limit, track_limit : float, optional
        The bounds on |F| and on |x|.
    gentle_from : four floats, optional
        Slow the track law down until the force limit is guaranteed to suffice from this start.
    region : {"lqr", "enlarged"}
        The LQR's own ellipsoid, or the largest that `roa_cert.enlarge` finds.
    method, time_limit
        Passed to `roa_cert.certify`.

    Raises
    ------
    roa_cert.ProblemError
        For bad input.
    NoProof
        If no level is proved.

    Examples
    --------
    >>> controller = design(CartPole(M=0.5, m=0.2, l=0.3), track_limit=0.5)
    >>> controller.pump.law.name, controller.handoff.name
    ('track', 'recentred')
    """
    plant = plant or CartPole()
    force_limit = None if force_limit is None else positive("the force limit", force_limit)
    track_limit = None if track_limit is None else positive("the track limit", track_limit)
    law = one_of("the law", law or ("track" if track_limit else "augmented"), LAWS)
    if gentle_from is None:
        pump = _pump(plant, law, gains or {}, force_limit, track_limit)
    elif law == "track" and track_limit and force_limit and not gains:
        pump = gentle_pump(plant, track_limit, force_limit, checked_start(gentle_from, track_limit))
    else:
        raise rc.ProblemError("gentle gains need the track law, both limits, and no other gains")
    wants_box = box is not None or grow_box
    handoff = handoff or ("recentred" if track_limit and not wants_box else "box")
    one_of("the handoff", handoff, HANDOFFS)
    if wants_box and handoff != "box":
        raise rc.ProblemError(f"a box was given, but the {handoff} handoff does not use one")
    if box is not None:
        box = per_state("the box", box)
        for half_width in box:
            if half_width != 0 or not grow_box:
                positive("each half-width of the box", half_width)
    weights = per_state("Q", Q)
    if min(weights) < 0:
        raise rc.ProblemError(f"the weights in Q must not be negative, but one is {min(weights):g}")
    one_of("the method", method, METHODS)
    if one_of("the region", region, REGIONS) == "enlarged" and method != "auto":
        raise rc.ProblemError("the enlarged region chooses its own method; leave the method out")
    limit = positive("the time limit", time_limit)
    result = _prove(plant, weights, positive("R", R), force_limit, region, method, limit)

    assert result.proved_level is not None
    P, level = np.array(result.P), result.proved_level
    home_level = level
    if track_limit is not None:
        room = handoffs.INSIDE * track_limit / float(containment.extents(result)[0])
        home_level *= min(room, 1.0) ** 2
    if grow_box:
        half_widths = largest_box(result, at_least=box, level=home_level)
    elif box is None:
        scale = containment.check_box(result, DEFAULT_BOX, level=home_level).scale
        half_widths = min(scale, 1.0) * np.array(DEFAULT_BOX)
    else:
        half_widths = np.array(box)

    switch: handoffs.Handoff
    if handoff == "box":
        switch = handoffs.BoxHandoff(half_widths)
    elif handoff == "ellipsoid":
        switch = handoffs.EllipsoidHandoff(P, home_level)
    elif law == "plain" and track_limit is None:
        switch = handoffs.CoastingHandoff(P, level)
    else:
        switch = handoffs.RecentredHandoff(P, level, track_limit)
    checked, K = containment.check_box(result, half_widths), np.ravel(result.K)
    return Controller(
        plant, pump, switch, result, P, K, level, home_level, checked, region,
        force_limit, track_limit,
    )  # fmt: skip


def _pump(
    plant: CartPole,
    law: str,
    gains: Mapping[str, float],
    force_limit: float | None,
    track_limit: float | None,
) -> Pump:
    if law == "plain":
        return PlainPump(plant, gains)
    if law == "augmented":
        return AugmentedPump(plant, gains)
    if track_limit is None:
        raise rc.ProblemError("the track law needs a track limit")
    return TrackPump(plant, track_limit, usual_slack(plant, track_limit, force_limit), gains)


@lru_cache(maxsize=16)
def _prove(
    plant: CartPole,
    Q: tuple[float, ...],
    R: float,
    force_limit: float | None,
    region: str,
    method: str,
    time_limit: float,
) -> "rc.Result":
    """Kept, because every law and every handoff shares the proof."""
    problem = plant.problem(Q, R, force_limit)
    if region == "enlarged":
        result = rc.enlarge(problem, degree=2, time_limit=time_limit)
    else:
        result = rc.certify(problem, method=method, time_limit=time_limit)
    if result.proved_level is None:
        raise NoProof(f"no level was proved for the LQR ({result.status}): {result.message}")
    return result
