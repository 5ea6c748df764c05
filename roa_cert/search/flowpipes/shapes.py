"""Reads the N of `basin --shape`, and finds its largest ellipsoid in a proved region."""

import math
from dataclasses import replace
from decimal import ROUND_FLOOR, Context
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from roa_cert.answers.result import Result
from roa_cert.answers.windows import cut_at_faces, window_between
from roa_cert.core.arithmetic.definite import is_semidefinite, rational_matrix
from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved, ProblemError, shown
from roa_cert.core.rules.reach import shape as rule
from roa_cert.core.rules.reach.cells import Window
from roa_cert.core.rules.reach.paving import Paving
from roa_cert.core.rules.reach.shape import Shape
from roa_cert.numerics.budget import Budget
from roa_cert.numerics.period_map import without_hold
from roa_cert.reading.problem import Problem
from roa_cert.search.enlargement.candidate import even_directions, unit
from roa_cert.search.flowpipes import setting
from roa_cert.search.flowpipes.cells import Cells
from roa_cert.search.flowpipes.sampling import simulated
from roa_cert.search.flowpipes.workers import WorkerPool
from roa_cert.search.level.floats import FloatConditions
from roa_cert.search.level.sos.decompose import decompose_densely

_GAP, _TRIALS = 3e-4, 30
_GROWTH, _ROUNDS, _STARTS = 2.0, 8, 1500  # of the level, in the search for a start that fails
_NEAR_TOP = 0.99  # of the lowest level that is seen to fail, which is itself a little too high
_ALIKE = 0.01  # cells whose levels differ by this share are about as urgent


def read_shape(problem: Problem, shape: ArrayLike) -> Array:
    """Return N, from its diagonal or its rows."""
    n = len(problem.states)
    try:
        entries = np.atleast_1d(np.array(shape, dtype=object))
        is_numeric = all(isinstance(x, Real) and not isinstance(x, bool) for x in entries.flat)
        N = entries.astype(float) if is_numeric else None
    except (ValueError, OverflowError):
        N = None
    if N is None:
        raise ProblemError(f"the shape must be a list or a matrix of numbers, not {shown(shape)}")
    if N.shape not in ((n,), (n, n)):
        raise ProblemError(
            f"the shape needs a number for each state ({', '.join(problem.states)}), or a {n} by "
            f"{n} matrix, and it has {' by '.join(map(str, N.shape))}"
        )
    N = np.diag(N) if N.ndim == 1 else N
    for name, value in zip(problem.states, np.diag(N)):
        if not 1e-100 <= value <= 1e100:
            raise ProblemError(
                f"the shape's entry for {name} must be positive (1e-100 to 1e100), not {value:g}"
            )
    with np.errstate(all="ignore"):
        scaled = N / np.sqrt(np.outer(np.diag(N), np.diag(N)))
        is_symmetric = np.abs(scaled - scaled.T).max() <= 1e-12  # as far as rounding allows
    if not is_symmetric:
        raise ProblemError("the shape's matrix must be finite and symmetric")
    N = (N + N.T) / 2
    if not is_semidefinite(rational_matrix(N), strictly=True):
        raise ProblemError(
            "the shape's matrix must be positive definite, or it bounds no ellipsoid"
        )
    if np.linalg.eigvalsh(scaled)[0] < 1e-9:
        raise ProblemError("the shape's matrix is too nearly singular for floating point")
    return N


def axes_of(N: Array) -> Array:
    """Return a T that maps the unit ball onto z'Nz <= 1."""
    return np.linalg.inv(np.linalg.cholesky(N)).T


def _short(level: float) -> float:
    """Round down, by more than writing N in decimals could matter."""
    return float(Context(7, ROUND_FLOOR).create_decimal(level * (1 - 1e-12)))


def _checked(result: Result, paving: Paving | None, shape: Shape) -> Shape | None:
    try:
        rule.check_shape(result.problem.statement, result.proved_level or math.inf, paving, shape)
    except NotProved:
        return None
    return shape


def inscribed(result: Result, N: Array, paving: Paving | None = None) -> Shape | None:
    """Return the largest ellipsoid that is proved to lie in the result's level, or in the cells."""
    if result.evidence is None:
        return None
    system, T, level = result.problem.system, axes_of(N), result.proved_level
    top = rule.level_in_domain(result.problem.statement, N)
    paved = min(rule.level_in_cells(N, paving), top) if paving else 0.0
    found = _checked(result, paving, Shape(N, _short(paved if level else top), T))
    if level is None:
        return found
    if system.P is not None:
        P = np.array([[float(entry) for entry in row] for row in system.P])
        top = min(top, level / np.linalg.eigvalsh(T.T @ P @ T)[-1])
        trials = (Shape(N, _short(top * (1 - gap)), T) for gap in (0, 1e-6, 1e-3, 0.5))
        own = next(filter(None, (_checked(result, None, shape) for shape in trials)), None)
    else:
        rays = even_directions(system.n) @ T.T
        top = min(top, FloatConditions(without_hold(system)).exit_radii(rays, level).min() ** 2)
        own = _by_squares(result, Shape(N, top, T)) if paved < top < math.inf else None
    return max(filter(None, (found, own)), key=lambda shape: shape.level, default=None)


