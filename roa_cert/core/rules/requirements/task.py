"""What flowpipes have to show, in each stage of a specification, before they may end."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.conditions import Condition, compared, joined
from roa_cert.core.expressions.exact import enclose, round_up
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.zeros import sign_of
from roa_cert.core.model.clock import TIME
from roa_cert.core.model.phases import between_samples
from roa_cert.core.model.specification import Specification
from roa_cert.core.model.statement import Statement
from roa_cert.core.ode.integrator import Domain
from roa_cert.core.ode.monitor import Goal
from roa_cert.core.rules.reach.reach_avoid import Target, reach_avoid, start_faces
from roa_cert.core.rules.requirements.sliding import sliding_stages

Bounds = Mapping[int, float]  # the slack or the time that is claimed, by a requirement's index


@dataclass(frozen=True)
class Ending:
    """A target in the last stage, to be reached from the time `after` on.

    `turns` bounds the whole turns of some angles, by their indices, at the arrival.
    With a rate for `sliding`, it is only for motions that have begun to slide.
    """

    target: Target
    after: float = -math.inf
    turns: Mapping[int, tuple[int, int]] = field(default_factory=dict)
    sliding: float | None = None


@dataclass(frozen=True)
class Task:
    """A flowpipe ends once it is past `last`, has met each `reaches`, and is in any ending."""

    specification: Specification
    goals: tuple[tuple[Goal, ...], ...]  # for each stage
    domains: tuple[Domain, ...]
    last: float = -math.inf
    ending: Ending | None = None


def during(condition: Condition, first: Expr | None, last: Expr | None, is_map: bool) -> Condition:
    """Excuse a condition outside a window. In a map, the window's ends move off the steps."""
    if is_map:
        first = first and between_samples(first, ex.ONE)
        last = last and -between_samples(-last, ex.ONE)
    outside = [compared((TIME - end) * side) for end, side in ((first, -1), (last, 1)) if end]
    return Condition("unless", (joined("or", outside), condition)) if outside else condition


def past(last: Expr, is_map: bool) -> float:
    """A clock beyond this has left the window. A map's clock is a whole number."""
    time = round_up(enclose([last])[0])
    return math.floor(time) + 0.5 if is_map else time


def task_of(statement: Statement, bounds: Bounds, ending: Ending | None) -> Task:
    """Raise NotProved unless these bounds meet their requirements."""
    spec = specification_of(statement)
    is_map, last = spec.loop.is_map, -math.inf
    goals: list[list[Goal]] = [[] for _ in spec.stages]
    for k, bound in bounds.items():
        each = spec.requirements[k]
        if (
            each.kind == "always"
            and not bound >= 0
            or each.kind != "always"
            and bound > each.deadline
        ):
            raise NotProved(f"the claim is too weak for requirement {k + 1}")
        if each.kind == "always":
            last = max(last, past(each.last, is_map)) if each.last else last
        elif is_map and math.isfinite(bound):
            bound = math.floor(bound) + (0.5 if each.kind == "reaches" else -0.5)
        for own, stage in zip(goals, spec.stages):
            if condition := stage.conditions[k]:
                if each.kind == "always":
                    condition = during(condition, each.first, each.last, is_map)
                own.append(Goal(each.kind, condition, bound))
    domains = domains_of(statement)
    if ending and ending.sliding is not None:
        spec = copy.copy(spec)
        spec.stages = sliding_stages(spec.stages, ending.sliding)
        goals, domains = goals + goals[-1:] * 2, domains + domains[-1:] * 2
    return Task(spec, tuple(map(tuple, goals)), domains, last, ending)


def specification_of(statement: Statement) -> Specification:
    if statement.specification is None:
        raise NotProved("the statement has no requirement, phase or time")
    return statement.specification


def _has_one_loop(statement: Statement) -> bool:
    is_timeless = statement.has_equilibrium and statement.plant.autonomous_from == -math.inf
    return is_timeless and "phases" not in statement.tables


def domains_of(statement: Statement) -> tuple[Domain, ...]:
    """With one loop, the faces that it cannot cross need no test."""
    spec = specification_of(statement)
    if _has_one_loop(statement):
        return (reach_avoid(statement).domain,)
    return tuple(Domain(*map(tuple, spec.domain(stage))) for stage in spec.stages)


def faces_of(statement: Statement) -> list[Expr]:
    """Return the faces that a start has to be behind, as flowpipes assume."""
    spec = specification_of(statement)
    return start_faces(statement) if _has_one_loop(statement) else spec.domain(spec.stages[0])[2]


def is_box_inside(statement: Statement) -> bool:
    """Whether [start] is a box that lies behind the faces. Each is linear in one state."""
    spec = specification_of(statement)
    if spec.start is None or spec.start.varies:
        return False
    corners = (dict(zip(spec.z, ends)) for ends in zip(*spec.start.box))
    return all(sign_of(e) in (-1, 0) for at in corners for e in substitute(faces_of(statement), at))
