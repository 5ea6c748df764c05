"""Searches for the V whose level is the best goal for flights."""

import time

from roa_cert.answers.result import Result
from roa_cert.reading.problem import Problem
from roa_cert.search.enlargement import enlarge

ROUGH = 0.02  # the gap at which a level is good enough as a goal
_DEGREES = {1: 2, 2: 6, 3: 4}


def best_level(problem: Problem, deadline: float) -> Result:
    """Return the largest proved level that is found by then, or one that is global."""
    degree = _DEGREES.get(len(problem.states), 2)
    return enlarge(problem, degree, max(deadline - time.monotonic(), 0.01), ROUGH)
