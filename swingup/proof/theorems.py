"""The algebra behind the swing-up's guarantee, checked exactly for all positive parameters.

Each check returns whether its claim holds for the law, or the equations, that it is given. The
steps that join them (LaSalle's principle, the stable manifold theorem) are in docs/swingup.md.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial

import sympy as sp

from swingup.laws import formulas
from swingup.laws.formulas import AUGMENTED, FREE, PLAIN, SIGMA, TRACK, Law, k, mu
from swingup.plant.equations import (
    DYNAMICS,
    ENERGY_ERROR,
    FEEDFORWARD,
    STATE,
    D,
    F,
    M,
    c,
    closed_loop,
    g,
    l,
    m,
    omega,
    s,
    theta,
    time_derivative,
    v,
    x,
)
from swingup.proof.algebra import hurwitz_determinant, vanishes, vanishes_wherever


def follows_from_lagrangian(dynamics: Sequence[sp.Expr] = DYNAMICS) -> bool:
    """The equations are Euler-Lagrange's for a bob at (x + l sin theta, -l cos theta)."""

    def rate(quantity: sp.Expr) -> sp.Expr:
        return sum(quantity.diff(name) * change for name, change in zip(STATE, dynamics))

    bob_speed_squared = (v + l * c * omega) ** 2 + (l * s * omega) ** 2
    lagrangian = M * v**2 / 2 + m * bob_speed_squared / 2 + m * g * l * c
    return vanishes(
        dynamics[0] - v,
        dynamics[2] - omega,
        rate(lagrangian.diff(v)) - lagrangian.diff(x) - F,
        rate(lagrangian.diff(omega)) - lagrangian.diff(theta),
    )


def linearises_as_stated(dynamics: Sequence[sp.Expr] = DYNAMICS) -> bool:
    """The paper's A and B are the Jacobians at the top."""
    A = sp.Matrix(
        [[0, 1, 0, 0], [0, 0, m * g / M, 0], [0, 0, 0, 1], [0, 0, (M + m) * g / (M * l), 0]]
    )
    B = sp.Matrix([0, 1 / M, 0, 1 / (M * l)])
    top = {x: 0, v: 0, theta: sp.pi, omega: 0, F: 0}
    return vanishes(*(sp.Matrix(dynamics).jacobian([*STATE, F]).subs(top) - A.row_join(B)))


def can_be_recentred(dynamics: Sequence[sp.Expr] = DYNAMICS) -> bool:
    """Seen from a frame at x = r + w t, the equations are the same."""
    r, w = sp.symbols("r w", real=True)
    moved = [rate.subs({x: x + r, v: v + w}, simultaneous=True) for rate in dynamics]
    return vanishes(*(sp.Matrix(moved) - sp.Matrix([w, 0, 0, 0]) - sp.Matrix(dynamics)))


def swings_reach_the_top(energy: sp.Expr = ENERGY_ERROR) -> bool:
    """With v' = 0 the energy error is constant, and it fixes the turning points and the passes."""
    homoclinic = sp.sqrt(2 * g / l * (1 + c))
    return vanishes(
        time_derivative(energy) + m * l * omega * c * time_derivative(v),
        energy.subs(omega, homoclinic),
        energy.subs(omega, 0) + m * g * l * (1 - sp.cos(theta - sp.pi)),
        energy.subs(theta, sp.pi) - m * l**2 * omega**2 / 2,
    )


def decreases(law: Law) -> bool:
    """V' is the law's stated rate, which is never positive."""
    identity = time_derivative(law.lyapunov, law.force) - law.rate
    return bool(law.rate.is_nonpositive) and vanishes(identity)


def survives_clipping(law: Law) -> bool:
    """Under any force F, V' = rate (F - neutral) / shaping.

    So V' <= 0 as long as clipping leaves F on the same side of the neutral force.
    """
    return vanishes(time_derivative(law.lyapunov) * law.shaping - law.rate * (F - law.neutral))


def keeps_energy_sign(law: Law = PLAIN) -> bool:
    """E' is E times a bounded factor, so E never crosses zero."""
    factor = -m * l * k * omega**2 * c**2 / D
    return vanishes(time_derivative(ENERGY_ERROR, law.force) - factor * ENERGY_ERROR)


