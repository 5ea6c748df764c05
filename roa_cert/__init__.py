"""Regions of attraction that are proved for the true dynamics, rounding included."""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from roa_cert.core.errors import ProblemError, SolverError

if TYPE_CHECKING:
    from roa_cert.answers.auditing import audit
    from roa_cert.answers.box_design import largest_box
    from roa_cert.answers.certificates import check, load_result
    from roa_cert.answers.containment import check_box
    from roa_cert.answers.result import Result
    from roa_cert.plotting import plot
    from roa_cert.reading.adapters.models import from_control, from_function
    from roa_cert.reading.loader import load
    from roa_cert.reading.problem import Problem
    from roa_cert.search.basin import basin
    from roa_cert.search.certify import certify
    from roa_cert.search.enlargement import enlarge
    from roa_cert.search.verify import verify
    from roa_cert.sweeps import sweep

# Each name is imported on first use, so that `import roa_cert` stays quick.
_HOMES = {
    "Problem": "reading.problem",
    "Result": "answers.result",
    "basin": "search.basin",
    "certify": "search.certify",
    "check": "answers.certificates",
    "check_box": "answers.containment",
    "enlarge": "search.enlargement",
    "from_control": "reading.adapters.models",
    "from_function": "reading.adapters.models",
    "largest_box": "answers.box_design",
    "load": "reading.loader",
    "load_result": "answers.certificates",
    "plot": "plotting",
    "sweep": "sweeps",
    "verify": "search.verify",
}

__all__ = [
    "Problem",
    "ProblemError",
    "Result",
    "SolverError",
    "audit",
    "basin",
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
    "verify",
]


class _Audit(ModuleType):
    """`roa_cert.audit` is both the second checker's package and the function that runs it."""

    def __call__(self, *args: Any, **options: Any) -> Any:
        return import_module("roa_cert.answers.auditing").audit(*args, **options)


class _Package(ModuleType):
    def __setattr__(self, name: str, value: Any) -> None:
        if name == "audit" and isinstance(value, ModuleType):  # importing it comes through here
            value.__class__ = _Audit
        super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package


def __getattr__(name: str) -> Any:
    if name == "audit":
        return import_module("roa_cert.audit")
    if name not in _HOMES:
        raise AttributeError(f"module 'roa_cert' has no attribute {name!r}")
    return getattr(import_module(f"roa_cert.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
