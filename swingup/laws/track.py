"""The track law with numbers: its default gains, and the force that its guarantee needs."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from roa_cert import ProblemError
from swingup.laws import formulas
from swingup.laws.pumps import Pump
from swingup.plant.bounds import feedforward_bound
from swingup.plant.cart_pole import Array, CartPole

# k_x and k_b, in units of k_v g / l. Firm springs pump fastest; soft ones mostly need less force.
FIRM, SOFT = (1.0, 0.2), (0.3, 0.03)


class TrackPump(Pump):
    """Pumps the energy, keeps |x| below `half_length`, and brings the cart to rest at x = 0.

    `slack` is k_v over the least value that the theorem allows. More slack pumps more gently, and
    takes about proportionally longer. In units of l and sqrt(l / g), the closed loop depends on
    the slack and on half_length / l alone, not on the masses.
    """

    def __init__(
        self,
        plant: CartPole,
        half_length: float,
        slack: float,
        gains: Mapping[str, float] | None = None,
        springs: tuple[float, float] = FIRM,
    ) -> None:
        k_v = slack * 2 * plant.m**2 * plant.g * plant.l
        # The cart acts as a spring and a damper, tuned a little above the pole's own frequency.
        defaults = {
            formulas.k_E: 1.0,
            formulas.k_v: k_v,
            formulas.k_d: k_v / plant.time_scale,
            formulas.k_x: springs[0] * k_v / plant.time_scale**2,
            formulas.k_b: springs[1] * k_v / plant.time_scale**2,
            formulas.M_v: 0.0,
            formulas.L: half_length,
        }
        super().__init__(formulas.TRACK, plant, defaults, gains)
        self._least_denominator = self.evaluate(formulas.SMALLEST_DENOMINATOR, np.zeros(4))
        if self._least_denominator <= 0:
            least = self.gains["k_v"] - self._least_denominator
            raise ProblemError(f"k_v must exceed 2 m g l (M_v + m) k_E = {least:g}")

    def lyapunov(self, states: ArrayLike) -> Any:
        # Past its pole the barrier's formula turns negative.
        on_track = np.abs(np.asarray(states)[..., 0]) < self.gains["L"]
        return np.where(on_track, super().lyapunov(states), np.inf)

    def force_needed(self, state: Array) -> float:
        # The neutral force is feedforward * (1 - D k_E H / denominator) - D U' / denominator.
        # V <= V(state) is shared between H, v and U. Cut the shares of H and v into cells: on each,
        # every factor is at most its value at one corner.
        plant, gains, level = self.plant, self.gains, self.lyapunov(state)
        edges = np.linspace(0, 1, 65) ** 2 * level
        energy = np.sqrt(2 * edges[1:, None] / gains["k_E"])
        speed = np.sqrt(2 * edges[1:] / gains["k_v"])
        barrier = level - edges[:-1, None] - edges[:-1]
        depth = 2 * plant.m * plant.g * plant.l

        def feedforward(most_H: Array | float) -> Array:
            # l |omega| is at most the bob's speed plus the cart's, which bounds the pole's energy.
            bob_speed = np.sqrt(2 * (most_H + depth) / plant.m)
            return feedforward_bound(plant, most_H + plant.m * speed * (bob_speed + speed / 2))

        mass, slope = plant.M + plant.m, self._largest_slope(np.maximum(barrier, 0))
        gain_above, gain_below = mass / gains["k_v"], mass / self._least_denominator
        above = feedforward(energy) * np.maximum(1, gain_above * gains["k_E"] * energy - 1)
        below = feedforward(0.0) * (1 + gain_below * gains["k_E"] * np.minimum(energy, depth))
        force = np.maximum(above + gain_above * slope, below + gain_below * slope)
        return float(force[barrier >= 0].max())

    def _largest_slope(self, barrier: Array) -> Array:
        """U'(x) at the x > 0 where U(x) = `barrier`."""
        k_x, k_b, L = (self.gains[name] for name in ("k_x", "k_b", "L"))
        # With y = x^2 / (L^2 - x^2), U = u L^2 / 2 reads k_b y^2 + (k_x + k_b - u) y = u.
        u = 2 * barrier / L**2
        linear = k_x + k_b - u
        spread = np.sqrt(linear**2 + 4 * k_b * u) + np.abs(linear)
        y = np.where(linear > 0, 2 * u / spread, spread / (2 * k_b))
        return L * np.sqrt(y / (1 + y)) * (k_x + k_b * (1 + y) ** 2)

    def speed_range(self, state: Array, duration: float) -> tuple[float, float]:
        speed = math.sqrt(2 * self.lyapunov(state) / self.gains["k_v"])
        return -speed, speed


def usual_slack(plant: CartPole, half_length: float, force_limit: float | None = None) -> float:
    """The slack for a quick swing-up from hanging that neither jolts nor saturates."""
    slack = max(1.5, 0.35 * plant.l / half_length)
    if force_limit is None:
        return slack
    # The cart peaks at about 1.3 g / slack. Past a slack of 8, saturating is the lesser evil.
    return max(slack, min(1.6 * (plant.M + plant.m) * plant.g / force_limit, 8.0))


def gentle_pump(plant: CartPole, half_length: float, force_limit: float, start: Array) -> TrackPump:
    """The gains with the least slack for which the limit is guaranteed to suffice."""
    least = math.inf
    slacks = usual_slack(plant, half_length, force_limit) * np.geomspace(1, 40, 80)
    for slack, springs in itertools.product(slacks.tolist(), (FIRM, SOFT)):
        pump = TrackPump(plant, half_length, slack, springs=springs)
        least = min(least, pump.force_needed(start))
        # The margin leaves room for a nudge.
        if 1.01 * least < force_limit:
            return pump
    raise ProblemError(
        f"no gentle gains are guaranteed from this start with {force_limit:g} N; "
        f"they need more than {1.01 * least:.4g} N"
    )
