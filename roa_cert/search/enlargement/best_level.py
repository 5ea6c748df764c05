"""Searches for the V whose level is the best target for flowpipes, with nothing to tune."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from roa_cert.answers.result import Result
from roa_cert.answers.windows import start_window
from roa_cert.core.arrays import Array
from roa_cert.numerics.budget import Budget
from roa_cert.numerics.evaluate import slopes_at_origin
from roa_cert.numerics.lattice import lattice
from roa_cert.reading.problem import Problem
from roa_cert.search.certify import certify
from roa_cert.search.enlargement import continuation, global_V, sos_ascent
from roa_cert.search.enlargement.ascent import Ascent
from roa_cert.search.enlargement.continuation import Stage
from roa_cert.search.enlargement.objectives import Inscribed, Volume, WithinBox
from roa_cert.search.enlargement.record import OUT_OF_TIME, Record, volume_of
from roa_cert.search.enlargement.start import Start, find_start
from roa_cert.search.enlargement.table import lyapunov_table
from roa_cert.search.flowpipes import shapes
from roa_cert.search.flowpipes.setting import MAX_CELL_STATES
from roa_cert.search.level.basin_size import has_a_failing_start
from roa_cert.search.options import fits

ROUGH, _FINE = 0.02, 3e-3  # the gaps at which a level is good enough as a target, and as the answer
_TOP_DEGREES = {1: 4, 2: 12, 3: 10, 4: 6, 5: 4}  # beyond these, proofs cost more than they gain
_LEAST_GAIN = 1.01  # of one degree, for the next to be tried
_STEEPNESS = 1.3  # a degree's time grows at least with this power of its number of terms
_PATIENCE = 2.0  # for a proof, as a multiple of the time of the degree before
_WEAK_DAMPING, _THIN_MARGIN = 0.04, 0.25
_OWN_SHARE, _GLOBAL_SHARE = 0.08, 0.4  # of the time
_GLOBAL_SECONDS = 5.0  # at least, as loading the solver takes one; a success ends the whole run
_SAMPLES = 2**15


def share_of_time(problem: Problem, has_shape: bool) -> float:
    """How much of a run of `basin` the search for V may take."""
    n = len(problem.states)
    if n > MAX_CELL_STATES or (n > 3 and problem.system.has_network):  # its flowpipes are slow
        return 0.95
    return 0.6 if has_shape or n == MAX_CELL_STATES or _is_weakly_damped(problem) else 0.3


def best_level(
    problem: Problem, budget: Budget, N: Array | None = None, last_call: Budget | None = None
) -> Result:
    """Return the best level that is proved within the budget, or by Ctrl-C.

    The best is a global one; else the one with the largest ellipsoid of N, the most of [start], or
    the largest volume. While nothing is proved, the search goes on to the end of `last_call`.
    """
    if problem.system.constraints:  # the search for V compares volumes, and they have none
        return certify(problem, tol=ROUGH, time_limit=max(budget.left, 0.01))
    worth, last_call = _Worth(problem, N), last_call or budget
    own_seconds = max(_OWN_SHARE * budget.seconds, min(budget.seconds, 1.0))
    tol = _FINE if share_of_time(problem, N is not None) > 0.5 else ROUGH
    record = Record(problem, 2, tol, budget, own_seconds, worth)
    if not record.is_over and budget.left:
        with continuation.keeping(record):
            _search(problem, record, worth, last_call)
    if record.best.evidence is None and not record.is_over and last_call.left:
        record.budget = last_call
        with continuation.keeping(record):
            _anything(problem, record)
    has_no_cells = record.best.evidence is None or len(problem.states) > MAX_CELL_STATES
    if has_no_cells and not record.is_over:
        with continuation.keeping(record):
            record.revisit_own()
    return replace(record.best, interrupted=record.budget.interrupted)


class _Worth:
    """Measures a level by the largest ellipsoid of N in it, its share of [start], or its volume."""

    def __init__(self, problem: Problem, N: Array | None) -> None:
        self.N, self.window, self._n = N, start_window(problem), len(problem.states)
        self._known: dict[Result, float] = {}
        self.is_whole = False  # whether a level seems to hold all of [start]

    def __call__(self, result: Result) -> float:
        if result not in self._known:
            self._known[result] = self._measure(result) if result.evidence else 0.0
        return self._known[result]

    def _measure(self, result: Result) -> float:
        if self.N is not None:
            shape = shapes.inscribed(result, self.N)
            return shape.level ** min(self._n / 2, 2) if shape else 1e-300
        volume = max(volume_of(result), 1e-300)
        if self.window is None:
            return volume
        points = self.window.mid + self.window.half * lattice(_SAMPLES, self._n)
        share = result.contains(result.equilibrium + points).mean()
        self.is_whole |= share == 1
        return float((share + 1 / _SAMPLES) * volume**0.03)  # as `WithinBox` weighs them

    def aim(self, start: Start) -> Volume:
        has_more = start.conditions.dynamics.n > self._n  # a delay buffer
        if self.N is not None and not has_more:
            return Inscribed(shapes.axes_of(self.N))
        if self.window is None or has_more:
            return Volume()
        # The region has to reach from the equilibrium to the box. A flat side says nothing.
        mid, half = self.window.mid, self.window.half
        is_flat = half < 1e-3 * np.linalg.norm(start.candidate.frame, axis=1)
        least = np.where(is_flat, np.inf, (np.abs(mid) + half) / 4)
        return WithinBox(np.minimum(mid - half, -least), np.maximum(mid + half, least))


def _search(problem: Problem, record: Record, worth: _Worth, last_call: Budget) -> None:
    n = len(problem.states)
    if not fits(n, 2):
        return
    start = find_start(problem, record.budget, record.own)
    if start is None and record.own.status == "refuted" and _modes(problem).real.max() > 1e-6:
        return  # a mode that grows rules every V out
    _try_exact_V(problem, record, start, last_call)
    if start is None or record.is_over:
        return
    aim = worth.aim(start)
    suits_squares = n >= MAX_CELL_STATES and start.conditions.rate and not start.is_unbounded
    suits_squares = suits_squares and sos_ascent.suits(problem.system, 4)
    if not (suits_squares and _by_squares(problem, record, start, aim)):
        continuation.raise_degree(problem, _stages(problem, record, worth), record, start, aim)


def _stages(problem: Problem, record: Record, worth: _Worth) -> Iterator[Stage]:
    """Raise the degree while that pays. Where cells will add little, then give up some margin."""
    n, is_weak = len(problem.states), _is_weakly_damped(problem)
    top, stage = _TOP_DEGREES.get(n, 2), Stage(2)
    while True:
        before, started, record.obstacle = record.best, record.budget.spent, None
        yield stage
        seconds, left = record.budget.spent - started, record.budget.left
        gain = worth(record.best) / max(worth(before), 1e-300)
        if worth.is_whole or stage.margin < 1:
            return
        has_paid = stage.degree == 2 or gain > _LEAST_GAIN + 2 * is_weak * (_LEAST_GAIN - 1)
        if record.obstacle == OUT_OF_TIME and gain > _LEAST_GAIN and left > seconds / 2:
            continue  # this degree has more to give
        terms = math.comb(n + stage.degree + 2, n) / math.comb(n + stage.degree, n)
        needed = seconds * (terms**_STEEPNESS if stage.degree > 2 else 1)
        if has_paid and stage.degree < top and left > needed:
            patience = max(_PATIENCE * seconds, left / 3) if stage.degree > 2 else math.inf
            stage = Stage(stage.degree + 2, 1.0, patience)
        elif is_weak and gain > 1 and left > seconds:
            stage = Stage(stage.degree, _THIN_MARGIN)
        else:
            return


def _modes(problem: Problem) -> Array:
    """Return the rates of the linearisation's modes; for a map, by the step."""
    A = np.nan_to_num(slopes_at_origin(problem.system, problem.system.f), posinf=0, neginf=0)
    values = np.linalg.eigvals(A).astype(complex)
    return np.log(values + 1e-300) if problem.discrete else values


