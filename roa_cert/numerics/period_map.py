"""Stand-ins in floats for a loop that is not ideal. They guide searches, and prove nothing."""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.functions import SWITCH, Guard
from roa_cert.core.model.loop import Equations, substitution
from roa_cert.core.model.statement import Statement
from roa_cert.core.model.system import Switch, System
from roa_cert.core.model.timing import Timing
from roa_cert.numerics.evaluate import Jacobian, at_nominal, slopes_at_origin
from roa_cert.numerics.tangent import tangent_plane

_MOST_STEPS = 200


def _signs(switches: Sequence[Switch]) -> dict[Expr, Expr]:
    signs: dict[Expr, Expr] = {}
    for switch in switches:
        signs[switch.variable] = ex.sign(substitute([switch.gap], signs)[0], SWITCH)
    return signs


def without_hold(system: System) -> System:
    """Return the loop with its signs written out again, as if it were not sampled."""
    loop = system.loop.with_flow(substitution(_signs(system.flow_switches)))
    rewrite = substitution(_signs(system.switches))
    f = Equations(replace(system, loop=loop).f, system.guards).rewritten(rewrite)
    faces = tuple(rewrite(system.state_constraints))
    return replace(system.with_dynamics(f), state_constraints=faces, switches=(), flow_switches=())


def _plant_slopes(system: System, variables: Sequence[Expr]) -> Array:
    loop = system.loop
    slopes = Jacobian(loop.plant.values, variables, loop.variables + system.q)
    return slopes.finite(at_nominal(system, np.zeros(len(loop.variables))))


def pace(system: System) -> float:
    """Return the period, in time constants of the plant's fastest mode at the equilibrium."""
    A = _plant_slopes(system, system.loop.states)
    return float(np.abs(np.linalg.eigvals(A)).max()) * approximate(system.loop.period)


@np.errstate(all="ignore")
def sampled_slopes(statement: Statement, timing: Timing) -> tuple[Array, Array]:
    """Return the linearised map of one period in the constraints' tangent plane, and the plane.

    The states are followed by the delay buffer that this timing needs.
    """
    from scipy.linalg import block_diag, expm

    system, loop = statement.system, statement.system.loop
    law = np.nan_to_num(slopes_at_origin(system, loop.inputs))
    (m, n), size = law.shape, system.n + len(law) * timing.delayed_samples
    slopes = np.vstack([_plant_slopes(system, loop.states + loop.held), np.zeros((m, n + m))])
    state, queue = np.split(np.vstack([np.eye(size), law @ np.eye(n, size)]), [n])
    for k, dwell in enumerate(timing.dwells):
        state = expm(slopes * approximate(dwell))[:n] @ np.vstack([state, queue[k * m :][:m]])
    plane = block_diag(tangent_plane(statement.plant, list(system.centre)), np.eye(size - n))
    return plane.T @ np.vstack([state, queue[m:]]) @ plane, plane


def as_map(system: System) -> System:
    """Return a system that floats can evaluate: with a period, the map from sample to sample.

    That takes Runge and Kutta's classical steps, with each signal constant. The plant's guards and
    the bounds on the states are required after each step.
    """
    guide = without_hold(system)
    if not system.is_sampled:
        return guide
    loop, plant = system.loop, system.loop.plant
    n, m, timing = len(loop.states), len(loop.held), loop.timing
    steps = min(max(math.ceil(5 * pace(system)), 3), _MOST_STEPS)
    signs = _signs(system.flow_switches)
    rates, guards = (substitute(e, signs) for e in (plant.values, [g.value for g in plant.guards]))
    queue = [*system.z[n:], *substitute(loop.inputs, _signs(system.switches))]
    z, positive, faces = list(system.z[:n]), list[Expr](), list(guide.state_constraints)
    for k, dwell in enumerate(timing.dwells):
        count = math.ceil(steps * approximate(dwell / timing.period) - 1e-9) or 1
        h, held = approximate(dwell) / count, dict(zip(loop.held, queue[k * m :]))
        for _ in range(count):
            stages: list[list[Expr]] = []
            for share in (0, h / 2, h / 2, h):
                there = _moved(z, stages[-1:], [share])
                stages.append(substitute(rates, held | dict(zip(system.z, there))))
            z = _moved(z, stages, [h / 6, h / 3, h / 3, h / 6])
            positive += substitute(guards, held | dict(zip(system.z, z)))
            faces += substitute(system.domain_faces, dict(zip(system.z, z)))
    poles = (Guard("pole", e) for e in dict.fromkeys(positive))
    step = Equations((*z, *queue[m:]), (*guide.guards, *poles))
    return replace(guide.with_dynamics(step, True), state_constraints=tuple(faces))


def _moved(z: list[Expr], stages: list[list[Expr]], times: list[float]) -> list[Expr]:
    # The maximum of a sum and itself keeps the sums of earlier steps from being multiplied out.
    sums = [ex.linear([(1, v), *zip(map(Fraction, times), rates)]) for v, *rates in zip(z, *stages)]
    return [ex.node("max", (e, e)) if e.op == "sum" else e for e in sums]
