"""Spells numbers as the text of a problem."""

import math
import sys
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions.parser import MAX_DECIMAL_EXPONENT, MAX_DIGITS

MAX_TEXT = 1_000_000
_MAX_BITS = 4000  # of a mantissa or an exponent; the problem format holds no more


def number_text(value: Any, place: str = "a number") -> str:
    """Spell a number. A float means its shortest decimal, and the float next to pi means pi."""
    if hasattr(value, "_mpf_"):
        return _wide_text(value, place)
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


def _wide_text(value: Any, place: str) -> str:
    """Spell a number of sympy or mpmath as the shortest decimal that gives it back."""
    from mpmath import libmp

    _, mantissa, exponent, bits = parts = value._mpf_
    precision = max(getattr(value, "_prec", 0), bits, 53)
    if not mantissa or (precision == 53 and sys.float_info.min <= abs(float(value)) < math.inf):
        return number_text(float(value), place)
    if max(bits, abs(exponent + bits)) > _MAX_BITS:
        raise ProblemError(f"{place}: a number is longer than the limit of 1200 digits")
    texts = (str(libmp.to_str(parts, digits)) for digits in range(1, precision))
    return next(text for text in texts if libmp.from_str(text, precision, "n") == parts)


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


def matrix_texts(matrix: Array) -> list[list[str]]:
    return [[exact_text(entry) for entry in row] for row in matrix]


def _integer_text(value: int) -> str:
    """An integer that is too long for one number is spelled in parts."""
    if value < 10**MAX_DIGITS:
        return str(value)
    high, low = divmod(value, 10**MAX_DECIMAL_EXPONENT)
    return f"({_integer_text(high)}*1e{MAX_DECIMAL_EXPONENT} + {low})"


def point_text(point: Array, digits: int = 6) -> str:
    return "[" + ", ".join(f"{value + 0.0:.{digits}g}" for value in point) + "]"


def simplest_text(value: float, size: float, error: float = 1e-13) -> str:
    """Guess the exact number that a float stands for: a short fraction, or one times pi."""
    if abs(value) <= error * size:
        return "0"
    for unit, suffix, most in ((1.0, "", 10_000), (math.pi, "*pi", 24)):
        guess = Fraction(value / unit).limit_denominator(min(most, int(error**-0.5)))
        if abs(guess * unit - value) <= error * abs(value):
            return (exact_text(guess) + suffix).removeprefix("1*")
    return f"{value:.13g}"
