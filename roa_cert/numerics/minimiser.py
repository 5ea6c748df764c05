"""A small local minimiser under inequalities: sequential quadratic programming, compiled.

It is Powell's method (1978): a damped BFGS matrix, and a line search on an l1 merit function.
Each quadratic program is solved in its dual, one multiplier at a time (Hildreth, 1957), which is
exact at once for one constraint. Slopes are central differences: a batch of points costs little
more than one, and they are defined at a kink.
"""

import math
from collections.abc import Callable

import numpy as np

from roa_cert.core.arithmetic.compiling import compiled, inner
from roa_cert.core.arrays import Array

_STEP = 1e-6
_LONGEST = 0.3  # of a step in any coordinate, over the distance from 0
_FAR = 3.0
_ACCURACY = 1e-13
_NOISE = 1e-11  # a promised fall this small is not worth a line search
_MAX_MULTIPLIER = 1e12  # one grows without bound where a constraint only touches zero
_LEAST_PENALTY = 10.0  # with less, the first steps leave a thin feasible set for good
_MAX_SWEEPS = 300
_SHARE, _MERIT, _FALL, _RESTARTS = range(4)  # what the line search remembers


def minimise(rows: Callable[[Array], Array], start: Array, evaluations: int) -> Array:
    """Minimise the first of some functions while the others are not negative.

    `rows` takes points of shape (count, size), and gives a row of values for each function. The
    start should have a length of about 1. The last iterate is returned, feasible or not.
    """
    size = len(start)
    shifts = np.concatenate([np.zeros((1, size)), _STEP * np.eye(size), -_STEP * np.eye(size)])
    table = rows(start + shifts)
    slopes = (table[:, 1 : size + 1] - table[:, size + 1 :]) / (2 * _STEP)
    scale = np.sqrt((slopes**2).sum(axis=1)) + np.abs(table[:, 0]) + 1e-300
    vectors, weights = np.zeros((7, size)), np.zeros((4, len(table)))
    vectors[:2], weights[0] = start, 1 / scale
    matrices, inverse = np.zeros((2, len(table), size)), np.eye(size)
    memory = np.array([0, np.inf, 0, 0])
    for _ in range(evaluations):
        if not _advance(np.ascontiguousarray(table), inverse, matrices, vectors, weights, memory):
            break
        table = rows(vectors[1] + shifts)
    return vectors[0]


@inner
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(a.shape[0]):
        total += a[i] * b[i]
    return total


@inner
def _add(to: Array, keep: float, factor: float, a: Array) -> None:
    for i in range(a.shape[0]):
        to[i] = keep * to[i] + factor * a[i]


@compiled
def _advance(
    table: Array, H: Array, matrices: Array, vectors: Array, weights: Array, memory: Array
) -> bool:
    """Judge the trial point from its table and choose the next, or return False at the end."""
    y, trial, step, old = vectors[0], vectors[1], vectors[2], vectors[3]
    change, image, move = vectors[4], vectors[5], vectors[6]
    scale, values, dual, penalty = weights[0], weights[1], weights[2], weights[3]
    A, HA = matrices[0], matrices[1]
    count, size, share = A.shape[0], A.shape[1], memory[_SHARE]

    merit = 0.0
    for k in range(count):
        values[k] = scale[k] * table[k, 0]
        merit += values[k] if k == 0 else penalty[k] * (abs(values[k]) - values[k]) / 2
        for i in range(size):
            A[k, i] = scale[k] * (table[k, 1 + i] - table[k, 1 + size + i]) / (2 * _STEP)
        merit += 0 * _dot(A[k], A[k])  # NaN unless every slope is finite
    rise, fall = merit - memory[_MERIT], share * memory[_FALL]
    if not rise <= -0.1 * fall:
        if memory[_FALL] < _NOISE:
            return False
        cut = fall / (2 * (rise + fall))  # where a parabola through what is known is lowest
        memory[_SHARE] = share = share * (cut if cut > 0.1 else 0.1)
        if not share * share * _dot(step, step) > 1e-22:
            # The direction is no good. Judge y afresh, with the curvature forgotten.
            memory[_RESTARTS] += 1
            memory[_SHARE], memory[_MERIT], share = 0.0, np.inf, 0.0
            if memory[_RESTARTS] > 1:
                return False
        _add(trial, 0.0, 1.0, y)
        _add(trial, 1.0, share, step)
        return True
    _add(y, 0.0, 1.0, trial)

    # The BFGS update of H, the inverse of the Lagrangian's Hessian B. B step = -old.
    _add(move, 0.0, share, step)
    _add(change, 0.0, -1.0, old)
    for k in range(count):
        _add(change, 1.0, -dual[k], A[k])
    expected, seen = -share * _dot(move, old), _dot(move, change)
    if seen < 0.2 * expected:
        mix = 0.8 * expected / (expected - seen)
        _add(change, mix, (mix - 1) * share, old)
        seen = 0.2 * expected
    for i in range(size):
        image[i] = _dot(H[i], change)
    stretch = (1 + _dot(change, image) / seen) / seen
    for i in range(size):
        if seen > 0:
            _add(H[i], 1.0, stretch * move[i] - image[i] / seen, move)
            _add(H[i], 1.0, -move[i] / seen, image)
        else:
            _add(H[i], 0.0, 0.0, y)
            H[i, i] = 1.0

    # The step is H (sum of dual[k] A[k]), with dual[0] = -1 and the others at least 0.
    for k in range(count):
        dual[k], HA[k, 0] = 0.0, np.nan  # most rows of HA are never needed
    _add(step, 0.0, 0.0, y)
    for _ in range(_MAX_SWEEPS):
        worst = 0.0
        for k in range(count):
            slack = values[k] + _dot(A[k], step)
            if (dual[0] == 0) if k == 0 else (slack < 0 or dual[k] > 0):
                if HA[k, 0] != HA[k, 0]:
                    for i in range(size):
                        HA[k, i] = _dot(H[i], A[k])
                new = dual[k] - slack / (_dot(A[k], HA[k]) + 1e-300)
                new = -1.0 if k == 0 else 0.0 if new < 0 else new
                new = _MAX_MULTIPLIER if new > _MAX_MULTIPLIER else new
                if new != dual[k]:
                    worst += abs(slack)
                _add(step, 1.0, new - dual[k], HA[k])
                dual[k] = new
        if worst < _ACCURACY:
            break

    _add(old, 0.0, 0.0, y)
    broken = cost = 0.0
    for k in range(count):
        _add(old, 1.0, -dual[k], A[k])
        mean = (penalty[k] + dual[k]) / 2
        mean = mean if mean > _LEAST_PENALTY else _LEAST_PENALTY
        penalty[k] = mean if mean > 2 * dual[k] else 2 * dual[k]
        if k > 0 and values[k] < 0:
            broken, cost = broken - values[k], cost - penalty[k] * values[k]
    slope, share, longest = _dot(A[0], step), 1.0, _LONGEST * math.sqrt(_dot(y, y))
    for i in range(size):
        if not (abs(y[i]) < _FAR and abs(step[i]) < np.inf):
            return False
        if share * abs(step[i]) > longest:
            share = longest / abs(step[i])
    memory[_SHARE], memory[_MERIT], memory[_FALL] = share, values[0] + cost, cost - slope
    _add(trial, 1.0, share, step)
    return abs(slope) + cost + broken > _ACCURACY
