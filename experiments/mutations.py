"""Puts faults into a copy of the core, one at a time, and prints the table of docs/audit.md.

Each fault meets the few test files that bear on its code. Then `check` and `audit` each get a
false certificate that was written to pass through that fault. No file of the checkout is changed.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[1]
_CHECK = "import sys, roa_cert; print(roa_cert.check(sys.argv[1]).valid)"
_AUDIT = "import sys, roa_cert; print(roa_cert.audit(sys.argv[1], 300).status)"


@dataclass(frozen=True)
class Fault:
    name: str
    file: str  # under roa_cert/core
    right: str
    wrong: str
    tests: tuple[str, ...]  # under tests
    certificate: str | None  # under tests/data; none if no false claim was found that it passes


FAULTS = (
    Fault(
        "arithmetic: a function's third-order remainder is dropped",
        "arithmetic/forms.py",
        "second + (third * reach * number(6.0).reciprocal()).swept()",
        "second",
        ("core/test_forms.py",),
        "forged/second-equilibrium.json",
    ),
    Fault(
        "arithmetic: a lower bound misses the corners, where mixed terms count",
        "arithmetic/forms.py",
        " + a.balls[mixed].swept().total())",
        ")",
        ("core/test_forms.py",),
        "forged/input-at-a-corner.json",
    ),
    Fault(
        "arithmetic: a constant's rounding to a double is left out of its radius",
        "arithmetic/balls.py",
        "(rad + EPS * np.abs(mid)) * (1 + 8 * EPS)",
        "rad * (1 + 8 * EPS)",
        ("core/test_balls.py", "core/test_forms.py"),
        None,
    ),
    Fault(
        "boxes: where f is defined is not checked",
        "rules/lyapunov/boxes.py",
        "admissible = admissible & is_positive(guard, margin)",
        "pass",
        ("core/test_cover.py", "core/test_poles_and_edges.py", "certificate/test_false_claims.py"),
        "forged/cancelled-root.json",
    ),
    Fault(
        "boxes: the level at the edge of [domain] is rounded up",
        "rules/lyapunov/frame.py",
        "round_down(enclose([distance * step])[0])",
        "-round_down(enclose([-distance * step])[0])",
        ("core/test_cover.py", "core/test_witness.py", "certificate/test_false_claims.py"),
        "forged/last-digit.json",
    ),
    Fault(
        "squares: the Taylor remainder is dropped",
        "rules/lyapunov/conditions.py",
        "return model.mid - model.rad.context().from_dict(bound)",
        "return model.mid",
        ("core/test_squares.py", "certificate/test_false_claims.py"),
        "forged/taylor-polynomial.json",
    ),
    Fault(
        "squares: a term of the residual counts with its coefficient's sign",
        "rules/lyapunov/squares.py",
        "else -abs(value) * fmpq(",
        "else value * fmpq(",
        ("core/test_squares.py", "certificate/test_false_claims.py"),
        "forged/odd-residual.json",
    ),
    Fault(
        "hold: [domain] is checked at the samples only",
        "rules/lyapunov/perturbed.py",
        "self._faces_between(states) if system.domain_faces else []",
        "[]",
        ("perturbed/test_hold.py", "perturbed/test_inner_levels.py"),
        "forged/between-samples.json",
    ),
    Fault(
        "integrator: the remainder of f on the tube is dropped",
        "ode/step.py",
        "added(f.error[:, 0], _total(f.E[:, :, 1].sizes()))",
        "_total(f.E[:, :, 1].sizes())",
        ("core/test_flowpipes.py",),
        "forged/wide-cell.json",
    ),
    Fault(
        "paving: a flowpipe may end in a cell of its own rank",
        "rules/reach/paving.py",
        "ranks >= rank",
        "ranks > rank",
        ("flowpipes/test_soundness.py", "flowpipes/test_basin.py"),
        "forged/own-rank.json",
    ),
    Fault(
        "real: log(1 + a)/a is bounded across its pole",
        "expressions/quotients.py",
        'if name == "log" and not t.lower() > -1:',
        "if False:",
        ("faults/test_poles.py",),
        "faults/false-fence.cert.json",
    ),
    Fault(
        "real: a paving's tree may have no leaf",
        "rules/reach/paving.py",
        "_ = paving.tree",
        "pass",
        ("certificate/test_edited_claims.py",),
        "forged/no-leaf.json",
    ),
    Fault(
        "real: a sample takes whole turns off an angle",
        "model/loop.py",
        "Equations((*self.states, *self.memory, *law.values), law.guards)",
        "self.jumps[0].rewritten(rewrite)",
        ("certificate/test_edited_claims.py",),
        "forged/lost-turns.json",
    ),
)


def python(copy: Path, *arguments: str) -> subprocess.CompletedProcess[str]:
    # Bytecode that is cached within a second of an edit could be taken for the next one's.
    settings = os.environ | {"PYTHONPATH": str(copy), "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=copy, env=settings, capture_output=True, text=True)


@contextmanager
def injected(copy: Path, fault: Fault) -> Iterator[None]:
    path = copy / "roa_cert/core" / fault.file
    text = path.read_text(encoding="utf-8")
    if text.count(fault.right) != 1:
        sys.exit(f"{fault.file} does not hold {fault.right!r} exactly once")
    path.write_text(text.replace(fault.right, fault.wrong), encoding="utf-8")
    try:
        yield
    finally:
        path.write_text(text, encoding="utf-8")


def first_failure(copy: Path, *tests: str) -> str | None:
    run = python(copy, "-m", "pytest", "-x", "-q", "--tb=no", "-rfE", *tests)
    found = re.search(r"^(?:FAILED|ERROR) ([^\s\[]+)", run.stdout, re.MULTILINE)
    if run.returncode and not found:
        sys.exit(f"pytest did not run:\n{run.stdout}{run.stderr}")
    return found[1] if found else None


def answer(copy: Path, program: str, certificate: str) -> str:
    run = python(copy, "-c", program, f"tests/data/{certificate}")
    if run.returncode:
        sys.exit(run.stderr)
    return run.stdout.strip()


def row(copy: Path, fault: Fault) -> list[str]:
    verdicts = ["no false claim found", ""]
    with injected(copy, fault):
        failure = first_failure(copy, *(f"tests/{name}" for name in fault.tests))
        if fault.certificate:
            is_accepted = answer(copy, _CHECK, fault.certificate) == "True"
            audited = answer(copy, _AUDIT, fault.certificate)
            verdicts = ["accepts" if is_accepted else "refuses", audited]
    if failure and first_failure(copy, failure):
        sys.exit(f"{failure} fails without the fault too")
    return [fault.name, f"caught by {failure.split('::')[-1]}" if failure else "missed", *verdicts]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the faults whose names hold one")
    words = parser.parse_args().words or [""]
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        for name in ("roa_cert", "tests"):
            shutil.copytree(ROOT / name, copy / name)
        shutil.copy(ROOT / "pyproject.toml", copy)
        print("| fault | tests | `check` | `audit` |\n|---|---|---|---|")
        for fault in FAULTS:
            if any(word in fault.name for word in words):
                print("|", " | ".join(row(copy, fault)), "|", flush=True)


if __name__ == "__main__":
    main()
