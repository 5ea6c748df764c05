"""Checks every claim of Jaffar's cart-pole paper (arXiv 2606.28627), and redraws its figures.

Writes paper.md and paper_*.png, shown in docs/paper.md. Exits with 1 if a symbolic check fails.
"""

import argparse
import sys
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import paper_figures
import sympy as sp
from cart_pole_trials import TOLERANCE, markdown
from scipy.integrate import solve_ivp

import roa_cert as rc
import swingup
from roa_cert import containment
from swingup.controller.handoff import EllipsoidHandoff
from swingup.plant.equations import STATE, closed_loop
from swingup.proof.theorems import CLAIMS

PAPER_LEVEL = 25.85
PLAIN, PRINTED, FITTED = "plain, k = 2", "augmented, k = 2, μ = 1", "augmented, k = 40, μ = 0.05"
LAWS: dict[str, tuple[str, dict[str, float]]] = {
    PLAIN: ("plain", {"k": 2}),
    PRINTED: ("augmented", {"k": 2, "mu": 1}),
    FITTED: ("augmented", {"k": 40, "mu": 0.05}),
}
START_ANGLES = (0.001, 0.01, 0.1)


def controller_for(name: str, box: tuple[float, ...] | None = None) -> swingup.Controller:
    law, gains = LAWS[name]
    return swingup.design(law=law, gains=gains, box=box)


def listed(values: Iterable[Any], digits: int = 4, joint: str = ", ") -> str:
    return joint.join(f"{value:.{digits}g}" for value in values)


def numbers(runs: dict[str, swingup.Run]) -> str:
    """Each of the paper's numbers beside ours."""
    controller = runs[FITTED].controller
    result, plant, hanging = controller.result, controller.plant, np.zeros(4)
    rows = [
        ["c*", f"{PAPER_LEVEL:.3f}", f"in [{controller.level:.5f}, {result.upper_bound:.5f}]"],
        ["extents of Ω", "2.24, 4.35, 1.44, 8.54", listed(containment.extents(result))],
        ["λmax(P)", "122.7", f"{np.linalg.eigvalsh(controller.P)[-1]:.2f}"],
    ]
    both = [swingup.summarise(runs[name]) for name in (PRINTED, FITTED)]
    for quantity, stated, key in (
        ("T_sw (s)", "about 12", "switch_time"),
        ("peak |v| (m/s)", "about 1.0", "max_cart_speed"),
        ("peak |x| (m)", "up to about 0.4", "max_cart_travel"),
        ("peak |F| (N)", "at most 8", "max_force"),
        ("W at the handoff", "far below c*", "handoff_level"),
    ):
        rows.append(
            [
                quantity,
                stated,
                "{:.3g} as printed; {:.3g} as fitted".format(*(summary[key] for summary in both)),
            ]
        )
    bounds = [swingup.speed_bound(plant, summary["gains"]["mu"], hanging) for summary in both]
    rows.append(["v̄ (m/s)", "0.981", "{:.3g} as printed; {:.3g} as fitted".format(*bounds)])
    return markdown(["quantity", "the paper", "computed"], rows)


def paper_boundary(controller: swingup.Controller, count: int) -> tuple[float, float]:
    """The shares of the paper's boundary on which W' > 0, and from which the LQR converges."""
    problem = controller.result.problem
    directions = np.random.default_rng(0).normal(size=(count, 4))
    directions *= np.sqrt(PAPER_LEVEL) / np.linalg.norm(directions, axis=1, keepdims=True)
    starts = problem.equilibrium + directions @ np.linalg.inv(np.linalg.cholesky(controller.P))
    flow = solve_ivp(
        lambda _, states: problem.f(states.reshape(-1, 4)).ravel(),
        (0, 15),
        starts.ravel(),
        t_eval=[15],
        rtol=1e-7,
    )
    errors = np.abs(flow.y.reshape(-1, 4) - problem.equilibrium).max(axis=1)
    return float(np.mean(problem.decrease(starts) > 0)), float(np.mean(errors < TOLERANCE))


