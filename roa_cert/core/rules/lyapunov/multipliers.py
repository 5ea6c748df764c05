"""A tree of boxes with a row of multipliers for each leaf on which V decreases, as JSON."""

from collections.abc import Callable
from typing import Any

import numpy as np

from roa_cert.core.arithmetic.arb_balls import ArbBalls
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved
from roa_cert.core.rules import fields
from roa_cert.core.rules.lemma import Json
from roa_cert.core.rules.tree import DECREASES, MAX_NODES

_MAX_BYTES = 250_000_000


def written_tree(codes: Array, multipliers: Array) -> Json:
    # Bytes of equal significance are put side by side, where they compress far better.
    planes = np.ascontiguousarray(multipliers.T, "<f8").view(np.uint8).reshape(-1, 8).T
    return {"tree": fields.pack(codes, "u1"), "multipliers": fields.pack(planes, "u1")}


def read_tree(tree: Any, multipliers: Any, width: int) -> tuple[Array, Array]:
    codes = fields.unpack(tree, "tree", "u1", MAX_NODES)
    rows = int(np.sum(codes == DECREASES))
    data = fields.unpack(multipliers, "multipliers", "u1", _MAX_BYTES, 8 * rows * width)
    floats = data.reshape(8, rows * width).T.copy().view("<f8")
    if not np.isfinite(floats).all():
        raise NotProved("a multiplier is not finite")
    return codes, floats.reshape(width, rows).T.astype(float, copy=False)


def check_in_either(check: Callable[[type[Balls]], None], arithmetic: type[Balls]) -> None:
    """The doubles that made a file may have rounded otherwise. Arb has the last word."""
    try:
        check(arithmetic)
    except NotProved:
        if arithmetic is ArbBalls:
            raise
        check(ArbBalls)
