"""A start at the loop's equilibrium for other parameter values, which may be ranges.

The statement gives a box B. If |I - C J| shrinks some positive vector, for J anywhere on B and the
ranges, then every such J is invertible, and g has at most one zero in B for each q. Krawczyk's test
encloses that zero on a piece of the ranges, as x0 + S (q - q0) plus a box that is of second order.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from flint import arb, arb_mat

from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions.calculus import jacobian
from roa_cert.core.expressions.exact import enclose, precision, round_up
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.model.regular import signs_in

_NEWTON_STEPS, _WIDENINGS = 30, 6


class SteadyState:
    """The zero of `residual` in a box of the states `x`, as a function of the ranges `q`."""

    def __init__(
        self, residual: Sequence[Expr], x: Sequence[Expr], q: Sequence[Expr], box: Sequence[arb]
    ) -> None:
        self.residual, self.x, self.q, self.box = list(residual), list(x), list(q), list(box)
        self._slopes = [entry for row in jacobian(residual, [*x, *q]) for entry in row]
        self.varies = any(v.data in e.variables for v in q for e in residual)
        self.enclose = lru_cache(maxsize=4096)(self._enclose)
        everywhere = dict(zip(x, box)) | dict.fromkeys(q, arb(0, 1))
        gaps = enclose((e.args[0] for e in signs_in(residual)), everywhere)
        with precision():
            J = self._jacobians(box, [arb(0, 1)] * len(q))[0]
            sizes = np.array(
                [
                    [round_up(abs(e)) for e in row]
                    for row in self._contraction(J, _inverse(J)).tolist()
                ]
            )
            w = np.linalg.lstsq(np.eye(len(x)) - np.nan_to_num(sizes, posinf=9), np.ones(len(x)))[0]
            shrunk = (arb_mat(sizes.tolist()) * arb_mat(len(x), 1, w.tolist())).entries()
        if not (
            all(b > 0 and a < b for a, b in zip(shrunk, w.tolist()))
            and all(g > 0 or g < 0 for g in gaps)
        ):
            raise ProblemError(
                "[start] steady_state: it is not proved to be the only equilibrium near by"
                + "; narrow its ranges" * self.varies
            )

    def _jacobians(self, x: Sequence[arb], q: Sequence[arb]) -> tuple[arb_mat, arb_mat]:
        n, m = len(x), len(q)
        rows = arb_mat(
            n, n + m, enclose(self._slopes, dict(zip(self.x + self.q, [*x, *q])))
        ).tolist()
        return arb_mat([row[:n] for row in rows]), arb_mat(
            n, m, [e for row in rows for e in row[n:]]
        )

    def _values(self, x: arb_mat, q: Sequence[arb]) -> arb_mat:
        return arb_mat(
            len(self.x),
            1,
            enclose(self.residual, dict(zip(self.x + self.q, [*x.entries(), *q]))),
        )

    def _contraction(self, J: arb_mat, C: arb_mat) -> arb_mat:
        return arb_mat(np.eye(len(self.x)).tolist()) - C * J

    def _enclose(
        self, middle: tuple[float, ...], half: tuple[float, ...]
    ) -> list[list[arb]] | None:
        """Return a row for each state: x0 with the box round it, then S."""
        n, q0 = len(self.x), [*map(arb, middle)]
        with precision():
            x0 = arb_mat(n, 1, self.box).mid()
            for _ in range(_NEWTON_STEPS):
                J, J_q = self._jacobians(x0.entries(), q0)
                x0, step = (
                    (x0 - (C := _inverse(J)) * self._values(x0, q0)).mid(),
                    C * self._values(x0, q0),
                )
                if all(abs(s) <= b.rad() * 2.0**-70 for s, b in zip(step.entries(), self.box)):
                    break
            S, dq = -(C * J_q).mid(), arb_mat(len(q0), 1, [arb(0, 1) * h for h in half])
            rest = arb_mat(n, 1, [arb(0, 1) * b.rad() * 2.0**-60 for b in self.box])
            for _ in range(_WIDENINGS):
                X = (x0 + S * dq + rest).entries()
                J, J_q = self._jacobians(X, [a + b for a, b in zip(q0, dq.entries())])
                image = (
                    self._contraction(J, C) * rest
                    - C * self._values(x0, q0)
                    - C * (J * S + J_q) * dq
                )
                if all(abs(a) < b.rad() for a, b in zip(image.entries(), rest.entries())):
                    if not all(b.contains(x) for b, x in zip(self.box, X)):
                        return None
                    rows = zip((x0 + image).entries(), S.tolist())
                    return [[x, *row] for x, row in rows]
                sizes = zip(image.entries(), rest.entries())
                rest = arb_mat(
                    n, 1, [arb(0, 1) * (1.5 * abs(a).upper() + b.rad() / 8) for a, b in sizes]
                )
        return None


def _inverse(J: arb_mat) -> arb_mat:
    """Any matrix is sound, so a singular one gives 0."""
    try:
        return J.mid().inv().mid() if all(e.is_finite() for e in J.entries()) else J.mid() * 0
    except ZeroDivisionError:
        return J.mid() * 0
