"""Start-up stays light, and imports point one way."""

import ast
import graphlib
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import roa_cert as rc

PACKAGE = Path(rc.__file__).parent
# Each may import those before it.
LAYERS = [
    *("audit", "core", "numerics", "files", "rounding", "reading", "answers", "containment"),
    *("search", "plotting", "sweeps", "cli", "__main__"),
]
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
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
            if getattr(node, "level", 0):  # `audit` imports relatively, so that it can be moved.
                prefix = f"roa_cert.{path.parent.name}." + (prefix if node.module else "")
            yield from ((prefix + alias.name).split(".") for alias in node.names)


def imported_modules(path):
    """Lazy imports count too."""
    for parts in imports_of(path):
        whole, parent = ".".join(parts), ".".join(parts[:-1])
        yield from [name for name in (whole, parent) if name in MODULES][:1]


def test_imports_point_one_way():
    for name, path in MODULES.items():
        if name != "roa_cert":
            layer = name.split(".")[1]
            allowed = {f"roa_cert.{other}" for other in LAYERS[: LAYERS.index(layer) + 1]}
            found = {".".join(other.split(".")[:2]) for other in imported_modules(path)}
            assert found <= allowed | ({"roa_cert"} if layer == "cli" else set()), name


def test_imports_have_no_cycle():
    graph = {name: set(imported_modules(path)) - {name} for name, path in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_every_package_that_is_imported_is_declared():
    project = tomllib.loads((PACKAGE.parent / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    needs = [*project["dependencies"], *extras["control"], *extras["dask"], *extras["onnx"]]
    declared = {re.match(r"[\w-]+", need)[0] for need in needs}
    paths = [*PACKAGE.rglob("*.py"), *(PACKAGE.parent / "swingup").rglob("*.py")]
    found = {parts[0] for path in paths for parts in imports_of(path)}
    found -= {*sys.stdlib_module_names, "roa_cert", "swingup"}
    names = {"PIL": "pillow", "flint": "python-flint", "google": "protobuf"}
    assert {names.get(name, name) for name in found} <= declared


def test_the_core_stands_alone():
    found = {parts[0] for path in (PACKAGE / "core").rglob("*.py") for parts in imports_of(path)}
    found -= {*sys.stdlib_module_names, "llvmlite"}  # numba's back end
    assert found == {"roa_cert", "numpy", "flint", "numba"}


def test_no_package_reaches_for_anothers_private_members():
    owners, uses = {}, []
    for name, path in MODULES.items():
        layer = (name + ".").split(".")[1]
        assert not [p for p in imports_of(path) if p[0] == "roa_cert" and p[-1].startswith("_")]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.FunctionDef):
                owners.setdefault(node.name, set()).add(layer)
            elif isinstance(node, ast.Attribute) and re.fullmatch(r"_[^_].*", node.attr):
                if getattr(node.value, "id", None) == "self":
                    owners.setdefault(node.attr, set()).add(layer)
                else:
                    uses.append((node.attr, layer))
    assert not [(attr, layer) for attr, layer in uses if layer not in owners.get(attr, {layer})]


def test_the_released_import_paths_work():
    from roa_cert.containment import check_state, extents, rayleigh_ritz
    from roa_cert.plotting import save_plot

    assert all(map(callable, (check_state, extents, rayleigh_ritz, save_plot)))


def test_the_library_does_not_know_the_cart_pole():
    assert "swingup" not in {
        parts[0] for path in PACKAGE.rglob("*.py") for parts in imports_of(path)
    }


def test_every_public_name_resolves():
    assert all(getattr(rc, name).__doc__ for name in rc.__all__)