def hanging_eigenvalues(controller: swingup.Controller) -> str:
    jacobian = sp.Matrix(closed_loop(controller.pump.law.force)).jacobian(STATE)
    roots = np.linalg.eigvals(controller.pump.evaluate(jacobian.as_immutable(), np.zeros(4)))
    return ", ".join(
        f"{root.real:.5f} ± {root.imag:.5f}i" if root.imag else f"{root.real:.6g}"
        for root in np.sort_complex(roots)
        if root.imag >= 0
    )


def evidence(samples: int) -> str:
    """What stands behind each difference."""
    controller = controller_for(FITTED)
    problem, P = controller.result.problem, controller.P
    verdict = rc.certify(problem, level=PAPER_LEVEL)
    witness = np.array(controller.result.witness)
    rising, converging = paper_boundary(controller, samples)
    wide = controller_for(FITTED, box=(0.4, 0.3, 0.15, 0.6))
    entry = swingup.summarise(swingup.simulate(wide))["handoff_level"]
    recentred, far = swingup.design(handoff="recentred"), [3, 0, 0.01, 0]
    rows = [
        ["K", listed(controller.K, 7)],
        ["eigenvalues of P", listed(np.linalg.eigvalsh(P), 6)],
        [f"level {PAPER_LEVEL}", verdict.status],
        ["witness z", listed(problem.offset(witness))],
        [f"of {samples:,} states with W = {PAPER_LEVEL}, W' > 0 on", f"{rising:.1%}"],
        ["of those states, the LQR converges from", f"{converging:.2%}"],
        ["eigenvalues at M_B, as printed", hanging_eigenvalues(controller_for(PRINTED))],
        ["start [0, 0, 0, 0]", swingup.simulate(controller, [0, 0, 0, 0]).ending],
        ["start x = 3, box handoff", swingup.simulate(controller, far).ending],
        ["start x = 3, re-centred handoff", swingup.simulate(recentred, far).ending],
        ["box (0.4, 0.3, 0.15, 0.6): W at the handoff", f"{entry:.3f}"],
        ["the same box: largest W", f"{wide.box.vertex.bound:.3f}"],
    ]
    return markdown(["check", "outcome"], rows)


def switch_times() -> str:
    rows = []
    for name in LAWS:
        near_top = controller_for(name, box=(1e6, 1e6, 0.2, 1))
        in_level = replace(near_top, handoff=EllipsoidHandoff(near_top.P, 21.4))
        cells = []
        for controller in (in_level, near_top):
            runs = [swingup.simulate(controller, [0, 0, angle, 0]) for angle in START_ANGLES]
            cells.append(listed([run.times[run.switch_index] for run in runs], 5, " / "))
        rows.append([name, *cells])
    return markdown(["law", "first W ≤ 21.4 (s)", "first |θ − π| ≤ 0.2 and |ω| ≤ 1 (s)"], rows)


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="DIR")
    parser.add_argument("--samples", type=int, default=20_000, help="on the paper's boundary")
    args = parser.parse_args(argv)
    if args.samples < 1:
        parser.error("--samples must be positive")
    args.out.mkdir(parents=True, exist_ok=True)

    runs = {name: swingup.simulate(controller_for(name)) for name in LAWS}
    controller = runs[FITTED].controller
    figures = {
        "phase_portrait": paper_figures.phase_portrait(controller.plant),
        "states": paper_figures.histories(runs, of_force=False),
        "force": paper_figures.histories(runs, of_force=True),
        "projections": paper_figures.projections(controller, PAPER_LEVEL),
    }
    for name, figure in figures.items():
        figure.savefig(args.out / f"paper_{name}.png", dpi=85)

    holds = {claim: check() for claim, check in CLAIMS.items()}
    verdicts = [[claim, "holds" if held else "FAILS"] for claim, held in holds.items()]
    sections = {
        "Symbolic checks": markdown(["claim", "outcome"], verdicts),
        "Numbers": numbers(runs),
        "Evidence": evidence(args.samples),
        f"Switch times from θ₀ = {listed(START_ANGLES, joint=' / ')}": switch_times(),
    }
    text = "\n".join(f"## {title}\n\n{table}" for title, table in sections.items())
    (args.out / "paper.md").write_text(text, encoding="utf-8")
    print(text)
    return 0 if all(holds.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
