"""Every method on one problem."""

import time
from typing import Any

from roa_cert.answers.result import Result
from roa_cert.core.errors import SolverError
from roa_cert.reading.problem import Problem
from roa_cert.search import rig
from roa_cert.search.certify import certify

_RUNS: dict[str, dict[str, Any]] = {
    "radial-plain": {"method": "radial", "plain": True},
    "radial": {"method": "radial"},
    "interval": {"method": "interval"},
    "sos": {"method": "sos"},
}


def compare_methods(problem: Problem, tol: float, time_limit: float) -> dict[str, Result]:
    """The methods share `time_limit`: each gets an equal part of what is left."""
    start, results = time.monotonic(), {}
    for done, (name, options) in enumerate(_RUNS.items()):
        left = max(time_limit - (time.monotonic() - start), 0.01) if done else time_limit
        try:
            result = certify(problem, tol=tol, time_limit=left / (len(_RUNS) - done), **options)
        except (SolverError, rig.Unsuited) as error:
            result = Result(problem, "inconclusive", method=options["method"], message=str(error))
        results[name] = result
        if result.interrupted:
            break
    return results
