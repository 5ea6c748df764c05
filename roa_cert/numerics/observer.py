"""Measures the slacks and times of requirements along simulated motions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.model.requirements import Requirement
from roa_cert.numerics.simulation import Fates

SAME_TIME = 1e-9  # of a step, or of the time


@dataclass(frozen=True)
class Findings:
    """A row for each requirement and last for [domain], and a column for each start."""

    fates: Fates
    slack: Array  # the least at the times that count; for a `reaches`, the greatest
    worst_at: Array  # the time of that
    fails_at: Array  # the first time of a failure, or infinity
    time: Array  # of a `reaches` or a `settles`


class Windows:
    """The times at which each requirement counts, in a column with a last row for [domain]."""

    def __init__(self, requirements: Sequence[Requirement]) -> None:
        def column(ends: list[Expr | None], endless: float) -> Array:
            return np.array([[endless if e is None else approximate(e)] for e in (*ends, None)])

        first = column([each.first for each in requirements], -math.inf)
        last = column([each.last for each in requirements], math.inf)
        kinds = np.array([each.kind for each in requirements] + ["always"])[:, None]
        self.is_reach, self.is_settle = kinds == "reaches", kinds == "settles"
        self.first = np.where(self.is_settle, last, first)
        self.last = np.where(self.is_settle, np.inf, last)
        self.is_endless = any(each.is_endless for each in requirements) or not requirements
        self.closes = float(np.max(last[(kinds == "always") & (last < np.inf)], initial=-np.inf))
        self.times = np.unique([t for t in np.r_[first, last].ravel() if math.isfinite(t)])


class Observer:
    """Fills in the `findings` for motions that start at the times `t`. `pace` suits a step."""

    def __init__(self, windows: Windows, fates: Fates, t: Array, pace: float, is_map: bool) -> None:
        self._windows, self._pace, self._is_map = windows, pace, is_map
        shape = len(windows.first), len(t)
        slack = np.where(windows.is_reach, -np.inf, np.full(shape, np.inf))
        time = np.where(windows.is_reach, np.inf, t + np.zeros(shape))
        self.findings = Findings(fates, slack, np.zeros(shape), np.full(shape, np.inf), time)
        # The last two observations, each of the slacks and then the time.
        self._trail = np.full((2, shape[0] + 1, shape[1]), np.nan)

    def restart(self, columns: Array) -> None:
        """Interpolate nothing across a jump in these motions."""
        self._trail[..., columns] = np.nan

    def observe(self, columns: Array, t: Array, slacks: Array) -> None:
        windows, found = self._windows, self.findings
        slacks = np.where(np.isnan(slacks), -np.inf, slacks)
        (earlier, last), now = self._trail[..., columns], np.vstack([slacks, t])
        self._trail[..., columns] = np.where(t == last[-1], [earlier, last], [last, now])
        at, least = self._least(earlier, last, now)
        room = SAME_TIME * (self._pace + np.abs(t))
        counts = (at >= windows.first - room) & (at <= windows.last + room)
        if not windows.is_endless:  # [domain] holds only until all is met
            is_open = (found.time[:, columns] == np.inf) & (slacks < 0)
            counts[-1] &= (t <= windows.closes + room) | is_open.any(axis=0)
        old = found.slack[:, columns]
        is_worse = counts & np.where(windows.is_reach, least > old, least < old)
        found.slack[:, columns] = np.where(is_worse, least, old)
        found.worst_at[:, columns] = np.where(is_worse, at, found.worst_at[:, columns])
        found.time[:, columns] = time = self._times(found.time[:, columns], last, now)
        is_late = np.minimum(time, t) > windows.last + room
        fails_at = np.where(np.where(windows.is_reach, is_late, counts & (least < 0)), at, np.inf)
        found.fails_at[:, columns] = np.minimum(found.fails_at[:, columns], fails_at)

    def _least(self, a: Array, b: Array, now: Array) -> tuple[Array, Array]:
        """Return the time and the slack now, or at the lowest point of a parabola through three."""
        windows = self._windows
        fall, rise = (b - a)[:-1] / (b - a)[-1], (now - b)[:-1] / (now - b)[-1]
        bend = (rise - fall) / (now - a)[-1]
        slope = fall + bend * (b - a)[-1]
        at, least = b[-1] - slope / (2 * bend), b[:-1] - slope**2 / (4 * bend)
        is_dip = (fall < 0) & (rise > 0) & np.isfinite(bend) & (np.abs(a[:-1]) < 1e20)
        is_dip &= ~windows.is_reach & (at >= windows.first) & (at <= windows.last)
        return np.where(is_dip, at, now[-1]), np.where(is_dip, least, now[:-1])

    def _times(self, time: Array, last: Array, now: Array) -> Array:
        """Amend the time of each `reaches` and `settles`, by linear interpolation in a flow."""
        is_reach, is_settle = self._windows.is_reach, self._windows.is_settle
        before, slacks, t = last[:-1], now[:-1], now[-1]
        share = 1.0 if self._is_map else np.nan_to_num(before / (before - slacks), nan=1.0)
        crossed = t - (1 - share) * np.nan_to_num(t - last[-1])
        comes_true = (slacks >= 0) & (is_reach & (time == np.inf) | is_settle & (before < 0))
        time = np.where(comes_true, crossed, time)
        return np.where(is_settle & (slacks < 0), t + self._is_map, time)

    def time_to_reach(self, columns: Array) -> Array:
        """Extrapolate to each open `reaches`, so that no step passes through a narrow one."""
        earlier, last = self._trail[..., columns]
        times = -last[:-1] * (last - earlier)[-1] / (last - earlier)[:-1]
        is_nearing = (self.findings.time[:, columns] == np.inf) & (times > 0)
        return np.where(is_nearing, times + 1e-3 * self._pace, np.inf)
