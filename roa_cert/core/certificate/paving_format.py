"""Pavings and their claims as JSON. Long arrays are packed, little-endian."""

from typing import Any

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.certificate import fields
from roa_cert.core.errors import NotProved
from roa_cert.core.rules.paving import MAX_PIECES_LOG, PROVED, Course, Paving, Window
from roa_cert.core.rules.reach import Reach
from roa_cert.core.rules.tree import MAX_ENTRIES, MAX_NODES, most_nodes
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
    texts = dict(zip(_ARRAYS, packed))

    def array(key: str, count: int, most: int) -> Array:
        """Its length follows from the arrays before it, so it is judged before it is inflated."""
        kind, where = np.dtype(_ARRAYS[key]), f"the paving's array of {key}"
        size = kind.itemsize
        return np.frombuffer(fields.unpack(texts[key], where, count * size, most * size), kind)

    where = f"the paving's tree in {n} axes"
    codes = np.frombuffer(fields.unpack(texts["codes"], where, most_nodes(n)), np.uint8)
    ranks = array("ranks", cells := int(np.sum(codes == PROVED)), MAX_NODES)
    depths = array("depths", cells * n_q, MAX_ENTRIES).reshape(cells, n_q)
    if (halvings := depths.sum(axis=1, dtype=np.intp)).max(initial=0) > MAX_PIECES_LOG:
        raise NotProved(f"a cell is past the limit of {2**MAX_PIECES_LOG:,} flights")
    counts = array("counts", int((2**halvings).sum()), most_flights(n + n_q))
    if ranks.max(initial=0) > MAX_RANK or counts.max(initial=0) > MAX_FLIGHT:
        raise NotProved(f"a flight is past the limit of rank {MAX_RANK:,} or {MAX_FLIGHT:,} steps")
    steps = array("steps", int(counts.sum(dtype=np.int64)), MAX_STEPS)
    return Paving(window, codes, ranks, depths, counts, steps, weights)


def most_flights(axes: int) -> int:
    return min(4 * MAX_NODES, MAX_ENTRIES // axes)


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
