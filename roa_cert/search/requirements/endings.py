"""Chooses the level of V, and the turns, for which the lasting conditions are proved."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.model.statement import Statement
from roa_cert.core.rules.lyapunov.impulse_response import FinalRanges
from roa_cert.core.rules.lyapunov.level import Level
from roa_cert.core.rules.reach.flowpipes import StepAdvice
from roa_cert.core.rules.requirements.ending import (
    counted_angles,
    ending_of,
    lasting,
    require_lasting,
)
from roa_cert.core.rules.requirements.met import EndingEvidence
from roa_cert.core.rules.requirements.settling import holds_on, inner_box, late_condition
from roa_cert.core.rules.requirements.task import specification_of
from roa_cert.numerics.budget import Budget
from roa_cert.numerics.evaluate import Evaluator
from roa_cert.numerics.lattice import lattice
from roa_cert.numerics.phase_simulation import slack_of
from roa_cert.numerics.step_control import StepControl
from roa_cert.numerics.ultimate_bounds import narrowing

_SAMPLES, _TRIES = 1000, 8


def lasting_level(
    statement: Statement,
    level: Level,
    goals: dict[int, float],
    highest: EndingEvidence,
    advice: StepAdvice,
    budget: Budget,
) -> tuple[EndingEvidence, Array]:
    """Return the highest level found on which these goals last, and their slacks there.

    Raises NotProved with the reason if there is none.
    """
    turns = {i: highest.turns[i] for i in counted_angles(statement, goals)}
    failure = NotProved("it does not hold on all of the set that the motions end in")
    for c in _candidates(statement, level, goals, highest.level):
        ending = ending_of(statement, level, goals, c, turns, highest.T)
        try:
            slacks = require_lasting(statement, goals, ending, advice, StepControl)
            return replace(highest, level=c), slacks
        except NotProved as error:
            failure = error
        if not budget.left:
            break
    raise failure


def with_final_set(
    statement: Statement, level: Level, k: int, ending: EndingEvidence, budget: Budget
) -> EndingEvidence | None:
    """Add the advice that proves a `settles` with no deadline, within the inner level."""
    each = specification_of(statement).requirements[k]
    if not (level.inner and each.kind == "settles" and each.last is None and budget.left):
        return None
    with contextlib.suppress(NotProved, ArithmeticError):
        condition, box = late_condition(statement, k, ending.turns), inner_box(statement, level)
        ranges = FinalRanges(statement.full, level.inner, box, condition.margins)
        for horizon in narrowing(ranges):
            if holds_on(condition, ranges):  # one more round leaves room for another checker
                horizon = replace(horizon, rounds=horizon.rounds + 1)
                return replace(ending, final=ending.final | {k: horizon})
            if not budget.left:
                break
    return None


def _candidates(
    statement: Statement, level: Level, goals: dict[int, float], c: float
) -> Iterator[float]:
    """Samples on the edge of the ellipsoid tell where to begin."""
    spec, conditions, P = specification_of(statement), lasting(statement, goals), statement.full.P
    if not conditions or P is None:
        yield c
        return
    loop, stage = spec.loop, spec.stages[-1]
    roots = substitute(
        [slack_of(each) for each, _ in conditions], dict(zip(loop.held, stage.loop.inputs))
    )
    others = loop.parameters + loop.signals
    slacks = Evaluator(roots, (*spec.z, *loop.memory, *others, *loop.clocks))
    u = lattice(_SAMPLES, len(P) + len(others))
    rim = u[:, : len(P)] / np.linalg.norm(u[:, : len(P)], axis=1, keepdims=True)
    rim = rim @ np.linalg.pinv(
        np.linalg.cholesky(np.array(P, dtype=float) + 1e-300 * np.eye(len(P)))
    )
    rest = np.hstack([np.sign(u[:, len(P) :]), np.full((_SAMPLES, len(loop.clocks)), 1e15)])
    floors, lowest = np.array([floor for _, floor in conditions]), max(level.inner, 1e-24 * c)
    while not np.all(slacks(np.hstack([1.05 * math.sqrt(c) * rim, rest])) >= floors):
        if c <= lowest:
            if not level.inner:
                return
            break
        c = max(0.7 * c, lowest)
    yield from dict.fromkeys(max(c * 0.5 ** (k * (k + 1) / 2), lowest) for k in range(_TRIES))
