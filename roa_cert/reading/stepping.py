"""Stand-ins in floats for a loop that is not ideal. They guide searches, and prove nothing."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import jacobian, substitute
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.functions import SWITCH, Guard
from roa_cert.core.statement.statement import Statement
from roa_cert.core.statement.system import Switch, System
from roa_cert.numerics.evaluate import Evaluator, nominal_q, slopes_at_origin
from roa_cert.reading.tangent import tangent_plane

_MOST_STEPS = 200


def _signs(switches: Sequence[Switch]) -> dict[Expr, Expr]:
    signs: dict[Expr, Expr] = {}
    for switch in switches:
        signs[switch.variable] = ex.sign(substitute([switch.gap], signs)[0], SWITCH)
    return signs


def without_hold(system: System) -> System:
    """Return the loop with its signs written out again, as if it were not sampled."""
    signs = _signs(system.switches)
    values = substitute([guard.value for guard in system.guards], signs)
    return replace(
        system,
        f=tuple(substitute(system.f, signs)),
        guards=tuple(Guard(guard.kind, value) for guard, value in zip(system.guards, values)),
        walls=tuple(substitute(system.walls, signs)),
        switches=(),
        sampling=None,
    )


def _plant_slopes(system: System, variables: Sequence[Expr]) -> Array:
    assert (sampling := system.sampling) is not None
    n, rest = len(sampling.rates), system.z + sampling.held
    entries = [entry for row in jacobian(sampling.rates, variables) for entry in row]
    origin = np.r_[np.zeros(len(rest)), nominal_q(system)]
    slopes = Evaluator(entries, rest + system.q)(origin).reshape(n, -1)
    return np.nan_to_num(slopes, posinf=0, neginf=0)


def pace(system: System) -> float:
    """Return the period, in time constants of the plant's fastest mode at the equilibrium."""
    assert (sampling := system.sampling) is not None
    A = _plant_slopes(system, system.z[: len(sampling.rates)])
    return float(np.abs(np.linalg.eigvals(A)).max()) * approximate(sampling.timing.period)


@np.errstate(all="ignore")
def linear_period(system: System, K: Array) -> Array:
    """Return the linearised map of one period under u = -K z, with the inputs in flight."""
    from scipy.linalg import expm

    assert (sampling := system.sampling) is not None
    (m, n), count = K.shape, sampling.timing.in_flight
    slopes = np.vstack([_plant_slopes(system, system.z[:n] + sampling.held), np.zeros((m, n + m))])
    state, queue = np.split(np.vstack([np.eye(n + m * count), -K @ np.eye(n, n + m * count)]), [n])
    for k, phase in enumerate(sampling.timing.phases):
        state = expm(slopes * approximate(phase))[:n] @ np.vstack([state, queue[k * m :][:m]])
    return np.vstack([state, queue[m:]])


@np.errstate(all="ignore")
def sampled_slopes(statement: Statement) -> tuple[Array, Array]:
    """Return that map for the loop's own law in the constraints' tangent plane, and the plane."""
    from scipy.linalg import block_diag

    system = statement.system
    assert system.sampling is not None
    step = linear_period(system, -np.nan_to_num(slopes_at_origin(system, system.sampling.inputs)))
    plane = tangent_plane(statement.plant, list(system.centre))
    plane = block_diag(plane, np.eye(len(step) - system.n))
    return plane.T @ step @ plane, plane


@dataclass(frozen=True)
class Course:
    after: list[Expr]  # z at the next sample
    guards: list[Expr]  # the plant's, and the walls on the states, at some times on the way
    walls: list[Expr]


def one_period(system: System) -> Course:
    """Take Runge and Kutta's classical steps, with each signal constant."""
    assert (sampling := system.sampling) is not None
    n, m, timing = len(sampling.rates), len(sampling.inputs), sampling.timing
    steps = min(max(math.ceil(5 * pace(system)), 3), _MOST_STEPS)
    signs = _signs(sampling.switches)
    rates, guards = (
        substitute(e, signs) for e in (sampling.rates, [g.value for g in sampling.guards])
    )
    queue = [*system.z[n:], *substitute(sampling.inputs, _signs(system.switches))]
    z, course = list(system.z[:n]), Course([], [], [])
    for k, phase in enumerate(timing.phases):
        count = math.ceil(steps * approximate(phase / timing.period) - 1e-9) or 1
        h, held = approximate(phase) / count, dict(zip(sampling.held, queue[k * m :]))
        for _ in range(count):
            stages: list[list[Expr]] = []
            for share in (0, h / 2, h / 2, h):
                there = _moved(z, stages[-1:], [share])
                stages.append(substitute(rates, held | dict(zip(system.z, there))))
            z = _moved(z, stages, [h / 6, h / 3, h / 3, h / 6])
            course.guards.extend(substitute(guards, held | dict(zip(system.z, z))))
            course.walls.extend(substitute(system.state_walls, dict(zip(system.z, z))))
    return replace(course, after=[*z, *queue[m:]])


def _moved(z: list[Expr], stages: list[list[Expr]], times: list[float]) -> list[Expr]:
    # The maximum of a sum and itself keeps the sums of earlier steps from being multiplied out.
    sums = [ex.linear([(1, v), *zip(map(Fraction, times), rates)]) for v, *rates in zip(z, *stages)]
    return [ex.node("max", (e, e)) if e.op == "sum" else e for e in sums]


def as_map(system: System) -> System:
    """Return a system that floats can evaluate: with a period, the map from sample to sample."""
    guide = without_hold(system)
    if system.sampling is None:
        return guide
    course = one_period(system)
    guards = (*guide.guards, *(Guard("pole", e) for e in dict.fromkeys(course.guards)))
    walls = (*guide.walls, *course.walls)
    return replace(guide, f=tuple(course.after), discrete=True, guards=guards, walls=walls)
