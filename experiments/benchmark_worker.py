"""One timed run of the benchmark, printed as JSON: python benchmark_worker.py JOB PROBLEM.

It also runs on another commit, so only the parts for Drake go beyond the public names.
"""

import json
import math
import sys
import time
from pathlib import Path
from typing import Any

import families

import roa_cert as rc

MODELS = Path(__file__).with_name("models")
DRAKE_ORDER = 3


def load(name: str) -> rc.Problem:
    path = MODELS / f"{name}.toml"
    return rc.load(path) if path.exists() else families.load(name)


def run_certify(name: str) -> dict[str, Any]:
    try:
        problem = load(name)
    except rc.ProblemError:
        return {"note": "refused", "seconds": None}
    # Drake solves small problems to about 1e-8, so as much is asked of roa-cert there.
    result = rc.certify(problem, tol=1e-8 if len(problem.states) <= 3 else 1e-4)
    level = math.inf if result.status == "global" else result.proved_level
    return {
        "level": level,
        "upper": result.upper_bound,
        "seconds": result.seconds,
        "note": result.method if level else result.status,
    }


def run_enlarge(name: str) -> dict[str, Any]:
    result = rc.enlarge(load(name), degree=4)
    return {"level": result.volume, "seconds": result.seconds, "note": result.status}


def run_command(name: str) -> dict[str, Any]:
    from roa_cert.cli import main

    return {"note": "failed" if main(["certify", name]) else "certified"}


def why_drake_does_not_apply(problem: rc.Problem) -> str | None:
    from roa_cert.core.expressions import expr as ex

    system = problem.system
    obstacles = {
        "discrete time": system.discrete,
        "parameter ranges": system.ranges,
        "a domain": problem.statement.tables.get("domain"),
        "saturation": any(e.op == "max" for e in ex.in_order(system.f)),
        "V is a maximum": any(e.op == "max" for e in ex.in_order([system.V])),
    }
    return next((name for name, is_there in obstacles.items() if is_there), None)


def run_drake(name: str) -> dict[str, Any]:
    """Give Drake the same V, and f itself if it is a polynomial, or else its cubic Taylor model."""
    from pydrake import symbolic
    from pydrake.systems.analysis import RegionOfAttraction, RegionOfAttractionOptions
    from pydrake.systems.primitives import SymbolicVectorSystem

    from roa_cert.core.expressions import expr as ex
    from roa_cert.core.expressions.exact import approximate
    from roa_cert.core.expressions.polynomial import as_polynomial

    system = load(name).system
    z = [symbolic.Variable(f"z{i}") for i in range(system.n)]
    value: dict[ex.Expr, Any] = dict(zip(system.z, map(symbolic.Expression, z)))
    for e in ex.in_order([*system.f, system.V]):
        args = [value[arg] for arg in e.args]
        if not e.variables:
            value[e] = symbolic.Expression(approximate(e))
        elif e.op == "sum":
            value[e] = sum((float(c) * a for c, a in zip(e.data[1], args)), float(e.data[0]))
        elif e.op == "mul":
            value[e] = math.prod(a**power for a, power in zip(args, e.data))
        elif e.op != "var":
            value[e] = 1 / args[0] if e.op == "recip" else getattr(symbolic, e.op)(args[0])
    is_exact = [as_polynomial(e, system.z) is not None for e in system.f]
    origin = dict.fromkeys(z, 0.0)
    f = [
        (value[e] if exact else symbolic.TaylorExpand(value[e], origin, DRAKE_ORDER)).Expand()
        for e, exact in zip(system.f, is_exact)
    ]
    plant = SymbolicVectorSystem(state=z, dynamics=[e - e.Evaluate(origin) for e in f])
    options = RegionOfAttractionOptions()
    options.lyapunov_candidate, options.state_variables = value[system.V].Expand(), z
    start = time.perf_counter()
    scaled = RegionOfAttraction(plant, plant.CreateDefaultContext(), options)  # V / level
    seconds = time.perf_counter() - start
    ones = dict.fromkeys(z, 1.0)
    level = value[system.V].Evaluate(ones) / scaled.Evaluate(ones)
    return {"level": level, "seconds": seconds, "note": "exact f" if all(is_exact) else "cubic"}


def peak_megabytes() -> float:
    # getrusage would count the memory of the process that started this one.
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


if __name__ == "__main__":
    jobs = {
        "certify": run_certify,
        "enlarge": run_enlarge,
        "start-up": run_command,
        "drake": run_drake,
    }
    print(json.dumps(jobs[sys.argv[1]](sys.argv[2]) | {"megabytes": peak_megabytes()}))
