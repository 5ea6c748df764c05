"""Time, branches, requirements and phases, from numpy, python-control and sympy."""

import pickle

import numpy as np
import pytest
import sympy

import roa_cert as rc
from roa_cert.answers.same_problem import compare

WINDOW = {"always": "abs(a) <= 9", "during": [0, 1]}


def is_same(problem, dynamics, **tables):
    typed = rc.Problem(problem.plant_states, dynamics, **tables)
    return compare(problem, typed.statement)[0] is None


@pytest.mark.parametrize(
    "f",
    [
        lambda t, x: np.where(x > 1, x, -x * np.sin(t)),
        lambda t, x: [np.where((x[0] > 0) & ~(x[1] >= t) | (t < 0.5), 1, x[1]), -x[1]],
        lambda t, x: np.where([True, False], x, t) + np.where(np.float64(1) <= x[0], x, 2),
        lambda t, x: np.heaviside(x - t, 0.5) + np.heaviside(x[::-1], 1),
        lambda t, x: (x > 0).astype(float) + (x < t).astype(int) + (x[0] < 1).astype(float),
        lambda t, x: x * np.all(x > 0) + 2 * np.any(np.logical_not(x < 1)),
        lambda t, x: np.interp(t, [0, 1, 2], [0, 3, 1]) - x * ((t > 1) & np.array([True, False])),
    ],
)
def test_a_trace_has_the_functions_value(f):
    problem = rc.from_function(f, ["a", "b"], require=WINDOW)
    random = np.random.default_rng(1)
    for t, x in zip(random.uniform(0, 3, 30), random.normal(0, 2, (30, 2))):
        assert problem.f(x, t=t) == pytest.approx(np.array(f(t, x), dtype=float))


def test_conditions_and_the_laws_of_phases_may_be_functions():
    tables = {
        "inputs": ["u"],
        "parameters": {"top": 2, "tc": {"min": 0, "max": 1}, "a0": {"min": 0, "max": 1}},
        "start": {"a": "a0", "t": (0, 1)},
        "controller": {"law": "-a"},
    }
    require = [{"always": lambda x, top: x[0] <= top}, {"converges": np.True_}]
    phases = ({"duration": "tc"}, {"until": lambda x: x[0] < 0, "law": lambda t, x: -t})
    problem = rc.from_function(lambda x, u: u, ["a"], require=require, phases=phases, **tables)
    assert callable(require[0]["always"])
    require = [{"always": "a <= 2"}, {"converges": True}]
    phases = [{"duration": "tc"}, {"until": "a < 0", "law": {"u": "-t"}}]
    assert is_same(problem, ["u"], require=require, phases=phases, **tables)


def test_a_traced_plant_may_have_a_controller_with_memory():
    controller = {"period": 0.1, "law": "-I", "memory": {"I": {"start": 0, "next": "I + k*a/10"}}}
    tables = {"inputs": ["u"], "parameters": {"k": {"min": 1, "max": 2}}, "controller": controller}
    assert is_same(rc.from_function(lambda x, u: u - x, ["a"], **tables), ["u - a"], **tables)
    tables = {"inputs": ["u"], "controller": {"period": 0.1, "rate_limits": {"u": [-1, 1]}}}
    tables["controller"]["law"] = "-a"
    assert is_same(rc.from_function(lambda x, u: u - x, ["a"], **tables), ["u - a"], **tables)


def test_a_level_is_not_offered_as_a_set_of_starts_that_meet_requirements():
    problem = rc.Problem(["a"], ["-a"], start={"a": [0, 1]}, require={"always": "a < 2"})
    with pytest.raises(rc.ProblemError, match="no ellipsoid"):
        rc.check_box(rc.verify(problem, threads=1), [3])


def test_the_time_is_not_taken_for_a_name_of_the_problem():
    with pytest.raises(rc.ProblemError, match="'t' is a name in the problem"):
        rc.from_function(lambda t, x: -x * t, ["a"], definitions={"t": 1})


def test_a_map_of_python_control_receives_the_time_and_not_the_step():
    control = pytest.importorskip("control")
    system = control.nlsys(lambda t, x, u, p: x / 2 + t, states=["a"], inputs=0, dt=0.25)
    problem = rc.from_control(system, require=WINDOW, start={"a": [0, 1], "t": 1})
    assert problem.f([2], t=3) == pytest.approx(system.dynamics(0.75, [2], []))


def test_sympy_conditions_and_branches():
    a, t = sympy.symbols("a t")
    rate = sympy.Piecewise((1, (a > 1) & (t <= 2)), (a, a < 0), (-a, True)) * 2
    rate += sympy.Heaviside(t - 1) - 3 * sympy.Heaviside(a - 2, 1)
    asked = {"reaches": ~((a >= 1) & (a < 2)) | (t > 3), "by": 4}
    problem = rc.Problem([a], [rate], require=asked)
    typed = "2*if(a > 1 and t <= 2, 1, if(a < 0, a, -a)) + heaviside(t - 1) - 3*(a >= 2)"
    assert is_same(problem, [typed], require={"reaches": "a < 1 or a >= 2 or t > 3", "by": 4})


@pytest.fixture(scope="module")
def forced():
    law = {"law": "cos(t) - a", "limits": {"u": [-1, 1]}}
    tables = {"parameters": {"k": {"min": 1, "max": 3}}, "start": {"a": [0, 1]}}
    return rc.Problem(
        ["a", "b"], ["k*u", "1"], inputs=["u"], controller=law, require=WINDOW, **tables
    )


def test_a_problem_with_no_equilibrium_is_evaluated_copied_and_changed(forced):
    for problem in (forced, pickle.loads(pickle.dumps(forced)), forced.replace(name="other")):
        assert problem.f([[0.5, 0], [9, 0]], t=0).tolist() == [[1, 1], [-2, 1]]
        assert problem.f([0, 0], {"k": 3}, t=np.pi) == pytest.approx([-3, 1])
        assert problem.K is problem.P is None and "('a', 'b')" in repr(problem)
    with pytest.raises(rc.ProblemError, match="give t"):
        forced.f([0, 0])


def test_without_a_time_f_is_the_loop_after_the_last_time_that_it_names():
    problem = rc.Problem(["a"], ["if(t < 1, 5, 0) - 2*a"])
    assert (problem.f([1]), problem.f([1], t=0.5), problem.A) == (-2, 3, -2)


@pytest.mark.parametrize(
    "use",
    [
        lambda p: p.A,
        lambda p: p.B,
        lambda p: p.equilibrium_input,
        lambda p: p.V([0, 0]),
        lambda p: p.decrease([0, 0]),
        lambda p: rc.certify(p),
        lambda p: rc.enlarge(p),
    ],
)
def test_what_needs_an_equilibrium_says_so(forced, use):
    with pytest.raises(rc.ProblemError, match="needs an equilibrium"):
        use(forced)
