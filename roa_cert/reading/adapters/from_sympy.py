"""Writes a sympy expression in the problem format."""

from typing import Any

import sympy

from roa_cert.core.errors import ProblemError, shown
from roa_cert.core.expressions.functions import FUNCTIONS
from roa_cert.core.expressions.parser import MAX_DEPTH, NAME
from roa_cert.reading.adapters.wide_numbers import real_text
from roa_cert.reading.numbers import MAX_TEXT, number_text


def sympy_text(e: Any, place: str, depth: int = 0) -> str:
    """Return text that parses to the same function as `e`."""
    if depth > MAX_DEPTH:
        raise ProblemError(f"{place}: nesting is deeper than the limit of {MAX_DEPTH}")
    if isinstance(e, sympy.Symbol):
        if not NAME.fullmatch(e.name) or e.name == "pi":
            raise ProblemError(f"{place}: a symbol cannot be called {shown(e.name)}")
        return str(e.name)
    if isinstance(e, sympy.Rational):
        top = number_text(int(e.p), place)
        return top if e.q == 1 else f"{top}/{number_text(int(e.q), place)}"
    if isinstance(e, sympy.Float):
        return real_text(e, place)
    for constant, text in [(sympy.pi, "pi"), (sympy.E, "exp(1)"), (sympy.oo, "inf")]:
        if e in (constant, -constant):
            return text if e == constant else "-" + text
    name = type(e).__name__
    is_known = name.lower() in FUNCTIONS and type(e) is getattr(sympy, name, None)
    if not (is_known or isinstance(e, sympy.Add | sympy.Mul | sympy.Pow)):
        raise ProblemError(
            f"{place}: sympy's {name} is not supported; the functions are {' '.join(FUNCTIONS)}"
        )
    parts = [sympy_text(arg, place, depth + 1) for arg in e.args]
    if sum(map(len, parts)) > MAX_TEXT:
        raise ProblemError(f"{place} is larger than the limit of {MAX_TEXT:,} characters")
    if is_known:
        return f"{name.lower()}({', '.join(parts)})"
    if isinstance(e, sympy.Add):
        return " + ".join(parts)
    wrapped = [
        part if arg.is_Symbol or arg.is_Function or part.isdigit() else f"({part})"
        for arg, part in zip(e.args, parts)
    ]
    return ("*" if isinstance(e, sympy.Mul) else "^").join(wrapped)
