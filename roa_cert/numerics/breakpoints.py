"""The times at which a loop or a requirement changes, so that steps can end there."""

import math
from collections.abc import Sequence

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.model.clock import TIME, crossing
from roa_cert.core.model.loop import Loop
from roa_cert.core.ode.monitor import Monitor
from roa_cert.numerics.evaluate import Evaluator, Jacobian

_WIDER = 1.01  # a tube is a little wider than its set
_GAP = 1e-4  # of a step, on each side of a breakpoint


class Breakpoints:
    """Those of the branches and kinks in `roots`, and of a monitor. With none, it is false."""

    def __init__(self, loop: Loop, roots: Sequence[Expr], monitor: Monitor) -> None:
        gaps = [e for e in monitor.roots if e is not TIME]
        for e in ex.in_order([*roots, *gaps]) if loop.clocks and not loop.is_map else ():
            if e.op in ("max", "sign"):
                gaps.append(e.args[0] - e.args[1] if e.args[1:] else e.args[0])
        deadlines = (goal.bound for goal in monitor.goals if goal.kind != "always")
        gaps += [TIME - ex.const(time) for time in deadlines if math.isfinite(time)]
        found = ((crossing(gap, clock), clock) for gap in gaps for clock in loop.clocks)
        left = [*dict.fromkeys(at[0] - clock for at, clock in found if at and not loop.is_map)]
        names, self._count = loop.variables + loop.parameters, len(left)
        if left:
            self._left = Evaluator(left, names, compiled=True)
            self._slopes = np.abs(Jacobian(left, names).finite(np.zeros((1, len(names))))[0])

    def __bool__(self) -> bool:
        return self._count > 0

    def left(self, x: Array) -> Array:
        """Return the time to each breakpoint, for columns of variables."""
        return self._left(x.T).T

    def __call__(self, centre: Array, hull: Array, h: Array) -> tuple[Array, Array]:
        """Return the longest step that ends just before or after one, and whether it passes one."""
        left, width, gap = self.left(centre), _WIDER * self._slopes @ hull, _GAP * h
        is_ahead, is_behind = left - width > 2 * gap, left + width <= -gap / 2
        longest = np.where(is_ahead, left - width - gap, left + width + gap)
        return np.where(is_behind, 1e300, longest).min(axis=0), (~is_ahead & ~is_behind).any(axis=0)
