"""Records what a function does to its arrays, as a program for the kernel.

The function runs once, on `Values` that stand for a whole batch. So it must not branch on what its
arrays hold. Each array's last axis is the batch; while recording it has length 1.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import Any

import numpy as np

from roa_cert.core.arithmetic import kernel
from roa_cert.core.arithmetic.lanes import LANES
from roa_cert.core.arrays import Array


class Gather:
    """A plan to add up rows: row k of the input goes to row `targets[k]` of `size` outputs."""

    def __init__(self, targets: Sequence[int] | Array, size: int) -> None:
        self.targets, self.size = np.asarray(targets, dtype=np.intp), size
        self.order = np.argsort(self.targets, kind="stable")
        self.counts = np.bincount(self.targets, minlength=size)
        self.alone = np.flatnonzero(self.counts == 1)  # the outputs that get one row
        self.only = self.counts.cumsum()[self.alone] - 1  # and its place in `order`


class _Recording:
    def __init__(self, inputs: int) -> None:
        self.values = inputs
        self.steps: list[tuple[int, Array, Array, Array | None]] = []
        self._constants: dict[float | str, int] = {}

    def emit(self, op: int, lengths: Array, args: Array, table: Array | None = None) -> Array:
        """Append an instruction for each of `lengths`, and return the first value of each."""
        self.steps.append((op, lengths, args, table))
        self.values += 2 * len(lengths)
        return np.arange(self.values - 2 * len(lengths), self.values, 2)

    def index(self, operand: Any) -> Array:
        if isinstance(operand, Values):
            return operand.index
        numbers = np.asarray(operand, dtype=float)
        if numbers.size == 1 and (known := self._constants.get(numbers.item())):
            return np.array(known).reshape(numbers.shape)
        keys = [x if x == x else "nan" for x in numbers.ravel().tolist()]
        if new := [key for key in dict.fromkeys(keys) if key not in self._constants]:
            ones = np.ones(len(new), dtype=np.intp)
            made = self.emit(kernel.CONSTANT, ones, 0 * ones, np.array(new, dtype=float))
            self._constants.update(zip(new, made.tolist()))
        return np.array([self._constants[key] for key in keys], dtype=np.intp).reshape(
            numbers.shape
        )


class Values(np.lib.mixins.NDArrayOperatorsMixin):
    """An array whose entries are results of the program, with as much of numpy as proofs need."""

    def __init__(self, recording: _Recording, index: Array, is_truth: bool = False) -> None:
        self.recording, self.index, self.is_truth = recording, index, is_truth

    @property
    def shape(self) -> tuple[int, ...]:
        return self.index.shape

    def __len__(self) -> int:
        return len(self.index)

    def __bool__(self) -> bool:
        raise TypeError("a recorded function must not branch on its arrays")

    def __getitem__(self, key: Any) -> Values:
        return Values(self.recording, self.index[key], self.is_truth)

    def reshape(self, *shape: Any) -> Values:
        return Values(self.recording, self.index.reshape(*shape), self.is_truth)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        options.pop("out", None)  # `a &= b` makes a new array
        if method == "reduce" and options.get("axis", 0) == 0:
            return reduce(ufunc, (args[0][k] for k in range(len(args[0]))))
        if method != "__call__" or options:
            return NotImplemented
        result = _UFUNCS[ufunc.__name__](*args)
        is_truth = ufunc.__name__.startswith(("less", "greater", "bitwise", "invert", "isfinite"))
        return Values(self.recording, result.index, is_truth)

    def __array_function__(self, function: Any, _: Any, args: Any, options: Any) -> Any:
        if function is np.where:
            return apply(kernel.WHERE, *args)
        if function is np.clip:
            return np.minimum(np.maximum(args[0], args[1]), args[2])
        if function in (np.concatenate, np.stack):
            return Values(
                self.recording, function([*map(self.recording.index, args[0])], **options)
            )
        if function in (np.broadcast_to, np.moveaxis, np.swapaxes):
            return Values(self.recording, function(self.index, *args[1:]))
        return NotImplemented


def _plain(op: int) -> Callable[..., Values]:
    return lambda *operands: apply(op, *operands)


_UFUNCS: dict[str, Callable[..., Values]] = {
    "negative": _plain(kernel.NEGATIVE),
    "absolute": _plain(kernel.ABSOLUTE),
    "add": _plain(kernel.PLUS),
    "subtract": _plain(kernel.MINUS),
    "divide": _plain(kernel.OVER),
    **dict.fromkeys(("multiply", "bitwise_and"), _plain(kernel.TIMES)),
    **dict.fromkeys(("maximum", "bitwise_or"), _plain(kernel.MAXIMUM)),
    "minimum": lambda a, b: -np.maximum(-a, -b),
    "less": _plain(kernel.LESS),
    "less_equal": _plain(kernel.AT_MOST),
    "greater": lambda a, b: apply(kernel.LESS, b, a),
    "greater_equal": lambda a, b: apply(kernel.AT_MOST, b, a),
    "invert": lambda a: 1.0 - a,
    "isfinite": lambda a: abs(a) < np.inf,
}


def apply(op: int, *operands: Any, plan: Gather | None = None, table: Array | None = None) -> Any:
    """Apply an operation entry by entry, or with a `plan` to the rows of each sum.

    That is recorded if an operand is `Values`, and otherwise done at once.
    """
    recording = next((x.recording for x in operands if isinstance(x, Values)), None)
    if recording is None:
        arrays = np.broadcast_arrays(*(np.asarray(x, dtype=float) for x in operands))
        if plan is not None:
            return Program(lambda *rows: apply(op, *rows, plan=plan, table=table))(*arrays)
        flat = _single(op, len(arrays))(*(a.ravel() for a in arrays))
        return _mapped(flat, lambda a: a.reshape(arrays[0].shape))
    indices = [recording.index(x) for x in operands]
    shape = indices[0].shape
    if any(index.shape != shape for index in indices):
        shape = np.broadcast_shapes(*{index.shape for index in indices})
    args = np.empty((*shape, len(indices)), dtype=np.intp)
    for k, index in enumerate(indices):
        args[..., k] = index
    if plan is None:
        lengths = np.full(args.size // len(indices), len(indices))
    else:  # each sum's terms have to be next to each other
        width = math.prod(shape[1:])
        args, lengths = args[plan.order], plan.counts * len(indices)
        if table is not None:
            table = np.tile(table[plan.order].ravel(), width)
        args = args.reshape(len(args), width, len(indices)).transpose(1, 0, 2)
        lengths = lengths if width == 1 else np.tile(lengths, width)
        shape = (plan.size, *shape[1:])
    made = recording.emit(op, lengths, args.ravel(), table)
    made = made.reshape(shape) if plan is None else made.reshape(width, plan.size).T.reshape(shape)
    if op < kernel.FIRST_BALL:
        return Values(recording, made)
    radii = made + 1
    if op == kernel.SUM and plan is not None and len(plan.alone):  # a sum of one term is that term
        terms = args[:, plan.only].transpose(2, 1, 0).reshape(2, len(plan.alone), *shape[1:])
        made[plan.alone], radii[plan.alone] = terms
    return Values(recording, made), Values(recording, radii)


@cache
def _single(op: int, count: int) -> Program:
    return Program(lambda *operands: apply(op, *operands))


def _mapped(tree: Any, change: Callable[[Any], Any]) -> Any:
    """Change each array in a nest of lists, tuples and dataclasses."""
    if isinstance(tree, (np.ndarray, Values)):
        return change(tree)
    if isinstance(tree, (list, tuple)):
        is_static = len(tree) > 0 and type(tree[0]) is tuple and type(tree[0][0]) is int
        return tree if is_static else type(tree)([_mapped(part, change) for part in tree])
    if names := getattr(type(tree), "__dataclass_fields__", None):
        return type(tree)(*[_mapped(getattr(tree, name), change) for name in names])
    return tree


class Program:
    """Stands for `function`, whose arguments always have the same shapes but for the batch.

    What is not an array among them must not change from call to call.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._lock = function, threading.Lock()
        self._code: Any = ()

    def __call__(self, *arguments: Any) -> Any:
        arrays: list[Any] = []
        _mapped(arguments, lambda a: arrays.append(a) or a)  # type: ignore[func-returns-value]
        if any(isinstance(a, Values) for a in arrays):
            return self._function(*arguments)
        shapes = [a.shape[:-1] for a in arrays]
        with self._lock:
            if not self._code:
                self._record(arguments, shapes)
        if shapes != self._shapes:
            raise ValueError("a program was called with other shapes than it was recorded for")
        count = next((a.shape[-1] for a in arrays if a.shape[-1] != 1), 1)
        inputs, outputs = np.empty((self._starts[-1], count)), np.empty((len(self._wanted), count))
        for a, start, end in zip(arrays, self._starts, self._starts[1:]):
            inputs[start:end].reshape(*a.shape[:-1], count)[...] = a
        registers = np.empty((self._registers + 1) * LANES)
        aligned = registers[-registers.ctypes.data % 64 // 8 :]
        ops, starts, args, table, results = self._code
        kernel.run(ops, starts, args, table, results, aligned, inputs, self._wanted, outputs)
        rows = iter(self._rows)

        def taken(a: Any) -> Array:
            part = outputs[next(rows)].reshape(*a.shape[:-1], count)
            is_truth = a.is_truth if isinstance(a, Values) else a.dtype.kind == "b"
            return part > 0 if is_truth else part

        return _mapped(self._result, taken)

    def _record(self, arguments: Any, shapes: list[tuple[int, ...]]) -> None:
        self._shapes, self._starts = (
            shapes,
            np.cumsum([0, *(math.prod(s) for s in shapes)]).tolist(),
        )
        inputs, ends = self._starts[-1], zip(self._starts, self._starts[1:])
        recording, made = _Recording(inputs), list[Array]()

        def given(a: Array) -> Values:
            return Values(
                recording, np.arange(*next(ends)).reshape(*a.shape[:-1], 1), a.dtype == bool
            )

        with np.errstate(all="ignore"):
            self._result = self._function(*_mapped(arguments, given))
        recording.index(0.0)  # so that there is an instruction
        _mapped(self._result, lambda a: made.append(recording.index(a).ravel()) or a)  # type: ignore[func-returns-value]
        sizes = np.cumsum([0, *map(len, made)]).tolist()
        self._rows = [slice(*pair) for pair in zip(sizes, sizes[1:])]
        self._wanted = np.concatenate([np.zeros(0, dtype=np.intp), *made]).astype(np.uint32)
        ops, lengths, operands, tables = zip(*recording.steps)
        table = np.concatenate(
            [np.zeros(len(a)) if t is None else t for a, t in zip(operands, tables)]
        )
        args, counts = np.concatenate(operands).astype(np.uint32), np.concatenate(lengths)
        results = np.empty((len(counts), 2), dtype=np.uint32)
        starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.uint32)
        self._registers = kernel.allocate(starts, args, self._wanted, inputs, results)
        is_read = (results != inputs).any(axis=1)
        kept, codes = np.repeat(is_read, counts), np.repeat(ops, [*map(len, lengths)])
        starts = np.concatenate([[0], np.cumsum(counts[is_read])]).astype(np.uint32)
        self.cost = int(kept.sum())
        self._code = (
            codes[is_read].astype(np.uint8),
            starts,
            args[kept],
            table[kept],
            results[is_read],
        )
