"""Spells the numbers of sympy and mpmath, which have more range or digits than a float."""

import math
import sys
from typing import Any

from roa_cert.core.errors import ProblemError
from roa_cert.reading.numbers import number_text

_MAX_BITS = 4000  # of a mantissa or an exponent; the problem format holds no more


def real_text(value: Any, place: str = "a number") -> str:
    """Spell a real number as the shortest decimal that gives it back at its own precision."""
    if not hasattr(value, "_mpf_"):
        return number_text(value, place)
    from mpmath import libmp

    _, mantissa, exponent, bits = parts = value._mpf_
    precision = max(getattr(value, "_prec", 0), bits, 53)
    if not mantissa or (precision == 53 and sys.float_info.min <= abs(float(value)) < math.inf):
        return number_text(float(value), place)
    if max(bits, abs(exponent + bits)) > _MAX_BITS:
        raise ProblemError(f"{place}: a number is longer than the limit of 1200 digits")
    texts = (str(libmp.to_str(parts, digits)) for digits in range(1, precision))
    return next(text for text in texts if libmp.from_str(text, precision, "n") == parts)
