"""Picture files, and the user's text in labels."""

import io
import warnings
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from roa_cert.core.errors import ProblemError, printable
from roa_cert.files import PathLike, require_writable, write_atomically

# Without these, matplotlib would typeset whatever stands between two dollar signs.
VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}
_CREATOR_KEYS = {"png": "Software", "svg": "Creator", "pdf": "Creator"}


def label(text: str, width: int = 40) -> str:
    """Put the user's text on one short line, with no character that a picture cannot hold."""
    line = " ".join(printable(text).split())
    return line if len(line) <= width else line[: width - 1] + "…"


def require_picture(path: PathLike) -> str:
    """Return the format that a path names; refuse it now if no picture can be written there."""
    extension = Path(path).suffix[1:].lower()
    if extension not in _CREATOR_KEYS:
        raise ProblemError(f"cannot write {path}: a picture's name must end in .png, .svg or .pdf")
    require_writable(path)
    return extension


def write_picture(figure: Figure, path: PathLike, creator: str = "roa-cert") -> None:
    extension, buffer = require_picture(path), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # it is drawn as a box
        metadata = {_CREATOR_KEYS[extension]: creator}
        figure.savefig(buffer, format=extension, dpi=130, metadata=metadata)
    write_atomically(path, buffer.getvalue())
