"""Runs `verify` and `check --against` on a folder of problems with requirements, and prints the
table of docs/requirements.md.

    python experiments/requirements.py [FOLDER] [--only NAME ...] [--time-limit S]

The folder's expected.json has a list for each file, with an entry for each requirement: whether it
`holds` in a separate simulation, and the `worst` slack or time that was seen there.
"""

import argparse
import json
import tempfile
from pathlib import Path
from typing import Any

import roa_cert as rc
from roa_cert.rounding import rounded

FOLDER = Path(__file__).parents[1] / "tests" / "data" / "requirements"
HEADINGS = "file", "verdict", "as expected", "proof, s", "`check`, s", "slacks", "times"


def pairs(verdicts: list[dict[str, Any]], expected: list[dict[str, Any]], key: str) -> str:
    """Return each proved slack or time, beside the simulated one."""
    return "; ".join(
        f"{rounded(verdict[key], up=key == 'time', digits=4)} / {entry['worst']:.4g}"
        for verdict, entry in zip(verdicts, expected)
        if verdict["status"] == "certified" and None not in (verdict[key], entry["worst"])
    )


def check_seconds(result: Any, problem: rc.Problem) -> str:
    if not result.certificate().lemmas:
        return ""
    with tempfile.TemporaryDirectory() as folder:
        result.save(path := Path(folder) / "proof.json")
        verdict = rc.check(path, against=problem if result.status == "certified" else None)
    return f"{verdict.seconds:.1f}" if verdict else f"FAILS: {verdict.message}"


def row(path: Path, expected: list[dict[str, Any]], time_limit: float) -> list[str]:
    result = rc.verify(problem := rc.load(path), time_limit=time_limit)
    wanted = "certified" if all(entry["holds"] for entry in expected) else "refuted"
    return [
        f"`{path.stem}`",
        result.status,
        "yes" if result.status == wanted else "no",
        f"{result.seconds:.1f}",
        check_seconds(result, problem),
        *(pairs(result.requirements, expected, key) for key in ("slack", "time")),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description="Verify each problem of a folder.")
    parser.add_argument("folder", nargs="?", type=Path, default=FOLDER)
    parser.add_argument("--only", nargs="+", metavar="NAME")
    parser.add_argument("--time-limit", type=float, default=60.0, metavar="S")
    args = parser.parse_args()
    if not (path := args.folder / "expected.json").is_file():
        parser.error(f"there is no {path}")
    expected = json.loads(path.read_text("utf-8"))
    if unknown := [name for name in args.only or () if name not in expected]:
        parser.error(f"{path} has no entry for {unknown[0]}")
    print(f"| {' | '.join(HEADINGS)} |\n{'|---' * len(HEADINGS)}|")
    for name in args.only or expected:
        try:
            cells = row(args.folder / f"{name}.toml", expected[name], args.time_limit)
        except rc.ProblemError as error:
            cells = [f"`{name}`", f"refused: {error}", "no", "", "", "", ""]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
