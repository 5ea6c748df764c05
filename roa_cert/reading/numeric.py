"""The evaluator, under the name that other modules import."""

from roa_cert.numerics.evaluate import (
    Evaluator,
    at_nominal,
    evaluator,
    fence_box,
    floats,
    nominal_q,
    slopes_at_origin,
    to_float,
)

__all__ = [
    "Evaluator",
    "at_nominal",
    "evaluator",
    "fence_box",
    "floats",
    "nominal_q",
    "slopes_at_origin",
    "to_float",
]
