"""`roa-cert sweep`."""

import argparse
import json
import os
import sys
from collections import Counter
from typing import Any

import roa_cert as rc
from roa_cert.core.errors import ProblemError, shown
from roa_cert.rounding import rounded


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--vary",
        action="extend",
        nargs="+",
        required=True,
        metavar="NAME=A:B:N",
        help="N values from A to B (or A:B:N:log, or a list: 1,2,5) of a parameter, of the LQR's "
        "Q or R, or of one diagonal entry (Q.theta); give several for a grid",
    )
    parser.add_argument(
        "-o",
        "--out",
        required=True,
        metavar="TABLE.csv",
        help="the table; if it holds a part of this sweep, only the rest is run",
    )
    picture = parser.add_mutually_exclusive_group()
    picture.add_argument("--plot", metavar="PICTURE", help="the heat map (default: TABLE.png)")
    picture.add_argument("--no-plot", action="store_true", help="draw no heat map")
    workers = parser.add_mutually_exclusive_group()
    workers.add_argument("-j", "--jobs", type=int, help="local cores to use (default: all)")
    workers.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")


def run(args: argparse.Namespace) -> int:
    """Return 0 if any point has an answer, 1 if none has, and 130 after Ctrl-C."""
    plot = None if args.no_plot else args.plot or os.path.splitext(args.out)[0] + ".png"
    keys = ("method", "tol", "time_limit", "jobs", "scheduler")
    options = {key: value for key in keys if (value := getattr(args, key)) is not None}
    counts: list[int] = []

    def progress(done: int, total: int) -> None:
        counts.append(done)
        if sys.stderr.isatty():
            print(f"\r{done} of {total} points", end="", file=sys.stderr, flush=True)

    problem, vary = rc.load(args.problem), _grid(args.vary)
    try:
        rows = rc.sweep(problem, vary, args.out, plot=plot, progress=progress, **options)
    except KeyboardInterrupt:
        rows = None
    finally:
        if counts and sys.stderr.isatty():
            print("\r\033[K", end="", file=sys.stderr)
    if rows is None:
        print(
            "interrupted; the finished rows are kept, and the same command resumes", file=sys.stderr
        )
        if args.json:
            print(json.dumps({"table": args.out, "interrupted": True}))
        return 130
    statuses = dict(Counter(row["status"] for row in rows).most_common())
    report = {"table": args.out, "plot": plot, "interrupted": False, "points": len(rows)}
    report |= {"resumed": counts[0], "statuses": statuses, "rows": rows}
    print(json.dumps(report, allow_nan=False) if args.json else _summary(report))
    answers = {"certified", "global", "refuted" if args.method == "verify" else "estimate"}
    return 0 if statuses.keys() & answers else 1


def _grid(entries: list[str]) -> dict[str, str]:
    vary = {}
    for entry in entries:
        name, _, values = entry.partition("=")
        if not name or not values:
            raise ProblemError(f"--vary takes NAME=A:B:N, as in R=0.1:2:20, not {shown(entry)}")
        if name in vary:
            raise ProblemError(f"--vary names {shown(name)} twice")
        vary[name] = values
    return vary


def _summary(report: dict[str, Any]) -> str:
    def place(row: dict[str, Any]) -> str:
        return ", ".join(
            f"{name} = {row[name]:g}" for name in list(row)[: list(row).index("status")]
        )

    rows = report["rows"]
    tally = ", ".join(f"{count} {status}" for status, count in report["statuses"].items())
    kept = f"; {report['resumed']} were in the table already" if report["resumed"] else ""
    lines = {"points": f"{len(rows)}: {tally}{kept}"}
    is_verified = "arrival_time" in rows[0]  # its volumes are only those of [start]
    sized = [row for row in rows if row["volume"] and not is_verified]
    if best := max(sized, key=lambda r: r["volume"], default=None):
        lines["largest"] = f"volume {best['volume']:.6g} at {place(best)}"
    if (most := max(rows, key=lambda r: r.get("start_share") or 0)).get("start_share"):
        proved = rounded(100 * most["start_share"], up=False, digits=4)
        lines["most proved"] = f"{proved}% of [start] at {place(most)}"
    if failed := next((row for row in rows if row["status"] == "error"), None):
        lines["first error"] = f"at {place(failed)}: {failed['message']}"
    lines |= {"table": report["table"], "heat map": report["plot"]}
    return "\n".join(f"{key:<13}{text}" for key, text in lines.items() if text)
