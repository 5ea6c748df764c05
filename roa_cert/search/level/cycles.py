"""Simulates the way out of an unstable equilibrium, to say where it ends. It proves nothing."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.rules.reach.reach_avoid import ReachAvoid, wrapped_loop
from roa_cert.numerics.evaluate import at_q, nominal_parameters, slopes_at_origin
from roa_cert.numerics.linear import growth
from roa_cert.numerics.simulation import AT_REST, CYCLING, Simulator
from roa_cert.reading.problem import Problem

_MAX_STEPS = 2500  # counted, so that every machine gives the same answer
_TOLERANCE, _AT_REST = 3e-4, 1e-7  # the second is for the digits of an equilibrium


@dataclass(frozen=True)
class _Ending:
    states: Array  # one period of a cycle, or the one state of rest
    period: float = 0.0


def settles_on(problem: Problem) -> str | None:
    """Return a clause on the cycle or equilibrium that nearby motions end on, if one is seen."""
    system, centre, loop = problem.system, problem.equilibrium, wrapped_loop(problem.statement)
    scale, q = np.where(np.abs(centre) > 1e-9, np.abs(centre), 1.0), nominal_parameters(loop)
    values, vectors = np.linalg.eig(np.nan_to_num(slopes_at_origin(system, system.f)))
    k, pace = growth(values, problem.discrete).argmax(), 0.1 / (np.abs(values).max() + 1e-12)
    way = vectors[:, k].real / np.abs(vectors[:, k].real / scale).max()
    simulator = partial(Simulator, ReachAvoid(loop), np.r_[0.01 * scale, 0 * q + 1], pace)
    simulate = simulator(_TOLERANCE)

    def ending_from(z: Array) -> _Ending | None:
        rows: list[list[Array]] = []
        start = at_q(z[None], q)
        fates = simulate(start, math.inf, _MAX_STEPS, record=lambda _, t, x: rows.append([t, *x]))
        path: Array = np.array(rows)[..., 0]
        times, states = path[:, 0], centre + path[:, 1 : 1 + system.n]
        if fates.kind[0] == AT_REST and np.abs(problem.offset(states[-1]) / scale).max() > 1e-3:
            end = simulator(_AT_REST)(fates.end, math.inf, 500).end
            return _Ending(centre + end[:, : system.n])
        return _last_period(times, states, problem.discrete) if fates.kind[0] == CYCLING else None

    def attracts(cycle: _Ending) -> bool:
        """Tell a limit cycle from a member of a family of closed orbits."""
        again = ending_from(0.97 * cycle.states[0] + 0.03 * cycle.states.mean(axis=0) - centre)
        if again is None or abs(again.period - cycle.period) > 3e-3 * cycle.period:
            return False
        widths = np.ptp(cycle.states, axis=0)
        return bool(np.abs(np.ptp(again.states, axis=0) - widths).max() < 5e-3 * widths.max())

    with np.errstate(all="ignore"):
        for size in (1e-2,) if values[k].imag else (1e-4, -1e-4):
            if (ending := ending_from(size * way)) and (not ending.period or attracts(ending)):
                return f"in simulation the motion settles {_text(problem, ending)}"
    return None


def _last_period(times: Array, states: Array, is_map: bool) -> _Ending | None:
    """Go back from the last state to the step that passed through it before."""
    widths = np.ptp(states[len(states) // 2 :], axis=0)
    offsets = (states - states[-1]) / (widths + 1e-3 * widths.max())
    starts, moves = offsets[:-1], np.diff(offsets, axis=0) * (not is_map)
    shares = np.nan_to_num(-(starts * moves).sum(axis=1) / (moves**2).sum(axis=1))
    misses = np.abs(starts + shares[:, None] * moves).max(axis=1)
    is_passing = (shares >= 0) & (shares < 1) & (misses < (1e-6 if is_map else 3e-3))
    has_left = np.maximum.accumulate(np.abs(starts).max(axis=1)[::-1])[::-1] > 0.1
    for k in np.flatnonzero(is_passing & has_left)[-1:]:
        return _Ending(states[k:], times[-1] - times[k] - shares[k] * (times[k + 1] - times[k]))
    return None


def _text(problem: Problem, ending: _Ending) -> str:
    if not ending.period:
        point = ending.states[0]
        point = np.where(np.abs(point) < 1e-5 * np.abs(point - problem.equilibrium).max(), 0, point)
        place = ", ".join(f"{name} = {value:.4g}" for name, value in zip(problem.states, point))
        # A gain acts about [equilibrium], so another point there would be another controller.
        advice = "; to study that one, put it in [equilibrium]" if problem.K is None else ""
        return f"at another equilibrium, {place}{advice}"
    low, high = ending.states.min(axis=0), ending.states.max(axis=0)
    i = int(np.argmax(high - low > 1e-3 * (high - low).max()))
    digits = 3 + max(0, int(np.log10(max(abs(low[i]), abs(high[i])) / (high[i] - low[i]))))
    kind = "cycle" if problem.discrete else "limit cycle"
    return (
        f"on a {kind} of period {ending.period:.3g}, with {problem.states[i]} in "
        f"[{low[i]:.{digits}g}, {high[i]:.{digits}g}]"
    )
