"""Where flights end: tests that a whole set lies in a goal."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.definite import rational_matrix
from roa_cert.core.arithmetic.jet_tape import enclose_on
from roa_cert.core.arithmetic.sets import Sets
from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.exact import to_fraction
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.polynomial import as_expression, as_polynomial
from roa_cert.core.rules import membership
from roa_cert.core.rules.cover import Cover
from roa_cert.core.statement.motion import Motion, turning_angles, with_wrapped
from roa_cert.core.statement.statement import Statement


@dataclass(frozen=True)
class Goal:
    """The states at which each of the heights is at most `level`."""

    heights: tuple[Expr, ...]
    level: float = 0.0
    # If given, only the part that is connected to this statement's equilibrium counts.
    part: tuple[Statement, Cover] | None = None
    # The claim is about motions that keep each of these at 0. A set that misses one holds none.
    constraints: tuple[Expr, ...] = ()


def whitened(e: Expr, z: Sequence[Expr], T: Array) -> Expr:
    """Write a polynomial in w = T^-1 z. If T makes it round, its terms no longer cancel."""
    matrix, w = rational_matrix(T), ex.variables("w", len(z))
    if matrix.det() == 0:
        raise NotProved("the coordinates are singular")
    forward, back = (
        [ex.linear(zip(map(to_fraction, row), names)) for row in M.tolist()]
        for M, names in ((matrix, w), (matrix.inv(), z))
    )
    expanded = as_polynomial(substitute([e], dict(zip(z, forward)))[0], w)
    return e if expanded is None else as_expression(expanded, back)


def _turning(statement: Statement) -> list[Expr]:
    return [statement.system.z[i] for i in turning_angles(statement)]


def region_goal(statement: Statement, level: float, evidence: object, T: Array) -> Goal:
    """The region that `evidence` proves, with each periodic angle wrapped."""
    system, full = statement.system, statement.full
    V = ex.ZERO if level == math.inf and system.P is None else whitened(system.V, system.z, T)
    if sent := full.z[system.n :]:
        V += substitute([full.V - system.V], dict(zip(sent, ex.variables("sent", len(sent)))))[0]
    (V,) = with_wrapped([V], _turning(statement))
    part = (statement, evidence) if system.P is None and isinstance(evidence, Cover) else None
    return Goal((V,), level, part, system.constraints)


class Landing:
    def __init__(self, motion: Motion, goal: Goal) -> None:
        self._motion, self.goal, self._places = motion, goal, list[Expr]()
        if goal.part:
            statement, cover = goal.part
            self._places = with_wrapped(list(statement.system.z), _turning(statement))
            self._tree = cover.tree(statement.full)
            self._heights = membership.Heights(statement.system)
        self._enclose = Balls.program(self._top_and_centre)
        self._ranges = Balls.program(self._ranges_of_constraints)

    def _ranges_of_constraints(self, sets: Sets) -> list[Balls]:
        jets = enclose_on(sets.tube(), self.goal.constraints, self._motion.variables)
        return [jet.values() for jet in jets]

    def _misses_constraints(self, sets: Sets) -> Array:
        misses = np.zeros(sets.centre.shape[1], dtype=bool)
        for values in self._ranges(sets) if self.goal.constraints else ():
            misses |= (values.lower() > 0) | (values.upper() < 0)
        return misses

    def _top_and_centre(self, sets: Sets) -> tuple[Array, list[Balls]]:
        count, motion = len(self.goal.heights), self._motion
        jets = enclose_on(sets.tube(), [*self.goal.heights, *self._places], motion.variables)
        top = np.maximum.reduce(np.stack([jet.values().upper() for jet in jets[:count]]))
        is_flat = not (self.goal.part and self.goal.part[0].system.constraints)
        places = []
        for e, jet in zip(self._places, jets[count:]):
            if e.op == "wrap":  # math.pi is below pi
                top = np.where(jet.values().sizes() < math.pi, top, np.inf)
            places.append(jet.poly if is_flat else jet.values()[None])
        return top, places

    def __call__(self, sets: Sets) -> tuple[Array, Array]:
        """Tell which sets lie in the goal, and bound their heights.

        A set is convex. So if it is below the level, it lies in the same part as its centre.
        That fails if a seam cuts it in two, and on constraints, where all of it is tested.
        """
        top, places = self._enclose(sets)
        inside = (top <= self.goal.level) & np.isfinite(top)
        if self.goal.part and inside.any():
            system, z = self.goal.part[0].system, Balls.stack(places)[:, inside]
            is_joined = membership.in_proved_leaves(z, self.goal.part[1].T, self._tree)
            if system.discrete or not system.is_ideal:
                is_joined &= self._heights.stay_below(z.around(0 * z.mid), z, self.goal.level)
            inside[inside] = is_joined & membership.behind_fences(system, z)
        is_empty = ~inside & self._misses_constraints(sets)
        return inside | is_empty, np.where(is_empty, 0.0, top)
