"""Looks for LaSalle's argument: V' as minus a sum of squares, and enough of their derivatives."""

import contextlib
from itertools import islice

import numpy as np
from flint import arb, fmpq_mpoly

from roa_cert.core.errors import NotProved, ProblemError
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import over_common_denominator
from roa_cert.core.expressions.effort import limited_effort
from roa_cert.core.expressions.exact import enclose
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.polynomial import as_expression, coefficients, in_atoms
from roa_cert.core.expressions.zeros import in_fewest_functions
from roa_cert.core.model.constraints import remainder
from roa_cert.core.model.regular import vanishes_at, with_factors
from roa_cert.core.model.system import System
from roa_cert.core.rules.lyapunov.reduction import Reduction, Term, reduced, vanishing
from roa_cert.numerics.evaluate import at_nominal, evaluator, slopes_at_origin
from roa_cert.search.level.floats import FloatConditions

_MAX_TERMS = 2000
_EXTRA_LAYERS = 2  # at a degenerate equilibrium, where no number of them has full rank


def find_terms(system: System) -> tuple[Term, ...]:
    """Return terms with V' = -sum w |h|^p and each w positive at x*; none if none are found."""
    origin = dict.fromkeys(system.z, ex.ZERO)
    with contextlib.suppress(ProblemError), limited_effort():
        fall = -system.change
        for form in (lambda: in_fewest_functions(fall), lambda: fall):
            with contextlib.suppress(NotProved):
                e = remainder(form(), system.constraints)
                for way in (e, with_factors(e, origin)):
                    with contextlib.suppress(NotProved):
                        if terms := tuple(_Squares(system, way).terms):
                            reduced(system, Reduction((1.0,) * len(terms), terms))
                            return terms
    return ()


class _Squares:
    """Takes squares out of a rational function, one after another, until nothing is left."""

    def __init__(self, system: System, e: Expr) -> None:
        self._system, self._origin = system, dict.fromkeys(system.z, ex.ZERO)
        (top,), below = over_common_denominator([e])
        found = in_atoms([top, ex.product(below.items())])
        if found is None:
            raise NotProved("V' is too large")
        (N, D), self._atoms = found
        self.terms: list[Term] = []
        while not N.is_zero():
            if len(N) > _MAX_TERMS or len(self.terms) > 2 * system.n:
                raise NotProved("V' is too large")
            common = N.gcd(D)
            N, D = N / common, D / common
            if self._take_product(N, D):
                break
            N, D = self._take_square(N, D)

    def _expr(self, p: fmpq_mpoly) -> Expr:
        return as_expression(p, self._atoms)

    def _vanishes(self, p: fmpq_mpoly) -> bool:
        return vanishes_at(self._expr(p), self._origin)

    def _add(self, w: Expr, h: Expr, power: int) -> bool:
        try:
            at_origin = self._system.at_origin([w])[0]
        except ProblemError:
            return False
        # Wide ranges can spoil one ball, and the proof tests w on every box anyway.
        if not enclose([at_origin], dict.fromkeys(self._system.q, arb(0)))[0] > 0:
            return False
        self.terms.append((w, h, power))
        return True

    def _take_product(self, N: fmpq_mpoly, D: fmpq_mpoly) -> bool:
        """Try all of N / D as one term: each factor that vanishes has to be a square or a size."""
        rest, powers = N, dict[Expr, int]()
        for factor, power in N.factor()[1]:
            if self._vanishes(factor):
                rest /= factor ** int(power)
                powers[self._expr(factor)] = int(power)
        scale = ex.ONE
        for size in [e for e in powers if e.op == "max" and e.args[0] is -e.args[1]]:
            inner = ex.monic(size.args[0])
            for other in [e for e in powers if ex.monic(e) is inner and powers[e] % 2 == 0]:
                ratio = ex.terms(other)[1][0][0] / ex.terms(size.args[0])[1][0][0]
                scale *= ratio ** powers[other]
                powers[size] += powers.pop(other)
        w = scale * self._expr(rest) / self._expr(D)
        if len(powers) == 1:
            ((h, power),) = powers.items()
            if h.op == "max" and h.args[0] is -h.args[1]:
                return self._add(w, h.args[0], power)
            return power % 2 == 0 and self._add(w, h, power)
        halves = ex.product((h, power // 2) for h, power in powers.items())
        return bool(powers) and not any(p % 2 for p in powers.values()) and self._add(w, halves, 2)

    def _take_square(self, N: fmpq_mpoly, D: fmpq_mpoly) -> tuple[fmpq_mpoly, fmpq_mpoly]:
        """Take out all the terms that hold one small variable, and return what is left."""
        ring, terms = N.context(), coefficients(N)
        for i, v in enumerate(ring.gens()):
            if not (N.degrees()[i] > 1 and self._vanishes(v)):
                continue
            b, c = (ring.from_dict({m: k for m, k in terms.items() if m[i] == j}) for j in (1, 0))
            if b.is_zero() and self._take_product(N - c, D):
                return c, D
            # a v^2 + b v + c = a (v + b / 2a)^2 + c - b^2 / 4a, where a may hold v too
            a, b = (N - b - c) / v**2, b / v
            if not self._vanishes(a) and (b.is_zero() or self._vanishes(b)):
                h = self._expr(v) + self._expr(b) / self._expr(2 * a)
                if self._add(self._expr(a) / self._expr(D), h, 2):
                    return 4 * a * c - b * b, 4 * a * D
        raise NotProved("V' is not seen to be minus a sum of squares")


def reductions(in_floats: FloatConditions, terms: tuple[Term, ...]) -> list[Reduction]:
    """List the arguments to try: with just enough derivatives, or else with ever more."""
    system, n = in_floats.system, in_floats.n
    functions: list[Expr] = []
    least = len(terms) + len(system.constraints)
    slopes = np.zeros((0, n))
    with contextlib.suppress(ProblemError), limited_effort():
        for e in islice(vanishing(system, terms), least + len(terms) * (n + _EXTRA_LAYERS)):
            row = np.nan_to_num(slopes_at_origin(system, [e]) @ in_floats.whitening)
            functions.append(e)
            slopes = np.vstack([slopes, row / (np.linalg.norm(row) + 1e-300)])
            if len(functions) >= least and np.linalg.matrix_rank(slopes, 1e-7) == n:
                return [Reduction(_scales(in_floats, functions), terms)]
    counts = range(max(least, n), len(functions) + 1, len(terms))
    return [Reduction(_scales(in_floats, functions[:count]), terms) for count in counts]


def _scales(in_floats: FloatConditions, functions: list[Expr]) -> tuple[float, ...]:
    """Make the functions about equally large near x*, by powers of 2."""
    system = in_floats.system
    slopes = np.nan_to_num(slopes_at_origin(system, functions)) @ in_floats.whitening
    slopes = np.linalg.norm(slopes, axis=1)
    values = np.abs(evaluator(system, functions)(at_nominal(system, in_floats.directions(64))))
    sizes = np.where(slopes > 0, slopes, np.nan_to_num(values, posinf=0).max(axis=0))
    return tuple((2.0 ** -np.round(np.log2(np.where(sizes > 0, sizes, 1)))).tolist())
