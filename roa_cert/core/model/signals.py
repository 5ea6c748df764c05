"""Exact rewritings of a system's signals, which leave the box rule fewer or plainer variables."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from flint import arb

from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import jacobian, substitute
from roa_cert.core.expressions.exact import enclose
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.zeros import is_zero, sign_of
from roa_cert.core.model.loop import Equations, substitution
from roa_cert.core.model.regular import signs_in
from roa_cert.core.model.scope import NOISE, SIGN, Range
from roa_cert.core.model.system import Switch, System

Mapped = Mapping[Expr, Expr]


def _at_samples(system: System) -> list[Expr]:
    """All that is evaluated at the state itself; with a period, that is at the samples."""
    moving = system.loop.inputs if system.is_sampled else system.f
    gaps = (switch.gap for switch in system.switches)
    return [*moving, *(guard.value for guard in system.guards), *system.state_constraints, *gaps]


def _rewritten(system: System, mapping: Mapped) -> System:
    """Substitute into what `_at_samples` lists."""
    rewrite = substitution(mapping)
    gaps = rewrite([switch.gap for switch in system.switches])
    return replace(
        system,
        loop=system.loop.with_law(rewrite),
        own_guards=Equations((), system.own_guards).rewritten(rewrite).guards,
        state_constraints=tuple(rewrite(system.state_constraints)),
        switches=tuple(replace(s, gap=gap) for s, gap in zip(system.switches, gaps)),
    )


def with_signs_as_signals(system: System) -> System:
    """Give each sign a variable. In a held law and in the plant, equal signs get one each."""
    ranges, at_rest = list(system.ranges), dict.fromkeys(system.z, ex.ZERO)

    def freed(roots: Sequence[Expr]) -> tuple[Mapped, tuple[Switch, ...]]:
        mapping, switches = dict[Expr, Expr](), []
        for e in signs_in(roots):
            index = 1 + max((r.variable.data[1] for r in ranges), default=-1)
            variable, gap = ex.var("q", index), substitute([e.args[0]], mapping)[0]
            ranges.append(Range("sign", variable, -ex.ONE, ex.ONE, ex.ZERO, SIGN))
            try:
                there = substitute([gap], at_rest)
                ball = enclose(there, {r.variable: arb(0, 1) for r in ranges})[0]
            except ProblemError:  # a pole inside, which its own guard reports
                ball = arb(0)
            mapping[e] = variable
            switches.append(Switch(variable, gap, int(ball > 0) - int(ball < 0)))
        return mapping, tuple(switches)

    mapping, switches = freed(_at_samples(system))
    system = replace(_rewritten(system, mapping), switches=switches)
    if (loop := system.loop).is_sampled:
        at_rest |= dict(zip(loop.held, system.at_origin(loop.inputs)))
        mapping, switches = freed(loop.plant.expressions)
        system = replace(system, loop=loop.with_flow(substitution(mapping)), flow_switches=switches)
    return replace(system, loop=replace(system.loop, ranges=tuple(ranges)))


def with_noise_merged(system: System) -> System:
    """If the errors only act through one sum of c_i e_i, as under one gain, one error will do.

    With e_i = sign(c_i) e, that sum takes the same values.
    """
    noise = [r.variable for r in system.ranges if r.kind == NOISE]
    own, roots = {e.data for e in noise}, _at_samples(system)

    def is_pure(e: Expr) -> bool:
        return bool(e.variables) and e.variables <= own

    parts = [*filter(is_pure, roots)]
    for e in ex.in_order(roots):
        if e.op == "sum" and not is_pure(e):
            parts.append(ex.linear(term for term in ex.terms(e)[1] if is_pure(term[1])))
        elif not is_pure(e):
            parts += filter(is_pure, e.args)
    rows = jacobian([*dict.fromkeys(filter(is_pure, parts))], noise)
    if len(noise) < 2 or not rows or any(e.variables for row in rows for e in row):
        return system
    sides = [sign_of(e) for e in rows[0]]
    if None in sides or not any(sides):
        return system
    pivot = next(i for i, side in enumerate(sides) if side)
    if not all(
        is_zero(a * rows[0][pivot] - b * r[pivot]) for r in rows for a, b in zip(r, rows[0])
    ):
        return system
    merged = _rewritten(system, {e: noise[0] * (side or 0) for e, side in zip(noise, sides)})
    ranges = tuple(r for r in system.ranges if r.variable not in noise[1:])
    return replace(merged, loop=replace(merged.loop, ranges=ranges))
