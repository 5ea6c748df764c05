"""Small ONNX models, and a problem to put them in."""

import numpy as np
import onnx
from onnx import helper, numpy_helper

import roa_cert as rc


def node(op, *inputs, out="y", **attributes):
    return helper.make_node(op, list(inputs), [out], **attributes)


def model_of(nodes, shape=(1, 2), opset=13, outputs=("y",), kind=np.float32, **tensors):
    """The graph leads from x to y. A tensor that is not yet an array is taken as `kind`."""
    stored = [
        numpy_helper.from_array(v if isinstance(v, np.ndarray) else np.array(v, kind), name)
        for name, v in tensors.items()
    ]
    element = helper.np_dtype_to_tensor_dtype(np.dtype(kind))
    given = [helper.make_tensor_value_info("x", element, shape)]
    made = [helper.make_tensor_value_info(name, element, None) for name in outputs]
    graph = helper.make_graph(nodes, "policy", given, made, stored)
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", opset)], ir_version=8)


def problem_with(network, inputs=("u1", "u2")):
    """The inputs are too weak to upset this plant, so any small network will do."""
    dynamics = [f"-a + {inputs[0]}/1000", f"-b + {inputs[-1]}/1000"]
    return rc.Problem(["a", "b"], dynamics, inputs=list(inputs), controller={"network": network})


def saved_with_external_data(model, folder):
    path = folder / "policy.onnx"
    onnx.save(model, path, save_as_external_data=True, location="policy.data", size_threshold=0)
    return path
