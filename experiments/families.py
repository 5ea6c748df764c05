"""Benchmark problems that are not bundled: families that grow, and a pendulum on a cart."""

import math
import random

import roa_cert as rc

# Damped units in a row, each tied to its neighbours by a linear spring. These are their own forces.
CHAINS = {"pendulum-chain": "-sin({0})", "oscillator-chain": "-{0} + {0}^3"}


def chain(family: str, states: int) -> rc.Problem:
    count, dynamics = states // 2, {}
    for i in range(count):
        springs = "".join(f" + (x{j} - x{i})/2" for j in (i - 1, i + 1) if 0 <= j < count)
        dynamics[f"x{i}"] = f"v{i}"
        dynamics[f"v{i}"] = CHAINS[family].format(f"x{i}") + f" - v{i}{springs}"
    return rc.Problem(list(dynamics), dynamics, name=f"{family}-{states}")


def double_pendulum_on_cart() -> rc.Problem:
    """Point masses on massless rods, with both angles measured from upright, under an LQR."""
    # The mass matrix [[A, B, C], [B, D, E], [C, E, G]] is inverted through its cofactors.
    definitions = {
        "A": "M + m1 + m2",
        "B": "(m1 + m2)*l1*cos(a1)",
        "C": "m2*l2*cos(a2)",
        "D": "(m1 + m2)*l1^2",
        "E": "m2*l1*l2*cos(a1 - a2)",
        "G": "m2*l2^2",
        "r0": "F + (m1 + m2)*l1*w1^2*sin(a1) + m2*l2*w2^2*sin(a2)",
        "r1": "(m1 + m2)*g*l1*sin(a1) - m2*l1*l2*w2^2*sin(a1 - a2)",
        "r2": "m2*g*l2*sin(a2) + m2*l1*l2*w1^2*sin(a1 - a2)",
        "det": "A*(D*G - E^2) + B*(C*E - B*G) + C*(B*E - C*D)",
    }
    dynamics = {
        "x": "v",
        "a1": "w1",
        "a2": "w2",
        "v": "((D*G - E^2)*r0 + (C*E - B*G)*r1 + (B*E - C*D)*r2)/det",
        "w1": "((C*E - B*G)*r0 + (A*G - C^2)*r1 + (B*C - A*E)*r2)/det",
        "w2": "((B*E - C*D)*r0 + (B*C - A*E)*r1 + (A*D - B^2)*r2)/det",
    }
    return rc.Problem(
        list(dynamics),
        dynamics,
        inputs=["F"],
        parameters={"M": 1.5, "m1": 0.5, "m2": 0.75, "l1": 0.5, "l2": 0.75, "g": 9.81},
        definitions=definitions,
        controller={"lqr": {"Q": [5, 50, 50, 20, 700, 700], "R": 1}},
        name="double-pendulum-on-cart",
    )


def van_der_pol_network_max(states: int, seed: int = 0) -> rc.Problem:
    """The construction of models/van-der-pol-network-max.toml, at any even size from 6.

    Two others drive each reversed oscillator. V is the largest of the oscillators' own quadratics,
    each divided by the level that it has alone.
    """
    rng, count, units = random.Random(seed), states // 2, []
    dynamics: dict[str, str] = {}
    circle = [(math.cos(k * math.pi / 360), math.sin(k * math.pi / 360)) for k in range(360)]
    for i in range(1, count + 1):
        mu, x, y = round(rng.uniform(0.5, 2.5), 2), f"x{i}", f"y{i}"
        drivers = rng.sample([j for j in range(1, count + 1) if j != i], 2)
        coupling = "".join(f" + ({rng.uniform(-0.1, 0.1):.2f})*{x}*y{j}" for j in drivers)
        dynamics |= {x: f"-{y}", y: f"{x} - {mu}*(1 - {x}^2)*{y}{coupling}"}
        # Alone, V' = -x^2 - y^2 + x^2 y (2 y - mu x), whose zero on each ray is in closed form.
        level = min(
            ((mu / 2 + 1 / mu) * c * c - c * s + s * s / mu) / rise
            for c, s in circle
            if (rise := c * c * s * (2 * s - mu * c)) > 0
        )
        units.append(f"(({mu}/2 + 1/{mu})*{x}^2 - {x}*{y} + {y}^2/{mu})/{level:.2f}")
    V, name = f"max({', '.join(units)})", f"van-der-pol-network-max-{states}"
    return rc.Problem(list(dynamics), dynamics, lyapunov={"V": V}, name=name)


def load(name: str) -> rc.Problem:
    """Return one of these problems by its name, or else a bundled example."""
    family, _, size = name.rpartition("-")
    if family == "van-der-pol-network-max":
        return van_der_pol_network_max(int(size))
    if family in CHAINS:
        return chain(family, int(size))
    return double_pendulum_on_cart() if name == "double-pendulum-on-cart" else rc.load(name)
