"""Runs `verify` on the files of starts/, checks each certificate, and prints the table of
docs/verify.md.

    python experiments/verify_starts.py [NAME ...]
"""

import sys
import tempfile
from pathlib import Path

import roa_cert as rc

FOLDER = Path(__file__).parent / "starts"


def row(path: Path) -> str:
    result = rc.verify(rc.load(path))
    cells = [f"`{path.stem}`", str(len(result.problem.states)), result.status]
    if result.reach is None or result.arrival_time is None:
        return " | ".join([*cells, "", "", f"{result.seconds:.1f}", "", ""])
    with tempfile.TemporaryDirectory() as folder:
        result.save(certificate := Path(folder) / "proof.json")
        verdict, size = rc.check(certificate, fast=True), certificate.stat().st_size
    if not verdict:
        raise SystemExit(f"{path.stem}: {verdict.message}")
    cells += [f"{result.arrival_time:.3g}", str(len(result.reach.paving.ranks))]
    return " | ".join(
        [*cells, f"{result.seconds:.1f}", f"{verdict.seconds:.1f}", f"{size / 1e3:.0f}"]
    )


def main(names: list[str]) -> None:
    print("| file | states | status | arrival | flowpipes | proof, s | `check --fast`, s | kB |")
    print("|---" * 8 + "|")
    for path in [FOLDER / f"{name}.toml" for name in names] or sorted(FOLDER.glob("*.toml")):
        print(f"| {row(path)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
