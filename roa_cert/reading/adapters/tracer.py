"""A number that records what is done to it, and refuses what an expression cannot say.

The record is spelt as problem text and nothing is simplified, so `x/x` keeps its pole.
"""

from __future__ import annotations

import math
import numbers
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from roa_cert.core.errors import shown
from roa_cert.reading.adapters.foreign import ADVICE, library_of
from roa_cert.reading.adapters.recording import count_step, refuse
from roa_cert.reading.numbers import number_text

CONDITION, SUM, PRODUCT, POWER, ATOM = range(5)

BRANCH = (
    "it branches on a value that varies (if, and, or, ==); write a branch with np.where, join "
    "comparisons with & and |, and write a limit with np.clip, np.minimum or np.maximum"
)
_CONVERSION = (
    "it turns a value that varies into a plain number (float(), int(), an array of floats made "
    "outside it, or compiled code); keep to numpy's functions"
)
_JUMP = "it rounds or takes a remainder, which jumps; to wrap an angle, list it in `angles`"


def _refusing(reason: str) -> Callable[..., Any]:
    return lambda *_: refuse(reason)


def _infix(sign: str, binds: int, needs: tuple[int, int] = (SUM, SUM)) -> tuple[Any, Any]:
    def forward(a: Any, b: Any) -> Any:
        if isinstance(b, np.ndarray):
            return NotImplemented
        if sign == " + " and is_condition(a) and is_condition(b):
            refuse("it adds two comparisons, which numpy reads as `or`; write |, or 1.0*(a < b)")
        read = as_condition if sign in (" and ", " or ") else lift
        return Traced(f"{{}}{sign}{{}}", (read(a), read(b)), binds, needs)

    return forward, lambda a, b: forward(b, a)


class Traced:
    """One step: `template` with its arguments written in, in parentheses where they need them."""

    def __init__(
        self,
        template: str,
        args: tuple[Traced, ...] = (),
        binds: int = ATOM,
        needs: Sequence[int] = (),
    ) -> None:
        self.template, self.args, self.binds, self.needs = template, args, binds, needs
        count_step()

    __add__, __radd__ = _infix(" + ", SUM, (SUM, SUM))
    __sub__, __rsub__ = _infix(" - ", SUM, (SUM, PRODUCT))
    __mul__, __rmul__ = _infix("*", PRODUCT, (PRODUCT, PRODUCT))
    __truediv__, __rtruediv__ = _infix("/", PRODUCT, (PRODUCT, POWER))
    __pow__, __rpow__ = _infix("^", POWER, (ATOM, ATOM))
    __lt__, __le__, __gt__, __ge__ = (
        _infix(f" {s} ", CONDITION)[0] for s in ("<", "<=", ">", ">=")
    )
    __and__, __rand__ = _infix(" and ", CONDITION)
    __or__, __ror__ = _infix(" or ", CONDITION)
    __bool__ = __eq__ = __ne__ = _refusing(BRANCH)
    __float__ = __int__ = __complex__ = __hash__ = _refusing(_CONVERSION)
    __mod__ = __rmod__ = __floordiv__ = __rfloordiv__ = __divmod__ = _refusing(_JUMP)
    __round__ = __floor__ = __ceil__ = __trunc__ = _refusing(_JUMP)

    def __neg__(self) -> Traced:
        return Traced("-{}", (self,), SUM, (PRODUCT,))

    def __invert__(self) -> Traced:
        return Traced("not {}", (as_condition(self),), CONDITION)

    def astype(self, dtype: Any) -> Traced:
        if np.dtype(dtype) != float and not (is_condition(self) and np.dtype(dtype) == int):
            refuse(_CONVERSION)
        return 1 * self if is_condition(self) else self

    def __pos__(self) -> Traced:
        return self

    def __abs__(self) -> Traced:
        return _call("abs")(self)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        return _apply_ufunc(ufunc, method, args, options)

    def clip(self, min: Any = None, max: Any = None, out: None = None) -> Any:
        return np.clip(as_traced_array(self), min, max, out)

    item = copy = conjugate = __pos__


