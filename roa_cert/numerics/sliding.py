"""Replaces the signs in a vector field, so that a simulation slides where it would chatter."""

import math

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import derivative, rates_along, substitute
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.model.clock import crossing
from roa_cert.core.model.loop import Loop
from roa_cert.numerics.evaluate import Jacobian

_TINY = ex.const(1e-200)


def sliding_rates(loop: Loop, widths: Array) -> list[Expr]:
    """Return rates that differ from the law's only within about `widths` of a switching surface.

    Let g' = a + b s along the flow, for s = sign(g). Then s becomes sat(g/w + sat(-a/b)). On g = 0
    that is Utkin's equivalent control, so the field is Filippov's there, and has his equilibria.
    Where g' is not of this form, as when two surfaces act on each other, s is only sat(g/w).
    """
    variables = loop.variables + loop.parameters
    rates, names = loop.with_parameters(loop.dynamics), variables + loop.signals
    signs = [e for e in ex.in_order(rates) if e.op == "sign" and e.variables]
    if loop.is_map or not signs:
        return list(rates)
    free = dict(zip(signs, ex.variables("sign", len(signs))))
    speeds = dict(zip(variables, substitute(rates, free)))
    unknown, smoothed = {s.data for s in free.values()}, {}
    for sign, s in free.items():
        gap = substitute(sign.args, free)[0]
        change = rates_along([gap], speeds)
        a, b = substitute(change, {s: ex.ZERO})[0], derivative(change, s)[0]
        if (
            gap.variables & unknown
            or any(clock.data in gap.variables for clock in loop.clocks)
            and crossing(gap)
        ):
            continue
        normal = Jacobian([gap], variables, names)
        points = np.outer([-1, 0, 1], np.pad(widths, (0, len(loop.signals))))
        width = np.fmax.reduce(np.abs(normal(points)[:, 0]) @ widths)
        if 0 < width < math.inf:
            is_alone = not (a.variables | b.variables) & unknown
            equivalent = _saturated(a / ex.maximum(-b, _TINY)) if is_alone else ex.ZERO
            smoothed[sign] = _saturated(gap / ex.const(float(width)) + equivalent)
    return substitute(rates, smoothed)


def _saturated(e: Expr) -> Expr:
    return ex.maximum(ex.minimum(e, ex.ONE), -ex.ONE)
