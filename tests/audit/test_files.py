"""The second checker as a program: on pinned files, on damaged ones, and copied out alone."""

import ast
import copy
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from roa_cert.audit.__main__ import main
from roa_cert.audit.checker import audit
from roa_cert.audit.reading import load

FOLDER = Path(sys.modules["roa_cert.audit"].__file__).parent
DATA = Path(__file__).parents[1] / "data"
PINNED = ["hold", "band", "edge", "kinks", "network", "plain"]


def pinned(name):
    return load(DATA / "certificates" / f"v2-{name}.json")


def test_it_imports_only_the_standard_library_and_flint():
    for path in FOLDER.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                assert node.level == 1
            elif isinstance(node, ast.Import | ast.ImportFrom):
                found = [node.module] if hasattr(node, "module") else [a.name for a in node.names]
                assert {name.split(".")[0] for name in found} <= {*sys.stdlib_module_names, "flint"}


def test_it_runs_when_copied_out_alone(tmp_path):
    shutil.copytree(FOLDER, tmp_path / "audit")
    for name in ("roa_cert", "numpy"):
        (tmp_path / f"{name}.py").write_text("raise ImportError")
    command = [sys.executable, "-m", "audit", DATA / "certificates" / "v2-plain.json", "--json"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    report = json.loads(done.stdout)
    assert 'dynamics.x = "2 - x^2 + y"' in report["understood"]
    assert [found["status"] for found in report["findings"]] == ["confirmed", "confirmed"]


@pytest.mark.parametrize("name", [*PINNED, "constraints", "slices", "slopes", "units", "windows"])
def test_true_certificates_are_confirmed(name):
    assert audit(pinned(name))


@pytest.mark.parametrize("name", PINNED[1:])
def test_a_level_above_the_upper_bound_fails(name):
    data = pinned(name)
    data["claim"]["proved_level"] = 1.02 * data["claim"]["upper_bound"]
    data["evidence"]["T"] = [[1.25 * a for a in row] for row in data["evidence"]["T"]]
    assert audit(data).findings[-2].status == "fails"


def test_squares_do_not_prove_a_level_with_a_second_equilibrium():
    data = pinned("windows")  # It rests at (1, 1, 1, 1).
    data["claim"]["proved_level"] = 4.5
    data["evidence"]["T"] = [[2.13 * (i == j) for i in range(4)] for j in range(4)]
    assert audit(data).status == "fails"


@pytest.mark.parametrize("name", ["band", "network", "slices", "slopes", "windows"])
def test_a_plant_that_runs_backwards_fails(name):
    data = pinned(name)
    dynamics = data["problem"]["dynamics"]
    dynamics.update({state: f"-({f})" for state, f in dynamics.items()})
    assert audit(data).findings[0].status == "fails"


@pytest.mark.parametrize("name", ["false-fence", "wall-on-fence"])
def test_false_certificates_are_refused(name, capsys):
    assert main([str(DATA / "faults" / f"{name}.cert.json")]) == 1
    assert ": fails: " in capsys.readouterr().out


def places(value):
    """Each table or list in a certificate."""
    if isinstance(value, dict | list):
        yield value
        for entry in value.values() if isinstance(value, dict) else value:
            yield from places(entry)


@pytest.mark.parametrize("name", ["edge", "slices", "network", "windows"])
def test_no_unknown_key_is_ignored(name):
    data = pinned(name)
    for table in [place for place in places(data) if isinstance(place, dict)]:
        table["surprise"] = ["1"]
        assert audit(data).status == "fails", table
        del table["surprise"]


@pytest.mark.parametrize("junk", [None, [], {"a": 1}, "\x1b[2J", float("nan"), True])
def test_junk_in_a_claim_or_a_statement_is_never_confirmed(junk):
    data = pinned("plain")
    for place in [*places(data["problem"]), data["claim"]]:
        for key in list(place) if isinstance(place, dict) else range(len(place)):
            before, place[key] = place[key], copy.copy(junk)
            verdict = audit(data)
            assert junk == before or not verdict, key
            assert "\x1b" not in str(verdict)
            place[key] = before


@pytest.mark.parametrize(
    "text", ["", "[1]", "{}", "[" * 100_000, '{"format": 1, "format": "roa-cert certificate"}']
)
def test_a_file_that_is_no_certificate(text, tmp_path, capsys):
    (tmp_path / "file").write_text(text)
    assert main([str(tmp_path / "file")]) == 2
    assert capsys.readouterr().err.startswith("audit: ")


@pytest.mark.parametrize(
    "name, options, said",
    [
        ("v2-lasalle", [], "boxes: not covered: it uses reduction"),
        ("v2-shape", [], "shape: not covered"),
        ("v1-sos-global", [], "`roa-cert audit` reads it"),
        ("v2-plain", ["--time-limit", "1e-9"], "upper_bound: out of time: it uses boxes"),
    ],
)
def test_what_is_not_checked_is_named(name, options, said, capsys):
    assert main([str(DATA / "certificates" / f"{name}.json"), *options]) == 3
    assert said in capsys.readouterr().out
