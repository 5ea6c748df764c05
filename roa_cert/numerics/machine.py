"""A compiled loop that runs a list of float instructions over many points. It proves nothing."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from roa_cert.core.arithmetic.compiling import compiled, inner
from roa_cert.core.arrays import Array

Step = tuple[str, list[int], Any]  # an operation, the slots of its arguments, and its numbers

_NAMES = (
    "sin",
    "cos",
    "recip",
    "max",
    "exp",
    "log",
    "sqrt",
    "tanh",
    "atan",
    "asin",
    "sign",
    "unit",
    "wrap",
)
_SIN, _COS, _RECIP, _MAX, _EXP, _LOG, _SQRT, _TANH, _ATAN, _ASIN, _SIGN, _UNIT, _WRAP = range(13)
_SET, _ADD_MULTIPLE, _MULTIPLY = range(13, 16)
_EPS = 2.0**-52


class FloatProgram:
    """The slots hold the variables, the constants, and the value of each step, in that order."""

    def __init__(
        self, variables: int, constants: Sequence[float], steps: Sequence[Step], outputs: list[int]
    ) -> None:
        code = [(_SET, slot, 0, 0) for slot in range(variables, variables + len(constants))]
        numbers = list(constants)
        first = variables + len(constants)
        spare = first + len(steps)
        self._slots = spare
        for out, (op, args, data) in enumerate(steps, first):
            if op == "sum":
                code += [(_SET, out, 0, 0), *((_ADD_MULTIPLE, out, a, 0) for a in args)]
                numbers += [data[0], *data[1]]
                continue
            if op == "mul":
                added = _product(out, args, data, spare)
                self._slots = max(self._slots, spare + len(added))
            else:
                added = [(_NAMES.index(op), out, args[0], args[-1])]
            code += added
            numbers += [0.0] * len(added)
        # Unsigned, so that the compiled loop need not allow for negative indices.
        self._code = np.array(code, dtype=np.uint32).reshape(-1, 4)
        self._numbers = np.array(numbers, dtype=float)
        self._outputs = np.array(outputs, dtype=np.uint32)
        self._width = 128 if self._slots < 500 else 64  # points at once, to stay in the cache

    def run(self, points: Array, out: Array) -> None:
        """Fill out[0] with a row of values for each output, and any out[1] with their noise."""
        if not (points.flags.c_contiguous and points.flags.writeable):
            points = points.copy()  # any other kind of array would be compiled anew
        work = np.empty((len(out), self._slots, min(self._width, len(points))))
        if len(points):
            _run(self._code, self._numbers, self._outputs, points, work, out)


def _product(
    out: int, args: list[int], powers: Sequence[int], spare: int
) -> list[tuple[int, int, int, int]]:
    """Multiply by squaring, with the partial products in the slots from `spare` on."""
    pairs: list[tuple[int, int]] = []

    def times(a: int, b: int) -> int:
        pairs.append((a, b))
        return spare + len(pairs) - 1

    result = None
    for a, power in zip(args, powers):
        while power:
            if power & 1:
                result = a if result is None else times(result, a)
            power >>= 1
            a = times(a, a) if power else a
    targets = [*range(spare, spare + len(pairs) - 1), out]
    return [(_MULTIPLY, target, a, b) for target, (a, b) in zip(targets, pairs, strict=True)]


@inner
def _function(op: int, a: float, b: float) -> float:
    if op == _SIN:
        return math.sin(a)
    if op == _COS:
        return math.cos(a)
    if op == _RECIP:
        return 1.0 / a
    if op == _MAX:
        return a if a > b or a != a else b
    if op == _EXP:
        return math.exp(a)
    if op == _LOG:
        return math.log(a)
    if op == _SQRT:
        return math.sqrt(a)
    if op == _TANH:
        return math.tanh(a)
    if op == _ATAN:
        return math.atan(a)
    if op == _ASIN:
        return math.asin(a)
    if op == _WRAP:
        return a - 2 * math.pi * np.rint(a / (2 * math.pi))
    edge = 0.0
    if op == _UNIT:
        a, edge = a / math.sqrt(b + 1e-300), 1.0
    return 1.0 if a > edge else -1.0 if a < -edge else a


@compiled
def _run(
    code: Array, numbers: Array, outputs: Array, points: Array, work: Array, out: Array
) -> None:
    noisy, width = work.shape[0] > 1, work.shape[2]
    value, noise = work[0], work[work.shape[0] - 1]
    start = 0
    while start < points.shape[0]:
        count = points.shape[0] - start
        count = width if count > width else count
        for i in range(points.shape[1]):
            for j in range(count):
                noise[i, j] = _EPS * abs(points[start + j, i])
                value[i, j] = points[start + j, i]
        for k in range(code.shape[0]):
            op, to, a, b, c = code[k, 0], code[k, 1], code[k, 2], code[k, 3], numbers[k]
            if op == _ADD_MULTIPLE:
                for j in range(count):
                    value[to, j] += c * value[a, j]
                if noisy:
                    for j in range(count):
                        noise[to, j] += abs(c) * noise[a, j]
            elif op == _MULTIPLY:
                for j in range(count):
                    value[to, j] = value[a, j] * value[b, j]
                if noisy:
                    for j in range(count):
                        x, y = abs(value[a, j]), abs(value[b, j])
                        moved = x * noise[b, j] + noise[a, j] * (y + noise[b, j])
                        noise[to, j] = moved + 2 * _EPS * (x * y)
            elif op == _SET:
                for j in range(count):
                    noise[to, j] = _EPS * abs(c)
                    value[to, j] = c
            else:
                for j in range(count):
                    x, y = value[a, j], value[b, j]
                    value[to, j] = here = _function(op, x, y)
                    if noisy:
                        moved = noise[a, j]  # the slope of a sine is at most 1
                        if op > _COS:
                            moved = abs(_function(op, x + moved, y + noise[b, j])) - abs(here)
                        noise[to, j] = abs(moved) + 2 * _EPS * abs(here)
        for layer in range(work.shape[0]):
            for i in range(outputs.shape[0]):
                for j in range(count):
                    out[layer, i, start + j] = work[layer, outputs[i], j]
        start += count
