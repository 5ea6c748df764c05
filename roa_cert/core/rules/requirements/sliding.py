"""Writes a flow that slides as three stages, none of which jumps on the surface.

Theorem. Let x' = f + s d with s = sign(g), where g is linear in the states, and let g' = a + b s.
A motion follows s = 1 until g <= 0, and then s = -1 until g >= 0; either may take no time. Then
g = 0. While a + b < 0 < a - b, both sides lead back to the surface, so each of Filippov's solutions
stays on it. So g' = 0, which makes s = -a/b: Utkin's equivalent control.

As g = 0 there, s is also -(a + rate g)/b for any rate. A positive one shrinks the part of an
enclosure that lies off the surface, and holds no motion.
"""

from dataclasses import replace

from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.conditions import compared
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.functions import Guard
from roa_cert.core.model.loop import Equations, Loop
from roa_cert.core.model.phases import Stage


def switch_of(loop: Loop) -> Expr | None:
    """Return the sign of the states in a flow, if there is only one, and the theorem covers it."""
    states = {x.data for x in loop.states if x not in loop.clocks}
    rates = loop.dynamics.values
    signs = [e for e in ex.in_order(rates) if e.op == "sign" and e.variables & states]
    if loop.jumps or len(signs) != 1:
        return None
    parameters = {q.data for q in loop.parameters}
    is_linear = all(
        e in loop.states and e not in loop.clocks or e.variables <= parameters
        for _, e in ex.terms(signs[0].args[0])[1]
    )
    return signs[0] if is_linear and all(_is_affine(e, signs[0]) for e in rates) else None


def _is_affine(root: Expr, sign: Expr) -> bool:
    degree = {sign: 1}
    for e in ex.in_order([root]):
        own = [degree[arg] for arg in e.args]
        if e.op == "mul":
            degree[e] = sum(d * power for d, power in zip(own, e.data))
        elif e is not sign:
            degree[e] = max(own, default=0) * (1 if e.op == "sum" else 2)
    return degree[root] <= 1


def sliding_stages(stages: list[Stage], rate: float) -> list[Stage]:
    """Replace the last stage by the three. The conditions keep the sign, and so both its values."""
    *earlier, last = stages
    loop, flow = last.loop, last.loop.dynamics
    if (sign := switch_of(loop)) is None:
        raise NotProved("the last loop is not a flow with one linear surface to slide on")
    (g,) = sign.args
    parts = [(k, loop.states.index(x)) for k, x in ex.terms(g)[1] if x in loop.states]
    above, below = (substitute(flow.values, {sign: side}) for side in (ex.ONE, -ex.ONE))
    down, up = (ex.linear((k, rates[i]) for k, i in parts) for rates in (above, below))
    if (b := (down - up) / 2) is ex.ZERO:
        raise NotProved("the sign does not act on its own surface")
    equivalent = -((down + up) / 2 + ex.const(rate) * g) / b
    attracts = Guard("log", -down), Guard("log", up)
    flows = [
        replace(flow, values=tuple(above)),
        replace(flow, values=tuple(below)),
        Equations(tuple(substitute(flow.values, {sign: equivalent})), flow.guards + attracts),
    ]
    untils = compared(-g, is_strict=False), compared(g, is_strict=False), None
    return earlier + [
        replace(last, loop=replace(loop, flow=own), until=until, after=len(stages) + k)
        for k, (own, until) in enumerate(zip(flows, untils))
    ]
