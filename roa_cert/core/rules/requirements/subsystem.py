"""The part of the last loop that some lasting conditions depend on, once it is autonomous.

A state is dropped if no condition, bound of [domain], guard, law or state that is kept depends on
it, and its rate grows at most linearly in the dropped states. Suppose that the kept states stay in
a compact set on which the guards hold. Then the dropped rates are defined, and at most a + b |x| in
size. So by Gronwall's inequality the dropped states exist for all time, whatever their start.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace

from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.model.clock import TIME, crossing, eventually, latest, uses_time
from roa_cert.core.model.loop import Equations, Loop
from roa_cert.core.model.phases import Stage
from roa_cert.core.model.statement import Statement
from roa_cert.core.ode.integrator import Domain
from roa_cert.core.ode.monitor import Goal
from roa_cert.core.rules.requirements.ending import lasting
from roa_cert.core.rules.requirements.sliding import sliding_stages
from roa_cert.core.rules.requirements.task import Bounds, Task, domains_of, specification_of

_BOUNDED = ("sin", "cos", "tanh", "atan", "sign")


class Subsystem:
    """Its states are the `axes`, which are the kept states and the delay buffer, and then a clock.

    It is the last loop from the time `after` on, so its clock only counts from a flowpipe's start.
    `task` has a goal for each requirement in `bounds`, and as yet no ending. With a rate for
    `sliding`, it is about the motions on the surface.
    """

    def __init__(self, statement: Statement, bounds: Bounds, sliding: float | None = None) -> None:
        spec, domain = copy.copy(specification_of(statement)), domains_of(statement)[-1]
        whole = spec.loop if sliding is None else sliding_stages(spec.stages, sliding)[-1].loop
        conditions = lasting(statement, bounds)
        if not 0 < len(conditions) == len(bounds):
            raise NotProved("a set is only about a settles, or an always with no end")
        margins = [e for condition, _ in conditions for e in condition.margins]
        limits = [*domain.margins, *domain.input_margins, *domain.faces]
        dynamics = [*filter(None, (whole.flow, *whole.jumps))]
        place = {v: i for i, v in enumerate(whole.variables)}

        def part(equations: Equations, variables: Sequence[Expr]) -> Equations:
            return Equations(tuple(equations.values[place[v]] for v in variables), equations.guards)

        others = whole.held + whole.memory
        roots = [e for each in dynamics for e in part(each, others).expressions]
        kept = _kept_states(whole, [*margins, *limits, *roots])
        roots += [e for each in dynamics for e in part(each, kept).values]
        self.axes, self.after = kept + whole.memory, _autonomous_from([*limits, *roots], margins)
        late = {TIME: ex.const(max(self.after, 0.0))}

        def timeless(roots: Sequence[Expr]) -> list[Expr]:
            return substitute(eventually(roots)[0], late)

        def reduced(equations: Equations) -> Equations:
            own, n = part(equations, self.axes + whole.held).rewritten(timeless), len(self.axes)
            tick = equations.values[place[TIME]]
            return replace(own, values=(*own.values[:n], tick, *own.values[n:]))

        self.loop = replace(
            whole,
            states=(*self.axes, TIME),
            flow=whole.flow and reduced(whole.flow),
            jumps=tuple(map(reduced, whole.jumps)),
            memory=(),
            inputs=tuple(timeless(whole.inputs)) if whole.is_sampled else (),
            clocks=(TIME,),
        )
        spec.loop, spec.stages = self.loop, [Stage(self.loop, (), ())]
        spec.start, spec.constraints = None, ()
        goals = tuple(Goal("always", c.rewritten(timeless), slack) for c, slack in conditions)
        domain = Domain(*(tuple(timeless(roots)) for roots in vars(domain).values()))
        self.task = Task(spec, (goals,), (domain,))


def _autonomous_from(roots: Sequence[Expr], margins: Sequence[Expr]) -> float:
    """From then on the roots are free of t, and each margin is so too, or moves away from 0."""
    late, after = eventually([*roots, *margins])
    for k, e in enumerate(late):
        if uses_time([e]):
            if k < len(roots) or not (found := crossing(e)):
                raise NotProved("the loop or the condition depends on t for ever")
            after = max(after, latest(found[0]))
    return after if after == -math.inf else max(after, 0.0) * (1 + 1e-6) + 1e-9


def _kept_states(loop: Loop, roots: Sequence[Expr]) -> tuple[Expr, ...]:
    """Return the states that the roots depend on, in the end, and those that might blow up."""
    states = loop.states[: len(loop.states) - len(loop.clocks)]
    dynamics = [*filter(None, (loop.flow, *loop.jumps))]
    dropped, due = set(states), [*roots]
    while True:
        used = frozenset().union(*(e.variables for e in due))
        new = {x for x in dropped if x.data in used}
        if not new and loop.flow:
            degrees = _degrees(loop.flow.values, dropped)
            new = {x for x, degree in zip(states, degrees) if x in dropped and degree > 1}
        if not new and len(dropped) == len(states):
            new = {states[0]}
        if not new:
            return tuple(x for x in states if x not in dropped)
        dropped -= new
        due = [each.values[states.index(x)] for each in dynamics for x in new]


def _degrees(roots: Sequence[Expr], variables: set[Expr]) -> list[float]:
    """Bound the power of these variables by which each root grows."""
    names, degree = {x.data for x in variables}, dict[Expr, float]()
    for e in ex.in_order(roots):
        own = [degree[arg] for arg in e.args]
        if e.op in _BOUNDED or not e.variables & names:
            degree[e] = 0
        elif e.op in ("var", "sum", "max"):
            degree[e] = max(own, default=1)
        elif e.op == "mul":
            degree[e] = sum(d * power for d, power in zip(own, e.data))
        else:
            degree[e] = math.inf
    return [degree[root] for root in roots]