def reduces_to_plain(law: Law = AUGMENTED) -> bool:
    """With mu = 0 the law is the plain one, with gain k m l in place of k."""
    return vanishes(law.force.subs(mu, 0) - PLAIN.force.subs(k, k * m * l))


def _on_sigma_zero(expression: sp.Expr) -> sp.Expr:
    return expression.subs(v, sp.solve(SIGMA, v)[0])


def coasts_where_sigma_vanishes(law: Law = AUGMENTED) -> bool:
    """On sigma = 0, v' = 0 and E' = 0."""
    rates = (time_derivative(quantity, law.force) for quantity in (v, ENERGY_ERROR))
    return vanishes(*map(_on_sigma_zero, rates))


@cache
def _only_rest_keeps_feedforward_constant() -> bool:
    """With v' = 0, the feedforward is constant only if sin(theta) = omega = 0.

    Its first four derivatives suffice to show that. Setting m = l = g = 1 is a choice of units.
    """
    units = {m: 1, l: 1, g: 1}
    free_fall = sp.simplify(closed_loop(FEEDFORWARD)[3]).subs(units)
    derivative, conditions = FEEDFORWARD.subs(units), []
    for _ in range(4):
        derivative = derivative.diff(theta) * omega + derivative.diff(omega) * free_fall
        conditions.append(derivative)
    return vanishes_wherever(s**2 + omega**2, conditions)


def settles_on_orbit_or_hanging(law: Law = AUGMENTED) -> bool:
    """Only M_A (v = 0, E = 0) and M_B (hanging at rest) stay on sigma = 0.

    There sigma' = -E times the feedforward. Either E = 0, or the feedforward stays zero and the
    pole is at rest. In both cases sigma = mu v, so v = 0.
    """
    return _only_rest_keeps_feedforward_constant() and vanishes(
        _on_sigma_zero(time_derivative(SIGMA, law.force)) + ENERGY_ERROR * FEEDFORWARD,
        SIGMA.subs(omega, sp.sqrt(2 * g / l * (1 + c))) - mu * v,
        SIGMA.subs(omega, 0) - mu * v,
    )


def settles_on_free_orbit(law: Law = FREE) -> bool:
    """Where its force is zero, the free law keeps only the free homoclinic orbit, and hanging.

    The centre's speed u and the energy error E are then constant, and mu u = m l E (sin theta)'.
    A bounded sine has no constant slope but zero, so u = 0, and E = 0 or the pole is at rest.
    """
    u, energy, unforced = formulas.CENTRE_SPEED, formulas.FREE_ENERGY_ERROR, sp.S.Zero
    return vanishes(
        law.force + k * (mu * u - m * l * energy * time_derivative(s)),
        time_derivative(u, unforced),
        time_derivative(energy, unforced),
        time_derivative(omega, unforced).subs(omega, 0) + (M + m) * g * s / (l * D),
    )


def settles_at_track_centre(law: Law = TRACK) -> bool:
    """Only the homoclinic orbit and the hanging state, both at x = 0, stay on v = 0.

    There x and E are constant, and v' = 0 reads U'(x) = -k_E E times the feedforward. Either
    E = 0, or the feedforward is constant, the pole is at rest and the feedforward is zero. In both
    cases U'(x) = 0, and U'(x) / x is positive.
    """
    stiffness = formulas.k_x + formulas.k_b / (1 - x**2 / formulas.L**2) ** 2
    acceleration = (time_derivative(v, law.force) * formulas.DENOMINATOR).subs(v, 0)
    balance = x * stiffness + formulas.k_E * ENERGY_ERROR * FEEDFORWARD
    return _only_rest_keeps_feedforward_constant() and vanishes(acceleration + balance)


