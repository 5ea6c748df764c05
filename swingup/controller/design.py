"""Puts a swing-up law, a proved LQR region and a handoff together."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

import roa_cert as rc
from roa_cert import containment
from swingup.controller.handoff import (
    INSIDE,
    BoxHandoff,
    CoastingHandoff,
    EllipsoidHandoff,
    Handoff,
    RecentredHandoff,
)
from swingup.laws.pumps import AugmentedPump, FreePump, PlainPump, Pump
from swingup.laws.track import TrackPump, gentle_pump, usual_slack
from swingup.plant.cart_pole import Array, CartPole, checked_start
from swingup.plant.validation import one_of, per_state, positive
from swingup.proof.balance import prove

LAWS = ("augmented", "plain", "track", "free")
HANDOFFS = ("box", "ellipsoid", "recentred")
DEFAULT_BOX = (0.4, 0.3, 0.1, 0.5)
DEFAULT_Q, DEFAULT_R = (10.0, 1.0, 100.0, 1.0), 0.5

_TRACKLESS_PUMPS: dict[str, Callable[[CartPole, Mapping[str, float]], Pump]] = {
    "plain": PlainPump,
    "augmented": AugmentedPump,
    "free": FreePump,
}


@dataclass(frozen=True)
class Controller:
    """Both phases and the switch between them. Made by `design`.

    Attributes
    ----------
    result : roa_cert.Result
        The proof for the balancing phase, with the force limit in it.
    home_level : float
        The largest proved level whose ellipsoid about x = 0 also fits on the track.
    box : BoxCheck
        The handoff box, and its tests against the proved level.
    notes : tuple of str
        Each default that was changed to suit the plant or the limits.
    period : float or None
        Both laws, the switch and the governor see the state only this often.
    """

    pump: Pump
    handoff: Handoff
    result: "rc.Result"
    region: str
    home_level: float
    box: containment.BoxCheck
    force_limit: float | None
    track_limit: float | None
    notes: tuple[str, ...]
    period: float | None = None

    @property
    def plant(self) -> CartPole:
        return self.pump.plant

    @property
    def P(self) -> Array:
        """The matrix of W = z'Pz, with z = [x, v, theta - pi, omega]."""
        return np.array(self.result.P)

    @property
    def K(self) -> Array:
        """The LQR's gain, in F = -K z."""
        return np.array(self.result.K).ravel()

    @property
    def level(self) -> float:
        """The proved level of W."""
        return containment.required_level(self.result)

    @property
    def is_underpowered(self) -> bool:
        """Whether the force limit is below what the law's last swing takes."""
        return self.force_limit is not None and self.force_limit < self.pump.force_on_orbit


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
    period: float | None = None,
) -> Controller:
    """Prove a region for the cart-pole's LQR, and build a controller that swings up into it.

    Parameters
    ----------
    plant : CartPole, optional
        By default the paper's.
    law : {"augmented", "plain", "track", "free"}, optional
        By default "track" if there is a track limit, "free" if the force limit is too low for the
        other laws' last swing, and otherwise "augmented".
    gains : dict, optional
        Replaces default gains, which scale with the plant: `k` (plain); `k`, `mu` (augmented,
        free); `k_E`, `k_v`, `k_d`, `k_x`, `k_b`, `M_v` (track).
    Q, R
        The LQR's weights: the diagonal of Q, and a number.
    handoff : {"box", "ellipsoid", "recentred"}, optional
        By default "recentred" with a track limit, a period, the free law or the enlarged region,
        unless a box is given. Otherwise "box".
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
    period : float, optional
        Sample the state this often, in seconds, and hold the force in between. On a track the
        handoff is then about x = 0, and by default "ellipsoid".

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
    period = None if period is None else positive("the period", period)
    # Between samples W may rise, so only the level's own proof can keep the cart on the track.
    end = INSIDE * track_limit if track_limit and period else None
    notes = []
    if law is None and track_limit is None and force_limit is not None:
        needed = AugmentedPump(plant).force_on_orbit
        if force_limit < needed:
            law = "free"
            notes.append(f"the augmented law's last swing takes {needed:.3g} N, so the law is free")
    law = one_of("the law", law or ("track" if track_limit else "augmented"), LAWS)
    pump = _pump(plant, law, gains or {}, force_limit, track_limit, gentle_from)

    wants_box = box is not None or grow_box
    if handoff is None:
        suits_recentring = track_limit or period or law == "free" or region == "enlarged"
        handoff = (
            "box" if wants_box or not suits_recentring else "ellipsoid" if end else "recentred"
        )
    if end and handoff == "recentred":
        raise rc.ProblemError("with a period and a track limit, the handoff is box or ellipsoid")
    if one_of("the handoff", handoff, HANDOFFS) != "box" and wants_box:
        raise rc.ProblemError(f"a box was given, but the {handoff} handoff does not use one")
    box = None if box is None else _checked_box(box, may_be_flat=grow_box)

    result = prove(plant, Q, R, force_limit, region, method, time_limit, period, end)
    if region == "enlarged" and not result.problem.spec.get("lyapunov"):
        region = "lqr"
        notes.append("no ellipsoid larger than the LQR's was proved")
    P, level = np.array(result.P), containment.required_level(result)
    room = INSIDE * track_limit / float(containment.extents(result)[0]) if track_limit else 1.0
    home_level = level * min(room, 1.0) ** 2

    half_widths = np.array(box or DEFAULT_BOX)
    if grow_box:
        half_widths = rc.largest_box(result, at_least=box, level=home_level)
    elif box is None:
        scale = rc.check_box(result, half_widths, level=home_level).scale
        half_widths *= min(scale, 1.0)
        if scale < 1 and handoff == "box":
            notes.append(f"the default box is scaled by {scale:.3g} to fit")

    switch: Handoff
    if handoff == "box":
        switch = BoxHandoff(half_widths)
    elif handoff == "ellipsoid":
        switch = EllipsoidHandoff(P, home_level)
    elif law == "plain" and track_limit is None:
        switch = CoastingHandoff(P, level)
    else:
        switch = RecentredHandoff(P, level, track_limit)
    tests = rc.check_box(result, half_widths)
    limits = force_limit, track_limit
    return Controller(
        pump, switch, result, region, home_level, tests, *limits, tuple(notes), period
    )


def _checked_box(box: Sequence[float], *, may_be_flat: bool) -> tuple[float, ...]:
    half_widths = per_state("the box", box)
    for half_width in half_widths:
        if half_width != 0 or not may_be_flat:
            positive("each half-width of the box", half_width)
    return half_widths


def _pump(
    plant: CartPole,
    law: str,
    gains: Mapping[str, float],
    force_limit: float | None,
    track_limit: float | None,
    gentle_from: Sequence[float] | None,
) -> Pump:
    if gentle_from is not None:
        if law != "track" or track_limit is None or force_limit is None or gains:
            raise rc.ProblemError("gentle gains need the track law, both limits, and no other gain")
        return gentle_pump(plant, track_limit, force_limit, checked_start(gentle_from, track_limit))
    if law != "track":
        return _TRACKLESS_PUMPS[law](plant, gains)
    if track_limit is None:
        raise rc.ProblemError("the track law needs a track limit")
    return TrackPump(plant, track_limit, usual_slack(plant, track_limit, force_limit), gains)
