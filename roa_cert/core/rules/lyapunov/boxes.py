"""What is proved on one box: that it lies outside the region, or that V decreases on it."""

from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from roa_cert.core.arithmetic import forms
from roa_cert.core.arithmetic.balls import Balls, Gather
from roa_cert.core.arithmetic.definite import are_definite
from roa_cert.core.arithmetic.forms import Form, Terms
from roa_cert.core.arithmetic.tape import Tape
from roa_cert.core.arrays import Array
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import derivative, over_common_denominator, substitute
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.model.system import System
from roa_cert.core.rules.lyapunov.frame import Frame


@dataclass(frozen=True)
class Enclosures:
    """The forms of a batch of boxes."""

    at_origin: Array  # whether each box is centred on the equilibrium
    V: Form
    decrease: Form
    guards: list[Form]
    state_constraints: list[Form]


class BoxTests:
    """Encloses a system on boxes of shape (count, m), with m = len(q) + n.

    A `margin` makes each test stricter, by that share of its radii.
    """

    def __init__(self, frame: Frame, arithmetic: type[Balls], margin: float = 0.0) -> None:
        system = frame.system
        self.n_q, self.n_guards = len(system.q), len(system.guards)
        self._is_centred, state_constraints = system.V_is_centred, system.constraints_for_boxes
        self._invariant_faces = Tape(frame(system.invariant_faces), system.q + frame.w, arithmetic)
        decrease = _by_units(_cleared(system)) if system.has_network else _cleared(system)
        roots = frame([system.V, decrease, *(g.value for g in system.guards), *state_constraints])
        self._V = Tape(roots[:1], system.q + frame.w, arithmetic)
        self._all = Tape(roots, system.q + frame.w, arithmetic)
        self.cost, self._has_network = self._all.cost, system.has_network
        self._heights = arithmetic.program(self._bound_V)
        self._admissible = arithmetic.program(partial(_is_admissible, margin=margin))
        self._at_origin = arithmetic.program(
            partial(_falls_from_origin, n_q=self.n_q, margin=margin)
        )
        self._elsewhere_function = partial(_falls_below_level, margin=margin)
        self._elsewhere = arithmetic.program(self._elsewhere_function)
        self._margin = margin

    def heights(self, centre: Array, half: Array) -> tuple[Array, Array, Array]:
        """Return a lower bound on V, about its value at the centre, and about its spread.

        The bound is infinite on a box that lies beyond an invariant face.
        """
        return self._heights(centre.T, half.T)

    def _bound_V(self, centre: Array, half: Array) -> tuple[Array, Array, Array]:
        V = self._V(centre, half)[0]
        low = forms.lower_bound(V)
        for face in self._invariant_faces(centre, half):
            low = np.where(is_positive(face, self._margin), np.inf, low)
        return low, V.centre.upper()[0], V.spread()[0]

    def blur(self, half: Array, at_origin: Array) -> Array:
        """At x* the parameters are blurred constants, so that a form is exact at z = 0 for each."""
        blur: Array = half * at_origin[:, None]
        blur[:, self.n_q :] = 0
        return blur

    def enclose(self, centre: Array, half: Array, may_rest: Array | bool = True) -> Enclosures:
        at_origin: Array = np.all(centre[:, self.n_q :] == 0, axis=1) & may_rest
        blur = self.blur(half, at_origin)
        is_away = ~at_origin if self._has_network else None
        V, decrease, *rest = self._all(centre.T, (half - blur).T, blur.T, is_away)
        return Enclosures(at_origin, V, decrease, rest[: self.n_guards], rest[self.n_guards :])

    def is_admissible(self, found: Enclosures, level: float) -> Array:
        """Whether f is defined on the box, and the box's part of V <= level is in the domain."""
        if not (found.guards or found.state_constraints):
            return np.ones(len(found.at_origin), dtype=bool)
        return self._admissible(found, np.full(1, level))

    def decreases(
        self, found: Enclosures, levels: Array, multipliers: Array, asked: Array
    ) -> Array:
        """Whether V decreases on each asked box's part of V <= level, but for x* itself.

        The multipliers are columns (k, mu_1..mu_m, s_1..s_m) of numbers that are not negative.
        """
        m, proved = len(multipliers) // 2, np.zeros(len(asked), dtype=bool)
        usable = asked & np.all(multipliers >= 0, axis=0) & np.all(multipliers[m + 1 :] > 0, axis=0)
        if len(k := np.flatnonzero(usable & found.at_origin & self._is_centred)):
            proved[k] = self._at_origin(found.decrease[k], multipliers[:, k])
        if len(k := np.flatnonzero(usable & ~found.at_origin)):
            proved[k] = self._elsewhere(found.V[k], found.decrease[k], levels[k], multipliers[:, k])
        return proved


