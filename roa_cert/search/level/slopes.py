"""Finds a first level from bounds on the slopes, so that a large loop never goes without one."""

import math

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved
from roa_cert.core.rules.lyapunov.slopes import SlopeBounds, Slopes
from roa_cert.numerics.evaluate import to_float
from roa_cert.search.level.bracket import Bracket
from roa_cert.search.level.floats import inverse_root

_RATIO = 1.3  # between the level found and one that fails
_LOWEST, _HIGHEST = 1e-200, 1e6
_REWEIGHTINGS = 6


def prove(bracket: Bracket) -> None:
    """Raise the bracket's lower end, if the rule applies. The first level is never cut short."""
    try:
        bounds = SlopeBounds(bracket.system)
    except NotProved:
        return
    P = np.array([[to_float(entry) for entry in row] for row in bracket.system.P or []])
    passed: list[tuple[float, Array, Array, tuple[float, ...]]] = []
    low, high, step = 0.0, math.inf, 8.0
    level = bracket.asked or min(1.0, bracket.target)
    while high > _RATIO * low and level > _LOWEST and (bracket.budget.left or not low):
        try:
            A, rho = bounds(level)
            weights = _weights(P, A, rho, bracket.system.discrete)
        except NotProved:
            weights = None
        if weights is None:
            high = level
        else:
            low = level
            passed.append((level, A, rho, weights))
        if bracket.asked or low >= min(_HIGHEST, bracket.target):
            break
        level = math.sqrt(low * high) if low and high < math.inf else low * step or high / step
        level, step = min(level, _HIGHEST, bracket.target), min(step**2, 1e30)
    for level, A, rho, weights in reversed(passed):
        try:
            bounds.require(A, rho, weights)
        except NotProved:
            continue
        bracket.raise_to(level, Slopes(weights))
        return


def _weights(P: Array, A: Array, rho: Array, discrete: bool) -> tuple[float, ...] | None:
    """Balance the two costs of each d_i, along the directions in which the form is weakest."""
    fall, cross = (P - A.T @ P @ A, A.T @ P) if discrete else (-A.T @ P - P @ A, P)
    if (W := inverse_root(fall)) is None:
        return None
    rows, weights = rho.any(axis=1), np.zeros(len(P))
    if not rows.any():
        return tuple(weights.tolist())
    rho, cross, floor = rho[rows], cross[:, rows], np.zeros(rows.sum())
    if discrete:  # a diagonal matrix above P pays for d'Pd
        own = P[np.ix_(rows, rows)]
        sizes = np.sqrt(np.diag(own))
        floor = sizes**2 * np.linalg.eigvalsh(own / np.outer(sizes, sizes))[-1]
    focus = W @ W.T
    for _ in range(_REWEIGHTINGS):
        t = np.sqrt(((focus @ cross) * cross).sum(axis=0) / (rho @ np.diag(focus)))
        t = np.maximum(t, 1e-3 * floor)
        cost = W.T @ (np.diag((t + floor) @ rho) + cross / t @ cross.T) @ W
        if not np.isfinite(cost).all():
            return None
        values, vectors = np.linalg.eigh(cost)
        if values[-1] < 0.999:
            weights[rows] = t + floor
            return tuple(weights.tolist())
        worst = W @ vectors * (values / values[-1]) ** 4
        focus = focus / np.trace(focus @ fall) + worst @ worst.T / np.sum(worst * (fall @ worst))
    return None
