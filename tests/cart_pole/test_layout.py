"""swingup's imports point one way, and its released names stay."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib import import_module
from pathlib import Path

import pytest

import swingup

PACKAGE = Path(swingup.__file__).parent
STAGES = ["plant", "laws", "proof", "controller", "simulation", "output", "cli"]
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): (
        ast.parse(path.read_text())
    )
    for path in PACKAGE.rglob("*.py")
}


def imports_of(module):
    """Each import in full, with those inside functions."""
    for node in ast.walk(MODULES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def own_imports_of(module):
    names = (name if name in MODULES else name.rpartition(".")[0] for name in imports_of(module))
    return {name for name in names if name in MODULES}


def rank(module):
    """The modules outside the folders only export, and come last."""
    folder = module.partition(".")[2].partition(".")[0]
    return STAGES.index(folder) if folder in STAGES else len(STAGES)


def test_all_code_is_in_a_stage():
    outside = {module for module in MODULES if rank(module) == len(STAGES)}
    assert outside == {"swingup", "swingup.__main__", "swingup.theorems"}


def test_no_stage_imports_a_later_one():
    arrows = [(module, used) for module in MODULES for used in own_imports_of(module)]
    assert ("swingup.controller.design", "swingup.proof.balance") in arrows
    assert not [(module, used) for module, used in arrows if rank(used) > rank(module)]


def test_there_is_no_cycle():
    order = TopologicalSorter({module: own_imports_of(module) for module in MODULES})
    assert set(order.static_order()) == set(MODULES)


def test_no_private_member_of_another_module_is_used():
    for module, tree in MODULES.items():
        names = [part for name in imports_of(module) for part in name.split(".")]
        names += [
            node.attr
            for node in ast.walk(tree)
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self"
        ]
        assert not [name for name in names if name[0] == "_" and name[-2:] != "__"], module


@pytest.mark.parametrize(
    ("module", "names"),
    [
        ("swingup", "CartPole Controller NoProof Run design plot simulate summarise"),
        ("swingup", "arrival_energy speed_bound travel_bound"),
        ("swingup.theorems", "decreases follows_from_lagrangian hanging_is_unstable"),
        ("swingup.cli", "main"),
    ],
)
def test_the_released_names_are_in_place(module, names):
    assert all(callable(getattr(import_module(module), name)) for name in names.split())


def test_the_released_path_to_the_theorems_offers_every_check():
    checks = [
        node.name
        for node in MODULES["swingup.proof.theorems"].body
        if isinstance(node, ast.FunctionDef) and node.name[0] != "_"
    ]
    assert set(import_module("swingup.theorems").__all__) == {"CLAIMS", *checks}


def test_the_package_runs_as_a_module():
    command = [sys.executable, "-m", "swingup", "--help"]
    assert "--track-limit" in subprocess.check_output(command, text=True)
