"""The options of the `swingup` command."""

import argparse
import math
import re
from typing import NoReturn

from roa_cert import ProblemError
from swingup.controller.design import DEFAULT_Q, DEFAULT_R, HANDOFFS, LAWS
from swingup.controller.starts import DEFAULT_SECONDS
from swingup.plant.cart_pole import CartPole
from swingup.proof.balance import METHODS, REGIONS

PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def number(text: str) -> float:
    """A decimal number, or pi. argparse shows this function's name when it fails."""
    text = text.replace("\N{MINUS SIGN}", "-")
    return {"pi": math.pi, "-pi": -math.pi}.get(text) or float(text)


def _gain(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), number(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected NAME=NUMBER, not {text!r}") from None


class Parser(argparse.ArgumentParser):
    """Reads the command line, and raises ProblemError if it is bad."""

    def __init__(self) -> None:
        super().__init__(
            prog="swingup",
            usage="%(prog)s [options]",
            description="Prove a region of attraction for a cart-pole's LQR, and swing up into it.",
            epilog="Exit status: 0 if the pole was handed off inside the proved region and "
            "balanced, and any --starts are proved; 1 if not; 2 for bad input.",
            allow_abbrev=False,
        )
        # argparse would take -1e-3 and -pi for options.
        self._negative_number_matcher = re.compile(r"-(\.?\d|pi$|inf$)")
        self._add_plant()
        self._add_swing_up()
        self._add_handoff()
        self._add_proof()
        self._add_output()

    def error(self, message: str) -> NoReturn:
        raise ProblemError(message)

    def _add_plant(self) -> None:
        add = self.add_argument_group("plant").add_argument
        for name, alias, unit in (
            ("M", "cart-mass", "KG"),
            ("m", "pole-mass", "KG"),
            ("l", "length", "METRES"),
            ("g", "gravity", "M/S2"),
        ):
            flags, value = (f"--{name}", f"--{alias}"), getattr(CartPole, name)
            add(*flags, type=number, default=value, metavar=unit, help="default %(default)g")
        add("--force-limit", type=number, metavar="N", help="clip the force to +-N newtons")
        add("--track-limit", type=number, metavar="M", help="the track ends at x = +-M metres")
        add("--period", type=number, metavar="S", help="sample every S seconds, and hold the force")

    def _add_swing_up(self) -> None:
        add = self.add_argument_group("swing-up").add_argument
        add(
            "--law",
            choices=LAWS,
            help="default augmented; track with --track-limit; free with a very low --force-limit",
        )
        add("--k", type=number, help="default 40 (plain law: 2), scaled to the plant")
        add("--mu", type=number, help="default 0.05, scaled to the plant")
        add(
            "--gain",
            type=_gain,
            action="append",
            default=[],
            metavar="NAME=VALUE",
            help="any gain of the law; the track law has k_E, k_v, k_d, k_x, k_b and M_v",
        )
        add(
            "--gentle",
            action="store_true",
            help="slow the track law down until the force limit is guaranteed to suffice",
        )
        add(
            "--x0",
            type=number,
            nargs=4,
            metavar=("X", "V", "THETA", "OMEGA"),
            help="the start; theta = 0 hangs (default 0 0 0.01 0, or the centre of --starts)",
        )
        add(
            "--starts",
            type=number,
            nargs=8,
            metavar=("X0", "X1", "V0", "V1", "THETA0", "THETA1", "OMEGA0", "OMEGA1"),
            help="prove that every start in this box switches, by when, and converges",
        )
        add("--nudge", action="store_true", help="push the cart if the pole hangs exactly at rest")
        add(
            "--horizon",
            type=number,
            metavar="SECONDS",
            help="simulated time allowed for each phase (default 3000 sqrt(l/g))",
        )

    def _add_handoff(self) -> None:
        add = self.add_argument_group("handoff").add_argument
        add(
            "--handoff",
            choices=HANDOFFS,
            help="default box; recentred with --track-limit, --period, --law free or "
            "--region enlarged; ellipsoid with both of the first two",
        )
        add(
            "--box",
            type=number,
            nargs=4,
            metavar=("DX", "DV", "DPHI", "DOMEGA"),
            help="half-widths (default 0.4 0.3 0.1 0.5, shrunk until it fits)",
        )
        add(
            "--largest-box",
            action="store_true",
            help="the largest box that fits; --box then gives lower bounds",
        )

    def _add_proof(self) -> None:
        add = self.add_argument_group("LQR and its proof").add_argument
        add(
            "--Q",
            type=number,
            nargs=4,
            default=DEFAULT_Q,
            metavar=("QX", "QV", "QPHI", "QOMEGA"),
            help="the weights on the state (default 10 1 100 1)",
        )
        add("--R", type=number, default=DEFAULT_R, help="the weight on the force (default 0.5)")
        add(
            "--region",
            choices=REGIONS,
            default="lqr",
            help="the LQR's own ellipsoid (default), or the largest that can be found",
        )
        add("--method", choices=METHODS, default="auto", help="how it is proved (default auto)")
        add(
            "--time-limit",
            type=number,
            metavar="SECONDS",
            help=f"for each proof (default 60 for the level, {DEFAULT_SECONDS:g} for --starts)",
        )

    def _add_output(self) -> None:
        add = self.add_argument_group("output").add_argument
        add("--json", action="store_true", help="print one JSON object instead of text")
        add("--plot", metavar="PICTURE", help=f"draw the run ({', '.join(PICTURES)})")
        add("--csv", metavar="TABLE", help="write the trajectory")
        add("--animate", metavar="GIF", help="write an animation")
        add("--problem", action="store_true", help="only print a file for `roa-cert verify`")
        add("--out", metavar="CERT", help="write all that is proved, for `roa-cert check`")
