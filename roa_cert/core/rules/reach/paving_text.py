"""Spells a paving's window and share, rounded so that what is printed is proved."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from roa_cert.core.decimals import shortest
from roa_cert.core.expressions.exact import dyadic, enclose
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.rules.reach.paving import OPEN, Paving


def box_text(paving: Paving, names: Sequence[str], origin: Sequence[Expr]) -> tuple[str, str]:
    """Spell a box of states inside the window, and a percentage of it that cells fill."""
    halvings = -np.log2(paving.tree.half[paving.codes == OPEN]).sum(axis=1)
    depths, counts = np.unique(np.rint(halvings), return_counts=True)
    open_share = sum((Fraction(int(k), 2 ** int(d)) for d, k in zip(depths, counts)), Fraction())
    sides, ends = [], zip(names, enclose(origin), paving.window.mid, paving.window.half)
    for axis, (name, ball, *place) in enumerate(ends):
        (mid, half), at, error = map(Fraction, place), dyadic(ball.mid()), dyadic(ball.rad())
        if 2 * error > half:  # the equilibrium is not known well enough to be added
            name, at, error = f"{name} - {name}_eq", Fraction(), Fraction()
        low, high = at + mid - half + error, at + mid + half - error
        if half < 1e-12 * abs(at + mid) + 1e-12 * abs(at) + 1e-99 and axis not in paving.codes:
            sides.append(f"{name} = {shortest(low, high)}")
            continue
        texts = shortest(low, low + half / 10**9), shortest(high, high - half / 10**9)
        sides.append(f"{name} in [{texts[0]}, {texts[1]}]")
        if axis in paving.codes:  # all that is open may lie in the smaller box
            open_share *= 2 * half / (Fraction(texts[1]) - Fraction(texts[0]))
    return ", ".join(sides), f"{max(math.floor(10**4 * (1 - open_share)), 0) / 100:g}"
