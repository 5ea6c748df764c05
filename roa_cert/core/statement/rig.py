"""The loop as it is built: its hold, its inputs in flight, and whether anything moves its rest."""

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
from roa_cert.core.statement.loop import Loop, oriented, substituted
from roa_cert.core.statement.regular import regular_at
from roa_cert.core.statement.scope import located
from roa_cert.core.statement.signals import with_noise_merged, with_signs_as_signals
from roa_cert.core.statement.system import Sampling, System


def with_hold(loop: Loop, system: System) -> System:
    """Keep the plant and its law apart, in offsets, and append the inputs in flight to z."""
    if loop.timing is None:
        return system
    plant, scope, resting = loop.plant, loop.plant.scope, loop.inputs_at(system.centre)
    state = dict(zip(scope.x, system.centre))
    point = state | dict(zip(scope.u, resting))
    shift = {v: c + offset for (v, c), offset in zip(point.items(), system.z + scope.u)}

    def shifted(
        roots: list[Expr], guards: Guards, at: dict[Expr, Expr]
    ) -> tuple[list[Expr], Guards]:
        roots, guards = regular_at(roots, guards, at)
        guards = oriented(guards, at | scope.nominal, "the closed loop")
        return substitute(roots, shift), substituted(guards, shift)

    rates, guards = shifted(plant.f, plant.guards, point)
    inputs, law_guards = shifted(loop.inputs, loop.law_guards, state)
    offsets = tuple(u - rest for u, rest in zip(inputs, resting))
    count = loop.timing.in_flight
    of_states = [g for g in guards if all(family != "u" for family, _ in g.value.variables)]
    return replace(
        system,
        f=system.f + (ex.ZERO,) * (count * len(inputs)),
        centre=system.centre + tuple(resting) * count,
        guards=(*law_guards, *of_states),
        sampling=Sampling(loop.timing, tuple(rates), tuple(guards), offsets),
    )


def in_both_views(system: System) -> tuple[System, System]:
    """Return the system in the user's states, and the same as the box rule proves it."""
    full = system
    if system.has_signs or system.sampling or system.signals:
        full = with_noise_merged(with_signs_as_signals(system))
    with located("the closed loop at the equilibrium"):
        rests = _rests(full)
    n = len(system.sampling.rates) if system.sampling else system.n
    V = substitute([system.V], dict.fromkeys(system.z[n:], ex.ZERO))[0]
    if not rests or n < system.n:
        system = replace(system, f=system.f[:n], centre=system.centre[:n], V=V, rests=rests)
    return system, system if system.is_ideal else replace(full, rests=rests)


def _rests(system: System) -> bool:
    """Whether x* is at rest for every q. It has been proved to be for the nominal one."""
    sampling, switches = system.sampling, system.switches
    pins = {
        s.variable: ex.const(s.at_rest)
        for s in switches + (sampling.switches if sampling else ())
        if s.at_rest
    }

    def at_rest(roots: Sequence[Expr]) -> list[Expr]:
        there = substitute(system.at_origin(roots), pins)
        # A limit that is a range, and is not reached here, does not move the equilibrium.
        return without_idle_kinks(there, system.q) if system.q else there

    def are_still(roots: Sequence[Expr]) -> bool:
        return all(not e.variables or is_zero(e) for e in at_rest(roots))

    if sampling is None:
        return are_still(system.f)
    applied = dict(zip(sampling.held, sampling.inputs))
    pushes = [q for q in system.varying if q not in pins]
    # The proof for a hold drops these, with any sign at a kink, as exact zeros.
    dropped = [e for row in jacobian(sampling.rates, pushes) for e in row]
    dropped += [
        e.args[0] for e in ex.in_order([*sampling.rates, *applied.values()]) if e.op == "unit"
    ]
    try:
        return (
            are_still(substitute(sampling.rates, applied))
            and (not sampling.timing.in_flight or are_still(sampling.inputs))
            and all(map(is_zero, at_rest(substitute(with_free_signs(dropped), applied))))
        )
    except ProblemError:  # a slope has a pole there
        return False
