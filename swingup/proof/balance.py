"""The proof for the balancing phase."""

from collections.abc import Sequence
from functools import lru_cache

import roa_cert as rc
from swingup.plant.cart_pole import CartPole
from swingup.plant.validation import one_of, per_state, positive, seconds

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
    period: float | None = None,
    end: float | None = None,
) -> "rc.Result":
    """A proved ellipsoid for the loop of `CartPole.problem`."""
    weights = per_state("Q", Q)
    if min(weights) < 0:
        raise rc.ProblemError(f"the weights in Q must not be negative, but one is {min(weights):g}")
    one_of("the method", method, METHODS)
    if one_of("the region", region, REGIONS) == "enlarged" and method != "auto":
        raise rc.ProblemError("the enlarged region chooses its own method; leave the method out")
    time_limit = seconds(time_limit)
    problem = _problem(plant, weights, positive("R", R), force_limit, period, end)
    return _proof(problem, region, method, time_limit)


# Both steps are remembered, so that every law and every handoff on a plant shares one proof.
@lru_cache(maxsize=16)
def _problem(plant: CartPole, Q: tuple[float, ...], R: float, *rest: float | None) -> rc.Problem:
    try:
        return plant.problem(Q, R, *rest)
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
    if result.proved_level is None or result.inner_level:
        raise NoProof(f"the proof for the LQR is {result.status}. {result.message}")
    return result
