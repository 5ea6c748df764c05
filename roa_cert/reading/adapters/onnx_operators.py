"""What each ONNX operator does to a chain of layers. No weight is rounded or merged."""

import math
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import onnx

from roa_cert.core.arrays import Array
from roa_cert.core.errors import ProblemError, shown
from roa_cert.core.model.network import LAYER_KEYS, MAX_LAYERS, MAX_WEIGHTS
from roa_cert.reading.adapters.onnx_file import exact, tensor_values
from roa_cert.reading.numbers import exact_text

_ARITHMETIC = {"Add": np.add, "Sub": np.subtract, "Mul": np.multiply, "Div": np.divide}
_ACTIVATIONS = {"Relu": "max(a, 0)", "Tanh": "tanh(a)", "Sigmoid": "(1 + tanh(a/2))/2"}
# The least and the most inputs, and the attributes.
_OPERATORS: dict[str, tuple[int, int, str]] = {
    "Gemm": (2, 3, "alpha beta transA transB"),
    **dict.fromkeys(("MatMul", *_ARITHMETIC), (2, 2, "")),
    **dict.fromkeys((*_ACTIVATIONS, "Identity"), (1, 1, "")),
    "LeakyRelu": (1, 1, "alpha"),
    "Clip": (1, 3, "min max"),
    "Flatten": (1, 1, "axis"),
    "Reshape": (2, 2, "allowzero"),
    "Cast": (1, 1, "to saturate"),
    "Constant": (0, 0, "value value_float value_floats value_int value_ints"),
}


@dataclass(frozen=True)
class Signal:
    """A tensor that depends on the state. The layers give its entries in row-major order."""

    shape: tuple[int, ...]
    layers: tuple[dict[str, Any], ...] = ()

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def then(self, key: str, value: Any, shape: tuple[int, ...] | None = None) -> "Signal":
        """Add a step to the last layer if that has nothing as late, or else to a new one."""
        *layers, last = self.layers or ({},)
        if last.keys() & LAYER_KEYS[LAYER_KEYS.index(key) :]:
            layers, last = [*layers, last], {}
        layers.append(last | {key: value})
        if len(layers) > MAX_LAYERS:
            raise ProblemError(f"there are more layers than the limit of {MAX_LAYERS}")
        if sum(np.size(layer.get("weights", ())) for layer in layers) > MAX_WEIGHTS:
            raise ProblemError(f"there are more weights than the limit of {MAX_WEIGHTS:,}")
        return Signal(self.shape if shape is None else shape, tuple(layers))

    def entrywise(self, key: str, constant: Any) -> "Signal":
        shape = np.broadcast_shapes(self.shape, np.shape(constant))
        if math.prod(shape) != self.size:
            raise ValueError
        return self.then(key, _texts(np.broadcast_to(constant, shape).ravel()), shape)


def _texts(numbers: Array) -> list[Any]:
    return [_texts(x) if numbers.ndim > 1 else exact_text(x) for x in numbers]


