"""Each of these inputs would take minutes, or all the memory, without its limit."""

import pytest

import roa_cert as rc
from roa_cert.core.expressions import effort


def file_with(term, definitions=""):
    return f'states = ["x"]\n[definitions]\n{definitions}\n[dynamics]\nx = "-x + x^3*({term})"'


def chain(first, step, length):
    lines = [f'd{i} = "{step.format(d=f"d{i - 1}", i=i)}"' for i in range(1, length + 1)]
    return file_with(f"d{length}", "\n".join([f'd0 = "{first}"', *lines]))


def many(pattern, joint, count):
    return joint.join(pattern.format(i) for i in range(1, count + 1))


TOO_LARGE = {
    "file": ("#" * 1_000_001, "limit of 1,000,000 bytes"),
    "states": ("states = [" + many('"x{}"', ",", 101) + "]", "limit of 100"),
    "ranges": (
        file_with("1") + "\n[parameters]\n" + many("a{} = {{min = 0, max = 1}}", "\n", 13),
        "limit of 12",
    ),
    "name": (f'states = ["{"x" * 101}"]', "up to 100 letters"),
    "parentheses": (file_with("(" * 5000 + "x" + ")" * 5000), "limit of 100"),
    "signs": (file_with("-" * 5000 + "x"), "limit of 100"),
    "tower": (file_with("x" + "^x" * 5000), "limit of 100"),
    "lists": ("a = " + "[" * 100_000, "nested too deeply"),
    "dotted key": ("a" + ".a" * 100_000 + " = 1", "limit of 40"),
    "exponent": (file_with("x^101"), "limit of 100"),
    "power of a power": (file_with("((1 + x)^100)^100"), "limit of 200"),
    "digits": (file_with("1" * 5000), "limit of 1200 digits"),
    "digits of an integer": ("a = " + "1" * 5000, "limit of 1200 digits"),
    "digits in hex": ("name = 0x" + "f" * 9000, "very long number"),
    "decimal exponent": (file_with("a", "a = 1e999999999"), "limit of 400"),
    "constant": (chain("3", "{d}*{d}", 60), "limit of 40,000 bits"),
    "overflow": (file_with("exp(exp(exp(9)))"), "range of floating point"),
    "overflow in V": (
        file_with("1") + '\n[lyapunov]\nV = "x^2 + 1e300*1e300*x^4"',
        "V: a constant is beyond",
    ),
    "overflow in a law": (
        'inputs = ["u"]\n' + file_with("u") + '\n[controller]\nlaw = "exp(800)*x"',
        "[controller]: a constant is beyond",
    ),
    "sine of a huge number": (file_with("1/sin(exp(exp(18)))"), "denominator"),
    "tokens": (file_with(many("1/{}", "+", 60_000)), "limit of 200,000"),
    "operations": (chain("x", "sin(" * 40 + "{d}" + ")" * 40, 400), "limit of 30,000"),
    "unclosed strings": ("a = " + '\\"' * 100_000, "not valid TOML"),
    "equals signs": ("a " + "=a" * 100_000 + '"', "not valid TOML"),
}

TOO_COSTLY = {
    "product": file_with(many("cos({}*x)", "*", 1000)),
    "growing sums": chain("x", "{d} + sin({i}*x)", 1000),
    "growing guards": chain("x", "1/({d} + 2)", 1000),
    "growing fractions": file_with(many("1/(1e100 + {})^100", "+", 1000)),
    "simplifications": file_with(many("sqrt(sin({0})^2 + cos({0})^2 - 1)", "+", 300)),
}


def refusal(text, tmp_path):
    (tmp_path / "p.toml").write_text(text)
    with pytest.raises(rc.ProblemError) as caught:
        rc.load(tmp_path / "p.toml")
    return str(caught.value)


@pytest.mark.parametrize("kind", TOO_LARGE)
def test_each_limit_is_named(kind, tmp_path):
    text, phrase = TOO_LARGE[kind]
    assert phrase in refusal(text, tmp_path)


@pytest.mark.parametrize("kind", TOO_COSTLY)
def test_every_kind_of_expansion_counts_as_work(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(effort, "MAX_EFFORT", 150_000)
    assert "more steps than the limit of 150,000" in refusal(TOO_COSTLY[kind], tmp_path)


def test_shared_definitions_are_not_expanded(tmp_path):
    (tmp_path / "p.toml").write_text(chain("x", "sin({d})*cos({d})", 200))
    assert rc.load(tmp_path / "p.toml").A.tolist() == [[-1]]


def test_a_plant_with_fifty_states_fits():
    q, w, u = ([f"{letter}{i}" for i in range(25)] for letter in "qwu")
    torques = [f"sin({q[i]}) + sin({q[i - 1]} - {q[i]}) + {u[i]}" for i in range(25)]
    problem = rc.Problem(q + w, w + torques, inputs=u, controller={"lqr": {"Q": 1, "R": 1}})
    assert problem.K.shape == (25, 50)
