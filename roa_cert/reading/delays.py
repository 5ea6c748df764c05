"""Extends a quadratic V of the states to the delay buffer."""

import numpy as np
from scipy import linalg

from roa_cert.core.arrays import Array
from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.expressions.parser import tokenize
from roa_cert.core.model.statement import Statement
from roa_cert.core.model.tables import Spec
from roa_cert.core.model.timing import Timing
from roa_cert.numerics import linear, tangent
from roa_cert.numerics.evaluate import slopes_at_origin, to_float
from roa_cert.numerics.period_map import sampled_slopes
from roa_cert.reading.numbers import matrix_texts

_INPUTS_SHARE = 0.3  # of the rate at which V falls, where the law acts the most


def covering_the_buffer(tables: Spec, radius: float | None, timing: Timing) -> Spec:
    """Return the tables with a V that covers the buffer, unless theirs does already."""
    given, n = tables["lyapunov"], len(tables["states"])
    if isinstance(given.get("P"), list) and len(given["P"]) > n:
        return tables
    known = {*tables["states"], *tables.get("parameters", ()), *tables.get("definitions", ())}
    if any("_sent" in t.text and t.text not in known for t in tokenize(str(given.get("V", "")))):
        return tables
    controller = {key: value for key, value in tables["controller"].items() if key != "delay"}
    statement = Statement(tables | {"controller": controller}, radius)
    system = statement.system
    if system.P is None:
        raise ProblemError(
            "[lyapunov]: with a delay, V must be a quadratic form about the equilibrium"
        )
    P = np.array([[*map(to_float, row)] for row in system.P])
    A, K = (np.nan_to_num(slopes_at_origin(system, e)) for e in (system.f, system.loop.inputs))
    step, E = sampled_slopes(statement, timing)
    N = tangent.tangent_plane(statement.plant, list(system.centre))
    along = _cost_to_go(N.T @ P @ N, N.T @ A @ N, K @ N, step, timing)
    extended = tangent.extended(along, E)
    if not np.isfinite(extended).all():
        raise ProblemError("[lyapunov]: a coefficient is beyond the range of floating point")
    return tables | {"lyapunov": {"P": matrix_texts(extended)}}


def _cost_to_go(P: Array, A: Array, K: Array, step: Array, timing: Timing) -> Array:
    """V is the integral of its own rate of fall along the ideal loop. Sum that along the real one.

    A part of that cost is charged on the delayed inputs in place of the law's u = K z, and as
    much again on how far they are from it. The result tends to V as the period and delay shrink.
    """
    h, count, fall = approximate(timing.period), timing.delayed_samples, -(A.T @ P + P @ A)
    if not np.linalg.eigvalsh(fall)[0] > 0:
        fall = P * (np.abs(np.linalg.eigvals(A)).min() or 1 / h)
    reach = K @ np.linalg.pinv(fall) @ K.T
    reach += np.diag(1e-3 * np.diag(reach) + (np.diag(reach) <= 0))
    R = _INPUTS_SHARE * np.linalg.inv(reach)
    on_inputs = linalg.block_diag(*[R / count] * count)
    if not (np.isfinite(step).all() and linear.is_stable(step, discrete=True)):
        return np.asarray(linalg.block_diag(P, h * on_inputs))
    lag = np.hstack([np.tile(-K, (count, 1)), np.eye(len(on_inputs))])
    cost = linalg.block_diag(fall - K.T @ R @ K, on_inputs) + lag.T @ on_inputs @ lag
    extended = linalg.solve_discrete_lyapunov(step.T, h * cost)
    return np.asarray(extended + extended.T) / 2
