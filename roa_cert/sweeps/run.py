"""The public `sweep`."""

import hashlib
import json
import numbers
import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any

from joblib import delayed

from roa_cert.core.errors import ProblemError, shown
from roa_cert.files import PathLike, read_limited
from roa_cert.reading.problem import Problem
from roa_cert.search.cluster import require_address
from roa_cert.search.options import Options
from roa_cert.sweeps.dask_pool import dask_pool
from roa_cert.sweeps.grid import Point, axes_of, points_of, spec_at
from roa_cert.sweeps.pool import local_pool
from roa_cert.sweeps.table import FLOWPIPE_COLUMNS, Row, Table, requirement_columns
from roa_cert.sweeps.worker import certify_point

_CREATOR = "roa-cert sweep"  # in a picture's metadata, so that a later sweep may replace it
_TOL = 1e-4
_MAX_PICTURE_BYTES = 100_000_000


def sweep(
    problem: Problem,
    vary: Mapping[str, Any],
    out: PathLike | None = None,
    *,
    plot: PathLike | None = None,
    method: str = "auto",
    tol: float = _TOL,
    time_limit: float = 60.0,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> list[Row]:
    """Certify every point of a grid of parameters, LQR weights, timings and sizes of signals.

    Parameters
    ----------
    problem : Problem
    vary : dict
        The values of each name: numbers, or text such as "0.1:2:20" or "0.1:100:4:log". A name
        is a parameter, a weight ("Q", "R"), or an entry of its diagonal ("Q.theta", "R.u");
        "period", "delay" or a state's noise ("noise.theta"); or a disturbance, whose bounds are
        scaled so that the larger one has the given size.
    out : path, optional
        The CSV table. If it holds a part of this same sweep, only the rest is run.
    plot : path, optional
        The heat map: .png, .svg or .pdf.
    method, tol, time_limit
        As for `certify`, at each point. The methods "verify" and "basin" run those functions,
        which take no `tol`, and give a status, a slack and a time for each requirement.
    jobs : int, optional
        How many local cores to use; by default all.
    scheduler : str, optional
        The address of a Dask scheduler, to use in place of local cores.
    progress : callable, optional
        Called with the numbers of finished and of all points, at the start and after each point.

    Returns
    -------
    list of dict
        The table's rows, in the grid's order. A point that fails has the status "error", and its
        reason as its message.

    Raises
    ------
    ProblemError
        If an argument is bad, `out` holds anything but this sweep, or `plot` is some other file.

    Examples
    --------
    >>> import roa_cert as rc
    >>> rows = rc.sweep(rc.load("pendulum"), {"R": [0, 1]}, jobs=1)
    >>> [(row["R"], row["status"]) for row in rows]
    [(0.0, 'error'), (1.0, 'certified')]
    """
    if not isinstance(problem, Problem):
        raise ProblemError(f"a sweep needs a problem, as `load` gives, not {shown(problem)}")
    if jobs is not None and not (isinstance(jobs, numbers.Integral) and jobs >= 1):
        raise ProblemError(f"jobs must be a whole number, 1 or more, not {shown(jobs)}")
    require_address(scheduler)
    if scheduler and jobs:
        raise ProblemError("jobs counts local cores; with a scheduler, the cluster sets the number")
    spec, options = problem.spec, _options(method, tol, time_limit)
    axes = axes_of(spec, vary)
    if plot is not None:
        _require_replaceable(plot, out)
    described = json.dumps([spec, [(a.column, a.values) for a in axes], options], sort_keys=True)
    identity = "s" + hashlib.sha256(described.encode()).hexdigest()[:12]
    _require_suitable(problem, method)
    is_ideal = not problem.statement.has_equilibrium or problem.system.is_ideal
    has_inner = not is_ideal or "disturbances" in spec or any(a.perturbs for a in axes)
    varied = [axis.column for axis in axes]
    table = Table(varied, points_of(axes), identity, has_inner, method, requirement_columns(spec))

    def task(point: Point) -> Any:
        return delayed(certify_point)(point, spec_at(spec, axes, point), options)

    def report() -> None:
        if progress:
            progress(len(table), len(table.points))

    with ExitStack() as stack:
        pool = (
            stack.enter_context(dask_pool(scheduler))
            if scheduler
            else stack.enter_context(local_pool(jobs, len(table.points)))
        )
        if out is not None:
            stack.enter_context(table.kept_in(out))
        report()
        pool.fill(table, task, report)
    if plot is not None:
        from roa_cert.plotting.pictures import write_picture
        from roa_cert.sweeps.heat_map import heat_map

        write_picture(heat_map(table.rows, axes, problem.name, method == "radial"), plot, _CREATOR)
    return table.rows


def _options(method: str, tol: float, time_limit: float) -> dict[str, Any]:
    """Refuse now what would otherwise fail at every point."""
    has_flowpipes = method in tuple(FLOWPIPE_COLUMNS)
    Options("auto" if has_flowpipes else method, tol, time_limit)
    if has_flowpipes and tol != _TOL:
        raise ProblemError(f"the method {method} takes no tol: it runs until its time limit")
    return {"method": method, "tol": float(tol), "time_limit": float(time_limit)}


def _require_suitable(problem: Problem, method: str) -> None:
    if method == "verify" and "start" not in problem.spec:
        raise ProblemError("the method verify needs a [start]; add one, or use the method basin")
    if method not in FLOWPIPE_COLUMNS and not problem.statement.has_equilibrium:
        raise ProblemError(
            f"the method {method} needs an equilibrium, and the problem has none; "
            "the methods verify and basin prove its requirements"
        )


def _require_replaceable(plot: PathLike, out: PathLike | None) -> None:
    from roa_cert.plotting.pictures import require_picture

    require_picture(plot)
    if out is not None and os.path.realpath(out) == os.path.realpath(plot):
        raise ProblemError(f"{plot} cannot be both the table and the heat map")
    content = read_limited(plot, _MAX_PICTURE_BYTES) if os.path.exists(plot) else b""
    if content and _CREATOR.encode() not in content:
        raise ProblemError(
            f"{plot} exists, and is not a sweep's heat map; it was left as it is: "
            "remove it or choose another name for the plot"
        )
