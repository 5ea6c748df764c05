"""Writes an ONNX graph out as the layers of a statement."""

from pathlib import Path
from typing import Any

from roa_cert.core.errors import ProblemError, shown
from roa_cert.core.model.network import MAX_WEIGHTS
from roa_cert.core.model.scope import located
from roa_cert.reading.adapters.onnx_file import FLOATS, tensor_values
from roa_cert.reading.adapters.onnx_operators import Node, Signal

MAX_NODES = 200


def layers_of(model: Any, folder: Path | None, notes: list[str]) -> list[dict[str, Any]]:
    """Return the layers that lead to the graph's first output."""
    graph = model.graph
    stored = {tensor.name: tensor for tensor in graph.initializer}
    inputs = [given for given in graph.input if given.name not in stored]
    if len(inputs) != 1 or not graph.output:
        raise ProblemError(
            f"the graph has {len(inputs)} inputs and {len(graph.output)} outputs; it must take "
            "the state as its one input, and give the plant's inputs as its first output"
        )
    output, needed, nodes = graph.output[0].name, {graph.output[0].name}, []
    if len(graph.output) > 1:
        notes.append(f"the law is the first of the network's outputs, {shown(output)}")
    names = [inputs[0].name, *(tensor.name for tensor in graph.initializer)]
    names += [name for node in graph.node for name in node.output if name]
    if len({*names}) < len(names):
        raise ProblemError("two tensors of the graph have the same name")
    for node in reversed(graph.node):
        if needed.intersection(node.output):
            nodes.append(node)
            needed.update(filter(None, node.input))
    if len(nodes) > MAX_NODES:
        raise ProblemError(f"the graph has more nodes than the limit of {MAX_NODES}")
    values: dict[str, Any] = {k: tensor_values(t, folder) for k, t in stored.items() if k in needed}
    values[inputs[0].name], kind = _state(inputs[0]), inputs[0].type.tensor_type.elem_type
    for node in reversed(nodes):
        with located(f"node {shown(node.name or node.output[0])}"):
            values[node.output[0]] = Node(node, values, folder, kind).value()
    if not isinstance(law := values.get(output), Signal):
        raise ProblemError(f"the output {shown(output)} does not depend on the state")
    first, *rest = law.layers or ({},)
    if first.keys() <= {"activation"}:  # so that the number of states is checked
        first = {"scale": ["1"] * values[inputs[0].name].size} | first
    return [first, *rest]


def _state(given: Any) -> Signal:
    """A dimension that is left open is that of the batch, and a law sees one state."""
    kind = given.type.tensor_type
    if kind.elem_type not in FLOATS or not kind.HasField("shape"):
        raise ProblemError(f"the input {shown(given.name)} must be of floats, and have a shape")
    state = Signal(tuple(max(dim.dim_value, 1) for dim in kind.shape.dim))
    if state.size > MAX_WEIGHTS:
        raise ProblemError(f"the input {shown(given.name)} is larger than {MAX_WEIGHTS:,} entries")
    return state
