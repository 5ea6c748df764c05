"""Each operator means what onnxruntime computes, and a model that cannot be read says why."""

import sys
from fractions import Fraction

import numpy as np
import onnx
import onnxruntime
import pytest
from graphs import model_of, node, problem_with, saved_with_external_data
from onnx import numpy_helper

import roa_cert as rc
from roa_cert.cli import main
from roa_cert.core.model.network import MAX_LAYERS
from roa_cert.numerics.evaluate import Evaluator

W, WIDE, C = [[0.3, -1.7], [0.9, 0.1]], [[0.3, -1.7, 0.2], [0.9, 0.1, -0.6]], [0.7, -0.3]
COLUMN, LOW = np.array([-1, 1]), numpy_helper.from_array(np.array(-0.4, np.float32))


def single(op, *inputs, shape=(1, 2), opset=13, **attributes):
    return model_of([node(op, *inputs, **attributes)], shape, opset, W=W, C=C, low=-0.4, high=0.9)


def chain(*steps, **rest):
    """Each step is an operator, and its inputs after the first."""
    names = ["x", *(f"h{k}" for k in range(len(steps) - 1)), "y"]
    nodes = [node(op, a, *more, out=b) for (op, *more), a, b in zip(steps, names, names[1:])]
    return model_of(nodes, **rest)


