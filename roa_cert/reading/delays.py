"""Extends a quadratic V of the states to the inputs in flight."""

from dataclasses import replace

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.expressions.parser import tokenize
from roa_cert.core.statement.statement import Statement
from roa_cert.core.statement.tables import Spec
from roa_cert.core.statement.timing import Timing
from roa_cert.reading import linear
from roa_cert.reading.numbers import exact_text
from roa_cert.reading.numeric import slopes_at_origin, to_float
from roa_cert.reading.stepping import linear_period

_INPUTS_SHARE = 0.9  # of the rate at which V falls, where the law acts the most


def covering_inputs_in_flight(tables: Spec, radius: float | None, timing: Timing) -> Spec:
    """Return the tables with a V that covers those inputs, unless theirs does already."""
    given, n = tables["lyapunov"], len(tables["states"])
    if isinstance(given.get("P"), list) and len(given["P"]) > n:
        return tables
    known = {*tables["states"], *tables.get("parameters", ()), *tables.get("definitions", ())}
    if any("_sent" in t.text and t.text not in known for t in tokenize(str(given.get("V", "")))):
        return tables
    controller = {key: value for key, value in tables["controller"].items() if key != "delay"}
    system = Statement(tables | {"controller": controller}, radius).system
    if system.P is None or system.sampling is None:
        raise ProblemError(
            "[lyapunov]: with a delay, V must be a quadratic form about the equilibrium"
        )
    P = np.array([[*map(to_float, row)] for row in system.P])
    A, K = (np.nan_to_num(slopes_at_origin(system, e)) for e in (system.f, system.sampling.inputs))
    step = linear_period(replace(system, sampling=replace(system.sampling, timing=timing)), -K)
    extended = _cost_to_go(P, A, K, step, timing)
    if not np.isfinite(extended).all():
        raise ProblemError("[lyapunov]: a coefficient is beyond the range of floating point")
    return tables | {"lyapunov": {"P": [[*map(exact_text, row)] for row in extended]}}


def _cost_to_go(P: Array, A: Array, K: Array, step: Array, timing: Timing) -> Array:
    """V is the integral of a cost z'Qz + u'Ru along the ideal loop. Sum that along the real one.

    So the result tends to V as the period and the delay shrink.
    """
    from scipy import linalg

    h, count, fall = approximate(timing.period), timing.in_flight, -(A.T @ P + P @ A)
    if not np.linalg.eigvalsh(fall)[0] > 0:
        fall = P * (np.abs(np.linalg.eigvals(A)).min() or 1 / h)
    reach = K @ np.linalg.pinv(fall) @ K.T
    R = _INPUTS_SHARE * np.linalg.inv(
        reach + np.diag(1e-3 * np.diag(reach) + (np.diag(reach) <= 0))
    )
    cost = h * linalg.block_diag(fall - K.T @ R @ K, *[R / count] * count)
    if not (np.isfinite(step).all() and linear.is_stable(step, discrete=True)):
        return np.asarray(linalg.block_diag(P, *[h * R] * count))
    extended = linalg.solve_discrete_lyapunov(step.T, cost)
    return np.asarray(extended + extended.T) / 2
