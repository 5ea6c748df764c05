"""An accurate simulation of a problem's tables, by scipy. It shares no code with the package."""

import ast
import math
from collections import deque
from functools import cache, reduce

import numpy as np
from scipy.integrate import solve_ivp

STEP = 2e-3  # between the recorded times of a flow
_SAME = 1e-9  # times this close are one instant
_FUNCTIONS = {name: getattr(np, name) for name in ("sin", "cos", "tanh", "exp", "sqrt", "clip")}
_FUNCTIONS |= {"abs": np.abs, "where": np.where, "pi": math.pi, "inf": math.inf}


@cache
def _tree(text):
    return ast.parse(str(text).replace("^", "**").replace("if(", "where("), mode="eval").body


@cache
def _code(node):
    return compile(ast.Expression(node), "<test>", "eval")


def value(text, names):
    return eval(_code(_tree(text)), _FUNCTIONS, names)


def slack(condition, names):
    node = _tree(condition) if isinstance(condition, str) else condition
    if isinstance(node, ast.UnaryOp):
        return -slack(node.operand, names)
    if isinstance(node, ast.BoolOp):
        join = np.minimum if isinstance(node.op, ast.And) else np.maximum
        return reduce(join, (slack(part, names) for part in node.values))
    sides = [eval(_code(side), _FUNCTIONS, names) for side in (node.left, *node.comparators)]
    pairs = zip(node.ops, sides, sides[1:])
    return reduce(
        np.minimum, (b - a if isinstance(op, ast.Lt | ast.LtE) else a - b for op, a, b in pairs)
    )


class Controller:
    """Turns what is measured into inputs, step by step as a microcontroller would."""

    def __init__(self, tables, names):
        self.table = tables.get("controller", {})
        self.period, self.delay = self.table.get("period"), self.table.get("delay", 0)
        self.held = dict.fromkeys(tables.get("inputs", ()), 0.0)
        self.on_the_way, self._last, self._pids = deque(), dict(self.held), {}
        entries = self.table.get("memory", {}).items()
        self.memory = {name: value(entry["start"], names) for name, entry in entries}

    def _seen(self, names):
        noise = {x: names[x] + names.get(f"noise on {x}", 0) for x in self.table.get("noise", ())}
        names = names | noise
        quanta = self.table.get("quantum", {}).items()
        return names | {x: size * np.round(names[x] / size) for x, size in quanta} | self.memory

    def _pid(self, u, names):
        """Return the output before its limits, with the integral, the derivative and y."""
        gains, T = self.table["pid"][u], self.period or 1
        y = value(gains["measure"], names)
        integral, D, y_last = self._pids.get(u, (0.0, 0.0, y))
        D = (gains["Tf"] * D - gains["Kd"] * (y - y_last)) / (gains["Tf"] + T)
        return -gains["Kp"] * y + integral + D, integral, D, y

    def inputs(self, phase, names):
        names, T = self._seen(names), self.period or 1
        found = {u: self._pid(u, names)[0] for u in self.table.get("pid", ())}
        found |= {
            u: value(e, names) for u, e in phase.get("law", self.table.get("law", {})).items()
        }
        for u, (a, b) in self.table.get("rate_limits", {}).items():
            found[u] = np.clip(found[u], self._last[u] + a * T, self._last[u] + b * T)
        limits = self.table.get("limits", {})
        return found | {u: np.minimum(np.maximum(found[u], a), b) for u, (a, b) in limits.items()}

    def sample(self, phase, names):
        self._last, seen, T = self.inputs(phase, names), self._seen(names), self.period or 1
        self.on_the_way.append((names["t"] + self.delay, self._last))
        for u, gains in self.table.get("pid", {}).items():
            v, integral, D, y = self._pid(u, seen)
            self._pids[u] = (
                integral - gains["Ki"] * T * y + T / gains["Tt"] * (self._last[u] - v),
                D,
                y,
            )
        entries = self.table.get("memory", {}).items()
        self.memory = {name: value(entry["next"], seen | self._last) for name, entry in entries}

    def deliver(self, t):
        """Hold each input that is due, and return the time of the next."""
        while self.on_the_way and self.on_the_way[0][0] <= t + _SAME:
            self.held = self.on_the_way.popleft()[1]
        return self.on_the_way[0][0] if self.on_the_way else math.inf


