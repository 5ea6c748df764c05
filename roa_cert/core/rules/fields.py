"""Typed access to untrusted JSON. A value of the wrong kind makes the certificate fail."""

import base64
import sys
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved

MAX_LIST = 10_000


def table(value: Any, where: str, keys: Sequence[str]) -> list[Any]:
    if not isinstance(value, dict) or set(value) != set(keys):
        raise NotProved(f"{where} must have exactly the keys {', '.join(keys)}")
    return [value[key] for key in keys]


def items(value: Any, where: str, most: int, least: int = 0) -> list[Any]:
    if not isinstance(value, list) or not least <= len(value) <= most:
        count = most if least == most else f"{least} to {most}"
        raise NotProved(f"{where} must be a list of {count} entries")
    return value


def integer(value: Any, where: str, low: int, high: int) -> int:
    if type(value) is not int or not low <= value <= high:
        raise NotProved(f"{where} must be an integer from {low} to {high}")
    return value


def integers(value: Any, where: str, most: int, high: int, least: int = 0) -> tuple[int, ...]:
    """Read from `least` to `most` integers, each from 0 to `high`."""
    return tuple(integer(k, where, 0, high) for k in items(value, where, most, least))


def number(value: Any, where: str) -> float:
    if type(value) not in (int, float) or not abs(value) <= sys.float_info.max:
        raise NotProved(f"{where} must be a finite number")
    return float(value)


def numbers(value: Any, where: str, count: int) -> tuple[float, ...]:
    return tuple(number(entry, where) for entry in items(value, where, count, count))


def matrix(value: Any, where: str, size: int) -> Array:
    """Read `size` rows of equal length, which is from 1 to `size`."""
    rows = items(value, where, size, size)
    width = len(items(rows[0], where, size, 1))
    return np.array([numbers(row, where, width) for row in rows])


def square_matrix(value: Any, where: str, n: int) -> Array:
    return np.array([numbers(row, where, n) for row in items(value, where, n, n)])


def pack(array: Array, kind: str) -> str:
    return base64.b64encode(zlib.compress(array.astype(kind).tobytes(), 3)).decode()


def unpack(value: Any, where: str, kind: str, limit: int, count: int | None = None) -> Array:
    """Inflate at most `limit` numbers. With a `count`, the file has declared exactly that many."""
    if count is not None and count > limit:
        raise NotProved(f"{where} would have {count:,} entries, past the limit of {limit:,}")
    most, stream = (
        np.dtype(kind).itemsize * (limit if count is None else count),
        zlib.decompressobj(),
    )
    try:
        data = stream.decompress(base64.b64decode(value, validate=True), most + 1)
    except (TypeError, ValueError, zlib.error):
        raise NotProved(f"{where} is damaged") from None
    if count is None and len(data) > most:
        raise NotProved(f"{where} is past the limit of {limit:,} entries")
    if not stream.eof or stream.unused_data or (count is not None and len(data) != most):
        raise NotProved(f"{where} is cut short or too long")
    return np.frombuffer(data, kind)
