"""Compares the barrier law with the logarithmic well that the paper mentions, on a 1 m track.

The well adds k_cw sgn(x) log(1 - |x| / L) to an energy law (Chatterjee et al.). Its force has no
bound, but its work does: k_cw L from the centre to an end. So a fast cart can cross it.

Writes logarithmic_well.md and logarithmic_well.png, shown in docs/paper.md.
"""

import argparse
import math
from dataclasses import replace
from pathlib import Path

import sympy as sp
from cart_pole_trials import markdown, median_and_largest, outcomes, seeded_starts, share
from matplotlib.figure import Figure

import swingup
from swingup.laws.pumps import Pump
from swingup.plant.cart_pole import Array
from swingup.plant.equations import x

HALF_LENGTH = 0.5
STRENGTHS = (1, 2, 4, 8)
SHOWN_START = (0.35, 2, 1, 0)


class WellPump(Pump):
    """An energy law with the well added. Its V need not fall, so it bounds nothing."""

    def __init__(self, base: Pump, strength: float) -> None:
        # The integrator's trial steps may land beyond the end, where the logarithm has no value.
        well = strength * sp.sign(x) * sp.log(sp.Max(1 - abs(x) / HALF_LENGTH, 1e-16))
        gains = {sp.Symbol(name, positive=True): value for name, value in base.gains.items()}
        super().__init__(replace(base.law, neutral=base.law.neutral + well), base.plant, gains, {})

    def force_needed(self, state: Array) -> float:
        return math.inf

    def speed_range(self, state: Array, duration: float) -> tuple[float, float]:
        return -math.inf, math.inf


def contenders() -> dict[str, swingup.Controller]:
    """All have the same handoff: re-centred, with a level set that fits on the track."""
    found = {"track (barrier)": swingup.design(track_limit=HALF_LENGTH)}
    for law in ("augmented", "plain"):
        found[law] = base = swingup.design(law=law, track_limit=HALF_LENGTH)
        for strength in STRENGTHS:
            pump = WellPump(base.pump, strength)
            found[f"{law} + well, k_cw = {strength}"] = replace(base, pump=pump)
    return found


def table(controllers: dict[str, swingup.Controller], count: int) -> str:
    rows = []
    for name, controller in controllers.items():
        found = outcomes(controller, seeded_starts(count, farthest=0.9 * HALF_LENGTH))
        shares = (share(found[key]) for key in ("hit_the_end", "converged", "V_rose"))
        sizes = (median_and_largest(found[key]) for key in ("switch_time", "peak_force"))
        rows.append([name, *shares, *sizes])
    header = ["law", "hit an end", "converge", "V rose", "switch time (s)", "peak |F| (N)"]
    return markdown(header, rows)


def picture(controllers: dict[str, swingup.Controller]) -> Figure:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    travel, energy = figure.subplots(1, 2)
    for name, controller in controllers.items():
        if name.startswith("plain") or name == "augmented":
            continue
        run = swingup.simulate(controller, SHOWN_START, horizon=4)
        times, states = run.times[: run.switch_index], run.states[: run.switch_index]
        (line,) = travel.plot(times, states[:, 0], lw=1.2, label=name)
        V = controller.pump.lyapunov(states)
        energy.semilogy(times, V / V[0], lw=1.2)
        if run.ending == "track_end":
            travel.plot(times[-1], states[-1, 0], "x", color=line.get_color(), ms=9, mew=2)
    for end in (-HALF_LENGTH, HALF_LENGTH):
        travel.axhline(end, color="black", lw=1, ls="--")
    travel.set(xlabel="t (s)", ylabel="x (m)")
    energy.set(xlabel="t (s)", ylabel="V / V(0)")
    figure.legend(loc="outside lower center", ncols=3, fontsize=8, frameon=False)
    return figure


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="DIR")
    parser.add_argument("--starts", type=int, default=100, help="for each law (default 100)")
    args = parser.parse_args(argv)
    if args.starts < 1:
        parser.error("--starts must be positive")
    args.out.mkdir(parents=True, exist_ok=True)
    controllers = contenders()
    picture(controllers).savefig(args.out / "logarithmic_well.png", dpi=90)
    text = table(controllers, args.starts)
    (args.out / "logarithmic_well.md").write_text(text, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
