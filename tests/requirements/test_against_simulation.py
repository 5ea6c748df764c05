"""Random loops, conditions, windows and phases, with each answer held against a simulation."""

import math
import os
from collections import Counter

import numpy as np
from hypothesis import HealthCheck, Phase, given, note, seed, settings
from hypothesis import strategies as st
from motions import STEP, Motion, value

import roa_cert as rc

EXAMPLES = int(os.environ.get("ROA_CERT_EXAMPLES", "2"))  # of each kind of loop
ERROR = 1e-4  # of a simulated slack, which is interpolated at a window's ends
KINDS = "flow", "map", "sampled", "memory"


class RandomProblem:
    """A damped loop in x and v. A map's times are five times those of a flow."""

    def __init__(self, kind, number):
        self.rng, self.is_map = np.random.default_rng([number, KINDS.index(kind)]), kind == "map"
        self.tables = tables = {"states": ["x", "v"], "inputs": ["u"], "parameters": {"k": 1}}
        law = f"-{self.number(1, 2)}*x - {self.number(1, 2)}*v"
        tables["controller"] = {"law": {"u": law}}
        force = "u - k*x - v + " + self.one_of("0.3*sin(x)", "0.2*x*tanh(v)", "-0.2*x^3", "0")
        force += self.extras(kind)
        tables["dynamics"] = {"x": "v", "v": force}
        if self.is_map:
            tables |= {"time": "discrete", "dynamics": {"x": "x + v/5", "v": f"v + ({force})/5"}}
        x = self.number(-1, 1)
        tables["start"] = {"x": [x, round(x + 0.1, 2)], "v": self.one_of(0.5, [-0.05, 0.05])}
        if "a" in tables["parameters"] and self.chance(0.3):
            tables["start"]["x"] = f"{x} + a"
        if self.chance(0.25):
            tables["start"]["t"] = self.one_of(1, -2) if self.is_map else self.one_of(-1, [0, 0.1])
        if phases := [self.phase() for _ in range(self.one_of(0, 1, 1, 2))]:
            tables["phases"] = phases
        tables["require"] = [self.requirement() for _ in range(self.one_of(1, 2, 3))]

    def number(self, low, high):
        return round(float(self.rng.uniform(low, high)), 2)

    def time(self, low, high):
        return round(5 * self.number(low, high)) if self.is_map else self.number(low, high)

    def chance(self, probability):
        return self.rng.random() < probability

    def one_of(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def extras(self, kind):
        """Add some features to the tables, and return what they add to the force."""
        tables, controller, force = self.tables, self.tables["controller"], ""
        self.is_disturbed = self.chance(0.2)
        if self.is_disturbed:
            tables["disturbances"], force = {"d": [-0.01, 0.01]}, " + d"
        if self.chance(0.4):
            tables["parameters"]["a"], force = {"min": 0.1, "max": 0.2}, force + " - a*v"
        if self.chance(0.3):
            force += f" + if(t < {self.time(0.2, 1.5) + self.is_map / 2}, 0.5, 0)"
        if self.chance(0.3):
            controller["limits"] = {"u": [-1, 1.2]}
        if kind == "sampled":
            controller["period"] = self.one_of(0.1, 0.125)
            # A level takes long to find for a delay together with ranges or disturbances.
            if "a" not in tables["parameters"] and not self.is_disturbed:
                controller |= self.one_of({}, {"delay": 0.05}, {"delay": 0.15})
        if kind == "memory":
            self.add_memory(controller)
        return force

    def add_memory(self, controller):
        controller["period"] = 0.1
        if "a" not in self.tables["parameters"] and not self.is_disturbed:
            controller |= self.one_of({}, {"delay": 0.1}, {"quantum": {"x": 1e-4}})
        controller |= self.one_of({}, {"rate_limits": {"u": [-6, 8]}})
        self.is_disturbed |= "quantum" in controller
        if self.chance(0.5):
            gains = {"Kp": self.number(1, 2), "Ki": self.number(0.8, 1.2), "Kd": 1, "Tt": 0.5}
            controller["pid"] = {"u": gains | {"measure": "x", "Tf": self.one_of(0, 0.05)}}
            del controller["law"]
        else:
            controller["law"] = {"u": "-1.5*x - 4*(x - old)"}
            controller["memory"] = {"old": {"start": self.one_of("x", 0), "next": "x + u/100"}}

    def phase(self):
        push = {"law": {"u": self.one_of("1", "1 - v/2")}, "parameters": {"k": 0}}
        if self.chance(0.45):
            return push | {"until": f"x >= {self.number(0, 1.2)}"}
        durations = [self.time(0, 1), self.time(0, 1), 0] + ["a"] * (
            "a" in self.tables["parameters"]
        )
        change = self.one_of(push, {"parameters": {"k": 3}}, {"law": {"u": "-x"}})
        return change | {"duration": self.one_of(*durations)}

    def comparison(self, is_true_at_rest):
        quantity = self.one_of("x", "v", "u", "x + v", "x*v", "x^2 + v^2", "sin(x) - v")
        bound = self.number(0.1, self.one_of(0.6, 2.5))
        forms = (
            f"abs({quantity}) <= {bound}",
            f"{quantity} < {bound}",
            f"not {quantity} <= -{bound}",
        )
        others = f"{quantity} >= {bound / 4}", f"-{bound} <= {quantity} <= -0.05"
        return self.one_of(*forms, *others * (not is_true_at_rest))

    def condition(self, is_true_at_rest):
        first, second = self.comparison(is_true_at_rest), self.comparison(is_true_at_rest)
        late = f"t > {self.time(0.5, 2) + 0.01} or {first}"
        return self.one_of(first, first, f"{first} and {second}", f"{first} or {second}", late)

    def requirement(self):
        first = self.time(0.2, 2)
        window = self.one_of([first, first], [0, first], [first, first + self.time(0, 2)])
        return self.one_of(
            {"always": self.condition(self.chance(0.8)), "during": window},
            {"always": self.condition(True), "during": self.one_of([first, "inf"], [-9, "inf"])},
            {"reaches": self.condition(False), "by": self.time(0.5, 3)},
            {"settles": self.condition(True), "by": self.time(1, 5)},
            {"reaches": "abs(x) < 0.2"} if self.is_disturbed else {"converges": True},
        )

    def motion(self, x, unknowns, t):
        return Motion(self.tables, x, unknowns, t, 90 if self.is_map else 14)

    def some_motion(self):
        """Its start and its ranges are at corners, and its disturbance changes sign."""
        start, rate = self.tables["start"], self.number(0, 3)
        unknowns = {"a": self.one_of(0.1, 0.2), "d": lambda t: 0.01 * np.tanh(9 * np.cos(rate * t))}
        entries = (start.get(name, 0) for name in ("x", "v", "t"))
        *x, t = (self.one_of(*e) if isinstance(e, list) else value(e, unknowns) for e in entries)
        return self.motion(x, unknowns, t)


def assert_met(requirement, answer, motion, is_map):
    if "always" in requirement:
        least = motion.least_slack(requirement["always"], *map(float, requirement["during"]))
        assert 0 <= answer["slack"] <= least + ERROR
    elif "converges" in requirement:
        assert abs(motion.names["x"][-1]) < 0.05
    else:
        assert (time := answer["time"]) <= requirement.get("by", math.inf)
        if "settles" in requirement:
            assert motion.least_slack(requirement["settles"], time, math.inf) >= -ERROR
        else:
            slacks = motion.slack(requirement["reaches"])
            assert slacks[motion.t <= time + STEP * (not is_map)].max() >= -ERROR


def assert_broken(requirement, answer, motion):
    if "reaches" in requirement:
        assert motion.slack(requirement["reaches"])[motion.t <= requirement["by"]].max() < ERROR
        return
    kind, time = "always" if "always" in requirement else "settles", answer["time"]
    first, last = map(float, requirement.get("during") or [requirement["by"], "inf"])
    assert first <= time <= last and motion.least_slack(requirement[kind], time, time) < ERROR


def statuses_of(case, path):
    """Verify the problem, check the certificate, and hold each answer against simulation."""
    problem, start = rc.Problem(**case.tables), case.tables["start"]
    result = rc.verify(problem, time_limit=30, threads=1)
    motions = [case.some_motion() for _ in range(3)]
    for requirement, answer in zip(case.tables["require"], result.requirements, strict=True):
        if answer["status"] == "certified":
            for motion in motions:
                assert_met(requirement, answer, motion, case.is_map)
        elif answer["status"] == "refuted":
            x, unknowns = answer["witness"], answer["worst_parameters"] or {}
            for name, number in zip(("x", "v", "t"), (*x, answer["start_time"])):
                ends = value(str(start.get(name, 0)), unknowns)
                assert np.min(ends) - 1e-12 <= number <= np.max(ends) + 1e-12
            assert_broken(requirement, answer, case.motion(x, unknowns, answer["start_time"]))
    statuses = [answer["status"] for answer in result.requirements]
    if {*statuses} != {"inconclusive"}:
        result.save(path)
        verdict = rc.check(path)
        assert verdict, verdict.message
        assert rc.load_result(path).requirements == result.requirements
    return statuses, result.message


def test_verdicts_slacks_and_times_agree_with_simulation(tmp_path):
    counts = Counter()

    @seed(1)
    @settings(
        max_examples=EXAMPLES,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(st.integers(0, 2**32))
    def holds(number):
        for kind in KINDS:
            note((case := RandomProblem(kind, number)).tables)
            counts.update(statuses_of(case, tmp_path / "proof.json")[0])

    holds()
    assert counts["certified"] and counts["refuted"]
    assert counts["inconclusive"] <= 0.2 * counts.total(), counts
