"""Splits a condition, as it was typed, into quantities and their limits."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from roa_cert.core.expressions.conditions import Condition
from roa_cert.core.expressions.parser import Token, name_key, tokenize
from roa_cert.core.model.scope import Scope

_COMPARISONS = "<", "<=", ">", ">="


@dataclass(frozen=True)
class Limit:
    """`side` is 1 for an upper limit and -1 for a lower one that the condition cannot do without.

    It is 0 for one of several alternatives.
    """

    text: str
    side: int = 0
    layer: str = "limit"


@dataclass(frozen=True)
class Quantity:
    """What a panel shows over time. `requirement` is the index of the one that names it."""

    text: str
    limits: list[Limit] = field(default_factory=list)
    requirement: int | None = None


def quantities_of(
    condition: str, requirement: int, scope: Scope, definitions: Mapping[str, str]
) -> list[Quantity]:
    """Of the two sides of a comparison, the quantity is the one that the motion decides."""
    found: dict[str, Quantity] = {}
    named = {
        name_key(name): text
        for name, text in definitions.items()
        if isinstance(scope.value(name, name, {}), Condition)
    }
    for left, side, right, is_needed in _comparisons(condition, named, False, True):
        if _rank(right, scope) > _rank(left, scope):
            left, side, right = right, -side, left
        quantity = found.setdefault("".join(left.split()), Quantity(left, [], requirement))
        quantity.limits.append(Limit(right, side * is_needed))
    return [*found.values()]


def _rank(text: str, scope: Scope) -> tuple[bool, bool]:
    families = {family for family, _ in scope.expression(text, text, {}).variables}
    return bool(families & {"x", "u"}), bool(families)


def _split(text: str, words: tuple[str, ...]) -> tuple[list[str], list[Token]]:
    """Cut the text at those of the words that stand outside all brackets."""
    depth, cuts = 0, list[Token]()
    for token in tokenize(text):
        depth += (token.text in ("(", "[")) - (token.text in (")", "]"))
        if depth == 0 and token.text in words:
            cuts.append(token)
    starts = [0, *(cut.start + len(cut.text) for cut in cuts)]
    ends = [*(cut.start for cut in cuts), len(text)]
    return [text[start:end].strip() for start, end in zip(starts, ends)], cuts


def _comparisons(
    text: str, named: Mapping[str, str], is_negated: bool, is_needed: bool
) -> Iterator[tuple[str, int, str, bool]]:
    """Yield each left side, 1 if it has to be the less or else -1, and each right side."""
    for word in ("or", "and"):
        parts, cuts = _split(text, (word,))
        if cuts and all(parts):
            is_needed &= (word == "and") != is_negated
            for part in parts:
                yield from _comparisons(part, named, is_negated, is_needed)
            return
    parts, signs = _split(text, _COMPARISONS)
    first, second, *_ = tokenize(text)
    if first.text == "not" and (second.kind in ("name", "number") or second.text == "("):
        yield from _comparisons(text[second.start :], named, not is_negated, is_needed)
    elif signs:
        is_needed &= len(signs) == 1 or not is_negated
        for left, sign, right in zip(parts, signs, parts[1:]):
            yield left, 1 if (sign.text[0] == "<") != is_negated else -1, right, is_needed
    elif first.text == "(":
        yield from _comparisons(parts[0][1:-1], named, is_negated, is_needed)
    elif name_key(parts[0]) in named:
        yield from _comparisons(named[name_key(parts[0])], named, is_negated, is_needed)
    else:  # as a number, a condition is 1 or 0
        yield parts[0], 0, str(int(not is_negated)), False
