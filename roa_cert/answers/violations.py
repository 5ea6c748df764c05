"""What a result tells of the starts that are proved to break a requirement."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.rules.lyapunov.witness import Witness
from roa_cert.core.rules.requirements.task import specification_of
from roa_cert.core.rules.requirements.violation import Violation, Violations
from roa_cert.numerics.phase_simulation import start_states
from roa_cert.reading.problem import Problem


def witness_of(problem: Problem, found: Violation) -> tuple[Witness, dict[str, float] | None]:
    """Return the state that a violation starts from, and the values of the ranges and signals."""
    spec, state = specification_of(problem.statement), found.start[:-1]
    if spec.start and (not spec.start.is_box or "steady_state" in problem.spec["start"]):
        point = np.array([[*map(approximate, found.offsets(problem.statement)), *found.q]])
        state = tuple((start_states(spec, point)[0] + problem.equilibrium).tolist())
    places = dict(
        zip(spec.loop.parameters + spec.loop.signals, map(ex.const, found.q + found.signals))
    )
    values = {
        r.name: approximate(substitute([r.value], places)[0])
        for r in spec.loop.ranges
        if r.variable not in spec.plant.scope.roundings
    }
    return Witness(state[: len(problem.plant_states)], found.q), values or None


def violation_fields(problem: Problem, found: Sequence[Violation]) -> dict[str, Any]:
    """Return the fields of a result that its violations decide."""
    if not found:
        return {}
    witness, values = witness_of(problem, found[0])
    fields: dict[str, Any] = {"failing_point": witness, "worst_parameters": values}
    if any(each.requirement is None for each in found):
        fields["limited_by"] = "domain"
    return fields | {"violations": Violations(tuple(found))}
