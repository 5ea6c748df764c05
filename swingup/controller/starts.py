"""Proves a controller from end to end, for a box of starts."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

import roa_cert as rc
from roa_cert.core.errors import NotProved
from roa_cert.core.rules.reach.handover import Handover, check_switch_fires, check_switch_is_safe
from roa_cert.search.flowpipes.arrival import find_arrival
from swingup.controller.design import Controller
from swingup.controller.handoff import INSIDE
from swingup.plant.cart_pole import Array, checked_starts
from swingup.plant.validation import seconds
from swingup.proof.approach import HandoffGoal, approach_to

DEFAULT_SECONDS = 110.0


@dataclass(frozen=True)
class StartProof:
    """What is proved for a box of starts. Made by `prove_starts`.

    Attributes
    ----------
    starts : ndarray
        A row (low, high) for each of x, v, theta and omega.
    result : roa_cert.Result or None
        The whole proof, for `save`; None unless every start switches and converges within limits.
    obstacle : str
        Why not.
    share : float
        Of the box, for which the switch is proved.
    switch_time, cart_travel, force : float or None
        Every start has switched by then, with |x| and |F| within these bounds until it does.
    """

    starts: Array
    result: "rc.Result | None" = None
    obstacle: str = ""
    share: float = 0.0
    switch_time: float | None = None
    cart_travel: float | None = None
    force: float | None = None

    @property
    def proved(self) -> bool:
        return self.result is not None


def prove_starts(
    controller: Controller,
    starts: ArrayLike,
    time_limit: float = DEFAULT_SECONDS,
    progress: Callable[[float], None] | None = None,
) -> StartProof:
    """Prove that every start in a box switches, by when, and that it then converges.

    Parameters
    ----------
    starts : four pairs of floats
        The lowest and the highest x, v, theta and omega.
    time_limit : float
        In seconds. When it runs out, or at Ctrl-C, the share that is proved is returned.
    progress : callable, optional
        Is called now and then with that share.

    Examples
    --------
    >>> from swingup import design
    >>> starts = [(-1, 1), (0, 0.01), (1.5, 1.51), (0, 0.01)]
    >>> proof = prove_starts(design(handoff="recentred"), starts)
    >>> proof.proved, proof.switch_time < 2
    (True, True)
    """
    box, time_limit = checked_starts(starts, controller.track_limit), seconds(time_limit)
    if _holds_a_state_at_rest(controller, box):
        return StartProof(box, None, "the law never moves a pole that hangs exactly at rest")
    balancing, switch = controller.result.problem.statement, controller.handoff.switch
    end = controller.track_limit and INSIDE * controller.track_limit
    # The track law brings the cart home, and half way there more of the level fits on the track.
    goal = HandoffGoal(
        switch, controller.P, end, 0.5 if controller.pump.law.name == "track" else 1.0
    )
    approach = approach_to(balancing, controller.pump, box, goal)
    try:
        check_switch_fires(balancing, approach, switch, goal.shifts)
    except NotProved as error:
        return StartProof(box, None, str(error))

    attempt = find_arrival(approach, goal.sizes, time_limit, progress)
    if attempt.arrival is None:
        return StartProof(box, None, attempt.obstacle, attempt.share)
    bounds = attempt.arrival.bounds
    # With no step taken the bounds are empty, and the switch comes before any force.
    peaks = np.maximum(np.maximum(-bounds.low, bounds.high), 0).tolist()
    travel = max(peaks[0], *np.abs(box[0]).tolist())
    force = min(peaks[-1], controller.force_limit or math.inf)
    proof = StartProof(box, None, "", 1.0, bounds.time, travel, force)
    try:
        check_switch_is_safe(balancing, controller.level, approach, switch)
    except NotProved as error:
        return replace(proof, obstacle=f"the balancing phase is not covered: {error}")
    handover = Handover(attempt.arrival, switch, goal.shifts)
    return replace(proof, result=replace(controller.result, handover=handover))


def _holds_a_state_at_rest(controller: Controller, box: Array) -> bool:
    x, v, theta, omega = np.clip(0, *box.T).tolist()
    return theta == omega == 0 and controller.pump.force(x, v, theta, omega) == 0
