"""The main verb: runs the methods on one bracket."""

import os
import time
from dataclasses import replace

import numpy as np
from threadpoolctl import ThreadpoolController

from roa_cert.errors import NotProved
from roa_cert.methods import interval, outcome, radial
from roa_cert.methods.bracket import Bracket, Progress
from roa_cert.methods.diagnosis import diagnose
from roa_cert.methods.landscape import Landscape
from roa_cert.model.problem import Problem
from roa_cert.result import Result

METHODS = ("auto", "radial", "sos", "interval")
_BLAS = ThreadpoolController()


def certify(
    problem: Problem,
    method: str = "auto",
    tol: float = 1e-4,
    time_limit: float = 60.0,
    level: float | None = None,
    *,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Result:
    start = time.monotonic()
    bracket = Bracket(
        problem._system, tol, start + time_limit, level, threads or os.cpu_count(), progress
    )
    with np.errstate(all="ignore"), _BLAS.limit(limits=1):
        land = Landscape(problem._system)
        diagnosis = diagnose(problem, land)
        if diagnosis.status:
            result = outcome.from_diagnosis(problem, diagnosis, method)
        else:
            radial.search(bracket, land, 12 if method == "radial" else 3)
            if method != "radial":
                try:
                    interval.prove(bracket, land, diagnosis.is_regular)
                except NotProved as reason:
                    bracket.obstacles.append(str(reason))
            result = outcome.from_bracket(problem, bracket, method)
    return replace(result, seconds=time.monotonic() - start)
