"""Every answer, by every way in, against the user's own text in plain floats.

The closed loop is rebuilt from what the result reports. Nothing of the package evaluates it.
"""

import json
import re
from collections import Counter

import numpy as np
import pytest
import sympy
from random_systems import as_function, in_floats, random_tables

import roa_cert as rc

SEEDS = 8  # for each way in
SECONDS = 0.25  # a run that is cut off proves less, so no check depends on the clock


def toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {toml(entry)}" for key, entry in value.items()) + " }"
    return json.dumps(value)


def without(tables, *keys):
    return {key: value for key, value in tables.items() if key not in keys}


def rewritten(tables, law, V):
    """Return the tables with the texts of the law and of V in another form."""
    tables = dict(tables)
    if "law" in (controller := tables.get("controller", {})):
        tables["controller"] = controller | {"law": law(list(controller["law"].values()))}
    if "lyapunov" in tables:
        tables["lyapunov"] = {"V": V(tables["lyapunov"]["V"])}
    return tables


def by_file(tables, path, **_):
    path.write_text("\n".join(f"{key} = {toml(value)}" for key, value in tables.items()))
    return rc.load(path)


def by_sympy(tables, **_):
    known = {"min": sympy.Min, "max": sympy.Max}
    known["clip"] = lambda a, low, high: sympy.Min(sympy.Max(a, low), high)

    def read(text):
        return sympy.sympify(text, known, rational=True)

    dynamics = sympy.Matrix([read(text) for text in tables["dynamics"].values()])
    others = without(rewritten(tables, lambda t: [*map(read, t)], read), "states", "dynamics")
    return rc.Problem(sympy.symbols(tables["states"]), dynamics, **others)


def by_function(tables, rng, **_):
    def shuffled(names, texts):
        names = [str(name) for name in rng.permutation(names)]
        split = rng.integers(len(names) + 1)
        later = [f"{name}=0.0" for name in names[split:]]
        star = ["*"] * bool(later and rng.integers(2))
        return as_function(", ".join(names[:split] + star + later), f"[{', '.join(texts)}]")

    states = tables["states"]
    names = [*states, *tables["inputs"], *tables.get("parameters", ())]
    others = rewritten(tables, lambda t: shuffled(states, t), lambda t: shuffled(states, [t]))
    f = shuffled(names, tables["dynamics"].values())
    return rc.from_function(f, **without(others, "dynamics"))


def signals(tables):
    dt = 0.1 if tables["time"] == "discrete" else 0
    return {"states": tables["states"], "inputs": tables["inputs"] or 0, "dt": dt}


def by_nlsys(tables, **_):
    body = f"[{', '.join(tables['dynamics'].values())}]"
    places = {name: f"x[{i}]" for i, name in enumerate(tables["states"])}
    places |= {name: f"u[{i}]" for i, name in enumerate(tables["inputs"])} | {"p": "params['p']"}
    body = re.sub(r"\w+", lambda word: places.get(word[0], word[0]), body)
    update = as_function("t, x, u, params", body)
    system = pytest.importorskip("control").nlsys(update, params={"p": 0}, **signals(tables))
    return rc.from_control(system, **without(tables, "states", "inputs", "time", "dynamics"))


def by_state_space(tables, A, B, **_):
    control = pytest.importorskip("control")
    system = control.ss(-A, 2 * B, np.eye(len(A)), 0, **signals(tables)).copy()
    system.A[:], system.B = A, B
    return rc.from_control(system, **without(tables, "states", "inputs", "time", "dynamics"))


class Loop:
    """The user's plant under the reported controller. States are columns."""

    def __init__(self, tables, report):
        self.tables, self.report = tables, report
        self.centre = np.array(report["equilibrium"])[:, None]
        self.discrete = tables["time"] == "discrete"
        self.values_of_p = np.linspace(-0.5, 1, 7) if "parameters" in tables else [0.0]

    def at(self, text, x, **others):
        return in_floats(text, **dict(zip(self.tables["states"], x)), **others)

    def inputs(self, x):
        controller, names = self.tables.get("controller", {}), self.tables["inputs"]
        if not names:
            return {}
        if "law" in controller:
            u = [self.at(controller["law"][name], x) for name in names]
        else:
            held = np.array(self.report["equilibrium_input"])[:, None]
            u = held - np.array(self.report["K"]) @ (x - self.centre)
        limits = controller.get("limits", {})
        return {s: np.clip(v, *limits.get(s, (-np.inf, np.inf))) for s, v in zip(names, u)}

    def f(self, x, p):
        u = self.inputs(x)
        return np.array([self.at(text, x, p=p, **u) for text in self.tables["dynamics"].values()])

    def V(self, x):
        return self.at(self.tables.get("lyapunov", self.report)["V"].replace("^", "**"), x)

    def growth(self, x, p):
        """V'/V, or the relative change of V in one step."""
        if self.discrete:
            return self.V(self.f(x, p)) / self.V(x) - 1
        slopes = [self.V(x + 1e-30j * e[:, None]).imag * 1e30 for e in np.eye(len(x))]
        return np.sum(slopes * self.f(x, p), axis=0) / self.V(x)

    def breaks_before(self, x, p):
        """Tell whether the loop is undefined, or jumps, on the way from the equilibrium to x."""
        low, high, steps = 0, 1 + 1e-6, []
        for _ in range(2):
            shares = np.linspace(low, high, 10_000)
            changes = np.abs(np.diff(self.f(self.centre + shares * (x - self.centre), p))).max(0)
            k = changes.argmax()
            low, high, steps = shares[max(k - 1, 0)], shares[min(k + 2, 9999)], [*steps, changes[k]]
        return not steps[1] < steps[0] / 100

    def room(self, x):
        """The distance to the domain's edge, which is negative outside."""
        room = np.full(x.shape[1], np.inf)
        for name, (low, high) in self.tables.get("domain", {}).items():
            value = x[self.tables["states"].index(name)]
            room = np.minimum(room, np.minimum(value - low, high - value))
        return room

    def on_levels(self, levels, rng):
        """Return a state with each value of V. Every V here grows along each ray."""
        rays = rng.normal(size=(len(self.centre), len(levels)))
        low, high = np.full(len(levels), -30.0), np.full(len(levels), 30.0)
        for _ in range(50):
            middle = (low + high) / 2
            is_below = self.V(self.centre + np.exp(middle) * rays) < levels
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        return self.centre + np.exp(low) * rays


