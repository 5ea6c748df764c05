"""The proof for the balancing phase."""

import math
from collections.abc import Sequence
from functools import lru_cache

import roa_cert as rc
from swingup.plant.cart_pole import CartPole
from swingup.plant.validation import one_of, per_state, positive

REGIONS = ("lqr", "enlarged")
METHODS = ("auto", "sos", "interval")


class NoProof(RuntimeError):
    """No level was proved for the LQR, so there is nothing to hand off into."""


def prove(
    plant: CartPole,
    Q: Sequence[float],
    R: float,
    force_limit: float | None,
    region: str,
    method: str,
    time_limit: float,
) -> "rc.Result":
    """A proved ellipsoid for the plant's LQR, with its force clipped to `force_limit`."""
    weights = per_state("Q", Q)
    if min(weights) < 0:
        raise rc.ProblemError(f"the weights in Q must not be negative, but one is {min(weights):g}")
    one_of("the method", method, METHODS)
    if one_of("the region", region, REGIONS) == "enlarged" and method != "auto":
        raise rc.ProblemError("the enlarged region chooses its own method; leave the method out")
    seconds = math.inf if time_limit == math.inf else positive("the time limit", time_limit)
    return _proof(_problem(plant, weights, positive("R", R), force_limit), region, method, seconds)


# Both steps are remembered, so that every law and every handoff on a plant shares one proof.
@lru_cache(maxsize=16)
def _problem(plant: CartPole, Q: tuple[float, ...], R: float, limit: float | None) -> rc.Problem:
    try:
        return plant.problem(Q, R, limit)
    except rc.ProblemError as error:
        # The message names a table of a problem file, and there is no file here.
        raise rc.ProblemError(str(error).replace("[controller] lqr", "the LQR")) from None


@lru_cache(maxsize=16)
def _proof(problem: rc.Problem, region: str, method: str, time_limit: float) -> "rc.Result":
    if region == "enlarged":
        result = rc.enlarge(problem, degree=2, time_limit=time_limit)
    else:
        result = rc.certify(problem, method=method, time_limit=time_limit)
    if result.interrupted:
        raise KeyboardInterrupt
    if result.proved_level is None:
        raise NoProof(f"the proof for the LQR is {result.status}. {result.message}")
    return result
