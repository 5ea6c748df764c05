"""A sampled or perturbed loop: its hold, its delay buffer, and whether x* stays at rest."""

from collections.abc import Sequence
from dataclasses import replace

from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import (
    jacobian,
    substitute,
    with_free_signs,
    without_idle_kinks,
)
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.functions import Guards
from roa_cert.core.expressions.zeros import is_zero
from roa_cert.core.model.feedback import Feedback, oriented
from roa_cert.core.model.loop import Equations, Loop, substitution
from roa_cert.core.model.regular import regular_at
from roa_cert.core.model.scope import located
from roa_cert.core.model.signals import with_noise_merged, with_signs_as_signals
from roa_cert.core.model.system import System


def with_hold(feedback: Feedback, system: System) -> System:
    """Keep the plant and its law apart, in offsets, and append the delay buffer to z."""
    if feedback.timing is None:
        return system
    plant, scope, resting = feedback.plant, feedback.plant.scope, feedback.inputs_at(system.centre)
    state = dict(zip(scope.x, system.centre))
    point = state | dict(zip(scope.u, resting))
    shift = {v: c + offset for (v, c), offset in zip(point.items(), system.z + scope.u)}

    def shifted(roots: list[Expr], guards: Guards, at: dict[Expr, Expr]) -> Equations:
        roots, guards = regular_at(roots, guards, at)
        guards = oriented(guards, at | scope.nominal, "the closed loop")
        return Equations(tuple(roots), tuple(guards)).rewritten(substitution(shift))

    flow, law = (
        shifted(plant.f, plant.guards, point),
        shifted(feedback.inputs, feedback.law_guards, state),
    )
    of_states = [g for g in flow.guards if all(family != "u" for family, _ in g.value.variables)]
    sample = Equations(tuple(map(Expr.__sub__, law.values, resting)), (*law.guards, *of_states))
    centre = system.centre + tuple(resting) * feedback.timing.delayed_samples
    buffer = ex.variables("z", len(centre))[system.n :]
    loop = Loop.of(system.z, flow, False, system.ranges)
    return replace(
        system, loop=loop.with_hold(scope.u, sample, feedback.timing, buffer), centre=centre
    )


def in_both_views(system: System) -> tuple[System, System]:
    """Return the system in the user's states, and the same as the box rule proves it."""
    full = system
    if system.has_signs or system.is_sampled or system.signals:
        full = with_noise_merged(with_signs_as_signals(system))
    with located("the closed loop at the equilibrium"):
        rests = _rests(full)
    n = len(system.loop.states)
    V = substitute([system.V], dict.fromkeys(system.z[n:], ex.ZERO))[0]
    if not rests or n < system.n:
        system = replace(system, centre=system.centre[:n], V=V, rests=rests)
    return system, system if system.is_ideal else replace(full, rests=rests)


def _rests(system: System) -> bool:
    """Whether x* is at rest for every q. It has been proved to be for the nominal one."""
    loop = system.loop
    pins = {
        s.variable: ex.const(s.at_rest) for s in system.switches + system.flow_switches if s.at_rest
    }

    def at_rest(roots: Sequence[Expr]) -> list[Expr]:
        there = substitute(system.at_origin(roots), pins)
        # A limit that is a range, and is not reached here, does not move the equilibrium.
        return without_idle_kinks(there, system.q) if system.q else there

    def are_still(roots: Sequence[Expr]) -> bool:
        return all(not e.variables or is_zero(e) for e in at_rest(roots))

    if not loop.is_sampled:
        return are_still(system.f)
    applied = dict(zip(loop.held, loop.inputs))
    pushes = [q for q in system.varying if q not in pins]
    # The proof for a hold drops these, with any sign at a kink, as exact zeros.
    dropped = [e for row in jacobian(loop.plant.values, pushes) for e in row]
    dropped += [
        e.args[0] for e in ex.in_order([*loop.plant.values, *applied.values()]) if e.op == "unit"
    ]
    try:
        return (
            are_still(substitute(loop.plant.values, applied))
            and (not loop.memory or are_still(loop.inputs))
            and all(map(is_zero, at_rest(substitute(with_free_signs(dropped), applied))))
        )
    except ProblemError:  # a slope has a pole there
        return False
