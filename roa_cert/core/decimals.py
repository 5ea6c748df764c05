"""Spells the numbers of a claim as decimals that, read exactly, keep it true."""

import math
from collections.abc import Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from fractions import Fraction
from itertools import count

from roa_cert.core.arrays import Array


def shortest(start: Fraction, end: Fraction) -> str:
    """Spell the decimal of fewest digits from `start` to `end`, and of those the nearest `start`.

    If the two are equal, they have to be dyadic, as a double is.
    """
    if start * end <= 0:
        return "0"
    rounding = ROUND_CEILING if start < end else ROUND_FLOOR
    top, bottom = map(Decimal, start.as_integer_ratio())
    roundings = (Context(digits, rounding).divide(top, bottom) for digits in count(1))
    value = next(d for d in roundings if min(start, end) <= Fraction(d) <= max(start, end))
    return f"{value:f}" if -5 <= value.adjusted() < 16 else f"{value:e}"


def bound_text(value: float, up: bool) -> str:
    """Spell a decimal that is at least (`up`) or at most `value`, and reads back as that double."""
    beyond = math.nextafter(value, math.inf if up else -math.inf)
    if not (math.isfinite(value) and math.isfinite(beyond)):
        return f"{Decimal(value):g}" if math.isfinite(value) else repr(value)
    exact, usual = Fraction(value), Fraction(repr(float(value)))
    if usual >= exact if up else usual <= exact:
        return repr(float(value))
    return shortest(exact, exact + (Fraction(beyond) - exact) * Fraction(499, 1000))


def bounds_text(
    names: Sequence[str], low: Sequence[float] | Array, high: Sequence[float] | Array
) -> list[str]:
    """Spell a line for each name whose bounds are not empty, rounded outwards."""
    return [
        f"  {bound_text(float(a), up=False)} <= {name} <= {bound_text(float(b), up=True)}"
        for name, a, b in zip(names, low, high)
        if a <= b
    ]