def _by_squares(result: Result, top: Shape) -> Shape | None:
    """Step down from `top.level` until there is a proof, and then bisect."""
    best, high, gap = None, top.level, _GAP
    for _ in range(_TRIALS):
        level = _short((best.level + high) / 2 if best else high / (1 + gap))
        shape = replace(top, level=level, T=top.T * math.sqrt(level * (1 + 1e-6)))
        try:
            condition = rule.below_level(result.problem.system, result.proved_level or 0, shape)
        except NotProved:
            return best
        if squares := decompose_densely(condition, 1.0, Budget()):
            best = _checked(result, None, replace(shape, squares=squares)) or best
        else:
            high, gap = level, min(6 * gap, 1)
        if best and high < best.level * (1 + 2 * _GAP):
            break
    return best


class Shell:
    """The cells that a larger ellipsoid needs: those below the lowest start that seems to fail."""

    def __init__(self, result: Result, shape: Shape, threads: int | None, budget: Budget) -> None:
        problem, N, n = result.problem, shape.N, len(shape.N)
        self._shape, self._top = shape, shape.level
        self._trial = budget.share(0.3)
        limit, rng = rule.level_in_domain(problem.statement, N), np.random.default_rng(0)
        with WorkerPool(setting.solver_for(result, self._round(problem))[0], threads) as workers:
            for _ in range(_ROUNDS):
                self._top = min(_GROWTH * self._top, limit)
                levels = self._top * rng.uniform(1 / _GROWTH, 1, _STARTS)
                z = unit(rng.normal(size=(_STARTS, n))) @ axes_of(N).T * np.sqrt(levels)[:, None]
                q = rng.choice([-1.0, 1.0], (_STARTS, len(workers.solver.loop.parameters)))
                has_failed = ~simulated(workers, np.c_[z, q], budget).has_arrived
                if has_failed.any() or self._top == limit:
                    self._top = levels[has_failed].min(initial=self._top)
                    break
        self.window, self.has_room = self._round(problem), shape.level < _NEAR_TOP * self._top

    def _round(self, problem: Problem) -> Window:
        reach = 1.02 * np.sqrt(self._top * np.diag(np.linalg.inv(self._shape.N)))
        centre = problem.equilibrium
        low, high = cut_at_faces(problem, centre - reach, centre + reach)
        return window_between(low - centre, high - centre, centre)

    def worth(self, cells: Cells) -> Array:
        """The lowest cells come first. None is worth anything once the ellipsoid cannot grow."""
        least = rule.least_on_cells(self._shape.N, self.window, cells.centre, cells.half)
        # Cells count only once they fill the level's ellipsoid too, and they slow down outwards.
        if not self._trial.left and np.any(least < self._shape.level / 3):
            return np.zeros(len(cells))
        least = np.maximum(least, self._shape.level)
        lowest = least.min(initial=math.inf)
        if lowest >= _NEAR_TOP * self._top or np.any((least == lowest) & (cells.chance == 0)):
            return np.zeros(len(cells))
        return np.asarray((least < self._top) / (1 + (least / lowest - 1) / _ALIKE) ** 2)


def shell_round(result: Result, N: Array, threads: int | None, budget: Budget) -> Shell | None:
    """Return the cells that may enlarge the ellipsoid in a level, if the states are few enough."""
    shape = inscribed(result, N) if len(N) <= setting.MAX_CELL_STATES else None
    shell = Shell(result, shape, threads, budget) if shape else None
    return shell if shell and shell.has_room else None


def verdict(result: Result, N: Array, shape: Shape | None, interrupted: bool) -> str:
    if not (top := rule.level_in_domain(result.problem.statement, N)):
        return "no ellipsoid fits in the region: the equilibrium is on the edge of [domain]"
    if shape is None:
        return "a region is proved, but no ellipsoid of this shape was shown to lie in it"
    text = "the ellipsoid of this shape lies in the proved region up to the shape level"
    if shape.level >= (1 - 10 * _GAP) * top:
        return text + ", where it meets the edge of [domain]"
    return text + (
        "; the run was interrupted" if interrupted else "; a larger one may converge too"
    )
