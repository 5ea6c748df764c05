"""Ends a step in the set of a `reaches` that it would pass through unseen."""

from collections.abc import Sequence

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.model.loop import Loop
from roa_cert.core.ode.monitor import Monitor
from roa_cert.numerics.evaluate import Evaluator
from roa_cert.numerics.phase_simulation import slack_of

_GRID, _REFINEMENTS = np.linspace(-1, 1, 9)[:, None], 4


class Passages:
    """Those of a monitor's goals. With none, it is false."""

    def __init__(self, loop: Loop, variables: Sequence[Expr], monitor: Monitor) -> None:
        self._signals = len(loop.signals)
        self._slacks = {
            k: Evaluator([slack_of(goal.condition)], (*variables, *loop.signals), compiled=True)
            for k, goal in enumerate(monitor.goals)
            if goal.kind == "reaches" and not loop.is_map
        }

    def __bool__(self) -> bool:
        return bool(self._slacks)

    def __call__(self, centre: Array, rates: Array, h: Array, record: Array) -> Array:
        """Return the longest step for each flowpipe. `rates` are the Taylor terms of its path."""
        longest = np.full(len(h), 1e300)
        for row, slack in self._slacks.items():
            if len(k := np.flatnonzero(record[row] == np.inf)):
                peaks = self._peaks(slack, centre[:, k], rates[..., k], h[k])
                longest[k] = np.minimum(longest[k], peaks)
        return longest

    def _peaks(self, slack: Evaluator, centre: Array, rates: Array, h: Array) -> Array:
        """Return when the slack is greatest, where a whole step would lose much of that."""
        best, reach, columns = h / 2, h / 2, np.arange(len(h))
        for k in range(_REFINEMENTS):
            times = np.clip(best + reach * _GRID, 0, h)
            x = centre[:, None] + sum(r[:, None] * times**j for j, r in enumerate(rates, 1))
            x = np.vstack([x.reshape(len(x), -1), np.zeros((self._signals, times.size))])
            values = slack(x.T).reshape(times.shape)
            if k == 0:
                at_ends = np.maximum(values[0], values[-1])
                if np.all(values.argmax(axis=0) == len(_GRID) - 1):
                    return np.full(len(h), 1e300)
            best, reach = times[values.argmax(axis=0), columns], reach / 4
        top = values.max(axis=0)
        return np.where((top > 0) & (at_ends < 0.5 * top), best, 1e300)
