"""A numba type of 16 doubles side by side, which the processor's vector units work on together.

Each operation is LLVM's plain IEEE 754 one, lane by lane. A float stands for itself in every lane.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 16
Lanes = Any  # in annotations

_DOUBLES, _INTEGERS = (ir.VectorType(kind, LANES) for kind in (ir.DoubleType(), ir.IntType(64)))


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES)


def _spread(builder: Any, value: Any) -> Any:
    if value.type == _DOUBLES:
        return value
    first = builder.insert_element(_DOUBLES(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _operation(count: int, emit: Callable[..., Any], function: Any = None) -> Callable[..., Lanes]:
    """Give compiled code a function of `count` operands, or extend one of Python's to lanes."""
    is_own, function = function is None, function or (lambda *operands: None)

    def result(*operands: Any) -> Any:
        has_lanes = is_own or _LanesType() in operands
        fits = all(kind in (_LanesType(), types.float64) for kind in operands)
        return _LanesType() if has_lanes and fits else None

    typers: dict[int, Any] = {
        1: lambda a: result(a),
        2: lambda a, b: result(a, b),
        4: lambda a, b, c, d: result(a, b, c, d),
    }
    type_callable(function)(lambda context: typers[count])
    kinds: list[list[Any]] = [[types.Any] * count]
    if not is_own:
        kinds = [
            [_LanesType] * count,
            *[[_LanesType, types.Float], [types.Float, _LanesType]] * (count - 1),
        ]
    for signature in kinds:
        lower_builtin(function, *signature)(
            lambda context, builder, _, args: emit(builder, *(_spread(builder, a) for a in args))
        )
    return function


def _llvm(name: str) -> Callable[[Any, Any], Any]:
    def emit(builder: Any, a: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
        known = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
        return builder.call(known, [a])

    return emit


def _choice(test: str) -> Callable[..., Lanes]:
    return _operation(4, lambda ll, a, b, yes, no: ll.select(ll.fcmp_ordered(test, a, b), yes, no))


def _two_to_the(builder: Any, k: Any) -> Any:
    biased = builder.add(builder.fptosi(k, _INTEGERS), _INTEGERS([1023] * LANES))
    return builder.bitcast(builder.shl(biased, _INTEGERS([52] * LANES)), _DOUBLES)


def _exponent(builder: Any, a: Any) -> Any:
    biased = builder.lshr(builder.bitcast(a, _INTEGERS), _INTEGERS([52] * LANES))
    return builder.sitofp(builder.sub(biased, _INTEGERS([1023] * LANES)), _DOUBLES)


for _name, _method in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    for _function in (getattr(operator, _name), getattr(operator, "i" + _name)):
        _operation(2, getattr(ir.IRBuilder, _method), _function)
_operation(1, ir.IRBuilder.fneg, operator.neg)
_operation(1, _llvm("fabs"), abs)

lanes = _operation(1, lambda builder, a: a)
sqrt, nearest_integer = _operation(1, _llvm("sqrt")), _operation(1, _llvm("rint"))
two_to_the = _operation(1, _two_to_the)  # of a whole number from -1022 to 1023
exponent = _operation(1, _exponent)  # floor(log2(a)), for a positive normal number
# if_less(a, b, yes, no) is `yes` where a < b. A NaN compares as false.
if_less, if_at_most, if_equal = _choice("<"), _choice("<="), _choice("==")


def load(array: Any, row: int) -> Lanes:
    """Read one row of a contiguous array whose last axis has LANES entries."""


def store(array: Any, row: int, value: Lanes) -> None:
    """Write such a row."""


def copy_lanes(source: Any, start: int, target: Any, at: int) -> None:
    """Copy LANES neighbouring entries between contiguous arrays, at places counted flat."""


def _address(context: Any, builder: Any, kinds: Any, args: Any, stride: int = LANES) -> Any:
    data = context.make_array(kinds[0])(context, builder, args[0]).data
    index = context.cast(builder, args[1], kinds[1], types.intp)
    entry = builder.gep(data, [builder.mul(index, index.type(stride))])
    return builder.bitcast(entry, _DOUBLES.as_pointer())


type_callable(load)(lambda context: lambda array, row: _LanesType())
type_callable(store)(lambda context: lambda array, row, value: types.none)
type_callable(copy_lanes)(lambda context: lambda source, start, target, at: types.none)


@lower_builtin(load, types.Array, types.Integer)
def _load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.load(_address(context, builder, signature.args, args), align=8)


@lower_builtin(store, types.Array, types.Integer, types.Any)
def _store(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    address = _address(context, builder, signature.args, args)
    builder.store(_spread(builder, args[2]), address, align=8)
    return context.get_dummy_value()


@lower_builtin(copy_lanes, types.Array, types.Integer, types.Array, types.Integer)
def _copy_lanes(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    source, target = (_address(context, builder, signature.args[k:], args[k:], 1) for k in (0, 2))
    builder.store(builder.load(source, align=8), target, align=8)
    return context.get_dummy_value()
