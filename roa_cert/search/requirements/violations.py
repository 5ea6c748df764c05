"""Turns starts that fail in simulation into violations that are proved."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved, ProblemError
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.model.specification import Specification
from roa_cert.core.rules.reach.counterexample import start_boxes
from roa_cert.core.rules.reach.flowpipes import StepAdvice
from roa_cert.core.rules.requirements.stages import Stages, follower
from roa_cert.core.rules.requirements.task import specification_of
from roa_cert.core.rules.requirements.violation import Violation
from roa_cert.numerics.budget import Budget
from roa_cert.numerics.observer import Findings
from roa_cert.numerics.simulation import AT_REST
from roa_cert.numerics.step_control import StepControl
from roa_cert.reading.problem import Problem
from roa_cert.search.flowpipes.counterexamples import other_region
from roa_cert.search.flowpipes.sampling import shortened


def entries_of(spec: Specification, point: Array) -> tuple[float, ...]:
    """Return short decimals in [start], for the states and t, next to a row (y, clocks, ...)."""
    assert spec.start is not None
    values = []
    for y, entry, box in zip(point, spec.start.entries, spec.start.box):
        low, high = map(approximate, entry)
        value = min(max(y + approximate(entry[0] - box[0]), low), high)
        if min(value - low, high - value) <= 1e-9 * (high - low):  # only a corner may fail
            value = low if value - low < high - value else high
        is_kept = value in (low, high) or spec.constraints
        values.append(float(value if is_kept else shortened(value, low, high, max(-low, high))))
    return tuple(values)


def refute(
    problem: Problem,
    index: int | None,
    row: int,
    points: Array,
    findings: Findings,
    advice: StepAdvice,
    budget: Budget,
) -> Violation | None:
    """Try the starts that fail the requirement `index`, which is `row` of the findings."""
    statement = problem.statement
    with suppress(ProblemError, NotProved):
        for found in _suspects(
            problem, index, row, points, findings, replace(advice, rescaled=False), budget
        ):
            with suppress(NotProved):
                follow = follower(Stages(found.task(statement), found.advice, StepControl))
                box = start_boxes([found.offsets(statement)], np.array([found.q]))
                durations = np.full(1, found.duration)
                for attempt in range(2):
                    meets, _ = follow(box, 0 * box.mid, durations, lambda: budget.left > 0, attempt)
                    if meets.all():
                        return found
            if not budget.left:
                break
    return None


def _times_of(spec: Specification, index: int | None) -> tuple[float, float]:
    """Return the first and the last time at which a failure counts."""
    ends: tuple[Expr | None, Expr | None] = None, None
    if index is not None:
        each = spec.requirements[index]
        ends = (each.last, None) if each.kind == "settles" else (each.first, each.last)
    first, last = ends
    return approximate(first) if first else -np.inf, approximate(last) if last else np.inf


def _suspects(
    problem: Problem,
    index: int | None,
    row: int,
    points: Array,
    findings: Findings,
    advice: StepAdvice,
    budget: Budget,
) -> Iterator[Violation]:
    """The deepest failure comes first. An earlier time is next, as flowpipes widen with time."""
    spec, fates = specification_of(problem.statement), findings.fates
    kind = "always" if index is None else spec.requirements[index].kind
    n, first, count = len(spec.z), len(spec.loop.states), len(spec.loop.parameters)

    def at(k: int, time: float | None) -> Violation:
        ranges = np.clip(np.r_[points[k, first:], np.zeros(len(spec.loop.signals))], -1, 1)
        q, signals = ranges[:count], ranges[count:][: len(spec.loop.signals)]
        duration = float(1.5 * fates.time[k] + 20 * advice.step + 2 * spec.loop.is_map)
        start = entries_of(spec, points[k])
        return Violation(
            index, start, tuple(q.tolist()), tuple(signals.tolist()), time, duration, advice
        )

    if kind == "converges":
        rows = np.flatnonzero(fates.kind == AT_REST)
        for k in (
            rows[np.argsort(fates.time[rows])][:1] if problem.statement.has_equilibrium else ()
        ):
            found = at(k, None)
            yield replace(
                found, other=other_region(problem, fates.end[k, :n], np.array(found.q), budget)
            )
        return
    rows = np.flatnonzero(findings.fails_at[row] < np.inf)
    deepest = rows[np.argsort(findings.slack[row, rows], kind="stable")]
    earliest = rows[np.argmin(findings.fails_at[row, rows])]
    tries = [(deepest[0], 0.5), (deepest[0], 1.0), (earliest, 0.3), (deepest[len(rows) // 2], 0.1)]
    first_time, last_time = _times_of(spec, index)
    seen = set()
    for k, share in tries:
        time, begins, worst = None, findings.fails_at[row, k], findings.worst_at[row, k]
        if kind != "reaches" and spec.loop.is_map:
            time = float(round(worst if share >= 0.5 else begins))
        elif kind != "reaches":  # rounding must not take it before the start, or out of the window
            time = float(f"{begins + share * (worst - begins):.7g}")
            time = min(max(time, first_time, entries_of(spec, points[k])[-1]), last_time)
        if (k, time) not in seen:
            seen.add((k, time))
            yield at(k, time)
