"""Compiles the search's loops, or loads them from disk, before any time limit starts to run."""

import contextlib
import os
import subprocess
import sys
from functools import cache

import numpy as np
from numba.core import event

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arrays import Array
from roa_cert.core.cores import core_count
from roa_cert.core.expressions import expr as ex
from roa_cert.numerics.evaluate import Evaluator
from roa_cert.numerics.minimiser import minimise
from roa_cert.search.level.interval import relaxation
from roa_cert.search.level.interval.growth import Growth
from roa_cert.search.level.interval.kernel import Verdicts
from roa_cert.search.level.interval.reach import Contacts


@cache
def warm_up() -> None:
    """Call each loop once, on next to nothing."""
    x, helper = ex.var("x", 0), _SecondCore()
    try:
        with event.install_listener("numba:compile", helper):
            Balls.around(1.0).reciprocal()
            square = Evaluator([x * x], [x], compiled=True)
            minimise(lambda points: square(points).T, np.ones(1), 1)
        if helper.process:
            helper.process.wait()
    finally:
        if helper.process:
            helper.process.kill()
    _warm_up_boxes()


class _SecondCore(event.Listener):
    """Once numba starts to compile, another process puts the loops for boxes on disk meanwhile."""

    process: subprocess.Popen[bytes] | None = None

    def on_start(self, started: event.Event) -> None:
        if self.process or core_count() == 1 or not started.data["dispatcher"].stats.cache_path:
            return
        with contextlib.suppress(OSError):  # then they are compiled here
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )

    def on_end(self, _: event.Event) -> None:
        pass


def _warm_up_boxes() -> None:
    root = np.zeros(1, dtype=np.intp)
    relaxation.solve(np.ones((4, 2, 2, 1)), root)

    def judge(centre: Array, half: Array) -> Verdicts:
        ones = np.ones(len(half))
        return Verdicts(ones, ones, ones, ones, half, half, centre)

    growth = Growth(0, 1, judge, mirror=False)
    growth.refine(root, 1)
    Contacts(growth.tree(), growth.verdicts.low, 2.0)


if __name__ == "__main__":
    _warm_up_boxes()
