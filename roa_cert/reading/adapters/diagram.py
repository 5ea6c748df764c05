"""Traces an interconnected system block by block, from python-control's own wiring matrices."""

import functools
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from roa_cert.reading.adapters.agreement import flat
from roa_cert.reading.adapters.foreign import package_of
from roa_cert.reading.adapters.recording import recording, refuse
from roa_cert.reading.adapters.stand_ins import StandIns
from roa_cert.reading.adapters.tracer import Traced, as_traced_array, lift, varies
from roa_cert.reading.adapters.user_function import Parameters

Signals = list[Any]  # each is traced, a plain number, or None while it is not known yet


def is_state_space(system: Any) -> bool:
    return any(
        kind.__name__ == "StateSpace" and package_of(kind.__module__) == "control"
        for kind in type(system).__mro__
    )


def linear(system: Any, letters: str, x: Any, u: Any) -> Signals:
    """Read the matrices, since the `updfcn` of a copy still uses those of the original."""
    return _product([getattr(system, letter) for letter in letters], [*flat(x), *flat(u)])


def _product(matrices: Sequence[Any], signals: Signals) -> Signals:
    """Multiply by matrices that stand side by side. A zero entry is no connection."""
    result: Signals = []
    for row in np.hstack(matrices).tolist():
        used = [(gain, signal) for gain, signal in zip(row, signals, strict=True) if gain]
        if any(signal is None for _, signal in used):
            result.append(None)
        else:
            terms = [signal if gain == 1 else gain * _lifted(signal, used) for gain, signal in used]
            result.append(functools.reduce(operator.add, terms or [0.0]))
    return result


def _lifted(signal: Any, among: list[tuple[float, Any]]) -> Any:
    """Keep a sum of held signals a plain number, which a block may use as an index."""
    return lift(signal) if varies(among) else signal


def _depends(value: Any, on: Sequence[Traced]) -> bool:
    """Tell whether a value is made from one of the steps `on`, other than as 0 times it."""
    wanted, seen, stack = {*map(id, on)}, set(), [value] * varies(value)
    while stack:
        if id(step := stack.pop()) in wanted:
            return True
        if id(step) not in seen:
            seen.add(id(step))
            has_zero = any(a.template in ("0", "0.0") and id(a) not in wanted for a in step.args)
            is_cut = has_zero and step.template == "{}*{}"
            stack += [a for a in step.args if not (is_cut and id(a) in wanted)]
    return False


class Diagram:
    def __init__(self, stand_ins: StandIns, time: Traced) -> None:
        self._stand_ins, self._time = stand_ins, time
        self._failure: Exception | None = None

    def update(self, system: Any, x: Signals, u: Signals, params: Parameters) -> Signals:
        if hasattr(system, "syslist"):
            inputs, _ = self._settled(system, x, u, params)
            if any(signal is None for signal in inputs):
                self._refuse_loop(system, inputs)
            blocks = self._blocks(system, x, inputs, params)
            return [rate for block in blocks if block[0].nstates for rate in self.update(*block)]
        if is_state_space(system):
            return linear(system, "AB", x, u)
        return self._call(system, system.updfcn, system.nstates, x, u, params)

    def _output(self, system: Any, x: Signals, u: Signals, params: Parameters) -> Signals:
        if hasattr(system, "syslist"):
            inputs, outputs = self._settled(system, x, u, params)
            return _product([system.output_map], outputs + inputs)
        if is_state_space(system):
            return linear(system, "CD", x, u)
        if system.outfcn is None:
            return x[: system.noutputs]
        if all(signal is not None for signal in u):
            return self._call(system, system.outfcn, system.noutputs, x, u, params)
        # A stand-in for an unknown input stays in the model only where it is multiplied by 0.
        unknown = {i: Traced("0") for i, signal in enumerate(u) if signal is None}
        tried = [unknown.get(i, signal) for i, signal in enumerate(u)]
        try:
            with recording():
                y = self._call(system, system.outfcn, system.noutputs, x, tried, params)
        except Exception as error:  # it may yet work once more of its inputs are known
            self._failure = error
            return [None] * system.noutputs
        return [None if _depends(signal, [*unknown.values()]) else signal for signal in y]

    def _settled(
        self, system: Any, x: Signals, u: Signals, params: Parameters
    ) -> tuple[Signals, Signals]:
        """Pass signals on until no more become known. Return the blocks' inputs and outputs."""
        outputs: Signals = [None] * system.connect_map.shape[1]
        while True:
            inputs = _product([system.connect_map, system.input_map], outputs + u)
            blocks = self._blocks(system, x, inputs, params)
            found = [signal for block in blocks for signal in self._output(*block)]
            if not any(old is None and new is not None for old, new in zip(outputs, found)):
                return inputs, outputs
            outputs = [new if old is None else old for old, new in zip(outputs, found)]

    def _blocks(
        self, system: Any, x: Signals, inputs: Signals, params: Parameters
    ) -> Iterator[tuple[Any, Signals, Signals, Parameters]]:
        for block, i, j in zip(system.syslist, system.state_offset, system.input_offset):
            own = x[i : i + block.nstates], inputs[j : j + block.ninputs]
            yield block, *own, params.over(block.params)

    def _call(
        self, block: Any, function: Any, size: int, x: Signals, u: Signals, params: Parameters
    ) -> Signals:
        before = dict(params)
        arrays = as_traced_array(x), as_traced_array(u)
        values = flat(self._stand_ins.of(function)(self._time, *arrays, params))
        if any(value is not before.get(name) for name, value in params.items()):
            refuse(f"the block {block.name} changes its params, so it keeps a hidden state")
        if len(values) != size:
            refuse(f"the block {block.name} returns {len(values)} values, but {size} are needed")
        return values

    def _refuse_loop(self, system: Any, inputs: Signals) -> None:
        if self._failure:
            raise self._failure
        labels = [f"{b.name}.{label}" for b in system.syslist for label in b.input_labels]
        stuck = [label for label, signal in zip(labels, inputs) if signal is None]
        refuse(
            f"an algebraic loop leaves {', '.join(stuck[:6])} undetermined; solve the loop by "
            "hand, or give one of its blocks a state in place of its direct feedthrough"
        )
