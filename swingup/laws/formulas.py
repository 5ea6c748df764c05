"""The swing-up laws and their Lyapunov functions, as formulas."""

from dataclasses import dataclass

import sympy as sp

from swingup.plant.equations import ENERGY_ERROR, FEEDFORWARD, D, M, c, g, l, m, omega, s, v, x


@dataclass(frozen=True)
class Law:
    """A force, and the function V that it is claimed to decrease.

    `swingup.proof.theorems` checks the claims; the simulator runs the same expressions.

    Attributes
    ----------
    neutral : Expr
        The part of the force under which V stays constant.
    shaping : Expr
        The part that makes V fall.
    lyapunov, rate : Expr
        V, and V' under the whole force.
    """

    name: str
    neutral: sp.Expr
    shaping: sp.Expr
    lyapunov: sp.Expr
    rate: sp.Expr

    @property
    def force(self) -> sp.Expr:
        return self.neutral + self.shaping


k, mu = sp.symbols("k mu", positive=True)

PLAIN = Law(
    "plain",
    neutral=FEEDFORWARD,
    shaping=k * ENERGY_ERROR * omega * c,
    lyapunov=ENERGY_ERROR**2 / 2,
    rate=-m * l * k * ENERGY_ERROR**2 * omega**2 * c**2 / D,
)

SIGMA = mu * v - m * l * omega * c * ENERGY_ERROR

AUGMENTED = Law(
    "augmented",
    neutral=FEEDFORWARD,
    shaping=-k * SIGMA,
    lyapunov=ENERGY_ERROR**2 / 2 + mu * v**2 / 2,
    rate=-k * SIGMA**2 / D,
)

# The augmented law again, but about the centre of mass. Its neutral force is zero: the orbit that
# it steers to is that of a cart left free. So no force limit, however low, can make V rise.
CENTRE_SPEED = v + m * l * omega * c / (M + m)
FREE_ENERGY_ERROR = m * l**2 * omega**2 * D / (2 * (M + m)) - m * g * l * (1 + c)
FREE_SIGMA = mu * CENTRE_SPEED - m * l * omega * c * FREE_ENERGY_ERROR

FREE = Law(
    "free",
    neutral=sp.S.Zero,
    shaping=-k * FREE_SIGMA,
    lyapunov=FREE_ENERGY_ERROR**2 / 2 + mu * CENTRE_SPEED**2 / 2,
    rate=-k * FREE_SIGMA**2 / (M + m),
)

# The track law is that of Lozano, Fantoni and Block with a barrier at x = +-L, and with a cart of
# any mass M_v in the total energy H. The force sets v' freely, so M_v need not be the true mass.
# That matters: the law's denominator is positive only if k_v > 2 m g l (M_v + m) k_E, so with a
# heavy cart in H it can pump only slowly. M_v = M gives the original law, M_v = 0 the fastest.
k_E, k_v, k_d, k_x, k_b, L = sp.symbols("k_E k_v k_d k_x k_b L", positive=True)
M_v = sp.Symbol("M_v", nonnegative=True)

TOTAL_ENERGY_ERROR = (M_v + m) * v**2 / 2 + m * l * v * omega * c + ENERGY_ERROR
BARRIER = k_x * x**2 / 2 + k_b * x**2 / (2 * (1 - x**2 / L**2))
DENOMINATOR = k_v + k_E * TOTAL_ENERGY_ERROR * (M_v + m * s**2)
SMALLEST_DENOMINATOR = k_v - 2 * m * g * l * (M_v + m) * k_E

TRACK = Law(
    "track",
    neutral=FEEDFORWARD
    - D * (BARRIER.diff(x) + k_E * TOTAL_ENERGY_ERROR * FEEDFORWARD) / DENOMINATOR,
    shaping=-D * k_d * v / DENOMINATOR,
    lyapunov=k_E * TOTAL_ENERGY_ERROR**2 / 2 + k_v * v**2 / 2 + BARRIER,
    rate=-k_d * v**2,
)
