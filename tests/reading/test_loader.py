"""Problem files as people save them."""

import unicodedata

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import roa_cert as rc
from roa_cert.reading.loader import example_names

CLEAN = """\
# Pendel mit Dämpfung
description = "gedämpft"
time = "continuous"
states = ["theta", "omega"]
[parameters]
g = -9.81
mu = 0.5
[dynamics]
theta = "omega"
omega = "g*sin(theta) - mu*omega^3 - omega"
[domain]
omega = [-8, inf]
"""
GREEK = CLEAN.replace("theta", "θ").replace("omega", "ώ")


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "mein Pendel ü.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return rc.load(path)

    return load


SAVED = {
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "greek": GREEK,
    "greek in utf-16 with crlf": GREEK.replace("\n", "\r\n").encode("utf-16"),
    "greek, decomposed": unicodedata.normalize("NFD", GREEK),
    "greek with a stray byte": GREEK.encode() + b"# \xff\n",
    "micro sign for mu": CLEAN.replace("mu =", "\N{MICRO SIGN} =").replace("mu*", "μ*"),
    "minus from a pdf": CLEAN.replace("-", "−"),
    "dash in a code page": CLEAN.replace("-", "–").encode("cp1252"),
    "typeset": CLEAN.replace("^3", "³").replace("*", "·"),
    "number in quotes": CLEAN.replace("-9.81", '" -9.81"').replace("-8", '"-8"'),
    "curly quotes": CLEAN.replace('"omega"', "“omega”"),
    "hard spaces": CLEAN.replace(" ", "\xa0"),
    "markdown fence": f"```toml\n{CLEAN}```\n",
    "capitals": CLEAN.replace("continuous", "Continuous"),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_means_the_same_however_it_is_saved(form, load):
    problem = load(SAVED[form])
    assert problem.f([1, 2]) == pytest.approx([2, -9.81 * np.sin(1) - 6], rel=1e-15)
    assert problem.exact_P == load(CLEAN).exact_P


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (CLEAN.replace("theta", "θ").replace("ä", "a").encode("cp1253"), "line 4 is not UTF-8"),
        ('name = "表示"'.encode("cp932"), "line 1 is not UTF-8"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
        (CLEAN.replace("0.5", "0,5"), "line 7.*decimal with a point"),
        (CLEAN.replace("0.5", '"0,5"'), "mu.*decimal with a point"),
        (CLEAN.replace("0.5", "pi/2"), "needs quotes"),
        (CLEAN.replace("0.5", "2024-01-02"), "parameters.mu: expected a number"),
        (CLEAN.replace("mu = 0.5", "mu = 0.5\nmu = 1"), "line 8"),
        (CLEAN.replace("[domain]", "[domian]"), "did you mean 'domain'"),
        ('{"version": 1}', "JSON"),
        (" \n", "empty"),
        (b"\x89PNG\r\n\x1a\n\x00\x00", "not UTF-8"),
    ],
)
def test_an_ambiguous_or_broken_file_is_refused(content, reason, load):
    with pytest.raises(rc.ProblemError, match=reason):
        load(content)


def test_missing_files_and_folders(tmp_path):
    with pytest.raises(rc.ProblemError, match="did you mean 'van-der-pol'"):
        rc.load("vanderpol")
    with pytest.raises(rc.ProblemError, match="cannot read"):
        rc.load(tmp_path)


def test_a_file_wins_over_the_example_of_its_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cubic").write_text(CLEAN, "utf-8")
    assert rc.load("cubic").states == ("theta", "omega")


@pytest.mark.parametrize("name", example_names())
def test_each_example_rests_at_its_equilibrium(name):
    problem = rc.load(name)
    at_rest = problem.equilibrium if problem.discrete else 0
    assert problem.name == name
    np.testing.assert_allclose(problem.f(problem.equilibrium), at_rest, atol=1e-12)


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(
    st.integers(0, len(CLEAN)), st.integers(0, 12), st.text("[]{}=\"'.,-#\n\\0e x−θ", max_size=4)
)
def test_a_damaged_file_loads_or_gets_one_line(tmp_path_factory, start, cut, inserted):
    path = tmp_path_factory.getbasetemp() / "damaged.toml"
    path.write_text(CLEAN[:start] + inserted + CLEAN[start + cut :], "utf-8")
    try:
        assert len(rc.load(path).states) == 2
    except rc.ProblemError as error:
        assert len(str(error).splitlines()) == 1