class TracedArray(np.ndarray):
    """An array of objects, on which numpy's elementwise functions are recorded."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        return _apply_ufunc(ufunc, method, args, options)

    def astype(self, dtype: Any, *args: Any, **options: Any) -> Any:
        if varies(self) and np.dtype(dtype) in (float, int) and all(map(is_condition, self.flat)):
            return 1 * self
        return super().astype(object if np.dtype(dtype) == float else dtype, *args, **options)


def as_traced_array(value: Any) -> TracedArray:
    return np.asarray(value, dtype=object).view(TracedArray)


def varies(value: Any) -> bool:
    """Tell whether a number, or anything in a nest of lists and arrays, is traced."""
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(varies, value.flat))
    return any(map(varies, value)) if isinstance(value, list | tuple) else type(value) is Traced


def lift(value: Any) -> Traced:
    if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, Traced):
        return value
    if not isinstance(value, numbers.Real) or value != value or abs(value) == math.inf:
        if library := library_of(value):
            refuse(f"it computes with {library}'s {type(value).__name__}; {ADVICE}")
        refuse(f"it computes with {shown(value)}, which is not a finite real number")
    text = number_text(int(value) if isinstance(value, bool) else value)
    return Traced(text, binds=SUM if text[0] == "-" or "/" in text else ATOM)


def is_condition(value: Any) -> bool:
    return isinstance(value, bool | np.bool_) or getattr(value, "binds", None) == CONDITION


def as_condition(value: Any) -> Traced:
    if not is_condition(value):
        refuse("it takes a number as true or false; compare it, as in x > 0")
    return value if varies(value) else Traced("0 < 1" if value else "1 < 0", binds=CONDITION)


def _heaviside(x: Any, at_zero: Any) -> Any:
    if not varies(at_zero) and at_zero == 0.5:
        return (1 + _sign(x)) / 2
    return (1 - at_zero) * (lift(x) > 0) + at_zero * (lift(x) >= 0)


def _call(name: str) -> Callable[..., Traced]:
    return lambda *args: Traced(f"{name}({', '.join(['{}'] * len(args))})", (*map(lift, args),))


def _extreme(name: str, no_limit: float) -> Callable[[Any, Any], Any]:
    def extreme(a: Any, b: Any) -> Any:
        limits = [v for v in (a, b) if varies(v) or v != no_limit]
        return _call(name)(a, b) if len(limits) == 2 else limits[0]

    return extreme


def _with_sign_of(size: Traced, side: Traced, depth: int = 6) -> Any:
    """Spell abs(size)*sign(side) without a jump where `side` is a factor, as in a drag k*v^2."""
    if size is side:
        return side
    if not depth:
        return None
    if size.template == "abs({})":
        return _with_sign_of(size.args[0], side, depth - 1)
    if size.template not in ("{}*{}", "{}/{}", "{}^{}"):
        return None
    a, b = size.args
    first = _with_sign_of(a, side, depth - 1)
    if size.template == "{}^{}":
        return first * abs(a) if first is not None and b.template in ("2", "2.0") else None
    if size.template == "{}/{}":
        return None if first is None else first / abs(b)
    if first is not None:
        return first * abs(b)
    second = _with_sign_of(b, side, depth - 1)
    return None if second is None else abs(a) * second


def _copysign(size: Any, side: Any) -> Any:
    if not varies(side):
        return abs(size) if math.copysign(1, side) > 0 else -abs(size)
    if (smooth := _with_sign_of(lift(size), side)) is not None:
        return smooth
    # The two differ only on side = 0, a switching surface that no proof crosses.
    return _sign(side) if not varies(size) and abs(size) == 1 else abs(size) * _sign(side)


_sqrt, _exp, _log, _atan, _sign = map(_call, ("sqrt", "exp", "log", "atan", "sign"))
_max, _min = _extreme("max", -math.inf), _extreme("min", math.inf)

# numpy's name for each elementwise function that an expression can spell exactly.
_RULES: dict[str, Callable[..., Any]] = {
    **{name: _call(name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{"arc" + name: _call("a" + name) for name in ("sin", "cos", "tan")},
    **dict.fromkeys(("absolute", "fabs"), abs),
    **dict.fromkeys(("maximum", "fmax"), _max),
    **dict.fromkeys(("minimum", "fmin"), _min),
    **dict.fromkeys(("power", "float_power"), operator.pow),
    **dict.fromkeys(("positive", "conjugate"), operator.pos),
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * math.pi / 180),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * 180 / math.pi),
    **dict.fromkeys(("logical_and", "bitwise_and"), operator.and_),
    **dict.fromkeys(("logical_or", "bitwise_or"), operator.or_),
    **dict.fromkeys(("logical_not", "invert"), operator.invert),
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "heaviside": _heaviside,
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "sign": _sign,
    "copysign": _copysign,
    "sqrt": _sqrt,
    "exp": _exp,
    "log": _log,
    "clip": lambda a, low, high: _min(_max(a, low) if varies([a, low]) else max(a, low), high),
    "square": lambda a: a**2,
    "reciprocal": lambda a: 1 / a,
    "exp2": lambda a: 2**a,
    "expm1": lambda a: _exp(a) - 1,
    "log1p": lambda a: _log(1 + a),
    "log2": lambda a: _log(a) / _log(2),
    "log10": lambda a: _log(a) / _log(10),
    "arcsinh": lambda a: _log(a + _sqrt(a**2 + 1)),
    "arccosh": lambda a: _log(a + _sqrt(a**2 - 1)),
    "arctanh": lambda a: _log((1 + a) / (1 - a)) / 2,
    "hypot": lambda a, b: _sqrt(a**2 + b**2),
    # The half-angle form has its pole exactly where arctan2 jumps.
    "arctan2": lambda y, x: 2 * _atan(y / (_sqrt(x**2 + y**2) + x)),
}


def _apply_ufunc(ufunc: np.ufunc, method: str, args: Sequence[Any], options: dict[str, Any]) -> Any:
    name = ufunc.__name__

    def on_numbers(*values: Any) -> Any:
        values = tuple(v.item() if isinstance(v, np.generic) else v for v in values)
        if not varies(values):
            return ufunc(*values)
        if name not in _RULES:
            is_test = name.startswith(("equal", "not_equal", "is"))
            refuse(BRANCH if is_test else f"it uses {name}, which a model cannot hold")
        return _RULES[name](*values)

    if name.startswith("logical"):  # np.all and np.any ask for an array of bool
        options = {key: value for key, value in options.items() if key != "dtype"}
    if "out" in options:
        if any(target.dtype != object for target in options["out"]):
            refuse(_CONVERSION)
        options = options | {"out": tuple(map(np.asarray, options["out"]))}
    # Products of matrices already work on objects, through + and *.
    on_objects = ufunc if ufunc.signature else np.frompyfunc(on_numbers, ufunc.nin, ufunc.nout)
    arrays = [np.asarray(arg, dtype=object) for arg in args]
    if method == "reduce" and not isinstance(axis := options.get("axis", 0), int):
        # numpy reduces objects along one axis at a time.
        axes = [*range(arrays[0].ndim)]
        axes = axes if axis is None else [axes[i] for i in np.ravel(axis)]
        kept = [1 if i in axes else n for i, n in enumerate(arrays[0].shape)]
        moved = np.moveaxis(arrays[0], axes, range(len(axes)))
        rest = kept if options.get("keepdims") else moved.shape[len(axes) :]
        arrays, options = [moved.reshape(-1, *rest)], options | {"axis": 0, "keepdims": False}
    result = getattr(on_objects, method)(*arrays, **options)
    return as_traced_array(result) if isinstance(result, np.ndarray) else result
