"""The `swingup` command."""

import argparse
import json
import os
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from roa_cert import ProblemError, SolverError
from roa_cert.cli.progress import compile_notice
from roa_cert.files import require_writable, write_atomically
from swingup.cli.options import PICTURES, Parser
from swingup.controller.design import Controller, design
from swingup.output import animation, figures, report
from swingup.output.summary import summarise
from swingup.plant.cart_pole import CartPole, checked_start
from swingup.plant.validation import positive
from swingup.proof.balance import NoProof
from swingup.simulation.run import Run
from swingup.simulation.simulator import simulate


def _check_outputs(args: argparse.Namespace) -> None:
    for flag, path, suffixes in (
        ("--plot", args.plot, PICTURES),
        ("--animate", args.animate, (".gif",)),
    ):
        if path is not None and Path(path).suffix.lower() not in suffixes:
            raise ProblemError(f"{flag} needs a name that ends in {', '.join(suffixes)}: {path!r}")
    paths = [path for path in (args.plot, args.csv, args.animate, args.out) if path is not None]
    for path in paths:
        require_writable(path)
    if len({os.path.realpath(path) for path in paths}) < len(paths):
        raise ProblemError("two outputs would be written to the same file")


def _gains(args: argparse.Namespace) -> dict[str, float]:
    gains: dict[str, float] = {}
    for name, value in [("k", args.k), ("mu", args.mu), *args.gain]:
        if value is not None and gains.setdefault(name, value) != value:
            raise ProblemError(f"the gain {name!r} is given twice")
    return gains


def _design(args: argparse.Namespace, handoff: str | None) -> Controller:
    return design(
        CartPole(args.M, args.m, args.l, args.g),
        law=args.law,
        gains=_gains(args),
        Q=args.Q,
        R=args.R,
        handoff=handoff,
        box=args.box,
        grow_box=args.largest_box,
        force_limit=args.force_limit,
        track_limit=args.track_limit,
        gentle_from=args.x0 if args.gentle else None,
        region=args.region,
        method=args.method,
        time_limit=args.time_limit,
    )


def _misses_default_box(args: argparse.Namespace, run: Run) -> bool:
    """Whether the box was only a default, and one that not even the default start enters.

    Its size suits the paper's plant. On others the cart may come to rest beside it.
    """
    chosen = args.handoff or args.box or args.largest_box or args.track_limit
    if chosen or run.ending != "out_of_reach":
        return False
    return simulate(run.controller).ending == "out_of_reach"


def _simulate(args: argparse.Namespace) -> Run:
    run = simulate(_design(args, args.handoff), args.x0, nudge=args.nudge, horizon=args.horizon)
    if not _misses_default_box(args, run):
        return run
    recentred = _design(args, "recentred")
    note = "on this plant the cart misses the default box, so the handoff is re-centred"
    recentred = replace(recentred, notes=(*recentred.notes, note))
    return simulate(recentred, args.x0, nudge=args.nudge, horizon=args.horizon)


def _run(args: argparse.Namespace) -> int:
    # Refuse bad input before the proof, which is the slow part.
    _check_outputs(args)
    checked_start(args.x0, args.track_limit)
    if args.horizon is not None:
        positive("the horizon", args.horizon)
    run = _simulate(args)
    summary = summarise(run)
    if args.out:
        run.controller.result.save(args.out)
    if args.csv:
        write_atomically(args.csv, report.table(run))
    if args.plot:
        write_atomically(args.plot, figures.picture(run, Path(args.plot).suffix[1:].lower()))
    if args.animate:
        write_atomically(args.animate, animation.gif(run))
    print(
        json.dumps(summary, allow_nan=False) if args.json else report.describe(summary), flush=True
    )
    if args.json and not summary["success"]:
        print(f"swingup: {summary['message']}{report.advice(summary)}", file=sys.stderr)
    return 0 if summary["success"] else 1


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    try:
        args = Parser().parse_args(argv)
        with compile_notice("swingup"):
            return _run(args)
    except (ProblemError, SolverError, NoProof) as error:
        print(f"swingup: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, ProblemError) else 1
    except KeyboardInterrupt:
        print("swingup: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        # The reader has gone; Python would otherwise complain when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