def _is_weakly_damped(problem: Problem) -> bool:
    """Then a cell has to go round many times to move inwards."""
    modes = _modes(problem)
    return bool(np.any(-modes.real < _WEAK_DAMPING * np.abs(modes.imag)))


def _try_exact_V(problem: Problem, record: Record, start: Start | None, last_call: Budget) -> None:
    """Look for a global V; and for a local one by the same means, if no mode sets a rate."""
    if (field := global_V.numerators(problem)) is None:
        return
    seconds = max(_GLOBAL_SHARE * record.budget.left, _GLOBAL_SECONDS)
    budget = last_call.at_most(seconds)
    extents = np.linalg.norm(start.candidate.frame, axis=1) if start else np.ones(len(field))
    is_local = problem.system.state_constraints or has_a_failing_start(problem, extents)
    fields = [] if is_local else [field]
    if start is None or not start.conditions.rate:
        fields += global_V.truncations(field)
    for each in fields:
        for trial in global_V.proposals(problem, each, budget):
            result = record.prove(trial, 2, budget.left / 2)
            if record.is_over or (result.evidence and each is not field):
                return


def _by_squares(problem: Problem, record: Record, start: Start, aim: Volume) -> bool:
    """Grow a V that sums of squares prove, and tell whether there was one."""
    ascent = Ascent(start.conditions, start.candidate, aim)
    ascent.grow(2, min(0.1 * record.budget.left, 3))
    exact = sos_ascent.SosAscent(problem.system, start.conditions, ascent.candidate, aim)
    has_proved = False
    for degree in (2, 4):
        for candidate in exact.grow(degree, record.budget):
            result = sos_ascent.proved(problem, candidate, record.budget)
            record.offer(result, degree)
            has_proved |= result.evidence is not None
    return has_proved


def _anything(problem: Problem, record: Record) -> None:
    """The first ellipsoid has the widest margin, and so the cheapest proof."""
    if start := find_start(problem, record.budget, record.own):
        margin = start.conditions.margin * start.conditions.angle
        trial = problem.replace(lyapunov=lyapunov_table(problem, start.candidate, margin))
        record.prove(trial, 2, record.budget.left / 3)
