"""Points spread evenly over a cube."""

import numpy as np

from roa_cert.core.arrays import Array


def even_steps(n: int) -> Array:
    """Return a step whose multiples, modulo 1, spread evenly: Roberts's golden ratio for n axes."""
    ratio = 2.0
    for _ in range(50):
        ratio = (1 + ratio) ** (1 / (n + 1))
    return np.asarray(ratio ** -np.arange(1.0, n + 1))


def lattice(count: int, n: int) -> Array:
    """Spread rows over [-1, 1]^n evenly."""
    return 2 * ((0.5 + np.arange(1, count + 1)[:, None] * even_steps(n)) % 1) - 1
