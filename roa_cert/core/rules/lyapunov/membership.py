"""Proofs that a state lies in a proved region K, and a box round K.

For an ellipsoid or a sum of squares, K is all of {V <= c}. For a cover, K is the part that is
connected to x*. In continuous time no other part meets a proved leaf: it would lie in proved
leaves, as K does, and V would decrease at its minimum. A map can jump out of such a part, and below
an inner level V need not decrease. So there a state has to be joined to x* by a path on which
V <= c.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from flint import arb

from roa_cert.core.arithmetic import forms
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.definite import enclosed_inverse, rational_matrix
from roa_cert.core.arithmetic.tape import Tape
from roa_cert.core.arrays import Array
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.exact import enclose, precision, round_down, round_up
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.model.system import System
from roa_cert.core.rules.tree import DECREASES, NEAR_ORIGIN, UNREACHED, Tree

_PIECES_PER_LINE = 400
_ROUNDING = 1e-10


def offsets(system: System, states: Array, turns: Array) -> Balls:
    """Enclose x - x* - 2 pi turns, for rows of states and of whole numbers. Gives (n, count)."""
    # x* is taken off in two parts, since a small region may lie far from the origin.
    near = np.array([float(ball.mid()) for ball in enclose(system.centre)])
    rest = enclose(c - ex.const(value) for c, value in zip(system.centre, near.tolist()))
    turn = Balls.column(enclose([2 * ex.PI]))
    with np.errstate(all="ignore"):
        whole = Balls.around(states.T) - Balls.around(near[:, None]) - Balls.column(rest)
        return whole - turn * Balls.around(turns.T)


def faces(system: System, state_constraints: Sequence[Expr]) -> Iterator[tuple[int, int, arb, arb]]:
    """Yield each bound on a state as (i, side, a, b): side z_i <= a, and side x_i <= b."""
    sides = {z * side: (i, side) for i, z in enumerate(system.z) for side in (-1, 1)}
    for inequality, distance in zip(state_constraints, system.at_origin(state_constraints)):
        i, side = sides[inequality - distance]
        offset, state = enclose([-distance, system.centre[i] * side - distance])
        yield i, side, offset, state


def behind_faces(
    system: System,
    z: Balls,
    states: Array | None = None,
    turns: Array | None = None,
    state_constraints: Sequence[Expr] | None = None,
) -> Array:
    """Tell which offsets are behind the invariant faces, or other bounds on the states.

    A state that is not turned may lie on a face.
    """
    inside = np.ones(z.mid.shape[1], dtype=bool)
    for i, side, offset, state in faces(
        system, system.invariant_faces if state_constraints is None else state_constraints
    ):
        behind = (z[i] if side > 0 else -z[i]).upper() <= round_down(offset)
        if states is not None and turns is not None:
            behind = np.where(turns[:, i] == 0, states[:, i] * side <= round_down(state), behind)
        inside &= behind
    return inside


def cut_at_invariant_faces(system: System, low: Array, high: Array) -> tuple[Array, Array]:
    """Take what lies beyond the invariant faces off a box of states."""
    low, high = low.copy(), high.copy()
    for i, side, _, state in faces(system, system.invariant_faces):
        if side > 0:
            high[i] = min(high[i], round_up(state))
        else:
            low[i] = max(low[i], round_down(-state))
    return low, high


def near_constraints(
    system: System, states: Array, z: Balls, movable: Array | bool = True
) -> tuple[Array, Balls]:
    """Floats cannot lie on constraints, so one that nearly does stands for its neighbours.

    Return which do, and balls that hold those neighbours. Each entry has its own allowance, so
    that a large one does not excuse the others. The neighbours differ in `movable` states only.
    """
    near = np.ones(len(states), dtype=bool)
    if not system.constraints:
        return near, z
    tied = frozenset().union(*(g.variables for g in system.constraints))
    is_tied = (np.array([v.data in tied for v in system.z]) & movable)[:, None]
    sizes = np.abs(states.T)
    unit = np.maximum([[abs(float(ball.mid()))] for ball in enclose(system.centre)], 1)
    floor = np.minimum((sizes * is_tied).max(axis=0), 1)
    reach = z.rad + is_tied * (_ROUNDING * np.minimum(sizes, unit) + 2.0**-48 * (sizes + floor))
    with precision(64), np.errstate(all="ignore"):
        for g in Tape(system.constraints, system.z, Balls)(z.mid, reach):
            near &= np.abs(g.centre.mid[0]) <= np.nan_to_num(g.spread()[0], posinf=-1)
    return near, Balls(z.mid, np.where(is_tied, 16 * reach, z.rad))


class Heights:
    """Bounds V from above on balls of offsets, of shape (n, count), and on lines between them."""

    def __init__(self, system: System) -> None:
        self._tape = Tape([-system.V], system.z, Balls)
        self._chunk = max(16, 4_000_000 // self._tape.cost)

    def __call__(self, z: Balls) -> Array:
        tops = [np.zeros(0)]
        with precision(64), np.errstate(all="ignore"):
            for k in range(0, z.mid.shape[1], self._chunk):
                part = z[:, k : k + self._chunk]
                tops.append(-forms.lower_bound(self._tape(part.mid, part.rad)[0]))
        return np.concatenate(tops)

    def stay_below(self, start: Balls, end: Balls, level: float) -> Array:
        """Tell whether V <= level on each straight line."""
        count = start.mid.shape[1]
        line, t, half = np.arange(count), np.full(count, 0.5), 0.5
        holds, work = np.ones(count, dtype=bool), np.zeros(count)
        while len(line):
            points = start[:, line] + (end - start)[:, line] * Balls.around(t, half)
            is_open = ~(self(points) <= level)
            line, t = line[is_open], t[is_open]
            work += np.bincount(line, minlength=count)
            holds[line[~(self(points[:, is_open].centres()) <= level)]] = False
            holds[line] &= (work[line] < _PIECES_PER_LINE) & (half > 2.0**-50)
            line, t, half = line[holds[line]], t[holds[line]], half / 2
            line, t = np.tile(line, 2), np.concatenate([t - half, t + half])
        return holds


def in_proved_leaves(z: Balls, T: Array, tree: Tree) -> Array:
    """Tell whether each offset, at which V <= c is known, lies in a leaf that is proved."""
    n, count = z.mid.shape
    with precision():
        inverse = Balls.column([arb(entry) for entry in rational_matrix(T).inv().entries()])
    rows, columns = np.divmod(np.arange(n * n), n)
    w = inverse.as_matrix(rows, columns, (n, n))(z)
    low, high = (np.hstack([np.zeros((count, tree.n_q)), end.T]) for end in (w.lower(), w.upper()))
    inside = np.all((low >= -1) & (high <= 1), axis=1)
    inside[tree.touching(low, high, tree.code == UNREACHED)[0]] = False
    return inside


def proved_boxes(tree: Tree) -> tuple[Array, Array]:
    """Return the centres and half-widths, in w, of leaves that cover the region."""
    proved = np.isin(tree.code, (DECREASES, NEAR_ORIGIN))
    return tree.centre[proved, tree.n_q :], tree.half[proved, tree.n_q :]


def reach_of_boxes(T: Array, centre: Array, half: Array) -> tuple[list[arb], list[arb]]:
    """Bound each offset T w on the boxes, from below and from above."""
    rows, columns = np.divmod(np.arange(T.size), len(T))
    z = Balls.around(T.reshape(-1, 1)).as_matrix(rows, columns, T.shape)(
        Balls.around(centre.T, half.T)
    )
    return [*map(arb, z.lower().min(axis=1).tolist())], [*map(arb, z.upper().max(axis=1).tolist())]


def reach_of_ellipsoid(system: System, level: float) -> list[arb]:
    """Enclose the largest |z_i| on z'Pz <= level, which is sqrt(level [P^-1]_ii)."""
    assert system.P is not None and level < math.inf
    inverse = enclosed_inverse(rational_matrix(system.P))
    with precision():
        return [(inverse[i, i] * level).sqrt() for i in range(system.n)]


def as_states(system: System, low: Sequence[arb], high: Sequence[arb]) -> tuple[Array, Array]:
    """Add x* to bounds on the offsets, rounding outwards."""
    centre = enclose(system.centre)
    with precision():
        return (
            np.array([round_down(c + z) for c, z in zip(centre, low)]),
            np.array([round_up(c + z) for c, z in zip(centre, high)]),
        )
