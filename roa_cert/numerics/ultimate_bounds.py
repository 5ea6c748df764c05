"""Chooses how far to sum the impulse response, and how often. The core does the sums."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from roa_cert.core.arithmetic.matrices import as_balls
from roa_cert.core.errors import NotProved, ProblemError
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.exact import approximate, precision
from roa_cert.core.model.system import System
from roa_cert.core.rules.lyapunov.final_bounds import FinalBounds
from roa_cert.core.rules.lyapunov.impulse_response import MAX_DOUBLINGS, FinalRanges, Horizon
from roa_cert.core.rules.lyapunov.ultimate_bounds import UltimateBounds, box_of, offsets

_TURN = 0.04  # of the fastest mode in a step, in radians; the bound is a quarter of that too wide
_DECAY = 9.0  # of the slowest mode in a round, in time constants
# The work is limited by counts, so that the bounds do not depend on the machine.
_MOST_ENTRIES, _MOST_NODES, _ROUNDS = 2**19, 1500, 24
_PROGRESS = 0.005  # of a width, which a round has to gain for another to follow
_SLACK, _GAIN = 0.01, 0.03  # of a width: the room for another checker, and what is worth a lemma


def horizon_for(ranges: FinalRanges) -> Horizon:
    """Take the step from the fastest mode of the linear part, and the length from the slowest."""
    loop, n = ranges.loop, len(ranges.loop.variables)
    step, substeps = 1.0, 1
    if not loop.is_map:
        rates = np.linalg.eigvals(np.nan_to_num(as_balls(ranges.linear_part).mid[:n, :n]))
        fastest = float(np.abs(rates).max())
        if loop.is_sampled:
            substeps = int(np.clip(fastest * approximate(loop.period) / _TURN, 4, 16))
        elif fastest > 0:
            step = _TURN / fastest
    with precision():
        *_, (period, _) = ranges.period(step, substeps)
    radius = np.abs(np.linalg.eigvals(np.nan_to_num(as_balls(period.A).mid[:n, :n]))).max()
    steps = n + _DECAY / -math.log(np.clip(radius, 1e-9, 1 - 1e-9))
    most = int(np.clip(math.log2(_MOST_ENTRIES / period.G.mid.size), 0, MAX_DOUBLINGS))
    if loop.jumps and steps > 2 * 2**most:  # a long tail costs more width than a few more sums
        most = min(most + 2, MAX_DOUBLINGS)
    if not loop.jumps:
        step *= float(np.clip(steps / 2**most, 1, 1 / _TURN))
    return Horizon(1, min(math.ceil(math.log2(steps)), most), step, substeps)


def narrowing(ranges: FinalRanges) -> Iterator[Horizon]:
    """Narrow the ranges while that pays. After each round, yield the advice that repeats it."""

    def widths() -> np.ndarray:
        return np.array([float(ranges[z].rad()) for z in ranges.loop.states])

    horizon, first = horizon_for(ranges), widths()
    for rounds in range(1, _ROUNDS + 1):
        before = widths()
        ranges.narrow(horizon)
        yield replace(horizon, rounds=rounds)
        if rounds > 1 and not np.any(before - widths() > _PROGRESS * before + 1e-6 * first):
            return


def ultimate_bounds(system: System, inner: float, final: FinalBounds) -> UltimateBounds | None:
    """Return a box within the final bounds, unless none is found that is clearly smaller."""
    loop = system.loop
    is_large = len(ex.in_order([*loop.dynamics.values, *loop.inputs])) > _MOST_NODES
    if is_large or not np.isfinite([final.low, final.high]).all():
        return None
    try:
        with np.errstate(all="ignore"):
            ranges = FinalRanges(system, inner, offsets(system, final.low, final.high))
            *_, horizon = narrowing(ranges)
    except (NotProved, ProblemError, ArithmeticError):
        return None
    low, high = box_of(system, ranges)
    room = _SLACK * (high - low) + 1e-6 * (final.high - final.low)
    low, high = np.maximum(low - room, final.low), np.minimum(high + room, final.high)
    is_smaller = np.any(high - low < (1 - _GAIN) * (final.high - final.low))
    return UltimateBounds(low, high, horizon) if is_smaller else None
