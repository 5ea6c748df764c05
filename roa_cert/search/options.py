"""The arguments of a search, checked."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

from roa_cert.core.arithmetic.taylor import MAX_ORDER
from roa_cert.core.errors import ProblemError, shown, suggestion

METHODS = ("auto", "radial", "sos", "interval")
MIN_TOL = 1e-12
MAX_RAYS = 100_000_000
MAX_THREADS = 1024
MAX_DEGREE, MAX_COEFFICIENTS = 20, 500  # of a V that is searched for


def coefficient_count(n: int, degree: int) -> int:
    return math.comb(n + degree, n) - n - 1


def fits(n: int, degree: int) -> bool:
    """Whether a V of this degree in n states can be searched for."""
    return degree <= MAX_DEGREE and coefficient_count(n, degree) <= MAX_COEFFICIENTS


@dataclass(frozen=True)
class Options:
    method: str
    tol: float
    time_limit: float
    level: float | None = None
    order: int | None = None
    remainder: bool = True
    solver: str | None = None
    plain: bool = False
    rays: int | None = None
    seed: int = 0
    threads: int | None = None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            advice = suggestion(str(self.method), METHODS) or f"; there are {', '.join(METHODS)}"
            raise ProblemError(f"unknown method {shown(self.method)}{advice}")
        if not (_is_number(self.tol) and MIN_TOL <= self.tol < 1):
            raise ProblemError(f"tol must be from {MIN_TOL} to below 1, not {shown(self.tol)}")
        if not (_is_number(self.time_limit) and self.time_limit > 0):
            raise ProblemError(f"the time limit must be positive, not {shown(self.time_limit)}")
        if self.level is not None and not (_is_number(self.level) and 1e-300 < self.level < 1e300):
            raise ProblemError(f"the level must be positive and finite, not {shown(self.level)}")
        _require_integer("order", self.order, 1, MAX_ORDER)
        _require_integer("rays", self.rays, 1, MAX_RAYS)
        _require_integer("seed", self.seed, 0, 2**64)
        _require_integer("threads", self.threads, 1, MAX_THREADS)
        self._require_method("order", self.order is not None, "sos")
        self._require_method("solver", self.solver is not None, "sos", "auto")
        self._require_method("a run without the remainder", not self.remainder, "sos")
        self._require_method("plain", self.plain, "radial")
        if not self.remainder and (self.order is None or self.level is not None):
            raise ProblemError("a run without the remainder needs an order, and takes no level")

    def _require_method(self, option: str, is_given: bool, *methods: str) -> None:
        if is_given and self.method not in methods:
            raise ProblemError(f"{option} needs the method {methods[0]}, not {self.method}")


def _is_number(value: Any) -> bool:
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return is_real and (abs(value) < 1e308 or value == math.inf)


def _require_integer(name: str, value: Any, low: int, high: int) -> None:
    is_integer = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if value is not None and not (is_integer and low <= value <= high):
        raise ProblemError(f"{name} must be an integer from {low} to {high:,}, not {shown(value)}")