class Node:
    def __init__(self, node: Any, values: dict[str, Any], folder: Path | None, kind: int) -> None:
        self._op, self._names, self._folder, self._kind = node.op_type, node.input, folder, kind
        if node.domain not in ("", "ai.onnx") or self._op not in _OPERATORS:
            name = shown(f"{node.domain}.{self._op}".lstrip("."))
            raise ProblemError(f"the operator {name} is not supported; use {', '.join(_OPERATORS)}")
        least, most, allowed = _OPERATORS[self._op]
        if not least <= len(node.input) <= most or not all(node.input[:least]):
            raise ProblemError(f"{self._op} has the wrong number of inputs")
        if missing := [name for name in node.input if name and name not in values]:
            raise ProblemError(f"its input {shown(missing[0])} is not defined before it")
        if others := [a.name for a in node.attribute if a.name not in allowed.split()]:
            raise ProblemError(f"the attribute {shown(others[0])} of {self._op} is not supported")
        self._attributes = node.attribute
        self._args: list[Any] = [values[name] if name else None for name in node.input] + [None] * 2

    def value(self) -> Any:
        try:
            self._given = {a.name: onnx.helper.get_attribute_value(a) for a in self._attributes}
            return self._value()
        except ProblemError:
            raise
        except ZeroDivisionError:
            raise ProblemError("it divides by zero") from None
        except (ValueError, TypeError, IndexError, AttributeError, OverflowError):
            shapes = " and ".join(str(list(x.shape)) for x in self._args if x is not None)
            raise ProblemError(
                f"the shapes {shapes or '[]'} do not fit {self._op} and its attributes, "
                "for one state at a time"
            ) from None

    def _constant(self, k: int) -> Array:
        if isinstance(self._args[k], Signal):
            raise ProblemError(
                f"{self._op} needs a constant for {shown(self._names[k])}, but that depends on "
                "the state; the network must be one chain of layers"
            )
        if self._args[k].dtype.kind == "i":
            raise ProblemError(f"{shown(self._names[k])} must hold floats, not integers")
        return exact(self._args[k], self._names[k])

    def _number(self, name: str, default: float) -> Fraction:
        return Fraction(exact(np.array(float(self._given.get(name, default))), name).item())

    def _value(self) -> Any:
        op, x = self._op, self._args[0]
        if op == "Constant":
            ((key, value),) = self._given.items()
            return tensor_values(value, self._folder) if key == "value" else np.array(value)
        if op == "Cast" and not (isinstance(x, Signal) and self._given.get("to") == self._kind):
            raise ProblemError("Cast is supported only where it leaves the state's type as it is")
        if op in ("Identity", "Cast"):
            return x
        if op in ("Flatten", "Reshape"):
            shape = np.zeros(x.shape).reshape(self._new_shape(x.shape)).shape
            return Signal(shape, x.layers) if isinstance(x, Signal) else x.reshape(shape)
        if op in _ARITHMETIC:
            return self._arithmetic()
        if not any(isinstance(arg, Signal) for arg in self._args):
            raise ProblemError(f"{op} acts on constants only; export with constant folding")
        if op in ("Gemm", "MatMul"):
            return self._product()
        activation = self._activation()
        return x.then("activation", activation)

    def _new_shape(self, shape: tuple[int, ...]) -> list[int]:
        if self._op == "Flatten":
            if abs(axis := self._given.get("axis", 1)) > len(shape):
                raise ValueError
            return [math.prod(shape[:axis]), math.prod(shape[axis:])]
        copies = not self._given.get("allowzero")
        return [shape[i] if copies and not n else n for i, n in enumerate(self._args[1].tolist())]

    def _arithmetic(self) -> Any:
        op, (x, y, *_) = self._op, self._args
        if isinstance(x, Signal):
            c = self._constant(1)
            c = -c if op == "Sub" else 1 / c if op == "Div" else c
        elif isinstance(y, Signal) and op != "Div":
            x, c = y.entrywise("scale", Fraction(-1)) if op == "Sub" else y, self._constant(0)
        else:
            a, b = self._constant(0), self._constant(1)
            if np.broadcast(a, b).size > MAX_WEIGHTS:
                raise ValueError
            result = np.asarray(_ARITHMETIC[op](a, b), object)
            if any(max(map(int.bit_length, r.as_integer_ratio())) > 2200 for r in result.flat):
                raise ProblemError("a constant is longer than the limit of 2,200 bits")
            return result
        return x.entrywise("bias" if op in ("Add", "Sub") else "scale", c)

    def _product(self) -> Signal:
        side = int(isinstance(self._args[0], Signal))  # that of the matrix
        matrix, x = self._constant(side), self._args[1 - side]
        if self._op == "Gemm" and (matrix.ndim, len(x.shape)) != (2, 2) or matrix.ndim > 2:
            raise ValueError
        turned = [self._given.get(key, 0) for key in ("transA", "transB")]
        matrix, own = (
            matrix.T if turned[side] else matrix,
            x.shape[:: -1 if turned[1 - side] else 1],
        )
        rows = np.atleast_2d(matrix.T if side else matrix)
        if rows.shape[1] != x.size or not rows.size:
            raise ValueError
        shapes = (own, matrix.shape) if side else (matrix.shape, own)
        x = x.then("weights", _texts(rows), np.matmul(*map(np.zeros, shapes)).shape)
        if (alpha := self._number("alpha", 1)) != 1:
            x = x.entrywise("scale", alpha)
        if self._args[2] is not None:
            x = x.entrywise("bias", self._constant(2) * self._number("beta", 1))
        return x

    def _activation(self) -> str:
        if self._op == "LeakyRelu":
            alpha = self._number("alpha", float(np.float32(0.01)))
            return f"{'max' if alpha <= 1 else 'min'}(a, {exact_text(alpha)}*a)"
        text = _ACTIVATIONS.get(self._op, "a")
        for k, name, function, endless in ((1, "min", "max", -np.inf), (2, "max", "min", np.inf)):
            if self._args[k] is None and name in self._given:  # an attribute, before opset 11
                if self._given[name] != endless:
                    text = f"{function}({text}, {exact_text(self._number(name, 0))})"
            elif self._args[k] is not None and not np.array_equal(
                np.ravel(self._args[k]), [endless]
            ):
                text = f"{function}({text}, {exact_text(self._constant(k).item())})"
        return text
