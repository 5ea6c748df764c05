"""What each command does. Each returns the exit status."""

import os
import sys
import tomllib
from argparse import Namespace
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING

import roa_cert as rc
from roa_cert.cli import report
from roa_cert.cli.progress import progress_line, share_text
from roa_cert.core.errors import ProblemError
from roa_cert.files import require_certificate_path

if TYPE_CHECKING:
    from roa_cert.answers.result import Result


def certify(args: Namespace) -> int:
    problem = _load_for(args)
    if args.out is not None and (args.method == "radial" or args.no_remainder):
        raise ProblemError("--out needs a proof, and this run only gives an estimate")
    with progress_line() as progress:
        result = rc.certify(
            problem,
            args.method,
            args.tol,
            args.time_limit,
            args.level,
            order=args.order,
            remainder=not args.no_remainder,
            solver=args.solver,
            plain=args.plain,
            rays=args.rays,
            seed=args.seed,
            threads=args.threads,
            progress=progress,
        )
    return _finish(args, result, report.result_text(result))


def enlarge(args: Namespace) -> int:
    problem = _load_for(args)
    result = rc.enlarge(problem, degree=args.degree, time_limit=args.time_limit, tol=args.tol)
    text = report.result_text(result)
    if result.status in ("certified", "global"):
        text += f'\n\n[lyapunov]\nV = "{result.V}"'
    return _finish(args, result, text)


def basin(args: Namespace) -> int:
    return _with_flowpipes(args, partial(rc.basin, shape=args.shape))


def verify(args: Namespace) -> int:
    return _with_flowpipes(args, rc.verify)


def _with_flowpipes(args: Namespace, run: Callable[..., "Result"]) -> int:
    problem = _load_for(args)
    if args.plot is not None:
        from roa_cert.plotting import require_picture, save_plot
        from roa_cert.plotting.request import require_drawable

        require_picture(args.plot)
        require_drawable(problem)
        _require_separate(args.problem, args.plot)
        if args.out is not None and os.path.realpath(args.out) == os.path.realpath(args.plot):
            raise ProblemError(f"{args.plot} cannot be both the certificate and the picture")
    with progress_line(share_text) as progress:
        options = {key: getattr(args, key) for key in ("time_limit", "threads", "scheduler")}
        result = run(problem, progress=progress, **options)
    status = _finish(args, result, report.result_text(result))  # before the picture, which is slow
    if args.plot is not None:
        sys.stdout.flush()
        save_plot(result, args.plot)
        print(f"Wrote {args.plot}.", file=sys.stderr if args.json else sys.stdout)
    return status


def check(args: Namespace) -> int:
    verdict = rc.check(args.certificate, fast=args.fast)
    # As a comment, so that all that is printed is a problem file.
    lines = [verdict.claim, "", f"# {verdict.message}"] if verdict.claim else [verdict.message]
    print(report.as_json(asdict(verdict)) if args.json else "\n".join(lines))
    return 0 if verdict else 1


def compare(args: Namespace) -> int:
    from roa_cert.search.compare import compare_methods

    results = compare_methods(rc.load(args.problem), args.tol, args.time_limit)
    if args.json:
        print(report.as_json({name: result.to_dict() for name, result in results.items()}))
    else:
        print(report.comparison_text(results))
    return int(not any(result.status in ("certified", "global") for result in results.values()))


def plot(args: Namespace) -> int:
    from roa_cert.plotting import require_picture, save_plot
    from roa_cert.plotting.request import require_drawable

    require_picture(args.out)
    _require_separate(args.problem, args.out)
    if _is_certificate(args.problem):
        result = rc.load_result(args.problem)
    else:
        with progress_line() as progress:
            require_drawable(problem := rc.load(args.problem))
            result = rc.certify(
                problem, tol=args.tol, time_limit=args.time_limit, progress=progress
            )
    save_plot(result, args.out, args.states, args.kind, args.trajectories)
    text = f"{report.result_text(result)}\nWrote {args.out}."
    print(report.as_json(result.to_dict()) if args.json else text)
    return _exit_status(result)


def examples(args: Namespace) -> int:
    from roa_cert.reading.loader import example_names, example_text

    if args.name is not None:
        text = example_text(args.name)
        print(report.as_json({"name": args.name, "text": text}) if args.json else text.rstrip("\n"))
        return 0
    about = {n: tomllib.loads(example_text(n)).get("description", "") for n in example_names()}
    print(report.as_json(about) if args.json else report.table([*map(list, about.items())]))
    return 0


def _load_for(args: Namespace) -> "rc.Problem":
    problem = rc.load(args.problem)
    if args.out is not None:
        _require_separate(args.problem, args.out)
        require_certificate_path(args.out)
    return problem


def _require_separate(source: str, target: str) -> None:
    if os.path.exists(source) and os.path.exists(target) and os.path.samefile(source, target):
        raise ProblemError(f"will not write over the input file {source}")


def _is_certificate(path: str) -> bool:
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        return False
    with open(path, "rb") as file:
        return file.read(256).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{")


def _finish(args: Namespace, result: "Result", text: str) -> int:
    try:
        if args.out is not None and result.evidence is not None:
            result.save(args.out)
            text = text.replace(result.message, f"{result.message}\nWrote {args.out}.")
        elif args.out is not None:
            print("roa-cert: nothing was proved, so no certificate was written", file=sys.stderr)
    finally:  # a full disk must not cost the user the answer
        print(report.as_json(result.to_dict()) if args.json else text)
    return _exit_status(result)


def _exit_status(result: "Result") -> int:
    return int(result.status in ("refuted", "inconclusive"))
