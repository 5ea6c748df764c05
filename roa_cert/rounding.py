"""Shortens a bound for print, in the direction that keeps it true."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context


def rounded(value: float | None, up: bool, digits: int = 8) -> str:
    """Spell `value` so that, read back as a float, it is at least (`up`) or at most `value`."""
    if value is None:
        return "none"
    context = Context(digits, ROUND_CEILING if up else ROUND_FLOOR)
    return f"{float(context.create_decimal(repr(float(value)))):.{digits}g}"
