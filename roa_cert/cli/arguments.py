"""The command line's grammar. It imports nothing heavy, so that `--help` is quick."""

import argparse
from collections.abc import Callable
from importlib import import_module
from typing import Any, NoReturn

from roa_cert.cli import sweep_command

_EPILOG = (
    "FILE is a problem file or the name of a bundled example; try `roa-cert certify van-der-pol`. "
    "Exit status: 0 for a proof, 1 for a refutation or no proof, 2 for bad input."
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}; see `{self.prog} --help`\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> NoReturn:
        from importlib.metadata import version

        print(f"roa-cert {version('roa-cert')}")
        parser.exit()


def _command(name: str) -> Callable[[argparse.Namespace], int]:
    return lambda args: getattr(import_module("roa_cert.cli.commands"), name)(args)


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="roa-cert",
        description="Prove from which states a nonlinear loop converges, or meets requirements.",
        epilog=_EPILOG,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="print the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, summary: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.set_defaults(run=_command(name))
        return command

    basin = add(
        "basin", "prove as many states as the time allows to converge, or to meet [[require]]"
    )
    _flowpipes(basin)
    basin.add_argument(
        "--shape",
        type=float,
        nargs="+",
        metavar="N",
        help="grow the ellipsoid (x - x_eq)' N (x - x_eq) <= beta; the diagonal of N, after FILE",
    )

    _certify(add("certify", "bracket the largest level of V that holds"))

    _flowpipes(add("verify", "prove or refute that all of [start] converges, or meets [[require]]"))

    check = add("check", "re-prove a certificate file, with no solver")
    check.add_argument("certificate", metavar="CERT")
    check.add_argument("--fast", action="store_true", help="check boxes in float balls, not Arb")
    check.add_argument(
        "--against", metavar="FILE", help="pass only if it proves this problem, and all its [start]"
    )
    _json(check)

    audit = add("audit", "check a certificate file with a second, independent checker")
    audit.add_argument("certificate", metavar="CERT")
    audit.add_argument(
        "--time-limit", type=float, default=600.0, metavar="S", help="in seconds (default 600)"
    )
    _json(audit)

    _problem(add("compare", "run every method, side by side"))

    enlarge = add("enlarge", "search for a V with a larger region, and prove it")
    _problem(enlarge)
    enlarge.add_argument("--degree", type=int, default=2, help="of V; even (default 2)")
    _out(enlarge)

    _plot(add("plot", "draw the proved region, or the requirements over time"))

    sweep = add("sweep", "certify a grid of parameters or LQR weights")
    _problem(sweep)
    _method(sweep, "verify", "basin")
    sweep_command.add_arguments(sweep)
    sweep.set_defaults(run=sweep_command.run)

    examples = add("examples", "list the bundled problems, or print one")
    examples.add_argument("name", metavar="NAME", nargs="?")
    _json(examples)
    return parser


def _json(command: argparse.ArgumentParser) -> None:
    command.add_argument("--json", action="store_true", help="print one JSON object")


def _out(command: argparse.ArgumentParser) -> None:
    command.add_argument("--out", metavar="CERT", help="write a certificate file")


def _method(command: argparse.ArgumentParser, *more: str) -> None:
    command.add_argument(
        "--method",
        choices=("auto", "radial", "sos", "interval", *more),
        default="auto",
        help="radial proves nothing (default auto)",
    )


def _problem(
    command: argparse.ArgumentParser, metavar: str = "FILE", has_tolerance: bool = True
) -> None:
    command.add_argument("problem", metavar=metavar, help="a file, or a bundled example's name")
    if has_tolerance:
        command.add_argument(
            "--tol", type=float, default=1e-4, help="the relative gap to stop at (default 1e-4)"
        )
    command.add_argument(
        "--time-limit", type=float, default=60.0, metavar="S", help="in seconds (default 60)"
    )
    _json(command)


def _flowpipes(command: argparse.ArgumentParser) -> None:
    _problem(command, has_tolerance=False)
    _out(command)
    command.add_argument("--plot", metavar="PICTURE", help="draw the result: .png, .svg or .pdf")
    command.add_argument("--scheduler", metavar="ADDRESS", help="prove cells on this Dask cluster")
    command.add_argument("--threads", type=int, metavar="N", help="default: one per core")


def _certify(command: argparse.ArgumentParser) -> None:
    _problem(command)
    _method(command)
    command.add_argument("--level", type=float, metavar="C", help="prove or refute this level")
    _out(command)
    command.add_argument("--threads", type=int, metavar="N", help="default: one per core")
    sos = command.add_argument_group("with --method sos")
    sos.add_argument("--order", type=int, help="the Taylor order (default: rises while that pays)")
    sos.add_argument("--solver", help="a cvxpy solver (default SCS)")
    sos.add_argument(
        "--no-remainder",
        action="store_true",
        help="give the level of the bare Taylor polynomial, which is not proved",
    )
    radial = command.add_argument_group("with --method radial")
    radial.add_argument("--plain", action="store_true", help="raw directions and no polish")
    radial.add_argument("--rays", type=int, metavar="N", help="the number of rays")
    radial.add_argument("--seed", type=int, default=0, help="of their directions (default 0)")


def _plot(command: argparse.ArgumentParser) -> None:
    _problem(command, "FILE_OR_CERT")
    command.add_argument(
        "-o", "--out", required=True, metavar="PICTURE", help="a .png, .svg or .pdf file"
    )
    command.add_argument(
        "--states", nargs="+", metavar="NAME", help="the states to show (default: all)"
    )
    command.add_argument(
        "--kind", choices=("slice", "projection"), help="default: slice, but for verify"
    )
    command.add_argument("--trajectories", type=int, metavar="N", help="how many to draw")
