"""Reading with a size limit, and writing that never leaves half a file."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

from roa_cert.core.errors import ProblemError

PathLike = str | os.PathLike[str]
_PIECE_BYTES = 1 << 20


def read_limited(path: PathLike, max_bytes: int) -> bytes:
    """Return a file's bytes, refusing one that is larger than `max_bytes`."""
    try:
        with open(path, "rb") as file:
            # One read would reserve all of `max_bytes`, however small the file.
            pieces = iter(lambda: file.read(_PIECE_BYTES), b"")
            data = b"".join(islice(pieces, max_bytes // _PIECE_BYTES + 1))
    except OSError as error:
        raise ProblemError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > max_bytes:
        raise ProblemError(f"{path} is larger than the limit of {max_bytes:,} bytes")
    return data


def require_writable(path: PathLike) -> None:
    """Refuse an output path now, so that no long run is lost to it later."""
    target = Path(os.path.realpath(path))
    if os.path.isdir(target):
        raise ProblemError(f"cannot write {path}: it is a folder")
    if os.path.exists(target) and not os.path.isfile(target):
        raise ProblemError(f"cannot write {path}: it is not a regular file")
    if not os.path.isdir(target.parent):
        raise ProblemError(f"cannot write {path}: the folder {target.parent} does not exist")
    if not os.access(target.parent, os.W_OK):
        raise ProblemError(f"cannot write {path}: permission denied")


def require_certificate_path(path: PathLike) -> None:
    require_writable(path)
    if os.path.realpath(path).lower().endswith(".toml") and os.path.exists(path):
        raise ProblemError(f"will not write a certificate over the problem file {path}")


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Turn the system's refusal to write `path` into a one-line error."""
    try:
        yield
    except OSError as error:
        raise ProblemError(f"cannot write {path}: {error.strerror}") from None


def write_atomically(path: PathLike, data: bytes | str) -> None:
    """Replace `path` with `data` in one step; text is written as UTF-8."""
    require_writable(path)
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".roa-cert-{secrets.token_hex(6)}.tmp")
    try:
        with writing(path):
            with open(scratch, "xb") as file:
                file.write(data.encode() if isinstance(data, str) else data)
                file.flush()
                os.fsync(file.fileno())
            os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)
