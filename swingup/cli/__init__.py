"""The `swingup` command."""

import argparse
import json
import os
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from roa_cert import Problem, ProblemError, SolverError
from roa_cert.cli.progress import compile_notice, progress_line, share_text
from roa_cert.files import require_writable, write_atomically
from roa_cert.numerics import stopping
from roa_cert.search.flowpipes.arrival import OUT_OF_TIME
from swingup.cli.options import PICTURES, Parser
from swingup.controller.design import Controller, design
from swingup.controller.starts import DEFAULT_SECONDS, StartProof, prove_starts
from swingup.output import animation, figures, report
from swingup.output.summary import summarise
from swingup.plant.cart_pole import CartPole, checked_start, checked_starts
from swingup.plant.validation import positive
from swingup.proof.balance import NoProof
from swingup.simulation.requirements import problem_for, problem_of, prove_run
from swingup.simulation.run import Run
from swingup.simulation.simulator import DEFAULT_START, simulate

OWN_START_SECONDS = 3.7  # for the proof that a run without --starts makes of its own start


def _check_outputs(args: argparse.Namespace) -> None:
    for flag, path, suffixes in (
        ("--plot", args.plot, PICTURES),
        ("--animate", args.animate, (".gif",)),
    ):
        if path is not None and Path(path).suffix.lower() not in suffixes:
            raise ProblemError(f"{flag} needs a name that ends in {', '.join(suffixes)}: {path!r}")
    paths = [path for path in (args.plot, args.csv, args.animate, args.out) if path is not None]
    if args.problem and (paths or args.json):
        raise ProblemError("--problem prints a problem file, and goes with no other output")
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
        time_limit=60 if args.time_limit is None else args.time_limit,
        period=args.period,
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


def _prove(args: argparse.Namespace, run: Run) -> StartProof | None:
    if args.starts is not None:
        box = checked_starts(args.starts, args.track_limit)
        is_one_of_them = all(low <= value <= high for value, (low, high) in zip(args.x0, box))
        if is_one_of_them and run.ending == "out_of_reach":
            return StartProof(box, None, "the start that was simulated does not switch")
        seconds = args.time_limit or DEFAULT_SECONDS
        with progress_line(share_text) as progress:
            return prove_starts(run.controller, box, seconds, progress)
    if run.switch_index is None:
        return None
    proof = prove_run(run, min(args.time_limit or 60, OWN_START_SECONDS))
    if proof.obstacle == OUT_OF_TIME:
        return replace(proof, obstacle=f"{OUT_OF_TIME}; --starts allows more", share=0.0)
    return proof


def _problem(args: argparse.Namespace, run: Run) -> Problem:
    if args.starts is None:
        return problem_of(run)
    return problem_for(run.controller, checked_starts(args.starts, args.track_limit))


def _run(args: argparse.Namespace) -> int:
    # Refuse bad input before the proof, which is the slow part.
    _check_outputs(args)
    if args.starts is not None:
        centre = checked_starts(args.starts, args.track_limit).mean(axis=1)
        args.x0 = args.x0 or centre.tolist()
    args.x0 = args.x0 or DEFAULT_START
    checked_start(args.x0, args.track_limit)
    if args.horizon is not None:
        positive("the horizon", args.horizon)
    run = _simulate(args)
    if args.problem:
        print(_problem(args, run).statement.text(), flush=True)
        return 0
    with stopping.held():
        proof = _prove(args, run)
        if args.out and proof and proof.result:
            proof.result.save(args.out)
        elif args.out:
            run.controller.result.save(args.out)
            print("swingup: the certificate holds the balancing phase only", file=sys.stderr)
    summary = summarise(run, proof)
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
    is_short = args.starts is not None and not summary["starts_proved"]
    if args.json and is_short:
        print(f"swingup: the starts are not proved: {summary['starts_obstacle']}", file=sys.stderr)
    return 0 if summary["success"] and not is_short else 1


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    try:
        args = Parser().parse_args(argv)
        with stopping.on_signals(), compile_notice("swingup"):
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