class Motion:
    """One motion up to the time `end`. `unknowns` has a number or a function of t for each range.

    `names` has an array for each name that a condition may use. A time at which something jumps is
    in it twice, with the values from before and after.
    """

    def __init__(self, tables, x, unknowns, t, end):
        self._tables, self._unknowns, self._pieces = tables, unknowns, []
        self._is_map = tables.get("time") == "discrete"
        self._phases, self._phase_start = deque([*tables.get("phases", ()), {}]), t
        self._x, self._t = np.array(x, dtype=float), t
        self._controller = Controller(tables, self._names(t, self._x))
        period, samples = 1 if self._is_map else self._controller.period, 0
        while self._t <= end and np.abs(self._x).max() < 1e6:
            is_sample = period and self._t >= t + samples * period - _SAME
            self._end_phases(is_sample or not period)
            if is_sample:
                self._controller.sample(self._phases[0], self._names(self._t, self._x))
                samples += 1
            stop = min(self._controller.deliver(self._t), self._phase_end(), end + STEP)
            if self._is_map:
                self._record(np.array([self._t]), self._x[:, None])
                self._x, self._t = np.array(self._f(self._t, self._x)), self._t + 1
            else:
                self._flow(min(stop, t + samples * period) if period else stop)
        self.names = {k: np.concatenate([p[k] for p in self._pieces]) for k in self._pieces[0]}
        self.t = self.names["t"]

    def _names(self, t, x):
        names = self._tables.get("parameters", {}) | {"t": t} | dict(zip(self._tables["states"], x))
        names |= {k: v(t) if callable(v) else v for k, v in self._unknowns.items()}
        own = self._phases[0].get("parameters", {})
        return names | {k: value(v, names) for k, v in own.items()}

    def _with_inputs(self, t, x, is_held=True):
        names, controller = self._names(t, x), self._controller
        if is_held and (controller.period or self._is_map):
            return names | controller.held
        return names | controller.inputs(self._phases[0], names)

    def _f(self, t, x):
        names = self._with_inputs(t, x)
        return [value(self._tables["dynamics"][name], names) for name in self._tables["states"]]

    def _until(self, t, x):
        return slack(self._phases[0]["until"], self._with_inputs(t, x, is_held=False))

    def _phase_end(self):
        return self._phase_start + value(self._phases[0].get("duration", "inf"), self._unknowns)

    def _end_phases(self, looks_at_until):
        while True:
            if self._phase_end() <= self._t + _SAME:
                self._next_phase(self._phase_end())
            elif looks_at_until and "until" in self._phases[0]:
                if self._until(self._t, self._x) < -1e-12:
                    return
                self._next_phase(self._t)
            else:
                return

    def _next_phase(self, time):
        self._phases.popleft()
        self._phase_start = time

    def _flow(self, stop):
        def ends(t, x):
            return self._until(t, x) if is_watched else 1e7 - np.abs(x).max()

        is_watched = "until" in self._phases[0] and not self._controller.period
        ends.terminal, longest = True, 0.01 if is_watched else math.inf
        options = {"rtol": 1e-9, "atol": 1e-11, "events": ends, "dense_output": True}
        if self._controller.period:
            options["first_step"] = stop - self._t
        run = solve_ivp(self._f, (self._t, stop), self._x, max_step=longest, **options)
        assert run.success, run.message
        times = np.linspace(self._t, run.t[-1], 2 + int((run.t[-1] - self._t) / STEP))
        self._record(times, run.sol(times))
        self._x, self._t = run.y[:, -1], run.t[-1]
        if run.status == 1 and is_watched:
            self._next_phase(self._t)

    def _record(self, times, x):
        self._pieces.append({k: v + 0.0 * times for k, v in self._with_inputs(times, x).items()})

    def slack(self, condition):
        return slack(condition, self.names) + 0 * self.t

    def least_slack(self, condition, first, last):
        """A window's ends may lie between the recorded times."""
        slacks = self.slack(condition)
        ends = [t for t in (first, last) if self.t[0] <= t <= self.t[-1] and not self._is_map]
        inside = slacks[(first <= self.t) & (self.t <= last)]
        return min([*np.interp(ends, self.t, slacks), inside.min(initial=math.inf)])
