"""Writes a sympy expression in the problem format."""

import sys
from collections.abc import Callable
from typing import Any

import sympy
from sympy.core.function import AppliedUndef

from roa_cert.core.errors import ProblemError, shown
from roa_cert.core.expressions.functions import FUNCTIONS
from roa_cert.core.expressions.parser import MAX_DEPTH, NAME
from roa_cert.reading.adapters.foreign import refuse_foreign
from roa_cert.reading.numbers import MAX_TEXT, number_text
from roa_cert.reading.vocabulary import form

_RESPELT = {sympy.sinc: "sinc_rad", sympy.sign: "sign"}
# How each kind of condition or branch is spelt, from the texts of its arguments.
_LOGIC: dict[type, Callable[..., str]] = {
    sympy.Lt: "{} < {}".format,
    sympy.Le: "{} <= {}".format,
    sympy.Gt: "{} > {}".format,
    sympy.Ge: "{} >= {}".format,
    sympy.And: lambda *parts: " and ".join(f"({part})" for part in parts),
    sympy.Or: lambda *parts: " or ".join(f"({part})" for part in parts),
    sympy.Not: "not ({})".format,
    sympy.ITE: "({0}) and ({1}) or not ({0}) and ({2})".format,
    type(sympy.true): lambda: "0 < 1",
    type(sympy.false): lambda: "1 < 0",
    sympy.Piecewise: lambda last, *pairs: (
        "".join(f"if({c}, {value}, " for value, c in zip(pairs[::2], pairs[1::2]))
        + last
        + ")" * (len(pairs) // 2)
    ),
    sympy.Heaviside: lambda x, at_zero: form(
        "heaviside", "sympy", 1 if at_zero == "1/2" else 2
    ).format(x, at_zero),
}


def sympy_text(e: Any, place: str) -> str:
    """Return text that parses to the same function as `e`, or to the same identity."""
    refuse_foreign(e, place)
    if not isinstance(e, sympy.Equality):
        return _text(e, place, 0, _Times(place))
    if place != "constraints":
        raise ProblemError(
            f"{place}: expected an expression, not an Eq; give its right side, or use <= or >="
        )
    times = _Times(place)
    return " = ".join(_text(side, place, 0, times) for side in e.args)


class _Times:
    """Refuses a time of a signal x(t) that also stands by itself, unless it is called t."""

    def __init__(self, place: str) -> None:
        self._place = place
        self._seen: dict[str, bool] = {}

    def note(self, name: str, is_time: bool) -> None:
        if self._seen.setdefault(name, is_time) != is_time and name != "t":
            raise ProblemError(f"{self._place} depends on the time {name}; call that symbol t")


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


def _arguments(e: Any, place: str) -> list[Any]:
    """Those of a Piecewise are its last value, and then each other value and its condition."""
    if not isinstance(e, sympy.Piecewise):
        return list(e.args)
    *pairs, (last, condition) = e.args
    if condition is not sympy.true:
        raise ProblemError(
            f"{place}: a Piecewise is undefined where no condition holds; end it with (value, True)"
        )
    return [last, *(part for pair in pairs for part in pair.args)]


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
    if isinstance(e, sympy.Eq | sympy.Ne):
        raise ProblemError(f"{place}: a condition cannot test for equality; use <, <=, > or >=")
    name = type(e).__name__
    is_known = name.lower() in FUNCTIONS and type(e) is getattr(sympy, name, None)
    is_known = is_known or type(e) in _RESPELT
    if not (is_known or type(e) in _LOGIC or isinstance(e, sympy.Add | sympy.Mul | sympy.Pow)):
        raise ProblemError(
            f"{place}: sympy's {name} is not supported; the functions are {' '.join(FUNCTIONS)}"
        )
    parts = [_text(arg, place, depth + 1, times) for arg in _arguments(e, place)]
    if sum(map(len, parts)) > MAX_TEXT:
        raise ProblemError(f"{place} is larger than the limit of {MAX_TEXT:,} characters")
    if type(e) in _LOGIC:
        return _LOGIC[type(e)](*parts)
    if is_known:
        return f"{_RESPELT.get(type(e), name.lower())}({', '.join(parts)})"
    if isinstance(e, sympy.Add):
        return " + ".join(parts)
    wrapped = [
        part if arg.is_Symbol or arg.is_Function or part.isdigit() else f"({part})"
        for arg, part in zip(e.args, parts)
    ]
    return ("*" if isinstance(e, sympy.Mul) else "^").join(wrapped)
