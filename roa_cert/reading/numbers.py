"""Spells numbers as the text of a problem."""

import math
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions.parser import MAX_DECIMAL_EXPONENT, MAX_DIGITS

MAX_TEXT = 1_000_000


def number_text(value: Any, place: str = "a number") -> str:
    """Spell a number. A float means its shortest decimal, and the float next to pi means pi."""
    if isinstance(value, Fraction | int):
        if max(abs(value.numerator), value.denominator).bit_length() > 3900:
            raise ProblemError(f"{place}: a number is longer than the limit of 1200 digits")
        return str(value)
    if isinstance(value, np.longdouble) and np.isfinite(value) and value != float(value):
        return np.format_float_scientific(value)
    if not (value.is_finite() if isinstance(value, Decimal) else math.isfinite(value)):
        return "nan" if math.isnan(value) else "inf" if value > 0 else "-inf"
    if isinstance(value, Decimal):
        return str(value)
    return {math.pi: "pi", -math.pi: "-pi"}.get(float(value), repr(float(value)))


def exact_text(value: float | Fraction) -> str:
    """Spell a number with no rounding at all."""
    if isinstance(value, float | np.floating):
        return str(Decimal(float(value)))
    sign, top, places = "-" * (value < 0), abs(value.numerator), value.denominator.bit_length()
    if 10**places % value.denominator == 0:
        digits = str(Decimal(top * 10**places // value.denominator)).zfill(places + 1)
        text = f"{digits[:-places]}.{digits[-places:]}".rstrip("0").rstrip(".")
        if len(text) <= MAX_DIGITS:
            return sign + text
    below = "" if value.denominator == 1 else "/" + _integer_text(value.denominator)
    return sign + _integer_text(top) + below


def _integer_text(value: int) -> str:
    """An integer that is too long for one number is spelled in parts."""
    if value < 10**MAX_DIGITS:
        return str(value)
    high, low = divmod(value, 10**MAX_DECIMAL_EXPONENT)
    return f"({_integer_text(high)}*1e{MAX_DECIMAL_EXPONENT} + {low})"
