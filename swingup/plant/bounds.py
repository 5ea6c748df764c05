"""The paper's bounds on drift and arrival, as functions of the plant."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from roa_cert import ProblemError
from swingup.plant.cart_pole import CartPole
from swingup.plant.validation import number, per_state, positive


def speed_bound(plant: CartPole, mu: float, start: ArrayLike) -> float:
    """The bound on |v| under the augmented law: mu v^2 / 2 <= V <= V(start).

    From a cart at rest it is the paper's |E| / sqrt(mu), with E the energy error at the start.

    Examples
    --------
    >>> round(speed_bound(CartPole(), 1, [0, 0, 0, 0]), 3)
    0.981
    """
    state = per_state("the start", start)
    return math.hypot(state[1], plant.energy_error(state) / math.sqrt(positive("mu", mu)))


def travel_bound(plant: CartPole, mu: float, start: ArrayLike, duration: float) -> float:
    """The bound on |x| during the first `duration` seconds of the augmented law.

    Examples
    --------
    >>> round(travel_bound(CartPole(), 1, [0, 0, 0, 0], duration=12), 3)
    11.772
    """
    if number("the duration", duration) < 0:
        raise ProblemError(f"the duration must not be negative, but it is {duration}")
    distance = speed_bound(plant, mu, start) * float(duration)
    return abs(per_state("the start", start)[0]) + distance


def arrival_energy(plant: CartPole, angle: float, rate: float) -> float:
    """The energy error within which every swing enters |theta - pi| <= angle, |omega| <= rate.

    A swing either turns, where m g l (1 - cos(theta - pi)) = |E|, or passes over the top, where
    m l^2 omega^2 / 2 = |E|.

    Examples
    --------
    >>> round(arrival_energy(CartPole(), angle=0.1, rate=0.5), 5)
    0.00245
    """
    half_angle = min(positive("the angle", angle), math.pi) / 2
    turning = 2 * plant.m * plant.g * plant.l * math.sin(half_angle) ** 2
    passing = plant.m * (plant.l * positive("the rate", rate)) ** 2 / 2
    return min(turning, passing)


def feedforward_bound(plant: CartPole, energy: Any) -> Any:
    """The bound on |m s (l omega^2 + g c)| where the energy error is at most `energy` >= 0.

    The force is m g s (a + 3 c) with a = 2 + 2 E / (m g l), and peaks where 6 c^2 + a c = 3.
    Where a + 3 c is negative it is at least c, which gives at most m g / 2: less than the peak.
    """
    weight = plant.m * plant.g
    a = 2 + 2 * energy / (weight * plant.l)
    cosine = 6 / (a + np.sqrt(a**2 + 72))
    return weight * np.sqrt(1 - cosine**2) * (a + 3 * cosine)
