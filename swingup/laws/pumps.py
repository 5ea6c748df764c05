"""The swing-up laws with numbers: default gains, and what each law's V bounds."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from roa_cert.core.errors import ProblemError, shown
from swingup.laws import formulas
from swingup.plant.bounds import feedforward_bound
from swingup.plant.cart_pole import Array, CartPole
from swingup.plant.equations import numeric
from swingup.plant.validation import positive


class Pump(ABC):
    """A swing-up law on one plant, with `gains` in place of its default gains."""

    sway = 0.0
    """How much farther the cart can get than `speed_range` alone would take it."""

    def __init__(
        self,
        law: formulas.Law,
        plant: CartPole,
        defaults: Mapping[sp.Symbol, float],
        gains: Mapping[str, float] | None,
    ) -> None:
        self.law, self.plant = law, plant
        self.gains = {symbol.name: value for symbol, value in defaults.items()}
        for name, value in (gains or {}).items():
            if name not in self.gains or name == "L":
                known = ", ".join(gain for gain in self.gains if gain != "L")
                raise ProblemError(f"the {law.name} law has no gain {shown(name)}; it has {known}")
            self.gains[name] = 0.0 if (name, value) == ("M_v", 0) else positive(name, value)
        self._values = plant.values | {symbol: self.gains[symbol.name] for symbol in defaults}
        self.force = numeric(law.force, self._values, module="math")

    def evaluate(self, expression: sp.Expr, states: ArrayLike) -> Any:
        """An expression in the plant and the gains, at one state or an array of states."""
        return numeric(expression, self._values)(*np.transpose(states))

    def lyapunov(self, states: ArrayLike) -> Any:
        """V, at one state or an array of states."""
        return self.evaluate(self.law.lyapunov, states)

    @property
    def force_on_orbit(self) -> float:
        """The peak force on the last swing. With a weaker motor the law cannot reach the top."""
        return float(feedforward_bound(self.plant, 0))

    @abstractmethod
    def force_needed(self, state: Array) -> float:
        """A bound on the neutral force from `state` on. Any larger force limit keeps V' <= 0."""

    @abstractmethod
    def speed_range(self, state: Array, duration: float) -> tuple[float, float]:
        """Bounds on v for `duration` seconds from `state`, provided that V' <= 0."""


def _ratios(plant: CartPole) -> tuple[float, float, float]:
    """The plant's inertia, bob's mass and g l, over those of the paper's plant.

    Default gains are the paper's, scaled by dimensional analysis, so that in units of l and
    sqrt(l / g) every plant swings up in about the same way.
    """
    paper = CartPole()
    # The laws accelerate the cart by 1 / D; this is D's harmonic mean over a turn.
    inertia = math.sqrt(plant.M * (plant.M + plant.m) / (paper.M * (paper.M + paper.m)))
    return inertia, plant.m / paper.m, (plant.g * plant.l) / (paper.g * paper.l)


class PlainPump(Pump):
    """Pumps the pole's energy, and leaves the cart coasting."""

    def __init__(self, plant: CartPole, gains: Mapping[str, float] | None = None) -> None:
        inertia, bob, gl = _ratios(plant)
        super().__init__(
            formulas.PLAIN, plant, {formulas.k: 2 * inertia / (bob * math.sqrt(gl))}, gains
        )

    def force_needed(self, state: Array) -> float:
        # The energy error keeps its sign and does not grow.
        return feedforward_bound(self.plant, max(self.plant.energy_error(state), 0.0))

    def speed_range(self, state: Array, duration: float) -> tuple[float, float]:
        # -V' >= m l M v'^2 / k bounds the integral of v'^2; then Cauchy-Schwarz.
        plant = self.plant
        effort = self.gains["k"] * self.lyapunov(state) / (plant.m * plant.l * plant.M)
        change = math.sqrt(effort * duration)
        return state[1] - change, state[1] + change


class AugmentedPump(Pump):
    """Pumps the pole's energy, and brings the cart to rest somewhere."""

    law = formulas.AUGMENTED

    def __init__(self, plant: CartPole, gains: Mapping[str, float] | None = None) -> None:
        inertia, bob, gl = _ratios(plant)
        k = 40 * inertia * (plant.g / CartPole().g) / (bob**2 * gl**1.5)
        super().__init__(self.law, plant, {formulas.k: k, formulas.mu: 0.05 * bob**2 * gl}, gains)

    def force_needed(self, state: Array) -> float:
        return feedforward_bound(self.plant, math.sqrt(2 * self.lyapunov(state)))

    def speed_range(self, state: Array, duration: float) -> tuple[float, float]:
        speed = math.sqrt(2 * self.lyapunov(state) / self.gains["mu"])
        return -speed, speed


class FreePump(AugmentedPump):
    """Pumps the energy and stops the centre of mass, under any force limit.

    Its `speed_range` is that of the centre of mass, about which the cart sways.
    """

    law = formulas.FREE

    def __init__(self, plant: CartPole, gains: Mapping[str, float] | None = None) -> None:
        super().__init__(plant, gains)
        self.sway = 2 * plant.l * plant.m / (plant.M + plant.m)

    @property
    def force_on_orbit(self) -> float:
        return 0.0

    def force_needed(self, state: Array) -> float:
        return 0.0
