"""What each command does. Each returns the exit status."""

import os
import sys
import tomllib
from argparse import Namespace
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING, Any

import roa_cert as rc
from roa_cert.cli import report, time_limit
from roa_cert.cli.progress import bracket_text, check_line, progress_line, share_text
from roa_cert.core.errors import ProblemError
from roa_cert.files import require_certificate_path

if TYPE_CHECKING:
    from roa_cert.answers.result import Result


def certify(args: Namespace) -> int:
    if args.out is not None and (args.method == "radial" or args.no_remainder):
        raise ProblemError("--out needs a proof, and this run only gives an estimate")
    keys = "method", "tol", "level", "order", "solver", "plain", "rays", "seed", "threads"
    options = {key: getattr(args, key) for key in keys}
    search = partial(rc.certify, remainder=not args.no_remainder, **options)
    return _exit_status(_prove(args, search, bracket_text))


def enlarge(args: Namespace) -> int:
    result = _prove(args, partial(rc.enlarge, degree=args.degree, tol=args.tol))
    if result.evidence is not None and not args.json:
        print(f'\n[lyapunov]\nV = "{result.V}"')
    return _exit_status(result)


def basin(args: Namespace) -> int:
    return _with_flowpipes(args, partial(rc.basin, shape=args.shape))


def verify(args: Namespace) -> int:
    return _with_flowpipes(args, rc.verify)


def _with_flowpipes(args: Namespace, verb: Callable[..., "Result"]) -> int:
    def search(problem: "rc.Problem", **options: Any) -> "Result":
        if args.plot is not None:
            _require_picture(args.problem, args.plot, problem)
            if args.out is not None and os.path.realpath(args.out) == os.path.realpath(args.plot):
                raise ProblemError(f"{args.plot} cannot be both the certificate and the picture")
        return verb(problem, threads=args.threads, scheduler=args.scheduler, **options)

    result = _prove(args, search, share_text)
    if args.plot is not None:
        from roa_cert.plotting import save_plot

        sys.stdout.flush()
        save_plot(result, args.plot)
        print(f"Wrote {args.plot}.", file=sys.stderr if args.json else sys.stdout)
    return _exit_status(result)


def check(args: Namespace) -> int:
    against = None if args.against is None else rc.load(args.against)
    with check_line() as progress:
        verdict = rc.check(args.certificate, fast=args.fast, against=against, progress=progress)
    # As a comment, so that all that is printed is a problem file.
    lines = [verdict.claim, "", f"# {verdict.message}"] if verdict.claim else [verdict.message]
    print(report.as_json(asdict(verdict)) if args.json else "\n".join(lines))
    return 0 if verdict else 1


def audit(args: Namespace) -> int:
    from roa_cert.answers.auditing import audit as audit_file

    with check_line() as progress:
        verdict = audit_file(args.certificate, args.time_limit, progress=progress)
    print(report.as_json(verdict.to_dict()) if args.json else verdict)
    return verdict.exit_code


def compare(args: Namespace) -> int:
    from roa_cert.search.compare import compare_methods

    with time_limit.kept(args.time_limit) as seconds_left:
        results = compare_methods(rc.load(args.problem), args.tol, seconds_left())
    if args.json:
        print(report.as_json({name: result.to_dict() for name, result in results.items()}))
    else:
        print(report.comparison_text(results))
    return int(not any(result.status in ("certified", "global") for result in results.values()))


def plot(args: Namespace) -> int:
    from roa_cert.plotting import save_plot
    from roa_cert.search.advice import worded

    _require_picture(args.problem, args.out)
    if _is_certificate(args.problem):
        result = rc.load_result(args.problem)
    else:
        with time_limit.kept(args.time_limit) as seconds_left:
            _require_picture(args.problem, args.out, problem := rc.load(args.problem))
            search: Callable[..., Result] = partial(rc.certify, tol=args.tol)
            if is_required := "require" in problem.spec:  # a level says nothing about those
                search = rc.verify if "start" in problem.spec else rc.basin
            with progress_line(share_text if is_required else bracket_text) as progress:
                result = search(problem, time_limit=seconds_left(), progress=progress)
        result = worded(result, command="plot")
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


def _prove(
    args: Namespace, search: Callable[..., "Result"], shown: Callable[..., str] | None = None
) -> "Result":
    """Read the problem, search, write the certificate, and only then sum up and print."""
    result, notes = None, []
    try:
        with time_limit.kept(args.time_limit) as seconds_left:
            problem = rc.load(args.problem)
            if args.out is not None:
                _require_separate(args.problem, args.out)
                require_certificate_path(args.out)
            with progress_line(shown) if shown else nullcontext() as progress:
                options = {"progress": progress} if shown else {}
                result = search(problem, time_limit=seconds_left(), **options)
            if args.out is not None and result.certificate().lemmas:
                result.save(args.out)
                notes.append(f"Wrote {args.out}.")
            elif args.out is not None:
                print(
                    "roa-cert: nothing was proved, so no certificate was written", file=sys.stderr
                )
    finally:  # a full disk must not cost the user the answer
        if result is not None and args.json:
            print(report.as_json(result.to_dict()))
        elif result is not None:
            print(report.result_text(result), *notes, sep="\n")
    return result


def _require_picture(source: str, picture: str, problem: "rc.Problem | None" = None) -> None:
    from roa_cert.plotting import require_picture
    from roa_cert.plotting.request import require_drawable

    require_picture(picture)
    if problem is not None:
        require_drawable(problem)
    _require_separate(source, picture)


def _require_separate(source: str, target: str) -> None:
    if os.path.exists(source) and os.path.exists(target) and os.path.samefile(source, target):
        raise ProblemError(f"will not write over the input file {source}")


def _is_certificate(path: str) -> bool:
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        return False
    with open(path, "rb") as file:
        return file.read(256).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{")


def _exit_status(result: "Result") -> int:
    return int(result.status in ("refuted", "inconclusive"))
