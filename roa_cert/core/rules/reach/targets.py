"""A proved level as a target, and the test that a whole set lies in a target."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.definite import rational_matrix
from roa_cert.core.arithmetic.tube_tape import enclose_on
from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.exact import to_fraction
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.polynomial import as_expression, as_polynomial
from roa_cert.core.model.angles import with_wrapped
from roa_cert.core.model.statement import Statement
from roa_cert.core.ode.sets import Sets
from roa_cert.core.rules.lyapunov import membership
from roa_cert.core.rules.lyapunov.cover import Cover
from roa_cert.core.rules.reach.reach_avoid import ReachAvoid, Target, reach_avoid, turning_angles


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


def into_level(statement: Statement, level: float, evidence: object, T: Array) -> ReachAvoid:
    """The target is the region that `evidence` proves, with each periodic angle wrapped."""
    system, full = statement.system, statement.full
    V = ex.ZERO if level == math.inf and system.P is None else whitened(system.V, system.z, T)
    V += full.V - system.V  # the terms of the delay buffer
    (V,) = with_wrapped([V], _turning(statement))
    part = (
        (statement, evidence, level) if system.P is None and isinstance(evidence, Cover) else None
    )
    return replace(reach_avoid(statement), target=Target((V,), level, part, system.constraints))


class Containment:
    def __init__(self, problem: ReachAvoid) -> None:
        self.target = target = problem.target
        self._variables, self._places = (
            problem.loop.variables + problem.loop.parameters,
            list[Expr](),
        )
        if target.part:
            statement, cover, _ = target.part
            self._places = with_wrapped(list(statement.system.z), _turning(statement))
            self._tree = cover.tree(statement.full)
            self._heights = membership.Heights(statement.system)
        if target.cells:
            self._places = [*target.cells[0]]
        self._enclose = Balls.program(self._top_and_centre)
        self._ranges = Balls.program(self._ranges_of_constraints)

    def _ranges_of_constraints(self, sets: Sets) -> list[Balls]:
        models = enclose_on(sets.tube(), self.target.constraints, self._variables)
        return [model.values() for model in models]

    def _misses_constraints(self, sets: Sets) -> Array:
        misses = np.zeros(sets.centre.shape[1], dtype=bool)
        for values in self._ranges(sets) if self.target.constraints else ():
            misses |= (values.lower() > 0) | (values.upper() < 0)
        return misses

    def _top_and_centre(self, sets: Sets) -> tuple[Array, list[Balls]]:
        count = len(self.target.heights)
        models = enclose_on(sets.tube(), [*self.target.heights, *self._places], self._variables)
        top = np.maximum.reduce(np.stack([model.values().upper() for model in models[:count]]))
        is_flat = self.target.part and not self.target.part[0].system.constraints
        places = []
        for e, model in zip(self._places, models[count:]):
            if e.op == "wrap":  # math.pi is below pi
                top = np.where(model.values().sizes() < math.pi, top, np.inf)
            places.append(model.poly if is_flat else model.values()[None])
        return top, places

    def __call__(self, sets: Sets) -> tuple[Array, Array]:
        """Tell which sets lie in the target, and bound their heights.

        A set is convex. So if it is below the level, it lies in the same part as its centre.
        That fails if a seam cuts it in two, and on constraints, where all of it is tested.
        """
        top, places = self._enclose(sets)
        inside = (top <= self.target.level) & np.isfinite(top)
        if self.target.part and inside.any():
            system, z = self.target.part[0].system, Balls.stack(places)[:, inside]
            is_joined = membership.in_proved_leaves(z, self.target.part[1].T, self._tree)
            if system.discrete or not system.is_ideal:
                is_joined &= self._heights.stay_below(z.around(0 * z.mid), z, self.target.part[2])
            inside[inside] = is_joined & membership.behind_faces(system, z)
        if self.target.cells and inside.any():
            inside[inside] = self.target.cells[1](Balls.stack(places)[:, inside])
        is_empty = ~inside & self._misses_constraints(sets)
        return inside | is_empty, np.where(is_empty, 0.0, top)
