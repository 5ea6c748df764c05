"""Looks for a start that is proved to leave the domain, or to converge to another equilibrium."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from roa_cert.answers.starts import is_behind_faces, sample_starts
from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved, ProblemError
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.model.statement import Statement
from roa_cert.core.rules.lemma import Lemmas
from roa_cert.core.rules.lyapunov.level import Level
from roa_cert.core.rules.lyapunov.reduction import Reduction
from roa_cert.core.rules.lyapunov.witness import Witness
from roa_cert.core.rules.reach.cells import Window
from roa_cert.core.rules.reach.counterexample import Counterexample, start_boxes, start_next_to
from roa_cert.core.rules.reach.escape import Escape, beyond_domain, is_outside
from roa_cert.core.rules.reach.flowpipes import StepAdvice
from roa_cert.core.rules.reach.other_equilibrium import OtherEquilibrium, other_level, other_tables
from roa_cert.core.rules.reach.reach_avoid import ReachAvoid, Target, wrapped_loop
from roa_cert.core.rules.reach.starts import is_inside_domain
from roa_cert.numerics.budget import Budget
from roa_cert.numerics.simulation import AT_REST, BLOCKED, Fates
from roa_cert.reading.numbers import exact_text
from roa_cert.reading.problem import Problem, from_spec, from_statement
from roa_cert.search.certify import certify
from roa_cert.search.flowpipes.solver import FlowpipeSolver

_TRIES = 16


def start_outside(problem: Problem, window: Window) -> Escape | None:
    """Look for a start beyond a bound on a state. It fails at once, wherever it goes from there."""
    loop, sides = problem.system.loop, np.diag(window.half)
    if is_inside_domain(problem.statement):
        return None
    points = np.vstack([window.mid + sides, window.mid - sides])
    if problem.system.constraints:
        points = sample_starts(problem, window, 1024)
        points = points[~is_behind_faces(problem, points)][:_TRIES]
    for _, state, z in _starts(problem, points):
        if is_outside(problem.statement, z):
            advice = StepAdvice(np.ones(len(loop.variables + loop.parameters)), 1.0)
            return Escape(Witness(state, (0.0,) * len(loop.parameters)), 0.0, advice)
    return None


def refute(
    problem: Problem, advice: StepAdvice, points: Array, fates: Fates, budget: Budget
) -> Counterexample | None:
    """Try rows (z, q) that failed in simulation, the quickest to fail first."""
    statement, order = problem.statement, np.argsort(fates.time, kind="stable")
    n, advice = problem.system.n, replace(advice, rescaled=False)

    def first_to_arrive(rows: Array, target: Target) -> tuple[Witness, float, StepAdvice] | None:
        rows = rows[np.unique(np.linspace(0, len(rows) - 1, _TRIES).astype(int))]
        if not (found := list(_starts(problem, points[rows]))):
            return None
        rows, states, starts = rows[[each[0] for each in found]], *[*zip(*found)][1:]
        solver = FlowpipeSolver(ReachAvoid(wrapped_loop(statement), target=target), advice)
        boxes = start_boxes(starts, q := np.clip(points[rows, n:], -1, 1))
        limit = 2 * fates.time[rows] + solver.short_time
        ends = solver.enclose(boxes, 0 * boxes.mid, limit, None, lambda: budget.left > 0)
        for k in np.flatnonzero(ends.has_arrived):
            return Witness(states[k], tuple(q[k].tolist())), float(ends.time[k]), advice
        return None

    rows, target = order[fates.kind[order] == BLOCKED], beyond_domain(statement)
    if target and len(rows) and (parts := first_to_arrive(rows, target)):
        return Escape(*parts)
    rows = order[fates.kind[order] == AT_REST]
    if len(rows) and statement.system.is_ideal and not statement.system.signals:
        rest, q = fates.end[rows[0], :n], points[rows[0], n:]
        is_alike = np.abs(fates.end[rows, :n] - rest) < 0.05 * advice.scales[:n]
        rows = rows[is_alike.all(axis=1) & (points[rows, n:] == q).all(axis=1)]
        with suppress(ProblemError, NotProved):
            proof = other_region(problem, rest, np.clip(q, -1, 1), budget)
            target = other_level(statement, proof.statement, proof.need(Level).level)
            if parts := first_to_arrive(rows, target):
                return OtherEquilibrium(*parts, proof)
    return None


def _starts(problem: Problem, points: Array) -> Iterator[tuple[int, tuple[float, ...], list[Expr]]]:
    """Yield each row of offsets that has a start next to it, with its digits and its offsets."""
    statement, centre = problem.statement, problem.system.centre
    for k, state in enumerate(points[:, : len(centre)] + problem.equilibrium):
        with suppress(NotProved):
            digits = [approximate(e + c) for e, c in zip(start_next_to(statement, state), centre)]
            yield k, tuple(digits), start_next_to(statement, np.array(digits))


def other_region(problem: Problem, rest: Array, q: Array, budget: Budget) -> Lemmas:
    """Prove a level for the same loop about the offset `rest`, with the parameters at q."""
    statement = problem.statement
    rest = rest - 2 * np.pi * np.round(rest / (2 * np.pi)) * np.isin(
        range(len(rest)), statement.seams
    )
    point = dict(zip(problem.states, map(exact_text, rest + problem.equilibrium)))
    tables = other_tables(statement, q.tolist(), statement.tables.get("equilibrium", {}) | point)
    draft = from_spec(tables).statement
    own = {key: draft.tables.get(key, {}) for key in ("equilibrium", "lyapunov")}
    other = from_statement(Statement(tables | own, draft.radius))
    found = certify(other, tol=0.1, time_limit=max(min(budget.left, 20) / 4, 0.1))
    if found.interrupted:
        raise KeyboardInterrupt
    if found.evidence is None or found.inner:
        raise NotProved("no level is proved there")
    kept = (e for e in found.certificate().lemmas if isinstance(e, Level | Reduction))
    return Lemmas(other.statement, tuple(kept))
