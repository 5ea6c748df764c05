"""Random stable systems, and a search for failing states that shares no code with the package."""

import re
from dataclasses import dataclass, field
from functools import partial
from unittest import mock

import mpmath
import numpy as np
from scipy import linalg, ndimage

import roa_cert as rc
from roa_cert.core.errors import NotProved
from roa_cert.search.level import polish, radial

# Each vanishes at a = 0 together with its slope. a and b are linear in the states.
SMOOTH = (
    "a*b", "a**3", "a**2*b", "a*b**3", "sin(a) - a", "1 - cos(a)", "tan(a) - a", "asin(a/2)*b",
    "(acos(a/2) - pi/2)*b", "atan(a)*b", "sinh(a) - a", "cosh(a) - 1", "tanh(a) - a",
    "exp(a) - 1 - a", "log(1 + a) - a", "(sqrt(1 + a) - 1)*b", "a*b/(1 + a)", "a**3/(1 + b**2)",
    "((2 + a)**(1/3))*b**2", "sin(5*a)*b", "20*a**2*exp(-200*(b - 0.7)**2)", "sin(a*exp(b))*b",
)  # fmt: skip
KINKED = (
    "a*abs(b)", "clip(a, -0.5, 0.5) - a", "clip(a, -0.3, 0.8) - a", "max(a - 0.4, 0)",
    "min(a, b)*b", "a*max(abs(a), min(b, 0.5))", "abs(abs(a) - 0.5) + abs(a) - 0.5",
    "abs(a)/50", "sin(clip(a, -1, 1)) - a",
)  # fmt: skip
UNCERTAIN = ("p*a*b", "(1 - p**2)*a**3", "sin(3*p)*a**2", "a**2/(2 + p)", "max(a - 1 - p/2, 0)")
OTHER_V = ("a**4", "a**4 - a**2*b", "a**6/2 - a**4", "a**2*abs(b)", "1 - cos(a)", "sin(2*a)**4")

