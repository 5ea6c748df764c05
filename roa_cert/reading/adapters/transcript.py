"""Spells traced steps as the text of a problem."""

import itertools
from collections import Counter
from collections.abc import Sequence

from roa_cert.reading.adapters.tracer import ATOM, SUM, Traced

_LONGEST_INLINE = 120  # characters; this also keeps the nesting within the parser's limit


def spell(roots: Sequence[Traced], prefix: str) -> tuple[list[str], dict[str, str]]:
    """Return the text of each root, and definitions of the parts that are shared or long."""
    uses: Counter[int] = Counter()
    order, stack = [], [(root, False) for root in roots]
    while stack:
        step, expanded = stack.pop()
        if expanded:
            order.append(step)
            continue
        uses[id(step)] += 1
        if uses[id(step)] == 1:
            stack += [(step, True), *((arg, False) for arg in step.args)]
    spelt: dict[int, tuple[str, int]] = {}
    definitions: dict[str, str] = {}
    for step in order:
        parts = zip((spelt[id(a)] for a in step.args), step.needs or itertools.repeat(SUM))
        args = [text if has >= need else f"({text})" for (text, has), need in parts]
        text = step.template.format(*args) if args else step.template
        spelt[id(step)] = text, step.binds
        if step.args and (uses[id(step)] > 1 or len(text) > _LONGEST_INLINE):
            definitions[name := f"{prefix}{len(definitions) + 1}"] = text
            spelt[id(step)] = name, ATOM
    return [spelt[id(root)][0] for root in roots], definitions
