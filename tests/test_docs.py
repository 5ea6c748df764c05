"""The docs' examples run, and their links lead somewhere."""

import doctest
import importlib
import re
import shlex
from pathlib import Path

import pytest

from roa_cert.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for package in ("roa_cert", "swingup")
    for path in sorted((ROOT / package).rglob("*.py"))
    if ">>> " in path.read_text("utf-8")
]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_tutorial_prints_what_it_shows(capsys):
    maglev, requirements = blocks("docs/tutorial.md", "toml")
    Path("maglev.toml").write_text(maglev)
    Path("catch.toml").write_text(maglev.partition("[start]")[0] + requirements)
    for step in "".join(blocks("docs/tutorial.md", "console")).split("$ roa-cert ")[1:]:
        command, _, shown = step.partition("\n")
        assert main(shlex.split(command)) == 0
        pattern = re.sub(r"[\d.]+ s\)", "... s)", shown)
        assert doctest.OutputChecker().check_output(
            pattern, capsys.readouterr().out, doctest.ELLIPSIS
        )
    exec(blocks("docs/tutorial.md", "python")[0], {})


def test_the_page_on_requirements_shows_the_bundled_example(capsys):
    assert main(["examples", "power-cut"]) == 0
    assert blocks("docs/requirements.md", "toml")[0] in capsys.readouterr().out


def test_the_tutorial_on_a_pid_prints_what_it_shows(capsys):
    Path("motor.toml").write_text("".join(blocks("docs/controllers.md", "toml")[:2]))
    assert main(["verify", "motor.toml"]) == 0
    shown = blocks("docs/controllers.md", "console")[0].splitlines()[2:4]
    printed = capsys.readouterr().out
    assert len(shown) == 2 and all(line.split(":")[0] in printed for line in shown)


@pytest.mark.parametrize("page", ["README.md", "docs/python-api.md", "docs/controllers.md"])
def test_python_blocks_run(page):
    assert blocks(page, "python")
    for block in blocks(page, "python"):
        exec(block, {})


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_docstring_examples_run(name):
    outcome = doctest.testmod(importlib.import_module(name))
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
