"""A `settles` with no deadline, whose condition only holds on the set that the motions end in.

Theorem. A motion in an ending gets into the inner level, with the same whole turns. So the ranges
of `impulse_response` hold on it from some time on, and so does a condition that is true on them.
"""

import itertools
import math
from collections.abc import Mapping

from flint import arb

from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.conditions import Condition, joined
from roa_cert.core.model.clock import eventually, uses_time
from roa_cert.core.model.loop import substitution
from roa_cert.core.model.statement import Statement
from roa_cert.core.rules.lyapunov.final_bounds import excursion
from roa_cert.core.rules.lyapunov.impulse_response import FinalRanges, Horizon
from roa_cert.core.rules.lyapunov.level import Level
from roa_cert.core.rules.lyapunov.perturbed import with_inner_level
from roa_cert.core.rules.lyapunov.ultimate_bounds import offsets
from roa_cert.core.rules.requirements.ending import counted_angles
from roa_cert.core.rules.requirements.task import Bounds, specification_of

Turns = Mapping[int, tuple[int, int]]
_MOST_TURNS = 64


def late_condition(statement: Statement, k: int, turns: Turns) -> Condition:
    """Return the condition for all turns, in the variables of the level's loop, late in time."""
    spec = specification_of(statement)
    if spec.requirements[k].kind != "settles" or not (condition := spec.stages[-1].conditions[k]):
        raise NotProved(f"requirement {k + 1} is no settles")
    turns = {i: turns[i] for i in counted_angles(statement, {k: math.inf})}
    condition = condition.rewritten(lambda margins: eventually(margins)[0])
    if uses_time(condition.margins) or any(e.op == "wrap" for e in ex.in_order(condition.margins)):
        raise NotProved("the condition depends on t for ever, or on a wrapped angle")
    if math.prod(most - least + 1 for least, most in turns.values()) > _MOST_TURNS:
        raise NotProved(f"the turns are past the limit of {_MOST_TURNS}")
    # The level's loop may number its signals in another way, and holds each input less its rest.
    signals, held = spec.loop.signals, spec.loop.held
    renamed = dict(zip(signals, ex.variables("any", len(signals))))
    at_rest = statement.feedback.inputs_at(statement.system.centre) if held else []
    renamed |= {u: u + rest - own for u, rest, own in zip(held, at_rest, spec.resting)}
    shifts = (
        {spec.z[i]: spec.z[i] + 2 * ex.PI * k for i, k in zip(turns, counts)}
        for counts in itertools.product(*(range(a, b + 1) for a, b in turns.values()))
    )
    return joined("and", (condition.rewritten(substitution(renamed | each)) for each in shifts))


def inner_box(statement: Statement, level: Level) -> list[arb]:
    """Enclose the offsets on each motion from the inner level."""
    if not level.inner:
        raise NotProved("the level has no inner level")
    system = with_inner_level(statement.full, level.inner, level.substeps)
    return offsets(system, *excursion(system, level.evidence, level.inner))


def holds_on(condition: Condition, ranges: FinalRanges) -> bool:
    if condition.op == "atom":
        return bool(condition.truth() or ranges[condition.margin] > 0)
    join = any if condition.op in ("or", "unless") else all
    return join(holds_on(part, ranges) for part in condition.parts)


def require_settling(
    statement: Statement, level: Level, bounds: Bounds, turns: Turns, advice: Mapping[int, Horizon]
) -> None:
    """Raise NotProved unless each requirement that has advice holds from some time on."""
    box = inner_box(statement, level) if advice else []
    for k, horizon in advice.items():
        if bounds.get(k) != math.inf:
            raise NotProved(f"the final set gives requirement {k + 1} no time")
        condition = late_condition(statement, k, turns)
        ranges = FinalRanges(statement.full, level.inner, box, condition.margins)
        for _ in range(horizon.rounds):
            ranges.narrow(horizon)
        if not holds_on(condition, ranges):
            raise NotProved("a condition is not shown to hold on the set that the motions end in")
