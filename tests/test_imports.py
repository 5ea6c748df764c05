"""Start-up stays light, and imports point one way."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import roa_cert as rc

PACKAGE = Path(rc.__file__).parent
ALLOWED = {
    "model": {"errors", "files"},
    "rigor": {"errors", "model"},
    "certificate": {"errors", "files", "model", "rigor", "result"},
    "methods": {"errors", "model", "rigor", "certificate", "result"},
}


def loaded_by(code):
    script = f"import sys\ntry:\n    {code}\nexcept SystemExit: pass\nprint(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    return set(done.stdout.splitlines()[-1].split())


@pytest.mark.parametrize("code", ["import roa_cert", "import roa_cert.cli as c; c.main(['-h'])"])
def test_start_up_loads_nothing_heavy(code):
    assert not loaded_by(code) & {"cvxpy", "scs", "matplotlib", "scipy", "sympy", "numpy"}


def test_a_default_run_loads_no_solver_and_no_plotting_library():
    code = "import roa_cert as rc; rc.certify(rc.load('cart-pole'))"
    assert not loaded_by(code) & {"cvxpy", "scs", "matplotlib"}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((prefix + alias.name).split(".") for alias in node.names)


@pytest.mark.parametrize("layer", ALLOWED)
def test_imports_point_one_way(layer):
    found = [parts for path in (PACKAGE / layer).rglob("*.py") for parts in imports_of(path)]
    assert {parts[1] for parts in found if parts[0] == "roa_cert"} <= ALLOWED[layer] | {layer}


def test_the_library_does_not_know_the_cart_pole():
    assert "swingup" not in {
        parts[0] for path in PACKAGE.rglob("*.py") for parts in imports_of(path)
    }


def test_every_public_name_resolves():
    assert all(getattr(rc, name).__doc__ for name in rc.__all__)
