"""Finds the flights that bring every start of an `Approach` into its goal."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from roa_cert.answers.windows import window_between
from roa_cert.core.arrays import Array
from roa_cert.core.expressions.exact import enclose, round_down, round_up
from roa_cert.core.rules.arrival import Arrival
from roa_cert.core.rules.goals import Goal
from roa_cert.core.rules.paving import Window
from roa_cert.core.statement.approach import Approach
from roa_cert.search.flights import setting
from roa_cert.search.flights.crew import Crew
from roa_cert.search.flights.paver import Paver
from roa_cert.search.flights.pilot import Pilot
from roa_cert.search.flights.simulation import BLOCKED, LANDED

OUT_OF_TIME = "the time ran out"
# Flights may last this many times the latest arrival in simulation: in the first half of the time
# allowed, and after it. A start that grazes the goal takes its neighbours round once more.
_FIRST_AIM, _SECOND_AIM = 1.2, 2.0


@dataclass(frozen=True)
class Attempt:
    """An arrival of all the starts; or else the share that is proved, and what stood in the way."""

    arrival: Arrival | None
    share: float = 0.0
    obstacle: str = ""


def find_arrival(
    approach: Approach,
    sizes: Array,
    seconds: float,
    progress: Callable[[float], None] | None = None,
) -> Attempt:
    """`sizes` are about the goal's half-widths. Ctrl-C ends the search as the time limit does."""
    seconds, motion = min(seconds, 1e9), approach.motion()
    deadline = time.monotonic() + seconds
    lows, highs = map(enclose, zip(*approach.start))
    window = window_between(np.array([*map(round_down, lows)]), np.array([*map(round_up, highs)]))
    is_point = not motion.parameters and np.all(window.half < 1e-9 * sizes)
    points = setting.spread(window, len(motion.parameters), 1 if is_point else 400, not is_point)
    with np.errstate(all="ignore"), threadpool_limits(1):
        scale, pace = setting.scale_and_pace(motion, sizes, window.mid)
        pilot = Pilot(motion, Goal(tuple(approach.goal())), scale, pace, has_clocks=True)
        with Crew(pilot) as crew:
            paver = Paver(crew, _widened(window, pilot) if is_point else window, math.inf, 0.0)
            try:
                obstacle = _pave(approach, paver, points, deadline, seconds, progress)
            except KeyboardInterrupt:
                obstacle = "the proof was interrupted"
    if (paving := paver.paving()).is_whole and paver.course:
        return Attempt(Arrival(approach, paving, paver.course), 1.0)
    return Attempt(None, paver.share, obstacle)


def _widened(point: Window, pilot: Pilot) -> Window:
    """Steps are as fine as their set is small, so a point flies faster in a small box."""
    simulator, n = pilot.simulator, len(point.mid)
    rates = simulator.rates(simulator.variables(point.mid[None]), np.zeros((0, 1)))[:n, 0]
    sizes = simulator.scale[:n]
    move = np.nan_to_num(np.abs(rates) * simulator.pace / sizes).max()  # small next to a rest point
    return Window(point.mid, point.half + min(3e-3 * move, 2e-5) * sizes)


def _pave(
    approach: Approach,
    paver: Paver,
    points: Array,
    deadline: float,
    seconds: float,
    progress: Callable[[float], None] | None,
) -> str:
    """Return what would stand in the way, if some cells are left open."""
    latest, paver.max_steps = 0.0, 0
    while time.monotonic() < deadline:
        if len(points):
            seen = setting.survey(paver.crew, points, deadline)
            if not seen.has_landed.all() and time.monotonic() < deadline:
                k = seen.has_landed.argmin()
                state = zip(approach.plant.states, points[k])
                place = ", ".join(f"{name} = {round(value, 12) + 0:.6g}" for name, value in state)
                what = "leaves its bounds" if seen.fates.kind[k] == BLOCKED else "does not arrive"
                return f"in a rough simulation, the motion from {place} {what}"
            latest, paver.max_steps = (
                max(latest, seen.longest),
                max(paver.max_steps, seen.max_steps),
            )
        aim = _FIRST_AIM if deadline - time.monotonic() > seconds / 2 else _SECOND_AIM
        paver.horizon = aim * latest + 2 * paver.crew.pilot.simulator.pace
        if not paver.advance(deadline):
            return paver.obstacle
        if progress:
            progress(paver.share)
        points, fates = paver.last_seen
        points = points[fates.kind != LANDED][:100]  # later than all before, or never
    return OUT_OF_TIME
