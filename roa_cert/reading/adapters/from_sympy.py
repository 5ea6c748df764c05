"""Writes a sympy expression in the problem format."""

import sys
from typing import Any

import sympy
from sympy.core.function import AppliedUndef

from roa_cert.core.errors import ProblemError, shown
from roa_cert.core.expressions.functions import FUNCTIONS
from roa_cert.core.expressions.parser import MAX_DEPTH, NAME
from roa_cert.reading.adapters.foreign import refuse_foreign
from roa_cert.reading.numbers import MAX_TEXT, number_text

_RESPELT = {sympy.sinc: "sinc_rad", sympy.sign: "sign"}


def sympy_text(e: Any, place: str) -> str:
    """Return text that parses to the same function as `e`, or to the same identity."""
    refuse_foreign(e, place)
    if not isinstance(e, sympy.Equality):
        return _text(e, place, 0, _Times(place))
    if place != "constraints":
        raise ProblemError(f"{place}: expected an expression, not an Eq; give its right side")
    times = _Times(place)
    return " = ".join(_text(side, place, 0, times) for side in e.args)


class _Times:
    """Refuses an expression in which the time of a signal x(t) also stands by itself."""

    def __init__(self, place: str) -> None:
        self._place = place
        self._seen: dict[str, bool] = {}

    def note(self, name: str, is_time: bool) -> None:
        if self._seen.setdefault(name, is_time) != is_time:
            raise ProblemError(
                f"{self._place} depends on the time {name}, but a model must be autonomous"
            )


def _name(name: str, place: str) -> str:
    if not NAME.fullmatch(name) or name == "pi":
        raise ProblemError(f"{place}: a symbol cannot be called {shown(name)}")
    return name


def _is_time(e: Any) -> bool:
    mechanics = sys.modules.get("sympy.physics.vector")
    chosen = mechanics.dynamicsymbols._t if mechanics else None
    return isinstance(e, sympy.Symbol) and (e.name in ("t", "time") or e == chosen)


def _signal(e: Any, place: str, times: _Times) -> str:
    """Spell x(t) as x, and its derivatives in time as x', x'' and so on."""
    signal, by = (e.expr, e.variable_count) if isinstance(e, sympy.Derivative) else (e, ())
    if not isinstance(signal, AppliedUndef) or any(v not in signal.args for v, _ in by):
        raise ProblemError(f"{place}: a derivative is not worked out; call .doit() on it")
    if len(signal.args) != 1 or not _is_time(signal.args[0]):
        raise ProblemError(
            f"{place}: sympy's {signal.name} is not supported, since it is an undefined function "
            "of something other than the present time t; substitute its formula"
        )
    order = sum(count for _, count in by)
    if order not in range(10):
        raise ProblemError(f"{place}: a derivative's order must be a whole number below 10")
    times.note(signal.args[0].name, True)
    return _name(signal.name, place) + "'" * int(order)


def _text(e: Any, place: str, depth: int, times: _Times) -> str:
    if depth > MAX_DEPTH:
        raise ProblemError(f"{place}: nesting is deeper than the limit of {MAX_DEPTH}")
    if isinstance(e, sympy.Symbol):
        times.note(e.name, False)
        return _name(e.name, place)
    if isinstance(e, AppliedUndef | sympy.Derivative):
        return _signal(e, place, times)
    if isinstance(e, sympy.Rational):
        top = number_text(int(e.p), place)
        return top if e.q == 1 else f"{top}/{number_text(int(e.q), place)}"
    if isinstance(e, sympy.Float):
        return number_text(e, place)
    for constant, text in [(sympy.pi, "pi"), (sympy.E, "exp(1)"), (sympy.oo, "inf")]:
        if e in (constant, -constant):
            return text if e == constant else "-" + text
    name = type(e).__name__
    is_known = name.lower() in FUNCTIONS and type(e) is getattr(sympy, name, None)
    is_known = is_known or type(e) in _RESPELT
    if not (is_known or isinstance(e, sympy.Add | sympy.Mul | sympy.Pow)):
        raise ProblemError(
            f"{place}: sympy's {name} is not supported; the functions are {' '.join(FUNCTIONS)}"
        )
    parts = [_text(arg, place, depth + 1, times) for arg in e.args]
    if sum(map(len, parts)) > MAX_TEXT:
        raise ProblemError(f"{place} is larger than the limit of {MAX_TEXT:,} characters")
    if is_known:
        return f"{_RESPELT.get(type(e), name.lower())}({', '.join(parts)})"
    if isinstance(e, sympy.Add):
        return " + ".join(parts)
    wrapped = [
        part if arg.is_Symbol or arg.is_Function or part.isdigit() else f"({part})"
        for arg, part in zip(e.args, parts)
    ]
    return ("*" if isinstance(e, sympy.Mul) else "^").join(wrapped)
