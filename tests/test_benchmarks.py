"""The benchmark scripts run, and their families are what they are said to be."""

import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

EXPERIMENTS = Path(__file__).parents[1] / "experiments"


@pytest.mark.parametrize(
    ("script", "arguments", "picture", "words"),
    [
        ("benchmark", ["oscillator-chain-2", "--repeats", "1"], "scaling", "1.000000 (interval)"),
        ("compare_methods", ["exp-cos", "--orders", "7"], "compare_methods", "0.321074"),
    ],
)
def test_a_script_writes_its_table_and_figure(script, arguments, picture, words, tmp_path):
    command = [sys.executable, EXPERIMENTS / f"{script}.py", *arguments, "--out", tmp_path]
    subprocess.run(command, check=True)
    assert words in (tmp_path / f"{script}.md").read_text()
    assert (tmp_path / f"{picture}.png").stat().st_size


def test_the_double_pendulum_gains_energy_only_from_its_motor():
    problem = runpy.run_path(EXPERIMENTS / "families.py")["double_pendulum_on_cart"]()

    def energy(x, a1, a2, v, w1, w2):
        first = v + 0.5 * w1 * np.exp(1j * a1)  # the masses' velocities, as complex numbers
        second = first + 0.75 * w2 * np.exp(1j * a2)
        kinetic = (1.5 * v**2 + 0.5 * abs(first) ** 2 + 0.75 * abs(second) ** 2) / 2
        return kinetic + 9.81 * (1.25 * 0.5 * np.cos(a1) + 0.75 * 0.75 * np.cos(a2))

    state = np.array([0.1, 0.3, -0.2, 0.5, -0.4, 0.7])
    step = 1e-7 * problem.f(state)
    power = (energy(*(state + step)) - energy(*(state - step))) / 2e-7
    assert power == pytest.approx(-(problem.K @ state)[0] * state[3], rel=1e-5)