def track_law_is_regular(law: Law = TRACK) -> bool:
    """The law divides by at least k_v - 2 m g l (M_v + m) k_E, and V has a pole at x = +-L."""
    bob_speed_squared = (v + l * c * omega) ** 2 + (l * s * omega) ** 2
    # H + 2 m g l as a sum of squares: 1 - c = (s^2 + (1 - c)^2) / 2.
    above_rest = (
        formulas.M_v * v**2 + m * bob_speed_squared + m * g * l * (s**2 + (1 - c) ** 2)
    ) / 2
    excess = formulas.k_E * (above_rest * (formulas.M_v + m * s**2) + 2 * m**2 * g * l * c**2)
    inequality = (formulas.k_b * x**2 / 2 / (1 - x**2 / formulas.L**2)).factor()
    return (
        bool(excess.is_nonnegative)
        and vanishes(law.shaping * (formulas.SMALLEST_DENOMINATOR + excess) + D * formulas.k_d * v)
        and vanishes((law.lyapunov - inequality).diff(formulas.L))
    )


def generalises_lozano(law: Law = TRACK) -> bool:
    """With M_v = M, H' = F v and the force is that of Lozano, Fantoni and Block, with U for x^2."""
    H = formulas.TOTAL_ENERGY_ERROR.subs(formulas.M_v, M)
    pull = (
        formulas.k_d * v
        + formulas.BARRIER.diff(x)
        + formulas.k_v * m * s * (l * omega**2 + g * c) / D
    )
    original = -pull / (formulas.k_E * H + formulas.k_v / D)
    return vanishes(time_derivative(H) - F * v, law.force.subs(formulas.M_v, M) - original)


def _hanging_polynomial(law: Law) -> list[sp.Expr]:
    """Coefficients of the full Jacobian's characteristic polynomial, without its zero roots."""
    jacobian = sp.Matrix(closed_loop(law.force)).jacobian(STATE).subs(dict.fromkeys(STATE, 0))
    coefficients = [sp.factor(entry) for entry in jacobian.charpoly().all_coeffs()]
    while coefficients[-1] == 0:
        coefficients.pop()
    return coefficients


def hanging_is_unstable(law: Law) -> bool:
    """The full Jacobian at the hanging state has an eigenvalue with a positive real part."""
    determinant = hurwitz_determinant(_hanging_polynomial(law))
    allowed_k_v = formulas.k_v - formulas.SMALLEST_DENOMINATOR + sp.Dummy(positive=True)
    return bool(sp.factor(determinant.subs(formulas.k_v, allowed_k_v)).is_negative)


def hanging_polynomial_is_as_stated(law: Law = AUGMENTED) -> bool:
    """It is z (z^3 + (a - b) z^2 + z g / l + a g / l), with a = k mu / M, b = 2 k m^2 g l / M."""
    a, b = k * mu / M, 2 * k * m**2 * g * l / M
    found, stated = _hanging_polynomial(law), [1, a - b, g / l, a * g / l]
    return len(found) == len(stated) and vanishes(*(p - q for p, q in zip(found, stated)))


CLAIMS: dict[str, Callable[[], bool]] = {
    "The equations of motion follow from the Lagrangian": follows_from_lagrangian,
    "A and B are the Jacobians at the top": linearises_as_stated,
    "The equations are the same about any cart position and speed": can_be_recentred,
    "The energy error gives the homoclinic orbit and the arrival bounds": swings_reach_the_top,
    **{
        f"{law.name.capitalize()} law: {claim}": partial(check, law)
        for law in (PLAIN, AUGMENTED, TRACK, FREE)
        for claim, check in (
            ("V' is as stated, and never positive", decreases),
            ("V' <= 0 under clipping while the neutral force fits", survives_clipping),
            ("the hanging state is unstable, on the full Jacobian", hanging_is_unstable),
        )
    },
    "Plain law: the energy error keeps its sign": keeps_energy_sign,
    "Augmented law: mu = 0 gives the plain law with gain k m l": reduces_to_plain,
    "Augmented law: v' = 0 and E' = 0 on sigma = 0": coasts_where_sigma_vanishes,
    "Augmented law: only M_A and M_B stay on sigma = 0": settles_on_orbit_or_hanging,
    "Augmented law: the characteristic polynomial at M_B": hanging_polynomial_is_as_stated,
    "Track law: the denominator is positive, and V has a pole at each end": track_law_is_regular,
    "Track law: only M_A and M_B, at x = 0, stay on v = 0": settles_at_track_centre,
    "Track law: M_v = M gives the law of Lozano, Fantoni and Block": generalises_lozano,
    "Free law: only its homoclinic orbit and M_B stay on F = 0": settles_on_free_orbit,
}
