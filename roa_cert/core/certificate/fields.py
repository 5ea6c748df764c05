"""Typed access to untrusted JSON. A value of the wrong kind makes the certificate fail."""

import base64
import sys
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved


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


def pack(data: bytes) -> str:
    return base64.b64encode(zlib.compress(data, 3)).decode()


def unpack(value: Any, where: str, most: int, limit: int | None = None) -> bytes:
    """Inflate at most `most` bytes. With a `limit`, the file has declared exactly that many."""
    if limit is not None and most > limit:
        raise NotProved(f"{where} would take {most:,} bytes, past the limit of {limit:,}")
    stream = zlib.decompressobj()
    try:
        data = stream.decompress(base64.b64decode(value, validate=True), most + 1)
    except (TypeError, ValueError, zlib.error):
        raise NotProved(f"{where} is damaged") from None
    if limit is None and len(data) > most:
        raise NotProved(f"{where} is past the limit of {most:,} entries")
    if len(data) > most or not stream.eof or stream.unused_data:
        raise NotProved(f"{where} is cut short or too long")
    if limit is not None and len(data) < most:
        raise NotProved(f"{where} is cut short")
    return data
