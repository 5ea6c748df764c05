"""Splits the states into small groups that a quadratic V ties together."""

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.search.landscape import Landscape

MANY_STATES = 12  # with more, a level is secured first, and a network's sparsity is used
_MAX_GROUP = 4
_ROUNDING = 1e-9


def groups_of(land: Landscape) -> list[list[int]]:
    """Cut the weakest links of V, until each group is small."""
    links = _links(land)
    for threshold in (_ROUNDING, 0.1, 0.2, 0.4, 0.8):
        joined = (links > threshold) + np.eye(land.n)
        for _ in range(_MAX_GROUP.bit_length()):  # far enough to see that a group is too large
            joined = np.sign(joined @ joined)
        if joined.sum(axis=1).max() <= _MAX_GROUP:
            return [
                np.flatnonzero(row).tolist() for i, row in enumerate(joined) if row.argmax() == i
            ]
    return [[i] for i in range(land.n)]


def is_separable(land: Landscape) -> bool:
    """Tell whether V is a sum over small groups, but for rounding."""
    links = _links(land)
    for group in groups_of(land):
        links[np.ix_(group, group)] = 0
    return bool(links.max() < _ROUNDING)


def _links(land: Landscape) -> Array:
    sizes = np.sqrt(np.diag(land.hessian_of_V))
    return np.abs(land.hessian_of_V) / np.outer(sizes, sizes)
