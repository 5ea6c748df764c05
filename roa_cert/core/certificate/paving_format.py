"""Pavings and their claims as JSON. Long arrays are packed, little-endian."""

from typing import Any

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.certificate import fields
from roa_cert.core.errors import NotProved
from roa_cert.core.rules.paving import Course, Paving, Window
from roa_cert.core.rules.reach import Reach
from roa_cert.core.rules.tree import MAX_NODES
from roa_cert.core.statement.motion import motion_of
from roa_cert.core.statement.statement import Statement

MAX_RANK, MAX_STEPS, MAX_FLIGHT = 5000, 500_000_000, 100_000
_NUMBERS = "mid", "half", "weights"
_ARRAYS = {"codes": "u1", "ranks": "<u2", "depths": "u1", "counts": "<u4", "steps": "u1"}


def encode_paving(paving: Paving) -> dict[str, Any]:
    packed = {
        k: fields.pack(getattr(paving, k).astype(kind).tobytes()) for k, kind in _ARRAYS.items()
    }
    numbers = paving.window.mid, paving.window.half, paving.weights
    return {key: row.tolist() for key, row in zip(_NUMBERS, numbers)} | packed


def decode_paving(value: Any, n: int, n_q: int) -> Paving:
    entries = fields.table(value, "the paving", (*_NUMBERS, *_ARRAYS))
    mid, half, weights = (
        np.array(fields.numbers(row, key, n)) for row, key in zip(entries, _NUMBERS)
    )
    window, packed = Window(mid, half), entries[len(_NUMBERS) :]
    if not np.all(window.half > 1e-200):
        raise NotProved("the window has no width")
    codes, ranks, depths, counts, steps = map(_array, packed, _ARRAYS)
    if len(depths) != len(ranks) * n_q:
        raise NotProved("the flights do not match the cells")
    if ranks.max(initial=0) > MAX_RANK or counts.max(initial=0) > MAX_FLIGHT:
        raise NotProved("the paving is larger than its limits")
    return Paving(window, codes, ranks, depths.reshape(len(ranks), n_q), counts, steps, weights)


def _array(text: Any, key: str) -> Array:
    kind = np.dtype(_ARRAYS[key])
    data = fields.unpack(
        text, f"the paving's {key}", MAX_STEPS if key == "steps" else 16 * MAX_NODES
    )
    if len(data) % kind.itemsize:
        raise NotProved(f"the paving's {key} is cut short")
    return np.frombuffer(data, kind)


def encode_course(course: Course) -> dict[str, Any]:
    """A bound is null if no flight took a step."""
    low, high = (
        end.tolist() if np.isfinite(end).all() else None for end in (course.low, course.high)
    )
    return {"time": course.time, "low": low, "high": high, "top": course.top}


def decode_course(value: Any, size: int) -> Course:
    time, low, high, top = fields.table(value, "the course", ("time", "low", "high", "top"))
    ends = (
        np.full(size, empty) if end is None else np.array(fields.numbers(end, "the course", size))
        for end, empty in ((low, np.inf), (high, -np.inf))
    )
    return Course(
        fields.number(time, "the course"), next(ends), next(ends), fields.number(top, "the course")
    )


def encode_reach(reach: Reach) -> dict[str, Any]:
    course = reach.course and encode_course(reach.course)
    return {
        "verb": reach.verb,
        "course": course,
        "T": reach.T.tolist(),
        "paving": encode_paving(reach.paving),
    }


def decode_reach(value: Any, statement: Statement) -> Reach:
    verb, course, T, paving = fields.table(value, "reach", ("verb", "course", "T", "paving"))
    n, n_q = statement.system.n, len(motion_of(statement).parameters)
    if verb not in ("verify", "basin") or (verb == "basin" and course is not None):
        raise NotProved("reach.verb must be verify, or basin with no course")
    if (T := fields.matrix(T, "reach.T", n)).shape != (n, n):
        raise NotProved("reach.T must be square")
    return Reach(
        verb, T, decode_paving(paving, n, n_q), None if course is None else decode_course(course, n)
    )
