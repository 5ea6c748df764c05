"""The main verb: checks its arguments, and sets up the bracket that the methods work on."""

from dataclasses import replace

import numpy as np
from threadpoolctl import ThreadpoolController

from roa_cert.answers.result import Result
from roa_cert.core.cores import core_count
from roa_cert.core.errors import ProblemError
from roa_cert.numerics import stopping
from roa_cert.numerics.budget import Budget
from roa_cert.reading.problem import Problem
from roa_cert.search.level import schedule
from roa_cert.search.level.bracket import Bracket, Progress
from roa_cert.search.options import Options
from roa_cert.search.warming import warm_up

_BLAS = ThreadpoolController()


def certify(
    problem: Problem,
    method: str = "auto",
    tol: float = 1e-4,
    time_limit: float = 60.0,
    level: float | None = None,
    *,
    order: int | None = None,
    remainder: bool = True,
    solver: str | None = None,
    plain: bool = False,
    rays: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Bracket the largest level of V that holds.

    Parameters
    ----------
    problem : Problem
    method : {"auto", "radial", "sos", "interval"}
        "radial" gives an upper bound and no proof.
    tol : float
        The relative gap between the two ends at which to stop.
    time_limit : float
        In seconds. When it runs out, or at Ctrl-C, the best bracket so far is returned.
        A first run compiles some loops before the time starts to count.
    level : float, optional
        Prove or refute this level only.
    order : int, optional
        For "sos": the Taylor order. By default it rises until the gap stops closing.
    remainder : bool
        For "sos": if False, give the bare Taylor polynomial's level as `unproved_level`.
    solver : str, optional
        For "sos": a cvxpy solver in place of SCS.
    plain : bool
        For "radial": raw directions and no polish, as in the paper.
    rays, seed : int, optional
        The number of rays of the radial search, and their seed.
    threads : int, optional
        By default, one per core. It has no effect on a run that ends within its time limit.
    progress : callable, optional
        Is called now and then with the two ends so far, each a float or None.

    Raises
    ------
    ProblemError
        If an argument is bad.
    SolverError
        If the solver breaks down before "sos" has proved anything.

    Examples
    --------
    >>> import roa_cert as rc
    >>> result = rc.certify(rc.load("van-der-pol"))
    >>> round(result.proved_level, 3), round(result.upper_bound, 3)
    (2.304, 2.304)
    """
    if not isinstance(problem, Problem):
        raise ProblemError("certify takes a Problem; `roa_cert.load` reads one from a file")
    options = Options(
        method, tol, time_limit, level, order, remainder, solver, plain, rays, seed, threads
    )
    if solver is not None or method == "sos":
        from roa_cert.search.level.sos.conic import known_solver

        options = replace(options, solver=known_solver("SCS" if solver is None else solver))
    warm_up()
    budget = Budget(time_limit)
    asked = None if level is None else float(level)
    bracket = Bracket(problem.system, float(tol), budget, asked, threads or core_count(), progress)
    with np.errstate(all="ignore"), _BLAS.limit(limits=1), stopping.held():
        result = schedule.run(problem, bracket, options)
        return replace(result, seconds=budget.spent)
