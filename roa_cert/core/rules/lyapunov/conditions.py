"""Polynomial inequalities that together imply a level, for a polynomial V.

The region is all of {V <= c}, and lies in the unit cube of w. There each function is replaced by
a polynomial that is proved to lie below it: its Taylor model, less a bound on the remainder.
Denominators are cleared, and each side of a kink (a saturation, say) gets its own inequality.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from flint import fmpq, fmpq_mat, fmpq_mpoly

from roa_cert.core.arithmetic.definite import rational_matrix
from roa_cert.core.arithmetic.taylor import Interval, Model, TaylorAlgebra, TooLarge, root_above
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import over_common_denominator, substitute
from roa_cert.core.expressions.exact import to_fmpq, to_fraction
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.polynomial import Monomial, as_polynomial, coefficients, halves
from roa_cert.core.expressions.zeros import is_zero
from roa_cert.core.rules.lyapunov.frame import Frame, require_centred, require_setting

MAX_PIECES = 81


@dataclass(frozen=True)
class Inequality:
    """`polynomial` > 0 wherever no constraint is negative. The variables are w, then some q."""

    polynomial: fmpq_mpoly
    constraints: tuple[fmpq_mpoly, ...]
    spares_origin: bool = False  # nothing is claimed at w = 0
    in_cube: bool = True  # nothing is claimed outside the unit cube
    states: int | None = None  # how many w there are, if it is about some of the states only


Windows = tuple[tuple[int, ...], ...]


class Conditions:
    """The first `graded` of the w are expanded up to `order`. `level` may be infinite.

    Each of the `windows` lists some w, and adds the ellipsoid's shadow on them as a constraint.
    """

    def __init__(
        self, frame: Frame, level: float, graded: int, order: int, windows: Windows = ()
    ) -> None:
        self.frame, self.system, self.level = frame, frame.system, level
        self.is_local = level < math.inf
        system, n = self.system, frame.system.n
        self.before = system.V  # what V(f) has to stay below, for a map
        _exactly(system.V, system.z)
        if rational_matrix(frame.T).det() == 0:
            raise NotProved("the coordinates are singular")
        self.numerators, below = over_common_denominator(() if system.is_semidefinite else system.f)
        self.denominator = ex.product(below.items())
        # A parameter inside a function or a kink is an interval. The others are variables.
        roots = [
            *self.numerators,
            self.denominator,
            *system.squares,
            *(guard.value for guard in system.guards),
        ]
        inner = [e for e in ex.in_order(roots) if e.args and e.op not in ("sum", "mul")]
        q = [v for v in system.q if not any(v.data in e.variables for e in inner)]
        box = [(fmpq(-1), fmpq(1))] * (n + len(q)) if self.is_local else None
        self._variables = [*frame.w, *q]
        self.algebra = _OnEllipsoids(self._variables, box, order, range(graded))
        self.V = self.expanded(system.V)
        self.w = self.algebra.ring.gens()[:n]
        self.region = self.describe_region()
        self.region += [1 - v**2 for v in self.algebra.ring.gens()[n:]]
        self.region += map(self._shadow, windows)

    def expanded(self, V: Expr) -> fmpq_mpoly:
        """V defines the region, so it is expanded exactly: its model may be cut off at `order`."""
        return _exactly(self.frame([V])[0], self._variables)

    def describe_region(self) -> list[fmpq_mpoly]:
        system, frame, level = self.system, self.frame, self.level
        require_setting(system, level)
        require_centred(system)
        if self.is_local and system.P is not None:
            if max(frame.extents_squared(level)) > 1:
                raise NotProved("the region leaves the unit cube")
            self.algebra.ellipsoids = [(range(system.n), frame.inverse_metric * to_fmpq(level))]
        return [1 - self.V / to_fmpq(level)] if self.is_local else []

    def _shadow(self, window: tuple[int, ...]) -> fmpq_mpoly:
        """If w' E^-1 w <= 1, the same holds for some of the w, with their part of E."""
        if not self.algebra.ellipsoids or len(set(window)) < len(window):
            raise NotProved("a window needs an ellipsoid, and states that differ")
        E = self.algebra.ellipsoids[0][1]
        rows = fmpq_mat([[E[i, j] for j in window] for i in window]).inv().tolist()
        w = [self.w[i] for i in window]
        return 1 - sum(u * sum(c * v for c, v in zip(row, w)) for u, row in zip(w, rows))

    def __iter__(self) -> Iterator[Inequality]:
        if self.system.P is None:
            yield self.boundedness()
        yield from self.clearances()
        yield from self.decreases()

    def boundedness(self) -> Inequality:
        size = sum(v**2 for v in self.w)
        if self.is_local:  # V > c outside the unit ball
            return Inequality(_normalised(-self.region[0]), (size - 1,), in_cube=False)
        return Inequality(
            _normalised(self.V + 1 - size), (), in_cube=False
        )  # V grows without bound

    def clearances(self) -> Iterator[Inequality]:
        positive = [guard.value for guard in self.system.guards]
        positive += [-inequality for inequality in self.system.constraints_for_boxes]
        for model in self._models(positive):
            if not (self.is_local and self.algebra.range(model)[0] > 0):
                yield self._condition(model, [], spares_origin=False)

    def decreases(self) -> Iterator[Inequality]:
        system = self.system
        # The guards keep the denominator off zero, so it has one sign on the region. (The set has
        # no second part: V' would be zero at its minimum. For a map, D's power is even.)
        sign = system.enclose_at_origin(self.denominator)
        if not (sign > 0 or sign < 0):
            raise NotProved("a denominator's sign is not known at the equilibrium")
        roots = [e if sign > 0 else -e for e in (*self.numerators, self.denominator)]
        roots = [*system.squares, *roots]
        for count, (piece, gaps) in enumerate(self._pieces(roots, [])):
            if count == MAX_PIECES:
                raise TooLarge(f"the kinks cut the region into more than {MAX_PIECES} pieces")
            has_origin = all(
                system.enclose_at_origin(gap) >= 0 or is_zero(system.at_origin([gap])[0])
                for gap in gaps
            )
            yield self._condition(self._fall(piece, has_origin), gaps, has_origin)

    def _models(self, roots: Sequence[Expr]) -> list[Model]:
        return self.algebra(self.frame(roots))

    def _pieces(
        self, roots: list[Expr], gaps: list[Expr]
    ) -> Iterator[tuple[list[Expr], list[Expr]]]:
        """Yield the roots without kinks, each time with what is not negative where they apply."""
        # A power's model needs the kink that keeps its base from being negative.
        nodes = ex.in_order(roots, leaves=filter(ex.as_smooth_power, ex.in_order(roots)))
        kink = next((e for e in nodes if e.op == "max" and e.variables), None)
        if kink is None:
            yield roots, gaps
            return
        a, b = kink.args
        low, high = self.algebra.range(self._models([a - b])[0]) if self.is_local else (-1, 1)
        if low >= 0 or high <= 0:
            yield from self._pieces(substitute(roots, {kink: a if low >= 0 else b}), gaps)
        else:
            for top, other in ((a, b), (b, a)):
                yield from self._pieces(substitute(roots, {kink: top}), [*gaps, top - other])

    def _fall(self, piece: list[Expr], has_origin: bool) -> Model:
        """Enclose -D V', or D^deg(V) (V - V(f)) for a map, where f = N / D and D > 0."""
        system, n = self.system, self.system.n
        *N, D = self._models(piece)
        if has_origin:  # f(0) = 0 exactly, even where the model holds only a ball round it
            N = [Model(*(_without_constant(p, n) for p in (a.mid, a.rad))) for a in N]
        zero = self.algebra.between(0, 0)
        count = len(system.squares)
        squares, N = sum((self.algebra.truncate(a * a) for a in N[:count]), zero), N[count:]
        if system.is_semidefinite:
            return squares
        if not system.discrete:
            rate = sum((g * a for g, a in zip(self._models(system.gradient), N)), zero)
            return rate.scaled(-1) + squares * D
        V = _exactly(system.V, system.z)
        degree, total = int(V.total_degree()), self._models([self.before])[0] + squares
        for _ in range(degree):
            total = self.algebra.truncate(total * D)
        for monomial, value in coefficients(V).items():
            term = self.algebra.between(-value, -value)
            for factor, power in [*zip(N, monomial), (D, degree - sum(monomial))]:
                for _ in range(power):
                    term = self.algebra.truncate(term * factor)
            total += term
        return total

    def _condition(self, model: Model, gaps: list[Expr], spares_origin: bool) -> Inequality:
        sides = [_normalised(-_below(gap.scaled(-1))) for gap in self._models(gaps)]
        constraints = (*self.region, *sides)
        return Inequality(_normalised(_below(model)), constraints, spares_origin, self.is_local)


