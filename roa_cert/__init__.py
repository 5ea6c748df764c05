"""Regions of attraction that are proved for the true dynamics, rounding included."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from roa_cert.errors import ProblemError, SolverError

if TYPE_CHECKING:
    from roa_cert.box_design import largest_box
    from roa_cert.certificate.checker import check, load_result
    from roa_cert.containment import check_box
    from roa_cert.enlargement import enlarge
    from roa_cert.methods.certify import certify
    from roa_cert.model.adapters import from_control, from_function
    from roa_cert.model.loader import load
    from roa_cert.model.problem import Problem
    from roa_cert.plotting import plot
    from roa_cert.result import Result
    from roa_cert.sweeps import sweep

# Each name is imported on first use, so that `import roa_cert` stays quick.
_HOMES = {
    "Problem": "model.problem",
    "Result": "result",
    "certify": "methods.certify",
    "check": "certificate.checker",
    "check_box": "containment",
    "enlarge": "enlargement",
    "from_control": "model.adapters",
    "from_function": "model.adapters",
    "largest_box": "box_design",
    "load": "model.loader",
    "load_result": "certificate.checker",
    "plot": "plotting",
    "sweep": "sweeps",
}

__all__ = [
    "Problem",
    "ProblemError",
    "Result",
    "SolverError",
    "certify",
    "check",
    "check_box",
    "enlarge",
    "from_control",
    "from_function",
    "largest_box",
    "load",
    "load_result",
    "plot",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'roa_cert' has no attribute {name!r}")
    return getattr(import_module(f"roa_cert.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
