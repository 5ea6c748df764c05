"""The cart-pole's equations, written once.

The simulator, the linearisation, the certificate and the theorems all start from these
expressions. The state is [x, v, theta, omega], with theta = 0 hanging and theta = pi upright.
"""

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

import sympy as sp

STATE = x, v, theta, omega = sp.symbols("x v theta omega", real=True)
PLANT = M, m, l, g = sp.symbols("M m l g", positive=True)
F = sp.Symbol("F", real=True)

s, c = sp.sin(theta), sp.cos(theta)
D = M + m * s**2

DYNAMICS = (
    v,
    (F + m * l * omega**2 * s + m * g * s * c) / D,
    omega,
    (-F * c - m * l * omega**2 * s * c - (M + m) * g * s) / (l * D),
)

# The pole's energy about a fixed pivot, less its value upright at rest.
ENERGY_ERROR = m * l**2 * omega**2 / 2 - m * g * l * (1 + c)

# The force that keeps the cart's speed constant.
FEEDFORWARD = -m * s * (l * omega**2 + g * c)


def closed_loop(force: sp.Expr) -> tuple[sp.Expr, ...]:
    """The state's derivative under a feedback law."""
    return tuple(rate.subs(F, force) for rate in DYNAMICS)


def time_derivative(quantity: sp.Expr, force: sp.Expr = F) -> sp.Expr:
    """The derivative of a function of the state, along the motion under `force`."""
    return sum(quantity.diff(name) * rate for name, rate in zip(STATE, closed_loop(force)))


def numeric(
    expression: sp.Expr | tuple[sp.Expr, ...],
    values: Mapping[sp.Symbol, float],
    arguments: tuple[sp.Symbol, ...] = STATE,
    *,
    module: str = "numpy",
) -> Callable[..., Any]:
    """A floating-point function of `arguments`, with the other symbols set to `values`.

    `module="math"` takes scalars only, and is several times faster on them.
    """
    return partial(_compiled(expression, (*values, *arguments), module), *values.values())


@cache
def _compiled(
    expression: sp.Expr | tuple[sp.Expr, ...], arguments: tuple[sp.Symbol, ...], module: str
) -> Callable[..., Any]:
    return sp.lambdify(arguments, expression, module, cse=True)
