"""The loops of data/deployed: their references, and simulation of the true hybrid loop."""

import json
import tomllib

import numpy as np
import pytest
from bank import DATA
from hybrid import BuiltLoop, cart_pole, on_level, pendulum

import roa_cert as rc
from roa_cert.core.rules.lyapunov.final_bounds import FinalBounds

EXPECTED = json.loads((DATA / "deployed/expected.json").read_text())
ENCODER = np.array([0.0005, 0.01, 0.0015, 0.03])
LOOPS = {
    "cart-pole-100hz": (cart_pole, {"period": 0.01}),
    "cart-pole-25hz": (cart_pole, {"period": 0.04}),
    "cart-pole-8n-100hz": (cart_pole, {"period": 0.01, "limit": 8}),
    "cart-pole-delayed": (cart_pole, {"period": 0.01, "delay": 0.005}),
    "cart-pole-encoder": (cart_pole, {"noise": ENCODER}),
    "cart-pole-pushed": (cart_pole, {"push": 0.5}),
    "cart-pole-rig": (cart_pole, {"period": 0.01, "limit": 8, "noise": ENCODER, "push": 0.2}),
    "pendulum-50hz": (pendulum, {"period": 0.02, "limit": 2}),
    "pendulum-friction": (pendulum, {"limit": 2, "friction": 0.06}),
}


def load(name):
    return rc.load(DATA / f"deployed/{name}.toml")


def assert_claims_hold(result, built, samples):
    P, level, inner, n = result.P, result.proved_level, result.inner_level, len(result.equilibrium)
    toward = result.witness - np.pad(result.equilibrium, (0, len(P) - n))
    V, _ = built.run(P, on_level(P, level, 40, toward), samples)
    V = np.vstack([np.full(40, level), V])
    assert np.all((V[1:] < V[:-1]) | (V[1:] <= inner))
    assert np.median(V[-1]) < 0.9 * level
    if inner:
        V, ways = built.run(P, on_level(P, inner, 200), samples)
        assert 0.5 * inner < V.max() <= inner
        final = result.certificate().need(FinalBounds)
        low, high = final.low - result.equilibrium, final.high - result.equilibrium
        assert np.all((low[:, None] <= ways) & (ways <= high[:, None]))


@pytest.mark.parametrize("name", [name for name in EXPECTED if EXPECTED[name]])
def test_both_levels_match_the_reference_and_hold_in_simulation(name):
    result, (inner, outer) = rc.certify(load(name), tol=0.015), EXPECTED[name]
    digits = 1e-3 if name == "cart-pole-rig" else 1e-6
    assert 0.98 * outer <= result.proved_level <= outer * (1 + digits)
    assert outer * (1 - digits) <= result.upper_bound <= 1.02 * outer
    assert inner * (1 - digits) <= result.inner_level <= 1.1 * inner
    assert (result.final_bounds is None) == (inner == 0)
    if name in LOOPS:
        assert_claims_hold(result, BuiltLoop(LOOPS[name][0], result.K[0], **LOOPS[name][1]), 150)


def test_a_delay_keeps_half_of_the_volume():
    result = rc.certify(load("cart-pole-delayed"), tol=0.015)
    without = rc.Problem.replace(
        result.problem, controller=load("cart-pole-100hz").spec["controller"]
    )
    volume = np.pi**2 / 2 * EXPECTED["cart-pole-100hz"][1] ** 2 / np.sqrt(np.linalg.det(without.P))
    assert (result.inner_level, result.P.shape) == (0, (5, 5))
    assert result.volume > volume / 2
    assert_claims_hold(
        result, BuiltLoop(cart_pole, result.K[0], **LOOPS["cart-pole-delayed"][1]), 100
    )


def test_everything_at_once():
    problem = load("pendulum-friction")
    tables = {"period": 0.02, "delay": 0.03}
    result = rc.certify(
        problem.replace(
            dynamics={
                "theta": "omega",
                "omega": "(u + d - b*omega - 0.02*sign(omega) - m*g*l*sin(theta))/(m*l^2)",
            },
            controller=problem.spec["controller"] | tables | {"noise": {"theta": 0.003}},
            disturbances={"d": [-0.1, 0.1]},
        ),
        tol=0.05,
    )
    assert result.P.shape == (4, 4)
    tables |= {"limit": 2, "push": 0.1, "noise": np.array([0.003, 0]), "friction": 0.02}
    assert_claims_hold(result, BuiltLoop(pendulum, result.K[0], **tables), 60)


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("cart-pole-5hz", "the sampled loop is unstable"),
        ("cubic-swamped", "under the disturbances"),
    ],
)
def test_where_there_is_no_inner_level_the_message_says_why(name, reason):
    result = rc.certify(load(name))
    assert (result.status, result.proved_level, result.inner_level) == ("inconclusive", None, None)
    assert reason in result.message


def test_the_tutorial_describes_the_perturbed_cart_pole():
    page = (DATA.parents[1] / "docs/perturbed-tutorial.md").read_text("utf-8")
    typed = rc.Problem(**tomllib.loads(page.split("```toml\n")[1].split("```")[0]))
    assert typed.statement.full == load("cart-pole-rig").statement.full
