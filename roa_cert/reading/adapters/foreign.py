"""Names the modelling libraries whose objects cannot be read, and says what to do instead."""

from types import ModuleType
from typing import Any

from roa_cert.core.errors import ProblemError

_TITLES = {
    "casadi": "CasADi",
    "torch": "PyTorch",
    "jax": "JAX",
    "jaxlib": "JAX",
    "tensorflow": "TensorFlow",
    "keras": "Keras",
    "pydrake": "Drake",
    "cvxpy": "CVXPY",
    "pyomo": "Pyomo",
    "symengine": "SymEngine",
}
ADVICE = "write the model with numpy, with sympy or as text"


def package_of(module_name: Any) -> str:
    return str(module_name).partition(".")[0]


def library_of(value: Any) -> str | None:
    """Name the foreign library that a module, a class, a function or an object comes from."""
    if isinstance(value, ModuleType):
        return _TITLES.get(package_of(value.__name__))
    owners = (value, *type(value).__mro__)
    packages = (package_of(getattr(owner, "__module__", "")) for owner in owners)
    return next((_TITLES[package] for package in packages if package in _TITLES), None)


def refuse_foreign(value: Any, place: str) -> None:
    if library := library_of(value):
        raise ProblemError(
            f"{place}: {library}'s {type(value).__name__} cannot be read; {ADVICE}, "
            "and give numbers as floats or numpy arrays"
        )
