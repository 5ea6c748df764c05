"""The proof next to an equilibrium at which V has a kink, as a 1-norm or a maximum has.

Along a motion V is Lipschitz, and almost always its rate is `decrease` with each sign of 0 lying
in [-1, 1] (Clarke). Write w_i = r^(p_i) s_i, with s on the surface of the unit cube. Each
subexpression is r^L times a function of s, up to errors that are bounded for r <= radius; a
maximum, a sign and a fractional power keep that form. It remains to show that the decrease's
function is negative on the faces.
"""

import math
from fractions import Fraction

from flint import fmpq

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.tape import Tape
from roa_cert.core.arithmetic.taylor import TaylorAlgebra
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import rebuild, with_free_signs
from roa_cert.core.expressions.exact import to_fraction
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.model.regular import vanishes_at
from roa_cert.core.rules.lyapunov.frame import Frame
from roa_cert.core.rules.lyapunov.singular import (
    Neighbourhood,
    cube_behind_faces,
    require_positive_on_faces,
)

Leading = tuple[Fraction | float, Expr]  # L and the function of s; L is infinite for zero


def require_decrease_at_kinks(
    frame: Frame, near: Neighbourhood, arithmetic: type[Balls], margin: float = 0.0
) -> None:
    """Raise NotProved unless V decreases on the neighbourhood, wherever f is defined there."""
    goal = -_BlowUp(frame, near)(frame([frame.system.decrease])[0])
    require_positive_on_faces(Tape([goal], frame.w, arithmetic), cube_behind_faces(frame), margin)


class _BlowUp:
    def __init__(self, frame: Frame, near: Neighbourhood) -> None:
        self._w, self._near, self._balls = frame.w, near, 0
        self._origin = dict.fromkeys(frame.w, ex.ZERO)
        self._rates = {ex.monic(e) for e in frame(frame.system.f) if e.variables}  # 0 at x*
        reach = [fmpq(1, 2 ** (near.halvings * p)) for p in near.weights]
        self._algebra = TaylorAlgebra(
            frame.w, [(-r, r) for r in reach], near.order, range(len(reach))
        )

    def __call__(self, root: Expr) -> Expr:
        kinked: dict[Expr, Leading] = {}

        def leading(e: Expr) -> Leading:
            return kinked[e] if e in kinked else self._expanded(e)

        for e in ex.in_order([root]):
            if e.op in ("max", "sign"):
                gap = e.args[0] - e.args[1] if e.op == "max" else e.args[0]
                if vanishes_at(gap, self._origin):
                    order, values = self._aligned([leading(arg) for arg in e.args])
                    kinked[e] = order if e.op == "max" else 0, rebuild(e, values)
            elif (found := ex.as_smooth_power(e)) and found[0] in kinked:
                (order, base), p = kinked[found[0]], found[1]
                kinked[e] = order * p, ex.real_power(ex.maximum(base, ex.ZERO), p)
            elif e.op == "mul" and not kinked.keys().isdisjoint(e.args):
                orders, factors = zip(*map(leading, e.args))
                kinked[e] = sum(a * p for a, p in zip(orders, e.data)), rebuild(e, factors)
            elif e.op == "sum" and not kinked.keys().isdisjoint(e.args) and not self._is_rate(e):
                offset, terms = ex.terms(e)
                parts = [(kinked[a][0], kinked[a][1] * c) for c, a in terms if a in kinked]
                rest = ex.linear([(c, a) for c, a in terms if a not in kinked], offset)
                order, values = self._aligned([*parts, self._expanded(rest)])
                kinked[e] = order, ex.linear((1, value) for value in values)
        return leading(root)[1]

    def _is_rate(self, e: Expr) -> bool:
        """Whether `e` is an entry of f whose constant terms cancel only in the sum."""
        return ex.monic(e) in self._rates and not all(vanishes_at(a, self._origin) for a in e.args)

    def _ball(self, centre: Fraction, radius: Fraction) -> Expr:
        self._balls += 1
        return ex.node("ball", data=(f"error {self._balls}", centre, radius)) if radius else ex.ZERO

    def _aligned(self, parts: list[Leading]) -> tuple[Fraction | float, list[Expr]]:
        """Bring all to the lowest order: the rest of r^L is at most a power of the radius."""
        lowest, values = min(order for order, _ in parts), []
        for order, value in parts:
            if lowest < order < math.inf:
                half = Fraction(1, 2 ** (int(self._near.halvings * (order - lowest)) + 1))
                value *= self._ball(half, half)
            values.append(value)
        return lowest, values

    def _expanded(self, e: Expr) -> Leading:
        terms = {m: c for m, c in self._algebra([e])[0].terms().items() if any(c)}
        if e.variables and (
            ex.monic(e) in self._rates or vanishes_at(with_free_signs([e])[0], self._origin)
        ):
            terms.pop((0,) * len(self._w), None)
        degree = {m: sum(a * p for a, p in zip(m, self._near.weights)) for m in terms}
        if not terms:
            return math.inf, ex.ZERO
        lowest, parts, error = min(degree.values()), [], fmpq(0)
        for m, (mid, rad) in terms.items():
            if degree[m] == lowest:
                parts.append((to_fraction(mid), ex.product(zip(self._w, m))))
                mid = 0
            error += (abs(mid) + rad) / 2 ** (self._near.halvings * (degree[m] - lowest))
        return lowest, ex.linear(parts) + self._ball(Fraction(0), to_fraction(error))
