"""The `swingup` command."""

import argparse
import json
import math
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from roa_cert import ProblemError, SolverError
from roa_cert.files import require_writable, write_atomically
from swingup import controller, figures, report, simulation
from swingup.plant import CartPole, checked_start
from swingup.summary import summarise
from swingup.validation import positive

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


class _Parser(argparse.ArgumentParser):
    def __init__(self) -> None:
        super().__init__(
            prog="swingup",
            description="Prove a region of attraction for a cart-pole's LQR, and swing up into it.",
            epilog="Exit status: 0 if the pole was handed off inside the proved region and "
            "balanced, 1 if it was not, 2 for bad input.",
            allow_abbrev=False,
        )
        # argparse would take -1e-3 and -pi for options.
        self._negative_number_matcher = re.compile(r"-(\.?\d|pi$|inf$)")

    def error(self, message: str) -> NoReturn:
        raise ProblemError(message)


def number(text: str) -> float:
    """A decimal number, or pi."""
    return {"pi": math.pi, "-pi": -math.pi}.get(text) or float(text.replace("−", "-"))


def _parser() -> argparse.ArgumentParser:
    parser, paper = _Parser(), CartPole()
    add = parser.add_argument_group("plant").add_argument
    for name, alias, unit in (
        ("M", "cart-mass", "KG"),
        ("m", "pole-mass", "KG"),
        ("l", "length", "METRES"),
        ("g", "gravity", "M/S2"),
    ):
        default = getattr(paper, name)
        add(f"--{name}", f"--{alias}", type=number, default=default, metavar=unit,
            help=f"default {default:g}")  # fmt: skip
    add("--force-limit", type=number, metavar="N", help="clip the force to +-N newtons")
    add("--track-limit", type=number, metavar="M", help="the track ends at x = +-M metres")

    add = parser.add_argument_group("swing-up").add_argument
    add("--law", choices=controller.LAWS, help="default augmented, or track with --track-limit")
    add("--k", type=number, help="default 40 (plain law: 2), scaled to the plant")
    add("--mu", type=number, help="default 0.05, scaled to the plant")
    add("--gentle", action="store_true",
        help="slow the track law down until the force limit is guaranteed to suffice")  # fmt: skip
    add("--x0", type=number, nargs=4, default=simulation.DEFAULT_START,
        metavar=("X", "V", "THETA", "OMEGA"),
        help="the start; theta = 0 hangs (default 0 0 0.01 0)")  # fmt: skip
    add("--nudge", action="store_true", help="push the cart if the pole hangs exactly at rest")
    add("--horizon", type=number, default=simulation.DEFAULT_HORIZON, metavar="SECONDS",
        help="simulated time allowed for each phase (default %(default)g)")  # fmt: skip

    add = parser.add_argument_group("handoff").add_argument
    add("--handoff", choices=controller.HANDOFFS,
        help="default box, or recentred with --track-limit")  # fmt: skip
    add("--box", type=number, nargs=4, metavar=("DX", "DV", "DPHI", "DOMEGA"),
        help="half-widths (default 0.4 0.3 0.1 0.5, shrunk until it fits)")  # fmt: skip
    add("--largest-box", action="store_true",
        help="the largest box that fits; --box then gives lower bounds")  # fmt: skip

    add = parser.add_argument_group("LQR and its proof").add_argument
    add("--Q", type=number, nargs=4, default=controller.DEFAULT_Q,
        metavar=("QX", "QV", "QPHI", "QOMEGA"), help="default 10 1 100 1")  # fmt: skip
    add("--R", type=number, default=controller.DEFAULT_R, help="default %(default)g")
    add("--region", choices=controller.REGIONS, default="lqr",
        help="the LQR's own ellipsoid (default), or the largest that can be found")  # fmt: skip
    add("--method", choices=controller.METHODS, default="auto", help="default auto")
    add("--time-limit", type=number, default=60, metavar="SECONDS", help="default %(default)g")

    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object instead of text")
    add("--plot", metavar="PICTURE", help=f"draw the run ({', '.join(_PICTURES)})")
    add("--csv", metavar="TABLE", help="write the trajectory")
    add("--animate", metavar="GIF", help="write an animation")
    add("--out", metavar="CERT", help="write the certificate, for `roa-cert check`")
    return parser


def _check_outputs(args: argparse.Namespace) -> None:
    for flag, path, suffixes in (
        ("--plot", args.plot, _PICTURES),
        ("--animate", args.animate, (".gif",)),
    ):
        if path is not None and Path(path).suffix.lower() not in suffixes:
            raise ProblemError(f"{flag} needs a name that ends in {', '.join(suffixes)}: {path!r}")
    paths = [path for path in (args.plot, args.csv, args.animate, args.out) if path is not None]
    for path in paths:
        require_writable(path)
    if len({os.path.realpath(path) for path in paths}) < len(paths):
        raise ProblemError("two outputs would be written to the same file")


def _run(args: argparse.Namespace) -> int:
    _check_outputs(args)
    checked_start(args.x0, args.track_limit)
    positive("the horizon", args.horizon)
    designed = controller.design(
        CartPole(args.M, args.m, args.l, args.g),
        law=args.law,
        gains={name: gain for name, gain in (("k", args.k), ("mu", args.mu)) if gain is not None},
        Q=args.Q,
        R=args.R,
        handoff=args.handoff,
        box=args.box,
        grow_box=args.largest_box,
        force_limit=args.force_limit,
        track_limit=args.track_limit,
        gentle_from=args.x0 if args.gentle else None,
        region=args.region,
        method=args.method,
        time_limit=args.time_limit,
    )
    run = simulation.simulate(designed, args.x0, nudge=args.nudge, horizon=args.horizon)
    summary = summarise(run)
    if args.out:
        designed.result.save(args.out)
    if args.csv:
        write_atomically(args.csv, report.table(run))
    if args.plot:
        write_atomically(args.plot, figures.picture(run, Path(args.plot).suffix[1:].lower()))
    if args.animate:
        write_atomically(args.animate, figures.animation(run))
    print(
        json.dumps(summary, allow_nan=False) if args.json else report.describe(summary), flush=True
    )
    if args.json and not summary["success"]:
        print(f"swingup: {summary['message']}{report.advice(summary)}", file=sys.stderr)
    return 0 if summary["success"] else 1


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    try:
        return _run(_parser().parse_args(argv))
    except (ProblemError, SolverError, controller.NoProof) as error:
        print(f"swingup: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, ProblemError) else 1
    except KeyboardInterrupt:
        print("swingup: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        # The reader has gone; Python would otherwise complain when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
