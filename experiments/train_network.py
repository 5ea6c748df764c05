"""Trains the network of the bundled example `pendulum-network`, and writes it out.

    python experiments/train_network.py policy.onnx [--example FILE]

The policy is 2 tanh(s), where s is a 2-6-1 tanh network less its value at the origin. An evolution
strategy lowers the cost of simulated motions. It needs numpy and onnx.
"""

import argparse
from pathlib import Path

import numpy as np
import onnx
from onnx import helper, numpy_helper

from roa_cert.core.arrays import Array
from roa_cert.reading.adapters.onnx_layers import layers_of

UNITS, TORQUE = 6, 2.0
MASS, LENGTH, DAMPING, GRAVITY = 0.5, 0.5, 0.1, 9.81
ROUNDS, PAIRS, STARTS, STEPS, STEP = 80, 24, 32, 100, 0.02

EXAMPLE = f"""\
name = "pendulum-network"
description = "Torque-limited pendulum held upright (theta = 0) by a small tanh network"
source = "trained by experiments/train_network.py"
states = ["theta", "omega"]
inputs = ["u"]

[parameters]
m = {MASS}
l = {LENGTH}
b = {DAMPING}
g = {GRAVITY}

[dynamics]
theta = "omega"
omega = "g/l*sin(theta) + (u - b*omega)/(m*l^2)"

[start]
theta = [-1, 1]
omega = [-3, 3]

# For a policy of your own, put this in place of the layers below:
# [controller]
# network = "policy.onnx"
"""


def parts(policies: Array) -> tuple[Array, Array, Array]:
    """Split rows of parameters into the hidden layer's weights and biases, and the output's."""
    first, bias, last = np.split(policies, [2 * UNITS, 3 * UNITS], axis=1)
    return first.reshape(-1, 2, UNITS), bias[:, None], last[..., None]


def costs(policies: Array, starts: Array) -> Array:
    first, bias, last = parts(policies)
    x, total = np.tile(starts, (len(policies), 1, 1)), np.zeros(len(policies))
    for _ in range(STEPS):
        u = TORQUE * np.tanh((np.tanh(x @ first + bias) - np.tanh(bias)) @ last)[..., 0]
        theta, omega = x[..., 0], x[..., 1]
        push = GRAVITY / LENGTH * np.sin(theta) + (u - DAMPING * omega) / (MASS * LENGTH**2)
        x = x + STEP * np.stack([omega, push], axis=-1)
        total += np.log1p(10 * theta**2 + omega**2 + 0.3 * u**2).mean(axis=1)
    return total


def trained() -> Array:
    rng = np.random.default_rng(0)
    policy = 0.3 * rng.normal(size=4 * UNITS)
    for _ in range(ROUNDS):
        starts = rng.uniform(-1, 1, (STARTS, 2)) * [0.7, 2.0]
        noise = rng.normal(size=(PAIRS, len(policy)))
        gains = costs(policy - 0.05 * noise, starts) - costs(policy + 0.05 * noise, starts)
        policy = policy + 0.1 * gains @ noise / (PAIRS * gains.std())
    return policy


def as_onnx(policy: Array) -> onnx.ModelProto:
    first, bias, last = (part[0].astype(np.float32) for part in parts(policy[None]))
    tensors = {"W1": first, "b1": bias[0], "W2": last, "b2": -np.tanh(bias[0]) @ last}
    tensors["torque"] = np.array(TORQUE, np.float32)
    nodes = [
        helper.make_node("Gemm", ["state", "W1", "b1"], ["a"]),
        helper.make_node("Tanh", ["a"], ["hidden"]),
        helper.make_node("Gemm", ["hidden", "W2", "b2"], ["s"]),
        helper.make_node("Tanh", ["s"], ["share"]),
        helper.make_node("Mul", ["share", "torque"], ["u"]),
    ]
    given, made = (
        helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, ["batch", size])
        for name, size in (("state", 2), ("u", 1))
    )
    stored = [numpy_helper.from_array(value, name) for name, value in tensors.items()]
    graph = helper.make_graph(nodes, "pendulum", [given], [made], stored)
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 13)], ir_version=8)


def example_text(model: onnx.ModelProto) -> str:
    """The example holds the layers themselves, so that it opens without onnx, and from anywhere."""
    lines = []
    for layer in layers_of(model, None, []):
        lines += ["", "[[controller.network]]"]
        for key, value in layer.items():
            if key == "weights":
                lines += ["weights = [", *(f"  [{', '.join(row)}]," for row in value), "]"]
            else:
                text = f'"{value}"' if key == "activation" else f"[{', '.join(value)}]"
                lines.append(f"{key} = {text}")
    return EXAMPLE + "\n".join(lines) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("policy", type=Path, help="the ONNX file to write")
    parser.add_argument("--example", type=Path, help="also write the problem, with its layers")
    args = parser.parse_args()
    onnx.save(model := as_onnx(trained()), args.policy)
    if args.example:
        args.example.write_text(example_text(model), "utf-8")


if __name__ == "__main__":
    main()
