"""Compiles the search's loops, or loads them from disk, before any time limit starts to run."""

from functools import cache

import numpy as np

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arrays import Array
from roa_cert.core.expressions import expr as ex
from roa_cert.reading.numeric import Evaluator
from roa_cert.search.interval import relaxation
from roa_cert.search.interval.growth import Growth
from roa_cert.search.interval.kernel import Verdicts
from roa_cert.search.interval.reach import Contacts
from roa_cert.search.minimiser import minimise


@cache
def warm_up() -> None:
    """Call each loop once, on next to nothing."""
    x, root = ex.var("x", 0), np.zeros(1, dtype=np.intp)
    square = Evaluator([x * x], [x], compiled=True)
    minimise(lambda points: square(points).T, np.ones(1), 1)
    Balls.around(1.0).reciprocal()
    relaxation.solve(np.ones((4, 2, 2, 1)), root)

    def judge(centre: Array, half: Array) -> Verdicts:
        ones = np.ones(len(half))
        return Verdicts(ones, ones, ones, ones, half, half, centre)

    growth = Growth(0, 1, judge, mirror=False)
    growth.split(root, 1)
    Contacts(growth.tree(), growth.verdicts.low, 2.0)
