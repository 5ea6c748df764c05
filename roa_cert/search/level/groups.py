"""Splits the states into small groups that a quadratic V ties together."""

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.search.level.floats import FloatConditions

MANY_STATES = 12  # with more, a level is secured first, and a network's sparsity is used
_MAX_GROUP = 4
_ROUNDING = 1e-9


def groups_of(in_floats: FloatConditions) -> list[list[int]]:
    """Cut the weakest links of V, until each group is small."""
    links = _links(in_floats)
    for threshold in (_ROUNDING, 0.1, 0.2, 0.4, 0.8):
        joined = (links > threshold) + np.eye(in_floats.n)
        for _ in range(_MAX_GROUP.bit_length()):  # far enough to see that a group is too large
            joined = np.sign(joined @ joined)
        if joined.sum(axis=1).max() <= _MAX_GROUP:
            return [
                np.flatnonzero(row).tolist() for i, row in enumerate(joined) if row.argmax() == i
            ]
    return [[i] for i in range(in_floats.n)]


def is_separable(in_floats: FloatConditions) -> bool:
    """Tell whether V is a sum over small groups, but for rounding."""
    links = _links(in_floats)
    for group in groups_of(in_floats):
        links[np.ix_(group, group)] = 0
    return bool(links.max() < _ROUNDING)


def _links(in_floats: FloatConditions) -> Array:
    sizes = np.sqrt(np.diag(in_floats.hessian_of_V))
    return np.abs(in_floats.hessian_of_V) / np.outer(sizes, sizes)
