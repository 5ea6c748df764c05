"""The swing-up laws with numbers: default gains, and what each law's V bounds."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from roa_cert import ProblemError
from swingup import laws
from swingup.bounds import feedforward_bound
from swingup.equations import numeric
from swingup.plant import Array, CartPole
from swingup.validation import positive


class Pump(ABC):
    """A swing-up law on one plant, with `gains` in place of its default gains."""

    def __init__(
        self,
        law: laws.Law,
        plant: CartPole,
        defaults: Mapping[sp.Symbol, float],
        gains: Mapping[str, float] | None,
    ) -> None:
        self.law, self.plant = law, plant
        self.gains = {symbol.name: value for symbol, value in defaults.items()}
        for name, value in (gains or {}).items():
            if name not in self.gains or name == "L":
                known = ", ".join(gain for gain in self.gains if gain != "L")
                raise ProblemError(f"the {law.name} law has no gain {name}; it has {known}")
            self.gains[name] = 0.0 if (name, value) == ("M_v", 0) else positive(name, value)
        self._values = plant.values | {symbol: self.gains[symbol.name] for symbol in defaults}
        self.force = numeric(law.force, self._values, module="math")

    def evaluate(self, expression: sp.Expr, states: ArrayLike) -> Any:
        """An expression in the plant and the gains, at one state or an array of states."""
        return numeric(expression, self._values)(*np.transpose(states))

    def lyapunov(self, states: ArrayLike) -> Any:
        """V, at one state or an array of states."""
        return self.evaluate(self.law.lyapunov, states)

    @abstractmethod
    def force_needed(self, state: Array) -> float:
        """A bound on the neutral force from `state` on. Any larger force limit keeps V' <= 0."""

    @abstractmethod
    def speed_range(self, state: Array, duration: float) -> tuple[float, float]:
        """Bounds on v for `duration` seconds from `state`, provided that V' <= 0."""


def _ratios(plant: CartPole) -> tuple[float, float, float]:
    """The plant's total mass, bob's mass and g l, over those of the paper's plant.

    Default gains are the paper's, scaled by dimensional analysis, so that in units of l and
    sqrt(l / g) every plant swings up in about the same way.
    """
    paper = CartPole()
    total = (plant.M + plant.m) / (paper.M + paper.m)
    return total, plant.m / paper.m, (plant.g * plant.l) / (paper.g * paper.l)


class PlainPump(Pump):
    """Pumps the pole's energy, and leaves the cart coasting."""

    def __init__(self, plant: CartPole, gains: Mapping[str, float] | None = None) -> None:
        total, bob, gl = _ratios(plant)
        super().__init__(laws.PLAIN, plant, {laws.k: 2 * total / (bob * math.sqrt(gl))}, gains)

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

    def __init__(self, plant: CartPole, gains: Mapping[str, float] | None = None) -> None:
        total, bob, gl = _ratios(plant)
        k = 40 * total * (plant.g / CartPole().g) / (bob**2 * gl**1.5)
        super().__init__(laws.AUGMENTED, plant, {laws.k: k, laws.mu: 0.05 * bob**2 * gl}, gains)

    def force_needed(self, state: Array) -> float:
        return feedforward_bound(self.plant, math.sqrt(2 * self.lyapunov(state)))

    def speed_range(self, state: Array, duration: float) -> tuple[float, float]:
        speed = math.sqrt(2 * self.lyapunov(state) / self.gains["mu"])
        return -speed, speed
