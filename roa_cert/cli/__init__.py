"""The `roa-cert` command."""

import atexit
import contextlib
import gc
import os
import sys
from collections.abc import Sequence

from roa_cert.cli.arguments import build_parser
from roa_cert.cli.progress import compile_notice
from roa_cert.core.errors import ProblemError, SolverError, printable
from roa_cert.numerics import stopping


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0 for an answer, 1 if nothing was proved, and 2 for bad input."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a Greek name must not crash an ASCII console
            stream.reconfigure(errors="backslashreplace")
    args = build_parser().parse_args(argv)
    # numba leaves a great many objects, and walking through them is a fifth of a short run.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    notice = (
        contextlib.nullcontext()
        if args.command in ("examples", "audit")
        else compile_notice("roa-cert")
    )
    try:
        with stopping.on_signals(), notice:
            status = args.run(args)
        sys.stdout.flush()
        return int(status)
    except ProblemError as error:
        return _fail(error, 2)
    except SolverError as error:
        return _fail(error, 1)
    except MemoryError:
        return _fail(
            "there is not enough memory" + "; lower the time limit" * ("time_limit" in args), 1
        )
    except stopping.Overdue:
        return _fail("the time ran out while the problem was read; raise the time limit", 1)
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    except BrokenPipeError:  # the reader has gone, as with `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141


def _fail(reason: object, status: int) -> int:
    print(f"roa-cert: error: {printable(reason)}", file=sys.stderr)
    return status
