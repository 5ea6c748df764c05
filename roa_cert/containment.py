"""Whether a box or a state lies inside a proved ellipsoid; see docs/containment.md."""

from roa_cert.answers.containment import (
    Bound,
    BoxCheck,
    check_box,
    check_state,
    extents,
    rayleigh_ritz,
    required_level,
)

__all__ = [
    "Bound",
    "BoxCheck",
    "check_box",
    "check_state",
    "extents",
    "rayleigh_ritz",
    "required_level",
]
