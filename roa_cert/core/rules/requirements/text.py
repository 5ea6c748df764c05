"""Spells the claims about requirements. Each bound is rounded the way that weakens it."""

import math
from collections.abc import Mapping, Sequence

from roa_cert.core.decimals import bound_text
from roa_cert.core.errors import printable
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.model.scope import PARAMETER
from roa_cert.core.model.statement import Statement
from roa_cert.core.rules.lemma import Lemmas
from roa_cert.core.rules.reach.flowpipes import FlowpipeBounds
from roa_cert.core.rules.reach.paving import Paving
from roa_cert.core.rules.reach.paving_text import box_text
from roa_cert.core.rules.requirements.task import specification_of


def _named(statement: Statement, k: int) -> str:
    return f"requirement {k + 1} ({printable(specification_of(statement).requirements[k].name)})"


def met_text(
    statement: Statement,
    claimed: Mapping[int, float],
    paving: Paving | None,
    level: float | None,
    bounds: FlowpipeBounds | None,
    ends_in_set: bool = False,
) -> list[str]:
    """Without a `paving`, the claim is about all of [start]."""
    spec, who = specification_of(statement), "of [start]"
    if paving:
        names = [*statement.plant.states, "t", "the time in the first phase"][
            : len(paving.window.mid)
        ]
        box, share = box_text(paving, names, [*spec.origin, ex.ZERO, ex.ZERO][: len(names)])
        who = f"of any [domain] in {len(paving.ranks):,} cells, which fill at least {share}% of "
        who += f"the box {box},"
        who += " plus what the ranges add in [start]," * bool(spec.start and not spec.start.is_box)
        who += " with the memory at its start," * ("memory" in statement.tables)
    who += " on the constraints" * bool(spec.constraints)
    every = ", for all ranges and signals" * bool(spec.loop.ranges)
    lines = [f"From every state {who} each motion{every},"]
    for k, bound in claimed.items():
        kind, how = spec.requirements[k].kind, ""
        if kind == "always":
            how = f", with a slack of at least {bound_text(bound, up=False)}"
        elif kind != "converges" and bound < math.inf:
            how = f", by t = {bound_text(bound, up=True)}"
        lines += [f"  meets {_named(statement, k)}{how},"] * spec.is_required
    if ends_in_set:
        return [*lines, "comes to those cells, and stays in any [domain]."]
    if level is None:
        return [*lines, "and stays in any [domain] until it has met them."]
    where = (
        "that region"
        if level == math.inf
        else f"that region, at V <= {bound_text(level, up=True)},"
    )
    when = f" by t = {bound_text(float(bounds.high[len(spec.z)]), up=True)}" if bounds else ""
    return [*lines, f"ends in {where}{when} and stays in any [domain]."]


def set_text(
    statement: Statement,
    slacks: Mapping[int, float],
    axes: Sequence[ex.Expr],
    cells: int,
    after: float,
    slides: bool,
) -> list[str]:
    spec = specification_of(statement)
    names = [name for name, z in zip(statement.plant.states, spec.z) if z in axes]
    names += ["the delay buffer"] * bool(spec.loop.memory)
    when = " at a sample" * spec.loop.is_sampled + " on its switching surface" * slides
    when += f" from t = {bound_text(after, up=True)} on" if after > -math.inf else ""
    every = ", for all ranges and signals" * bool(spec.loop.ranges)
    lines = [
        f"Each motion of the last loop that is{when} in any [domain] and in a set of {cells:,} "
        f"cell{'s' * (cells != 1)} of {', '.join(names)}{every},"
    ]
    for k, slack in slacks.items():
        how = f", with a slack of at least {bound_text(slack, up=False)}" * bool(slack)
        lines.append(f"  keeps the condition of {_named(statement, k)} for ever{how},")
    return [*lines, "and stays in any [domain]."]


def violation_text(
    statement: Statement,
    requirement: int | None,
    start: Sequence[float],
    q: Sequence[float],
    signals: Sequence[float],
    time: float | None,
    other: Lemmas | None,
) -> list[str]:
    spec = specification_of(statement)
    ranges = sorted(spec.loop.ranges, key=lambda r: r.kind != PARAMETER)
    values = [
        f"{name} = {x!r}"
        for name, x in zip([*statement.plant.states, "t"], start)
        if name not in statement.tables.get("memory", ())
    ]
    for r, place in zip(ranges, (*q, *signals)):
        value = approximate(substitute([r.value], {r.variable: ex.const(place)})[0])
        if r.variable not in spec.plant.scope.roundings:
            values.append(f"{r.name} = {value!r}" + " throughout" * (r.kind != PARAMETER))
    is_added = spec.start and (not spec.start.is_box or "steady_state" in statement.tables["start"])
    what = "[domain]" if requirement is None else _named(statement, requirement)
    how = "never meets it in time" if time is None else f"breaks it at t = {time!r}"
    if other:
        point = [approximate(value) for value in other.statement.system.centre]
        how = f"converges to another equilibrium, at about {point}"
    return [
        f"Not every state of [start] meets {what}.",
        f"From the start that rounds to {', '.join(values)},",
        "plus what the steady state and the ranges add to it, " * bool(is_added)
        + f"each motion {how}.",
    ]
