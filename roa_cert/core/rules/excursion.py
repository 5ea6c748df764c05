"""A box round every motion that starts in a part of a proved region, at all times."""

import numpy as np
from flint import arb

from roa_cert.core.arithmetic import forms
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.forms import Form
from roa_cert.core.arithmetic.tape import Tape
from roa_cert.core.arrays import Array
from roa_cert.core.expressions.exact import precision
from roa_cert.core.rules import membership
from roa_cert.core.rules.band import BandTests
from roa_cert.core.rules.boxes import above_level
from roa_cert.core.rules.cover import Cover
from roa_cert.core.rules.frame import Frame
from roa_cert.core.rules.tree import DECREASES, can_split
from roa_cert.core.statement.system import System

_ROUNDS, _AT_ONCE = 24, 96
_WEIGHTS = np.r_[0, 2.0 ** np.arange(-4, 4, 0.5)]


def excursion(system: System, cover: Cover, level: float) -> tuple[Array, Array]:
    """Bound the states for all time, from V <= level in the region that `cover` has proved.

    That part is invariant if `level` is from the inner to the proved one. On each leaf that meets
    it, +-z_i <= +-z_i - k (V - level) for any k >= 0. The leaves that give the most are halved.
    """
    n = len(system.sampling.rates) if system.sampling else system.n
    if system.P is not None and not system.sampling:
        reach = membership.reach_of_ellipsoid(system, level)
        return membership.as_states(system, [-r for r in reach], reach)
    frame, tree = Frame(system, cover.T), cover.tree(system)
    tests, offsets = BandTests(frame, Balls), Tape(frame(system.z), system.q + frame.w, Balls)
    bound = Balls.program(_tops)

    def tops(centre: Array, half: Array) -> Array:
        """Return a row of bounds for each box; -inf where it lies above the level."""
        result = np.full((len(centre), 2 * n), -np.inf)
        rows = np.flatnonzero(~(tests.heights(centre, half)[0] > level))
        for k in np.array_split(rows, 1 + len(rows) // 1024) if len(rows) else ():
            found = tests.enclose(centre[k], half[k], False)
            z = found.states if system.sampling else offsets(centre[k].T, half[k].T)
            result[k] = np.fmin(bound(found.V, z, np.full(1, level)).T, np.inf)
        return result

    with precision(64), np.errstate(all="ignore"):
        centre, half = tree.centre[tree.code == DECREASES], tree.half[tree.code == DECREASES]
        top = tops(centre, half)
        for _ in range(_ROUNDS):
            centre, half, top = (a[top.max(axis=1) > -np.inf] for a in (centre, half, top))
            k = np.unique(np.argsort(-top, axis=0, kind="stable")[: _AT_ONCE // n + 1])
            widths = half[k].copy()  # a signal's counts as a share of the offset
            widths[:, : tree.n_q] *= np.abs(centre[k, tree.n_q :]).max(axis=1, keepdims=True) / 2
            step = np.eye(half.shape[1])[widths.argmax(axis=1)] * half[k] / 2
            if not can_split(centre[k], half[k])[step > 0].all():
                break
            halves = (
                np.vstack([centre[k] - step, centre[k] + step]),
                np.tile(half[k] - step, (2, 1)),
            )
            new = (*halves, np.minimum(tops(*halves), np.tile(top[k], (2, 1))))
            centre, half, top = (
                np.vstack([np.delete(a, k, 0), b]) for a, b in zip((centre, half, top), new)
            )
    high, low = np.split(top.max(axis=0), 2)
    return membership.as_states(system, [*map(arb, (-low).tolist())], [*map(arb, high.tolist())])


def _tops(V: Form, z: list[Form], level: Array) -> Array:
    excess, rows = above_level(V, level), []
    for form in (*z, *(-form for form in z)):
        scale = np.add.reduce(form.balls.sizes()) / (
            level + abs(excess.centre.mid[0]) + V.spread()[0]
        )
        relaxed = (
            forms.add(-form, excess.times(V.balls.around(k * scale[None]))) for k in _WEIGHTS
        )
        rows.append(-np.maximum.reduce(np.stack([forms.lower_bound(each) for each in relaxed])))
    return np.stack(rows)
