"""Runs every swing-up law with every handoff from the same seeded starts.

Writes handoff_study.md, the table in docs/swingup.md.
"""

import argparse
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from cart_pole_trials import markdown, median_and_largest, outcomes, seeded_starts, share
from joblib import Parallel, delayed

import swingup
from swingup.controller.design import HANDOFFS, LAWS


class Case(NamedTuple):
    law: str
    handoff: str
    setting: str
    options: dict[str, Any]
    farthest_start: float = 5


SMALL = swingup.CartPole(M=0.5, m=0.2, l=0.3)
CASES = [
    *(
        Case(law, handoff, "±6 m", {"track_limit": 6})
        if law == "track"
        else Case(law, handoff, "", {})
        for law in LAWS
        for handoff in HANDOFFS
    ),
    Case("augmented", "recentred", "enlarged", {"region": "enlarged"}),
    Case("track", "recentred", "±0.5 m", {"track_limit": 0.5}, 0.49),
    Case("augmented", "recentred", "8 N", {"force_limit": 8}),
    Case("free", "recentred", "8 N", {"force_limit": 8}),
    Case("track", "recentred", "±0.5 m, 8 N", {"track_limit": 0.5, "force_limit": 8}, 0.49),
    Case("augmented", "recentred", "small", {"plant": SMALL}),
    Case("augmented", "recentred", "small, 8 N", {"plant": SMALL, "force_limit": 8}),
    Case("track", "recentred", "small, ±0.5 m", {"plant": SMALL, "track_limit": 0.5}, 0.49),
]
HEADER = [
    "law",
    "handoff",
    "setting",
    "switch",
    "converge",
    "V rose",
    "switch time (s)",
    "peak |F| (N)",
    "peak |x| (m)",
    "largest W / level",
]


def study(case: Case, count: int, seed: int) -> list[str]:
    controller = swingup.design(law=case.law, handoff=case.handoff, **case.options)
    found = outcomes(controller, seeded_starts(count, case.farthest_start, seed))
    switched = ~np.isnan(found["switch_time"])
    return [
        case.law,
        case.handoff,
        case.setting,
        *map(share, (switched, found["converged"], found["V_rose"])),
        *(median_and_largest(found[name]) for name in ("switch_time", "peak_force", "travel")),
        f"{np.nanmax(found['peak_level']):.8f}" if switched.any() else "-",
    ]


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="DIR")
    parser.add_argument("--starts", type=int, default=1000, help="for each row (default 1000)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1, help="processes (default: one per core)")
    args = parser.parse_args(argv)
    if args.starts < 1 or args.seed < 0 or args.jobs == 0:
        parser.error("--starts must be positive, --seed not negative, and --jobs not zero")
    args.out.mkdir(parents=True, exist_ok=True)
    rows = []
    for row in Parallel(args.jobs, return_as="generator")(
        delayed(study)(case, args.starts, args.seed) for case in CASES
    ):
        # A row takes about a minute, so each is kept as it arrives.
        rows.append(row)
        (args.out / "handoff_study.md").write_text(markdown(HEADER, rows), encoding="utf-8")
        print(f"{len(rows)} of {len(CASES)} rows", file=sys.stderr)
    print(markdown(HEADER, rows))


if __name__ == "__main__":
    main()
