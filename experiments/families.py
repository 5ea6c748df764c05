"""Benchmark problems that are not bundled: two chains that grow, and a pendulum on a cart."""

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


def load(name: str) -> rc.Problem:
    """Return one of these problems by its name, or else a bundled example."""
    family, _, size = name.rpartition("-")
    if family in CHAINS:
        return chain(family, int(size))
    return double_pendulum_on_cart() if name == "double-pendulum-on-cart" else rc.load(name)
