"""Reads problem files as people save them, and the bundled examples."""

import codecs
import os
import re
import tomllib
from decimal import Decimal, InvalidOperation
from importlib import resources
from typing import Any

from roa_cert.core.errors import ProblemError, suggestion
from roa_cert.core.model.scope import located
from roa_cert.files import PathLike, read_limited
from roa_cert.reading.numbers import MAX_TEXT
from roa_cert.reading.problem import Problem, from_spec

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
# The closing quotes are optional, or each unclosed string would scan the rest of the file.
_STRING_OR_COMMENT = (
    r'""".*?(?:"""|\Z)|\'\'\'.*?(?:\'\'\'|\Z)|"(?:[^"\\\n]|\\.)*+"?|\'[^\'\n]*\'?|#[^\n]*'
)
_SLIPS = re.compile(
    rf"(?P<kept>{_STRING_OR_COMMENT})|(?P<curly>[“„][^„“”\n]*[”“]|‘[^‘’\n]*’)"
    r"|(?<![^\n])[ \t]*+(?P<side>\w[\w^]*+['′’/(\[][\w'′’/()\[\]+^]*+)(?=[ \t]*=)"
    r"|(?P<word>[\w\u0300-\u036f]+)(?P<assigned>\s*=)?|(?P<minus>[−–—‐‑‒])"
    r"|(?P<blank>[^\S\n]|[\u200b\ufeff\x1a])",
    re.DOTALL,
)


def example_names() -> list[str]:
    folder = resources.files("roa_cert") / "examples"
    return sorted(f.name[:-5] for f in folder.iterdir() if f.name.endswith(".toml"))


def example_text(name: str) -> str:
    if name not in example_names():
        advice = suggestion(name, example_names()) or "; `roa-cert examples` lists them"
        raise ProblemError(f"{name!r} is neither a file nor a bundled example{advice}")
    return (resources.files("roa_cert") / "examples" / f"{name}.toml").read_text("utf-8")


def load(path: PathLike) -> Problem:
    """Read a problem file; or, if there is no such file, the bundled example of that name.

    Examples
    --------
    >>> load("van-der-pol").states
    ('x1', 'x2')
    """
    name = os.fspath(path)
    is_example = not os.path.exists(name) or (os.path.isdir(name) and name in example_names())
    data = example_text(name).encode() if is_example else read_limited(path, MAX_TEXT)
    with located(name):
        return from_spec(_parse_toml(_decode(data)), os.path.dirname(name))


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if not encoding.startswith("utf-8"):
            raise ProblemError(f"the file is not valid {encoding}; save it as UTF-8") from None
        text = _decode_code_page(data.removeprefix(codecs.BOM_UTF8))
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _decode_code_page(data: bytes) -> str:
    # The file does not say which code page it uses. Dashes, quotes and the hard space are the
    # same in all of Windows' pages; any other letter is accepted only where it has no effect.
    lines = []
    for number, raw in enumerate(data.splitlines(), 1):
        try:
            line = raw.decode()
        except UnicodeDecodeError:
            line = raw.decode("cp1252", errors="replace")
            # In an Asian page, half of a letter can look like a backslash.
            is_label = re.match(r"\s*(name|description|source)\s*=[^\\]*$", line)
            if not is_label and re.search(r"[^\x00-\x7f–—‘’“”\xa0]", line.partition("#")[0]):
                raise ProblemError(
                    f"line {number} is not UTF-8, and its letters depend on the code page; "
                    "save the file as UTF-8"
                ) from None
        lines.append(line)
    return "\n".join(lines)


def _standard_spelling(match: re.Match[str]) -> str:
    """Respell what has one reading but is not TOML: a key such as θ or x', curly quotes, a dash."""
    if match["curly"]:
        return '"' + match["curly"][1:-1] + '"'
    if match["side"]:
        return f'"{match["side"]}"'
    if match["assigned"]:
        return (match["word"] if match["word"].isascii() else f'"{match["word"]}"') + " ="
    return "-" if match["minus"] else " " if match["blank"] else match.group()


def _refuse_latex_nu(text: str) -> None:
    """TOML reads LaTeX's nu as a line break and u, which is often the name of an input."""
    for number, line in enumerate(text.split("\n"), 1):
        is_label = re.match(r"\s*(name|description|source)\s*=", line)
        for string in () if is_label else re.findall(_STRING_OR_COMMENT, line):
            if string[0] == '"' and "=" not in string and re.search(r"(?<!\\)\\nu", string):
                raise ProblemError(
                    f"line {number}: \\nu can be read in two ways, as a letter or as a line break "
                    "and u; write nu or u, with no backslash"
                )


def _parse_toml(text: str) -> dict[str, Any]:
    if not text.strip():
        raise ProblemError("the file is empty")
    if text.lstrip().startswith("```"):  # pasted from Markdown; the line numbers are kept
        text = re.sub(r"(?m)^ *```\w* *$", "", text)
    if text.lstrip().startswith("{"):
        raise ProblemError("this is JSON, not a problem file; `roa-cert check` reads certificates")
    # TOML's parser takes quadratic time and memory on a long dotted key.
    if re.search(r"""(?:\.\s*(?:[\w-]+|"[^"\n]{0,99}"|'[^'\n]{0,99}')\s*){40}""", text):
        raise ProblemError("a dotted key is nested deeper than the limit of 40")
    _refuse_latex_nu(text)
    try:
        try:
            return tomllib.loads(text, parse_float=Decimal)
        except tomllib.TOMLDecodeError:
            return tomllib.loads(_SLIPS.sub(_standard_spelling, text), parse_float=Decimal)
    except tomllib.TOMLDecodeError as error:
        where = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(where[1]) - 1].strip() if where else ""
        value = line.partition("=")[2].partition("#")[0].strip()
        is_bare = re.search("[A-Za-z*/^]", value) and not re.search("[\"']", value)
        advice = "; an expression needs quotes" if is_bare else ""
        if re.fullmatch(r"-?\d+,\d+", value):
            advice = "; write a decimal with a point"
        if re.match(r"[^=]*[-+*/:]=", line):
            advice = '; write a plain "=", and the whole right side in quotes'
        quoted = f": {line[:60]!r}" if line else ""
        raise ProblemError(f"not valid TOML: {error}{quoted}{advice}") from None
    except RecursionError:
        raise ProblemError("lists or tables are nested too deeply") from None
    except (ValueError, InvalidOperation):
        raise ProblemError("a number is longer than the limit of 1200 digits") from None