MODELS = {
    "Gemm": single("Gemm", "x", "W"),
    "Gemm as PyTorch has it": single("Gemm", "x", "W", "C", transB=1, shape=("batch", 2)),
    "Gemm scaled": single("Gemm", "x", "W", "C", alpha=0.3, beta=-1.1),
    "Gemm of a column": single("Gemm", "x", "W", "low", transA=1, shape=(2, 1)),
    "Gemm from the left": single("Gemm", "W", "x", transA=1, transB=1),
    "MatMul": single("MatMul", "x", "W"),
    "MatMul of a vector": single("MatMul", "x", "W", shape=(2,)),
    "MatMul from the left": single("MatMul", "W", "x", shape=(2,)),
    **{op: single(op, "x", "C") for op in ("Add", "Sub", "Mul", "Div")},
    **{f"{op} the other way": single(op, "C", "x") for op in ("Add", "Sub", "Mul")},
    **{op: single(op, "x") for op in ("Relu", "LeakyRelu", "Tanh", "Sigmoid", "Identity")},
    **{f"LeakyRelu {a}": single("LeakyRelu", "x", alpha=a) for a in (0.2, -0.5, 3.0)},
    "Clip": single("Clip", "x", "low", "high"),
    "Clip above": single("Clip", "x", "", "high"),
    "Clip crossed": single("Clip", "x", "high", "low"),
    "Clip by attributes": single("Clip", "x", min=-0.4, max=0.9, opset=9),
    "Clip endless": chain(("Clip", "low", "high"), low=0, high=np.inf),
    "Cast": single("Cast", "x", to=onnx.TensorProto.FLOAT),
    "Flatten": chain(("Flatten",), ("Gemm", "W"), shape=(1, 2, 1), W=W),
    "Reshape": chain(("Reshape", "to"), ("Add", "C"), to=COLUMN, C=[[1], [2]]),
    "Reshape keeping": chain(("Reshape", "to"), ("Mul", "C"), to=np.array([0, -1]), C=C),
    "Constant": model_of([node("Constant", out="c", value=LOW), node("Mul", "x", "c")]),
    "Constant list": model_of([node("Constant", out="c", value_floats=C), node("Add", "x", "c")]),
    "constants": model_of([node("Sub", "a", "b", out="c"), node("Div", "x", "c")], a=C, b=2),
    "doubles": chain(("MatMul", "W"), ("Tanh",), kind=np.float64, W=W),
    "as Keras has it": chain(
        *[("Sub", "C"), ("Div", "C"), ("MatMul", "A"), ("Add", "b"), ("Relu",), ("Tanh",)],
        *[("MatMul", "B"), ("Sigmoid",), ("Mul", "C"), ("Identity",)],
        shape=(None, 2), A=WIDE, B=np.float32(WIDE).T, b=[0.1, 0.2, -0.3], C=C,
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", MODELS)
def test_an_operator_agrees_with_onnxruntime(name):
    statement = problem_with(MODELS[name]).statement
    law = Evaluator(statement.feedback.inputs, statement.plant.scope.x)
    session = onnxruntime.InferenceSession(MODELS[name].SerializeToString())
    (given,) = session.get_inputs()
    shape = [n if isinstance(n, int) else 1 for n in given.shape]
    for x in np.random.default_rng(0).uniform(-2, 2, (12, 2)):
        x = x.astype(np.float64 if "double" in given.type else np.float32)
        expected = session.run(None, {"x": x.reshape(shape)})[0].ravel()
        np.testing.assert_allclose(law(x), expected, rtol=2e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "tenth"),
    [(np.float16, Fraction(819, 2**13)), (np.float32, Fraction(13421773, 2**27))],
)
def test_a_weight_is_exactly_its_stored_float(kind, tenth):
    statement = problem_with(chain(("Mul", "c"), ("Div", "d"), kind=kind, c=0.1, d=3)).statement
    assert statement.feedback.laws[0] is statement.plant.scope.x[0] * (tenth / 3)


def test_only_the_first_output_counts_and_a_note_says_so():
    nodes = [node("Tanh", "x"), node("Softmax", "x", out="value")]
    problem = problem_with(model_of(nodes, outputs=("y", "value")))
    assert "the first of the network's outputs, 'y'" in problem.notes[0]


def test_a_file_finds_its_network_and_that_finds_its_data(tmp_path):
    (folder := tmp_path / "elsewhere").mkdir()
    saved_with_external_data(single("Gemm", "x", "W", "C"), folder)
    (folder / "p.toml").write_text(
        'states = ["a", "b"]\ninputs = ["u1", "u2"]\ncontroller.network = "policy.onnx"\n'
        'dynamics = { a = "-a + u1/1000", b = "-b + u2/1000" }'
    )
    expected = problem_with(single("Gemm", "x", "W", "C")).system
    assert rc.load(folder / "p.toml").system == expected
    assert problem_with(folder / "policy.onnx").system == expected


def cut_short():
    model = single("MatMul", "x", "W")
    model.graph.initializer[0].raw_data = b"1234"
    return model


BAD = {
    "operator 'Softmax' is not supported": single("Softmax", "x"),
    "operator 'custom.Relu'": single("Relu", "x", domain="custom"),
    "attribute 'axis' of Add": single("Add", "x", "C", axis=0),
    "Cast is supported only": single("Cast", "x", to=onnx.TensorProto.INT32),
    "Div needs a constant for 'x'": single("Div", "C", "x"),
    "one chain of layers": single("Add", "x", "x"),
    "divides by zero": chain(("Div", "c"), c=[1, 0]),
    "'nowhere' is not defined": single("Add", "x", "nowhere"),
    "wrong number of inputs": single("Add", "x"),
    "does not depend on the state": single("Identity", "C"),
    "same name": model_of([node("Relu", "x"), node("Tanh", "x")]),
    r"shapes \[1, 2\] and \[3, 2\] do not fit MatMul": chain(("MatMul", "A"), A=np.ones((3, 2))),
    r"shapes \[1, 2\] and \[3\] do not fit Add": chain(("Add", "c"), c=[1, 2, 3]),
    r"shapes \[1, 2\] and \[2, 2\] do not fit Mul": single("Mul", "x", "W"),
    r"shapes \[4, 2\] and \[2, 2\] do not fit Gemm": single("Gemm", "x", "W", shape=(4, 2)),
    "do not fit Reshape": chain(("Reshape", "to"), to=np.array([3])),
    "has 3 entries for 2 states": single("Relu", "x", shape=(1, 3)),
    "has 3 outputs for 2 inputs": chain(("MatMul", "A"), A=WIDE),
    "'W' does not fit its shape": cut_short(),
    "'c' holds a weight that is not finite: nan": chain(("Add", "c"), c=[0, np.nan]),
    "'A' holds a weight that is not finite: inf": chain(("Gemm", "A"), A=[[0, 1], [np.inf, 0]]),
    "'alpha' holds a weight that is not finite": single("LeakyRelu", "x", alpha=np.inf),
    "must hold floats of 16, 32 or 64 bits": chain(("Mul", "c"), c=np.ones(2, np.int8)),
    "has 12,000 weights, and the limit is 10,000": chain(("Gemm", "A"), A=np.ones((2, 6000))),
    "more weights than the limit of 10,000": chain(
        ("Gemm", "A"), ("Gemm", "B"), A=np.ones((2, 2600)), B=np.ones((2600, 2))
    ),
    "more layers than the limit": chain(*[("Tanh",)] * (MAX_LAYERS + 1)),
    "more nodes than the limit": chain(*[("Identity",)] * 201),
    "expected the path of an ONNX file": 3,
    "no such file": "absent.onnx",
    "not an ONNX model": __file__,
    "must be a list of 1 to": [],
    "layer 1: unknown key 'weight'": [{"weight": W}],
    "layer 2: bias has 1 entries for 2 units": [{}, {"weights": W, "bias": [1]}],
    "'pi' is not a rational number": [{"scale": [1, "pi"]}],
    "activation: unknown name 'b'": [{"activation": "tanh(b)"}],
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_network_is_refused(message):
    with pytest.raises(rc.ProblemError, match=rf"^\[controller\] network.*{message}"):
        problem_with(BAD[message])


@pytest.mark.parametrize("way", ["up", "absolute", "link"])
def test_data_outside_the_models_folder_is_refused(tmp_path, way):
    path = saved_with_external_data(single("MatMul", "x", "W"), tmp_path)
    (inner := tmp_path / "inner").mkdir()
    (inner / "link").symlink_to(data := tmp_path / "policy.data")
    model = onnx.load(path, load_external_data=False)
    with pytest.raises(rc.ProblemError, match="was not loaded"):
        problem_with(model)
    location = {"up": "../policy.data", "absolute": str(data), "link": "link"}[way]
    model.graph.initializer[0].external_data[0].value = location
    (inner / "policy.onnx").write_bytes(model.SerializeToString())
    with pytest.raises(rc.ProblemError, match="outside the model's folder"):
        problem_with(inner / "policy.onnx")


def test_a_damaged_model_is_read_or_gets_one_line(tmp_path):
    data, rng = MODELS["as Keras has it"].SerializeToString(), np.random.default_rng(0)
    messages = set()
    for _ in range(60):
        damaged = bytearray(data)
        damaged[rng.integers(len(data))] = rng.integers(256)
        (tmp_path / "m.onnx").write_bytes(damaged)
        try:
            problem_with(tmp_path / "m.onnx")
        except rc.ProblemError as error:
            messages.add(str(error))
    assert len(messages) > 5 and all(len(text.splitlines()) == 1 for text in messages)


def test_a_file_past_the_size_limit_is_not_read(tmp_path):
    with open(tmp_path / "m.onnx", "wb") as file:
        file.truncate(20_000_001)
    with pytest.raises(rc.ProblemError, match="larger than the limit of 20,000,000 bytes"):
        problem_with(tmp_path / "m.onnx")


def test_without_onnx_the_command_says_what_to_install(tmp_path, monkeypatch, capsys):
    for name in ("onnx_file", "onnx_layers"):
        monkeypatch.delitem(sys.modules, f"roa_cert.reading.adapters.{name}", raising=False)
        monkeypatch.delattr(f"roa_cert.reading.adapters.{name}", raising=False)
    monkeypatch.setitem(sys.modules, "onnx", None)
    (tmp_path / "p.toml").write_text('controller.network = "policy.onnx"')
    assert main(["certify", str(tmp_path / "p.toml")]) == 2
    assert 'pip install "roa-cert[onnx]"' in capsys.readouterr().err