def check_equilibrium(loop):
    for p in loop.values_of_p:
        assert loop.f(loop.centre, p) == pytest.approx(loop.centre * loop.discrete, abs=1e-11)
    held = [u[0] for u in loop.inputs(loop.centre).values()]
    assert held == pytest.approx(loop.report["equilibrium_input"] or [], abs=1e-11)
    typed = [loop.tables["equilibrium"][name] for name in loop.tables["states"]]
    assert loop.centre[:, 0] == pytest.approx(typed, rel=0.02)
    if "gain" in loop.tables.get("controller", {}):
        assert loop.report["K"] == loop.tables["controller"]["gain"]


def check_region(loop, result, rng):
    level = result.proved_level or 1e4
    shares = np.concatenate([np.full(500, 1 - 1e-7), rng.uniform(1e-4, 1 - 1e-7, 1500)])
    x = loop.on_levels(level * shares, rng)
    assert np.all(loop.room(x) >= 0)
    for p in loop.values_of_p:
        assert np.all(loop.growth(x, p) < 1e-9)
    low, high = result.bounds()
    assert np.all((low <= x.T) & (high >= x.T))
    assert result.contains(loop.on_levels(np.full(4, level / 4), rng).T).all()
    if result.status == "certified":
        assert not result.contains(loop.on_levels(np.full(20, level * (1 + 1e-6)), rng).T).any()


def check_witness(loop):
    report = loop.report
    x, p = np.array(report["witness"])[:, None], (report["worst_parameters"] or {}).get("p", 0)
    distance = np.abs(x - loop.centre).max()
    rounding = 1e-7 + 1e-13 / distance
    assert loop.V(x) <= report["upper_bound"] * (1 + rounding)
    assert loop.room(x) <= 1e-12 or loop.growth(x, p) > -rounding or loop.breaks_before(x, p)


def check_that_no_level_holds(loop, rng):
    x = loop.on_levels(np.full(4000, 1e-10), rng)
    assert any(np.any(loop.growth(x, p) > -1e-4) for p in loop.values_of_p)


def check(tables, result, rng, level=None):
    """Check all that `result` claims, and return the kinds of claim."""
    loop = Loop(tables, json.loads(json.dumps(result.to_dict())))
    check_equilibrium(loop)
    if result.status in ("certified", "global"):
        check_region(loop, result, rng)
    if result.witness is not None:
        check_witness(loop)
    if result.status == "refuted" and level is None:
        check_that_no_level_holds(loop, rng)
    elif result.status == "refuted":
        assert result.witness is not None and result.upper_bound <= level
    return [result.status, *["witness"] * (result.witness is not None)]


WAYS = [by_file, by_sympy, by_function, by_nlsys, by_state_space]


@pytest.mark.parametrize("way", WAYS)
def test_every_claim_holds_for_the_users_own_model(way, tmp_path):
    seen, first = Counter(), 1000 * WAYS.index(way)
    for seed in range(first, first + SEEDS):
        print("seed", seed)  # shown on a failure
        rng = np.random.default_rng(seed)
        tables, A, B = random_tables(seed, linear=way is by_state_space)
        problem = way(tables, A=A, B=B, rng=rng, path=tmp_path / "problem.toml")
        result = rc.certify(problem, tol=1e-2, time_limit=SECONDS, threads=1)
        with np.errstate(all="ignore"):
            seen.update(check(tables, result, rng))
        if result.status == "certified" and result.upper_bound and seed % 2:
            level = 1.5 * result.upper_bound
            above = rc.certify(problem, level=level, time_limit=SECONDS, threads=1)
            assert above.status in ("refuted", "inconclusive")
            with np.errstate(all="ignore"):
                seen.update(check(tables, above, rng, level))
    assert seen["certified"] and seen["refuted"] and seen["witness"], seen


CUBIC = {
    "states": ["h"],
    "inputs": [],
    "time": "continuous",
    "dynamics": {"h": "-h + h**3"},
    "equilibrium": {"h": 0},
    "lyapunov": {"V": "h**2"},
}


@pytest.mark.parametrize("true_rate", ["-h + 1.1*h**3", "-h + 0.9*h**3", "1e-6 - h + h**3"])
def test_the_comparison_sees_a_wrong_region_bound_or_equilibrium(true_rate):
    result, rng = rc.certify(rc.Problem(**CUBIC)), np.random.default_rng(0)
    assert check(CUBIC, result, rng) == ["certified", "witness"]
    with pytest.raises(AssertionError):
        check(CUBIC | {"dynamics": {"h": true_rate}}, result, rng)