class _OnEllipsoids(TaylorAlgebra):
    """Models that hold on a product of ellipsoids only, where a linear form has a smaller range."""

    ellipsoids: Sequence[tuple[Sequence[int], fmpq_mat]] = ()  # some w, and E: w' E^-1 w <= 1

    def range(self, a: Model) -> Interval:
        rest, reach, gens = a.mid, fmpq(0), self.ring.gens()
        linear = {m.index(1): c for m, c in coefficients(a.mid).items() if sum(m) == 1}
        for members, E in self.ellipsoids:
            row = fmpq_mat([[linear.get(i, 0) for i in members]])
            if square := (row * E * row.transpose())[0, 0]:
                reach += root_above(to_fraction(square))
                rest -= sum(linear[i] * gens[i] for i in members if i in linear)
        low, high = super().range(Model(rest, a.rad))
        return low - reach, high + reach


def _exactly(V: Expr, variables: Sequence[Expr]) -> fmpq_mpoly:
    if (expanded := as_polynomial(V, variables)) is None:
        raise NotProved("sums of squares need a V that is a polynomial of moderate size")
    return expanded


def _without_constant(p: fmpq_mpoly, n: int) -> fmpq_mpoly:
    return p.context().from_dict({m: c for m, c in coefficients(p).items() if any(m[:n])})


def _below(model: Model) -> fmpq_mpoly:
    """Return a polynomial that is nowhere above the model, by |a b| <= (a^2 + b^2) / 2."""
    bound: dict[Monomial, fmpq] = {}
    for monomial, radius in coefficients(model.rad).items():
        for half in halves(monomial):
            square = tuple(2 * power for power in half)
            bound[square] = bound.get(square, 0) + radius / 2
    return model.mid - model.rad.context().from_dict(bound)


def _normalised(p: fmpq_mpoly) -> fmpq_mpoly:
    return p / max(map(abs, p.coeffs()), default=1)
