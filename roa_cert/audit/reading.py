"""A certificate's JSON, as lemmas, numbers and trees. Anything unexpected is refused."""

import base64
import json
import math
import sys
import zlib
from array import array
from collections import deque
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from .verdict import Fails, NoCertificate, NotCovered

MAX_BYTES = 1 << 27  # Of a file, and of an array once it is unpacked.
MAX_TREE = 1 << 24  # Its nodes times its axes.
OUTSIDE, PROVED, NEAR_ORIGIN, OPEN, MIRROR = range(251, 256)

Point = tuple[float, ...]
Leaf = tuple[int, Point, Point]  # The code, the middle and the half-widths.


@dataclass(frozen=True, eq=False)
class Lemma:
    rule: str
    uses: list["Lemma"]
    claim: Any
    evidence: Any


def load(path: str) -> Any:
    def once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(dict(pairs)) < len(pairs):
            raise ValueError("a key is repeated")
        return dict(pairs)

    try:
        with open(path, "rb") as file:
            text = file.read(MAX_BYTES + 1)
        if len(text) > MAX_BYTES:
            raise ValueError("it is too large")
        return json.loads(text, object_pairs_hook=once)
    except (OSError, ValueError, RecursionError) as error:
        raise NoCertificate(f"cannot read {path}: {error}") from None


def table(value: Any, what: str, required: Collection = (), optional: Collection = ()) -> dict:
    if not isinstance(value, dict):
        raise Fails(f"{what} is not a table")
    if unknown := [key for key in value if key not in required and key not in optional]:
        raise Fails(f"{what} has the unknown key {unknown[0]!r:.100}")
    if missing := [key for key in required if key not in value]:
        raise Fails(f"{what} lacks the key {missing[0]!r}")
    return value


def listed(value: Any, what: str, length: int | None = None) -> list:
    if not isinstance(value, list) or length not in (None, len(value)):
        raise Fails(f"{what} is not a list" + ("" if length is None else f" of length {length}"))
    return value


def number(value: Any) -> float:
    if type(value) not in (int, float) or not abs(value) <= sys.float_info.max:
        raise Fails(f"{value!r:.40} is not a finite number")
    return float(value)


def whole(value: Any, low: int, high: int) -> int:
    if type(value) is not int or not low <= value <= high:
        raise Fails(f"{value!r:.40} is not a whole number from {low} to {high}")
    return value


def numbers(value: Any, length: int | None = None) -> list[float]:
    return [number(entry) for entry in listed(value, "a vector", length)]


def matrix(value: Any, size: int) -> list[list[float]]:
    return [numbers(row, size) for row in listed(value, "a matrix", size)]


def unpack(text: Any, typecode: str = "B") -> array:
    try:
        stream = zlib.decompressobj()
        data = stream.decompress(base64.b64decode(text, validate=True), MAX_BYTES)
        if not stream.eof or stream.unused_data:
            raise ValueError("it is cut short, or too long")
        values = array(typecode, data)
    except (TypeError, ValueError, zlib.error) as error:
        raise Fails(f"a packed array is damaged: {error}") from None
    if sys.byteorder == "big":
        values.byteswap()
    return values


def split(mid: Point, half: Point, axis: int, centred: Collection[int] = ()) -> list[tuple]:
    """The halves of a box; or its parts 1 : 2 : 1, if it is centred on 0 in the axes `centred`."""
    h = half[axis]
    if h < 2.0**-48:
        raise Fails("a box is too thin for the ends of its parts to be exact")
    parts = [(-h / 2, h / 2), (h / 2, h / 2)]
    if axis in centred and not any(mid[i] for i in centred):
        parts = [(-0.75 * h, h / 4), (0.0, h / 2), (0.75 * h, h / 4)]
    return [
        ((*mid[:axis], mid[axis] + shift, *mid[axis + 1 :]), (*half[:axis], w, *half[axis + 1 :]))
        for shift, w in parts
    ]


def tree_nodes(text: Any, axes: int, centred: Collection[int] = ()) -> list[Leaf]:
    """The nodes of a packed tree, in its order. The code of one that is split is its axis."""
    codes, found = unpack(text), []
    if len(codes) * max(axes, 4) > MAX_TREE:
        raise NotCovered("the tree is too large")
    waiting = deque([((0.0,) * axes, (1.0,) * axes)])
    for code in codes:
        if not waiting or axes <= code < OUTSIDE:
            raise Fails("the tree has a node too many, or splits an axis that does not exist")
        found.append((code, *waiting.popleft()))
        if code < OUTSIDE:
            waiting.extend(split(*found[-1][1:], code, centred))
    if waiting:
        raise Fails("the tree is cut short")
    return found


def leaves(text: Any, axes: int, centred: Collection[int] = ()) -> list[Leaf]:
    """They tile the cube [-1, 1]^axes."""
    return [node for node in tree_nodes(text, axes, centred) if node[0] >= OUTSIDE]


def read_lemmas(entries: Any) -> list[Lemma]:
    lemmas: list[Lemma] = []
    for entry in listed(entries, "`lemmas`"):
        table(entry, "a lemma", ("rule", "uses", "claim", "evidence"))
        if not isinstance(entry["rule"], str):
            raise Fails("a lemma's rule is not a name")
        uses = [lemmas[whole(i, 0, len(lemmas) - 1)] for i in listed(entry["uses"], "`uses`")]
        lemmas.append(Lemma(entry["rule"], uses, entry["claim"], entry["evidence"]))
    if not lemmas:
        raise Fails("there is no lemma")
    kinds = [_KINDS.get(lemma.rule, lemma.rule) for lemma in lemmas]
    if len(set(kinds)) < len(kinds):
        raise Fails("two lemmas are of one kind")
    if kinds == ["reduction"]:
        raise Fails("a reduction alone claims nothing about the motions")
    return lemmas


LEVEL_RULES = ("boxes", "squares", "slices", "slopes")
_KINDS = dict.fromkeys(LEVEL_RULES, "a level") | dict.fromkeys(
    ("other_equilibrium", "violations"), "escape"
)


def level_claim(lemma: Lemma) -> tuple[float, float]:
    """The level c, which may be infinite, and the inner level b."""
    claim = table(lemma.claim, "a level's claim", ("level", "inner_level"))
    c = math.inf if claim["level"] is None else number(claim["level"])
    if not 0 <= number(claim["inner_level"]) < c:
        raise Fails("a level has to lie above its inner level, and that must not be negative")
    return c, number(claim["inner_level"])


def used_level(lemma: Lemma) -> Lemma:
    levels = [used for used in lemma.uses if used.rule in LEVEL_RULES]
    if len(levels) != 1:
        raise Fails("it has to use one level")
    return levels[0]


def level_of(lemma: Lemma) -> tuple[float, float]:
    """The claim of the level that a lemma uses."""
    return level_claim(used_level(lemma))