_NUMPY = {
    name: getattr(np, name)
    for name in ["sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "sqrt"]
}
_NUMPY |= {"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "pi": np.pi}
_MPMATH = {name: getattr(mpmath, name) for name in [*_NUMPY, "mpf"]}
_NUMPY |= {"min": np.minimum, "max": np.maximum, "clip": np.clip}
_MPMATH |= {"clip": lambda a, low, high: min(max(a, low), high)}


def in_floats(text, **values):
    """Evaluate one of the tests' own expressions in numpy."""
    return eval(text, dict(_NUMPY), values)


def as_function(arguments, body):
    """Make a numpy function of one of the tests' own expressions."""
    return eval(f"lambda {arguments}: {body}", dict(_NUMPY))


def precisely(text, **values):
    """Evaluate one of the tests' own expressions in mpmath."""
    text = re.sub(r"\d[\d.]*", r"mpf('\g<0>')", text)  # a decimal means what it says
    return eval(text, dict(_MPMATH), {name: mpmath.mpf(v) for name, v in values.items()})


@dataclass
class Plant:
    states: str  # one letter each
    dynamics: list
    V: str
    discrete: bool = False
    uncertain: bool = False  # p runs from -1 to 1
    domain: dict = field(default_factory=dict)

    def problem(self):
        return rc.Problem(
            list(self.states),
            self.dynamics,
            time="discrete" if self.discrete else "continuous",
            parameters={"p": {"min": -1, "max": 1}} if self.uncertain else None,
            lyapunov={"V": self.V},
            domain=self.domain,
        )

    def _values(self, evaluate, x, p, step):
        """Return V, and its change under the map or per unit of time."""

        def V(x):
            return evaluate(self.V, **dict(zip(self.states, x)))

        f = [evaluate(text, p=p, **dict(zip(self.states, x))) for text in self.dynamics]
        if self.discrete:
            return V(x), V(f) - V(x)
        return V(x), (V([a + step * rate for a, rate in zip(x, f)]) - V(x)) / step

    def fails_at(self, x, p):
        if any(not lo < x[self.states.index(s)] < hi for s, (lo, hi) in self.domain.items()):
            return True
        with mpmath.workdps(60):
            try:
                change = self._values(precisely, [*map(mpmath.mpf, x)], p, mpmath.mpf(10) ** -25)[1]
            except (ZeroDivisionError, TypeError):
                return True
            return bool(change.imag or change >= 0)

    def failing_state(self, level, reach, points=40_000):
        """Look on a grid for a state in the region of `level` that fails in mpmath too."""
        side = int(points ** (1 / len(self.states))) // 2
        grid = np.array(np.meshgrid(*(np.arange(-side, side + 1) * r / side for r in reach)))
        middle = (side,) * len(reach)
        for p in np.linspace(-1, 1, 9) if self.uncertain else [0.0]:
            with np.errstate(all="ignore"):
                V, change = self._values(in_floats, grid, p, 1e-8)
            parts = ndimage.label(level * (1 - 1e-12) >= V)[0]
            suspect = ~(change < 0)
            for state, (low, high) in self.domain.items():
                suspect |= (
                    np.abs(grid[self.states.index(state)] - (low + high) / 2) > (high - low) / 2
                )
            suspect &= parts == parts[middle]
            suspect[middle] = False
            for x in grid[:, suspect].T[:20]:
                if self.fails_at(x, p):
                    return x, p
        return None


def _linear(variables, row):
    return "(" + " + ".join(f"{c:.3f}*{s}" for c, s in zip(row, variables)) + ")"


def _drawn(rng, variables, terms, size):
    text, n = terms[rng.integers(len(terms))], len(variables)
    for name in "ab":
        row = rng.uniform(-1.5, 1.5) * np.eye(n)[rng.integers(n)] + 0.3 * rng.integers(2)
        text = re.sub(rf"\b{name}\b", _linear(variables, row), text)
    return f"{size * rng.uniform(0.3, 1.5):.2f}*({text})"


def random_plant(seed, n=2, discrete=False, kinked=False, uncertain=False, quadratic=True):
    rng, states = np.random.default_rng(seed), "xyz"[:n]

    linear, drawn = partial(_linear, states), partial(_drawn, rng, states)
    A = rng.normal(size=(n, n))
    if discrete:
        A *= rng.uniform(0.3, 0.8) / np.abs(np.linalg.eigvals(A)).max()
        P = linalg.solve_discrete_lyapunov(A.T, np.eye(n))
    else:
        A -= (np.linalg.eigvals(A).real.max() + rng.uniform(0.4, 1.2)) * np.eye(n)
        P = linalg.solve_continuous_lyapunov(A.T, -np.eye(n))
    dynamics = [f"{linear(row)} + {drawn(SMOOTH, rng.choice([-1, 1]))}" for row in A]
    for terms in [KINKED] * kinked + [UNCERTAIN] * uncertain:
        dynamics[rng.integers(n)] += f" + {drawn(terms, rng.choice([-1, 1]))}"
    V = " + ".join(f"{linear(column)}**2" for column in np.linalg.cholesky(P).T)
    V += "" if quadratic else f" + {drawn(OTHER_V, 0.3)}"
    domain = {"x": (-round(rng.uniform(0.3, 2), 2), 1.0)} if rng.random() < 0.2 else {}
    return Plant(states, dynamics, V, discrete, uncertain, domain)


def random_tables(seed, linear=False):
    """Draw the keys and tables of a problem with feedback. Some of these loops are unstable.

    A `linear` plant comes with its A and B; it has its equilibrium at 0, and no range.
    """
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 3), rng.choice([0, 1, 1, 1, 2]) or int(linear)
    names = [str(name) for name in rng.permutation(["h", "q", "v", "w", "z"])]
    states, inputs = names[:n], names[n : n + m]
    discrete, shifted, rough, kinked, uncertain, unstable = rng.random(6) < [
        0.3,
        0.7,
        0.4,
        0.3,
        0.4,
        0.15,
    ]
    shifted &= not linear
    rough &= shifted
    uncertain &= not (rough or linear)  # a range would move a rough equilibrium
    at = dict(zip(names, shifted * rng.choice([-1, 1], 5) * rng.uniform(1, 3, 5).round(2)))
    dx, du = ([f"({s} - ({at[s]}))" for s in group] for group in (states, inputs))

    closed = rng.normal(size=(n, n))
    poles = np.linalg.eigvals(closed)
    if discrete:
        closed *= (1.3 if unstable else rng.uniform(0.3, 0.8)) / np.abs(poles).max()
    else:
        closed -= (poles.real.max() + (-0.3 if unstable else rng.uniform(0.4, 1.2))) * np.eye(n)
    B, K = rng.normal(size=(n, m)).round(3), rng.normal(size=(m, n)).round(3)
    A = (closed + B @ K).round(3)
    dynamics = [
        f"{at[s] * discrete} + {_linear(dx + du, [*a, *b])}" for s, a, b in zip(states, A, B)
    ]
    for i in range(0 if linear else n):
        dynamics[i] += f" + {_drawn(rng, dx + du, SMOOTH, rng.choice([-1, 1]))}"
    for terms in [KINKED] * bool(kinked and not (rough or linear)) + [UNCERTAIN] * bool(uncertain):
        dynamics[rng.integers(n)] += f" + {_drawn(rng, dx, terms, rng.choice([-1, 1]))}"

    tables = {
        "states": states,
        "inputs": inputs,
        "time": "discrete" if discrete else "continuous",
        "dynamics": dict(zip(states, dynamics)),
        "equilibrium": {
            s: round(at[s] + rough * rng.uniform(-2e-3, 2e-3), 4) for s in states + inputs
        },
    }
    if uncertain:
        tables["parameters"] = {"p": {"min": -0.5, "max": 1}}
    if inputs:
        laws = [
            f"{at[u]} - {_linear(dx, k)} + {_drawn(rng, dx, SMOOTH, 0.3)}"
            for u, k in zip(inputs, K)
        ]
        choices = [
            {"gain": K.tolist()},
            {"law": dict(zip(inputs, laws))},
            {"lqr": {"Q": 1, "R": 2}},
        ]
        tables["controller"] = choices[rng.integers(3)]
        if rng.random() < 0.6:
            reach = rng.uniform(0.2, 1, (m, 2)).round(2) * [-1, 1]
            tables["controller"]["limits"] = {
                u: (at[u] + r).tolist() for u, r in zip(inputs, reach)
            }
    if not rough and rng.random() < 0.3:
        tables["lyapunov"] = {"V": " + ".join(f"{i + 1}*{d}**2 + {d}**4" for i, d in enumerate(dx))}
    if rng.random() < 0.3:
        s = states[rng.integers(n)]
        tables["domain"] = {s: (at[s] + rng.uniform(0.1, 1, 2).round(2) * [-1, 1]).tolist()}
    return tables, A, B


def certify_blindly(problem, goal, method, **options):
    """Send a prover towards `goal` with no witness to stop it, so that only its proof can."""

    def aim(bracket, *_):
        bracket.ceiling = goal

    with (
        mock.patch.object(radial, "search", aim),
        mock.patch.object(polish, "check_witness", side_effect=NotProved),
        mock.patch.object(polish, "_touches", return_value=False),
    ):
        return rc.certify(problem, method, threads=1, **options)
