"""The claim of `basin --shape`: the ellipsoid z'Nz <= beta lies in the proved region.

Theorem. The ellipsoid is connected and holds x*. So if V <= c all over it, it lies in the part of
{V <= c} that is connected to x*. Or it lies in the window of a paving and meets no open cell, and
so lies in cells that are proved. Either way it has to keep behind the faces of the domain.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from flint import arb

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.definite import is_semidefinite, rational_matrix
from roa_cert.core.arrays import Array
from roa_cert.core.decimals import bound_text
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions.exact import precision, round_down, to_fmpq
from roa_cert.core.expressions.polynomial import as_polynomial
from roa_cert.core.model.statement import Statement
from roa_cert.core.model.system import System
from roa_cert.core.rules import fields
from roa_cert.core.rules.lemma import Json, Lemma, Lemmas, Rules, Tools
from roa_cert.core.rules.lyapunov.conditions import Inequality
from roa_cert.core.rules.lyapunov.frame import Frame
from roa_cert.core.rules.lyapunov.level import Level, starts_text
from roa_cert.core.rules.lyapunov.membership import faces
from roa_cert.core.rules.lyapunov.squares import Square, proves, read_squares, written_squares
from roa_cert.core.rules.reach.cells import Window
from roa_cert.core.rules.reach.paving import OPEN, Paving
from roa_cert.core.rules.reach.reach_avoid import start_faces
from roa_cert.core.rules.reach.starts import Reach


@dataclass(frozen=True, eq=False)
class Shape(Lemma):
    RULE, USES, NEEDS = "shape", (Level, Reach), (Level,)
    IS_TIMELESS = True

    N: Array
    level: float  # beta; infinite if every state is claimed
    T: Array  # for a V that is not quadratic: the coordinates of `below_level`, and its proof
    squares: tuple[Square, ...] = ()

    def check(self, given: Lemmas, tools: Tools) -> None:
        paving = reach.paving if (reach := given.find(Reach)) else None
        check_shape(given.statement, given.need(Level).level, paving, self)

    def written(self, statement: Statement) -> tuple[Json, Json]:
        claim = {"N": self.N.tolist(), "level": self.level if self.level < math.inf else None}
        return claim, {"T": self.T.tolist(), "squares": written_squares(self.squares)}

    @classmethod
    def read(cls, claim: Any, evidence: Any, statement: Statement, rules: Rules) -> Self:
        (N, level), n = fields.table(claim, "claim", ("N", "level")), statement.system.n
        T, squares = fields.table(evidence, "evidence", ("T", "squares"))
        level = math.inf if level is None else fields.number(level, "level")
        N, T = fields.square_matrix(N, "N", n), fields.square_matrix(T, "T", n)
        return cls(N, level, T, read_squares(squares, n))

    def text(self, given: Lemmas) -> list[str]:
        diagonal = np.diag(self.N)
        is_diagonal = np.array_equal(self.N, np.diag(diagonal))
        N = f"diag({repr(diagonal.tolist())[1:-1]})" if is_diagonal else repr(self.N.tolist())
        level = bound_text(self.level, up=False)
        return [
            f"The proved region holds every x with (x - x_eq)' N (x - x_eq) <= {level},",
            f"where N = {N}, in doubles.",
            *([] if given.find(Reach) else starts_text(given.statement)),
        ]


def _level_within(N: Array, distances: list[tuple[int, arb]]) -> float:
    """The ellipsoid reaches z_i^2 = beta [N^-1]_ii."""
    inverse = rational_matrix(N).inv()
    with precision():
        levels = [round_down(d * d / inverse[i, i]) if d > 0 else 0.0 for i, d in distances]
    return min(levels, default=math.inf)


def level_in_domain(statement: Statement, N: Array) -> float:
    return _level_within(
        N, [(i, a) for i, _, a, _ in faces(statement.system, start_faces(statement))]
    )


def least_on_cells(N: Array, window: Window, centre: Array, half: Array) -> Array:
    """Bound z'Nz from below on each cell, by its tangent plane at a point y next to its least."""
    z, widths = window.boxes(centre, half)
    y = Balls.around(np.clip(0, z.mid - widths, z.mid + widths))
    slope = (Balls.around(N[:, :, None]) * y[:, None]).total()[0]
    z += Balls.around(0.0, widths)
    return (slope * (z + z - y)).total().lower()[0]


def level_in_cells(N: Array, paving: Paving) -> float:
    """Return a level below which the ellipsoid lies in cells that are proved."""
    window, tree, is_open = paving.window, paving.tree, paving.codes == OPEN
    with precision():
        room = [arb(h) - abs(m) for h, m in zip(window.half.tolist(), window.mid.tolist())]
    least = least_on_cells(N, window, tree.centre[is_open], tree.half[is_open])
    return float(np.min(least, initial=_level_within(N, [*enumerate(room)])))


def below_level(system: System, level: float, shape: Shape) -> Inequality:
    """V < level on the unit ball of w, which holds the ellipsoid."""
    frame, T = Frame(system, shape.T), rational_matrix(shape.T)
    ball = rational_matrix(np.eye(system.n) * shape.level)
    if not is_semidefinite(T.transpose() * rational_matrix(shape.N) * T - ball):
        raise NotProved("the ellipsoid leaves the unit ball")
    if (V := as_polynomial(frame([system.V])[0], frame.w)) is None:
        raise NotProved("sums of squares need a V that is a polynomial of moderate size")
    return Inequality(1 - V / to_fmpq(level), (1 - sum(w**2 for w in V.context().gens()),))


def check_shape(statement: Statement, level: float, paving: Paving | None, shape: Shape) -> None:
    """Raise NotProved unless the claim holds. `level` and `paving` have been proved."""
    system, N = statement.system, rational_matrix(shape.N)
    if N.transpose() != N or not is_semidefinite(N, strictly=True) or system.constraints:
        raise NotProved("a shape needs a symmetric, positive definite N, and no constraints")
    if not 0 < shape.level <= level_in_domain(statement, shape.N):
        raise NotProved("the ellipsoid is empty, or leaves the domain")
    if level == math.inf or (paving and shape.level < level_in_cells(shape.N, paving)):
        return
    if shape.level == math.inf:
        is_inside = False
    elif system.P is not None:
        is_inside = is_semidefinite(
            N * to_fmpq(level) - rational_matrix(system.P) * to_fmpq(shape.level)
        )
    else:
        is_inside = proves(shape.squares, below_level(system, level, shape), system.n)
    if not is_inside:
        raise NotProved("the ellipsoid is not shown to lie in the region")
