"""Every method on one problem."""

from typing import Any

from roa_cert.answers.result import Result
from roa_cert.core.errors import SolverError
from roa_cert.numerics.budget import Budget
from roa_cert.reading.problem import Problem
from roa_cert.search.advice import worded
from roa_cert.search.certify import certify
from roa_cert.search.level.schedule import Unsuited
from roa_cert.search.options import Options
from roa_cert.search.warming import warm_up

_RUNS: dict[str, dict[str, Any]] = {
    "radial-plain": {"method": "radial", "plain": True},
    "radial": {"method": "radial"},
    "interval": {"method": "interval"},
    "sos": {"method": "sos"},
}


def compare_methods(problem: Problem, tol: float, time_limit: float) -> dict[str, Result]:
    """The methods share `time_limit`: each gets an equal part of what is left."""
    Options("auto", tol, time_limit)
    warm_up()
    budget, results = Budget(time_limit), {}
    for done, (name, options) in enumerate(_RUNS.items()):
        left = max(budget.left, 0.01)
        try:
            result = certify(problem, tol=tol, time_limit=left / (len(_RUNS) - done), **options)
        except (SolverError, Unsuited) as error:
            result = Result(
                problem, "inconclusive", method=options["method"], message=error.args[0]
            )
        results[name] = worded(result, command="compare")
        if result.interrupted:
            break
    return results
