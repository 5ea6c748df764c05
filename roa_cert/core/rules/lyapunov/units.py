"""Conditions for V = max V_i, where each V_i is a polynomial in the states of its own unit.

{V <= c} is the product of the sets {V_i <= c}. Let each be bounded, with V_i > 0 but at 0. Along a
motion, V's rate is that of a V_i which equals V. So V_i' < 0 is needed only where V_j <= V_i <= c
for the units j that drive unit i, and the other states play no part. For a map, V_i(f) has to be
below the largest of V_i and those V_j. Where all these states are 0, so is f_i.

No set has a second part in continuous time: with every V_i at its least on a part of the product,
the largest would have the rate 0. So a denominator has one sign, as `Conditions` needs.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from flint import fmpq_mpoly

from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.exact import to_fmpq
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.functions import Guard
from roa_cert.core.expressions.polynomial import as_polynomial
from roa_cert.core.model.loop import Equations, Loop
from roa_cert.core.model.system import System
from roa_cert.core.rules.lyapunov.conditions import Conditions, Inequality
from roa_cert.core.rules.lyapunov.frame import Frame


@dataclass(frozen=True, eq=False)
class Unit:
    states: tuple[int, ...]
    V: Expr
    alone: System  # V on these states, with no dynamics


def states_in(roots: Sequence[Expr]) -> set[int]:
    return {index for e in roots for family, index in e.variables if family == "z"}


def units_of(system: System) -> list[Unit]:
    """Split V into its units; there are none unless it is a maximum of the kind above."""
    pending = [(Fraction(1), system.V)]
    parts: list[tuple[tuple[int, ...], Expr]] = []
    while pending and len(pending) + len(parts) <= system.n:
        scale, e = pending.pop()
        offset, terms = ex.terms(e)
        if not offset and len(terms) == 1 and terms[0][0] > 0 and terms[0][1].op == "max":
            pending += [(scale * terms[0][0], arg) for arg in terms[0][1].args]
        else:
            parts.append((tuple(sorted(states_in([e]))), e * scale))
    owned = sorted(i for states, _ in parts for i in states)
    if pending or len(parts) < 2 or owned != list(range(system.n)) or system.squares:
        return []
    if not all(states and as_polynomial(V, system.z) is not None for states, V in parts):
        return []
    parts.sort(key=lambda part: part[0])
    return [Unit(states, V, _part_of(system, states, V)) for states, V in parts]


def _renamed(system: System, states: Sequence[int], roots: Sequence[Expr]) -> list[Expr]:
    return substitute(roots, dict(zip((system.z[i] for i in states), system.z)))


def _part_of(system: System, states: Sequence[int], V: Expr) -> System:
    centre = tuple(system.centre[i] for i in states)
    (V,) = _renamed(system, states, [V])
    still = Equations((ex.ZERO,) * len(states))
    return System(Loop.of(system.z[: len(states)], still, system.discrete), centre, V)


def unit_conditions(
    system: System, units: list[Unit], level: float, T: Array, graded: int, order: int
) -> Iterator[Inequality]:
    if not 0 < level < math.inf:
        raise NotProved("a maximum of units needs a level that is positive and finite")
    columns = {u: np.flatnonzero(T[list(u.states)].any(axis=0)).tolist() for u in units}
    if sorted(k for own in columns.values() for k in own) != list(range(system.n)) or any(
        len(own) != len(u.states) for u, own in columns.items()
    ):
        raise NotProved("the coordinates mix the units")
    owner = {i: unit for unit in units for i in unit.states}
    ellipsoids = {}
    for unit in units:
        frame = Frame(unit.alone, T[np.ix_(unit.states, columns[unit])])
        own = Conditions(frame, level, 0, order)
        if unit.alone.P is not None:
            ellipsoids[unit] = own.algebra.ellipsoids[0][1]
        else:
            positivity = Inequality(1 - own.region[0], tuple(own.region), spares_origin=True)
            for condition in (own.boundedness(), positivity):
                yield replace(condition, states=len(unit.states))

    def near(roots: list[Expr], unit: Unit | None = None, top: Unit | None = None) -> "_Near":
        """Pose the rates of `unit` where `top` is largest; without one, that `roots` are > 0."""
        met = states_in(roots).union(unit.states if unit else ()) or {0}
        members = sorted({owner[i] for i in met}, key=lambda u: u.states)
        states = [i for u in members for i in u.states]
        w = sorted(k for u in members for k in columns[u])
        used = frozenset().union(*(e.variables for e in roots))
        roots = _renamed(system, states, roots)
        rates = dict(zip(unit.states, roots)) if unit else {}
        clearances = () if unit else tuple(Guard("clearance", e) for e in roots)
        f = Equations(tuple(rates.get(i, ex.ZERO) for i in states), clearances)
        ranges = [r for r in system.ranges if r.variable.data in used]
        part = _part_of(system, states, unit.V if unit else ex.ZERO)
        part = replace(part, loop=Loop.of(part.z, f, system.discrete, ranges))
        heights = _renamed(system, states, [u.V for u in members])
        found = _Near(
            Frame(part, T[np.ix_(states, w)]),
            level,
            sum(k < graded for k in w),
            order,
            heights,
            heights[members.index(top)] if top else None,
        )
        found.algebra.ellipsoids = [
            ([w.index(k) for k in columns[u]], ellipsoids[u]) for u in members if u in ellipsoids
        ]
        return found

    for clearance in (
        *(guard.value for guard in system.guards),
        *(-e for e in system.state_constraints),
    ):
        local = near([clearance])
        yield from (replace(c, states=len(local.w)) for c in local.clearances())
    for unit in units:
        rates = [system.f[i] for i in unit.states]
        drivers = {owner[i] for i in states_in(rates)} if system.discrete else set()
        for top in sorted(drivers | {unit}, key=lambda u: u.states):
            local = near(rates, unit, top)
            yield from (replace(c, states=len(local.w)) for c in local.decreases())


class _Near(Conditions):
    """Conditions on a few units, whose V are `heights`, where none of them is above `top`."""

    def __init__(
        self,
        frame: Frame,
        level: float,
        graded: int,
        order: int,
        heights: list[Expr],
        top: Expr | None,
    ) -> None:
        self._heights, self._top = heights, top
        super().__init__(frame, level, graded, order)
        self.before = self.before if top is None else top

    def describe_region(self) -> list[fmpq_mpoly]:
        shares = {V: self.expanded(V) / to_fmpq(self.level) for V in self._heights}
        if self._top is None:
            return [1 - share for share in shares.values()]
        top = shares.pop(self._top)
        return [1 - top, *(top - share for share in shares.values())]