def _cleared(system: System) -> Expr:
    """Return V' times the size of f's one denominator, such as a mass matrix's determinant.

    Its terms then cancel before they are bounded. The guards keep that denominator off zero, so
    it has one sign on the region, and the product has the sign of V'.
    """
    if system.is_sampled:  # `perturbed` adds the change over a period
        return ex.linear((-1, e**2) for e in system.squares)
    numerators, below = over_common_denominator(system.f)
    if system.discrete or system.squares or system.V_has_pieces or len(below) != 1:
        return system.decrease
    sign = system.enclose_at_origin(ex.product(below.items()))
    if not (sign > 0 or sign < 0):
        return system.decrease
    return ex.dot(system.gradient, numerators) * (1 if sign > 0 else -1)


def _by_units(e: Expr) -> Expr:
    """Write `e` as a + the sum of b * unit, if it is affine in a network's last units.

    A unit's error then counts |b| times, and b is small just where the unit is steep.
    """
    units = [n for n in ex.in_order([e]) if n.op in ("tanh", "max") and n.variables]
    last = [n for n in ex.in_order([e], leaves=units) if n in units]
    y = ex.variables("unit", len(last))
    names, (plain,) = {v.data for v in y}, substitute([e], dict(zip(last, y)))
    if any(n.variables & names and n.op not in ("var", "sum", "mul") for n in ex.in_order([plain])):
        return e
    factors = [derivative([plain], v)[0] for v in y]
    if any(b.variables & names for b in factors):
        return e
    return substitute([plain], dict.fromkeys(y, ex.ZERO))[0] + ex.dot(factors, last)


def _is_admissible(found: Enclosures, level: Array, margin: float) -> Array:
    admissible = np.ones(len(found.at_origin), dtype=bool)
    for guard in found.guards:
        admissible = admissible & is_positive(guard, margin)
    for inequality in found.state_constraints:
        # Any weight >= 0 is sound; this one cancels the slopes as far as it can.
        V = found.V
        slopes = [
            k for k, (i, j) in enumerate(inequality.terms) if i == 0 < j and (0, j) in V.terms
        ]
        a = inequality.balls[slopes].centres().upper()
        b = V.balls[[V.terms.index(inequality.terms[k]) for k in slopes]].centres().upper()
        ratio = np.add.reduce(a * b) / np.add.reduce(b * b) if slopes else 0 * level
        weight = np.where(ratio > 0, ratio, 0.0)
        relaxed = forms.add(-inequality, above_level(V, level).times(V.balls.around(weight[None])))
        admissible = admissible & (is_positive(-inequality, margin) | is_positive(relaxed, margin))
    return admissible


def is_positive(form: Form, margin: float) -> Array:
    return forms.lower_bound(form) > (margin * form.spread()[0] if margin else 0)


def above_level(V: Form, level: float | Array) -> Form:
    return V.with_centre(V.centre - V.balls.around(level))


@lru_cache(maxsize=256)
def _matrix_plan(terms: Terms, size: int) -> tuple[Gather, Array, Array]:
    index = np.arange(size)
    upper = np.minimum.outer(index, index) * size + np.maximum.outer(index, index)
    share = np.where(np.eye(size, dtype=bool), 1.0, 0.5)[:, :, None]
    return Gather([i * size + j for i, j in terms], size * size), upper, share


def as_matrices(form: Form, m: int) -> Balls:
    """Return the symmetric M, of shape (m + 1, m + 1, boxes), with form = (1, d)' M (1, d)."""
    plan, upper, share = _matrix_plan(form.terms, m + 1)
    return form.balls.gather(plan)[upper] * form.balls.around(share)


def _falls_from_origin(decrease: Form, multipliers: Array, n_q: int, margin: float) -> Array:
    """On a box centred on x*, the constant and linear coefficients of `decrease` are exactly 0.

    That is because f and V's gradient vanish there. So it is enough that the quadratic part of
    -decrease is positive definite, and no small ball has to be left out.
    """
    m = len(multipliers) // 2
    quadratic, weights = -as_matrices(decrease, m)[1 + n_q :, 1 + n_q :], multipliers[1 + m + n_q :]
    return _is_robustly_definite(quadratic, weights, quadratic.around(0.0), margin)


def _falls_below_level(
    V: Form, decrease: Form, levels: Array, multipliers: Array, margin: float
) -> Array:
    """The S-procedure: V - level - k decrease - sum mu_i (1 - d_i^2) > 0 for all d."""
    m, number = len(multipliers) // 2, V.balls.around
    factor, mu = number(multipliers[:1]), number(multipliers[1 : m + 1])
    total = forms.add(above_level(V, levels), -decrease.times(factor))
    weights = np.concatenate([np.ones((1, len(levels))), multipliers[m + 1 :]])
    return _is_robustly_definite(
        as_matrices(total, m), weights, mu.stack([-mu.total(), mu]), margin
    )


def _is_robustly_definite(matrices: Balls, weights: Array, extra: Balls, margin: float) -> Array:
    # 2 |x_i x_j| <= (s_j / s_i) x_i^2 + (s_i / s_j) x_j^2 moves each radius onto the diagonal.
    size, number = len(weights), matrices.around
    s = number(weights)
    loss = (matrices.radii() * s[:, None]).total()[0] * s.reciprocal()
    shift = extra - (loss * number(1 + margin) if margin else loss)
    return are_definite(matrices.centres() + number(np.eye(size)[:, :, None]) * shift[None], size)
