"""The tables of a statement, as expressions of the states x, the inputs u and the ranges q."""

from dataclasses import dataclass
from typing import Any

from .exact import sign_of
from .expressions import ZERO, Expr, dot, nodes, substitute, symbol
from .parser import normal, parse
from .reading import listed, table
from .verdict import Fails, NotCovered

LABELS = ("name", "description", "source")
TABLES = (
    *("inputs", "time", "definitions", "parameters", "disturbances", "controller", "constraints"),
    *("angles", "domain", "start", "equilibrium", *LABELS),
)
LAWS = ("law", "gain", "network")
CONTROLLER = (*LAWS, "about", "noise", "limits", "period", "delay")
UNCOVERED = (
    *(("", key) for key in ("require", "phases", "memory")),
    *(("start", key) for key in ("t", "steady_state")),
    *(("controller", key) for key in ("quantum", "observation")),
)

Bounds = tuple[Expr | None, Expr | None]


@dataclass(frozen=True)
class Range:
    """A parameter, a disturbance or a noise. `nominal` is a value of its q, in [-1, 1]."""

    kind: str
    name: str
    low: Expr
    high: Expr
    nominal: Expr


def names(value: Any, what: str) -> list[str]:
    found = [normal(name) for name in listed(value, what) if isinstance(name, str)]
    if len(set(found)) < len(value) or not all(name.isidentifier() for name in found):
        raise Fails(f"{what} has a name twice, or something that is no name")
    return found


def by_name(value: Any, what: str, allowed: list[str] | None = None, full: bool = False) -> dict:
    found = dict(zip(names(list(table(value, what, (), value)), what), value.values()))
    return found if allowed is None else table(found, what, allowed if full else (), allowed)


def sign(e: Expr) -> int:
    if (side := sign_of(e)) is None:
        raise NotCovered("two constants of the statement cannot be told apart")
    return side


class Statement:
    """Gives each name its meaning, and reads the tables."""

    def __init__(self, problem: Any):
        for where, key in UNCOVERED:
            entries = problem.get(where) if where and isinstance(problem, dict) else problem
            if isinstance(entries, dict) and key in entries and key not in problem["states"]:
                raise NotCovered(f"this checker does not read `{key}`")
        self.problem = table(problem, "the statement", ("states", "dynamics", "lyapunov"), TABLES)
        self.controller = table(problem.get("controller", {}), "[controller]", (), CONTROLLER)
        self.states = names(problem["states"], "`states`")
        self.inputs = names(problem.get("inputs", []), "`inputs`")
        if not 0 < len(self.states) <= 100 or len(self.inputs) > 100:
            raise Fails("there have to be from 1 to 100 states, and at most 100 inputs")
        self.x = [symbol(f"x{i}") for i in range(len(self.states))]
        self.u = [symbol(f"u{i}") for i in range(len(self.inputs))]
        parameters, definitions, disturbances = (
            by_name(problem.get(key, {}), f"[{key}]")
            for key in ("parameters", "definitions", "disturbances")
        )
        every = [*self.states, *self.inputs, *parameters, *definitions, *disturbances]
        names(every, "the statement")
        self.known = dict(zip(every, self.x + self.u))
        self.unread = parameters | definitions | disturbances
        self.kinds = {k: "parameter" for k, v in parameters.items() if isinstance(v, dict)}
        self.kinds |= dict.fromkeys(disturbances, "disturbance")
        self.range_of: dict[Expr, Range] = {}
        for name in every:
            self.meaning(name)
        noise = by_name(self.controller.get("noise", {}), "`noise`", self.states)
        sizes = [self.constant(noise.get(name, "0")) for name in self.states]
        self.noise = [self._range("noise", k, -a, a, ZERO) for k, a in zip(self.states, sizes)]
        order = [(kind, k) for k, kind in self.kinds.items()] + [("noise", k) for k in self.states]
        self.q = [q for kind, k in order if (q := symbol(f"{kind} {k}")) in self.range_of]
        self.ranges = [self.range_of[q] for q in self.q]

    def meaning(self, name: str) -> Expr | None:
        if name in self.unread:
            entry, kind = self.unread[name], self.kinds.get(name)
            self.unread[name] = self
            if entry is self:
                raise Fails(f"{name} is defined by itself")
            if kind == "parameter":
                table(entry, f"the range {name}", ("min", "max"), ["nominal"])
                low, high = self.constant(entry["min"]), self.constant(entry["max"])
                nominal = self.constant(entry["nominal"]) if "nominal" in entry else None
                self.known[name] = self._range(kind, name, low, high, nominal)
            elif kind == "disturbance":
                low, high = map(self.constant, listed(entry, f"the disturbance {name}", 2))
                nominal = ZERO if sign(low) <= 0 <= sign(high) else None
                self.known[name] = self._range(kind, name, low, high, nominal)
            else:
                self.known[name] = parse(entry, self.meaning)
            del self.unread[name]
        return self.known.get(name)

    def _range(self, kind: str, name: str, low: Expr, high: Expr, nominal: Expr | None) -> Expr:
        mid, half, q = (low + high) / 2, (high - low) / 2, symbol(f"{kind} {name}")
        nominal = nominal or mid
        if sign(nominal - low) < 0 or sign(high - nominal) < 0:
            raise Fails(f"the range of {name} is empty, or misses its nominal value")
        if sign(half) == 0:
            return low
        self.range_of[q] = Range(kind, name, low, high, (nominal - mid) / half)
        return mid + half * q

    def read(self, text: Any, symbols: list[Expr]) -> Expr:
        e = parse(text, self.meaning)
        if any(a.op == "symbol" and a not in symbols for a in nodes([e])):
            raise NotCovered(f"{text!r:.60} depends on something that cannot vary there")
        return e

    def constant(self, text: Any) -> Expr:
        return self.read(text, [])

    def nominal(self, exprs: list[Expr]) -> list[Expr]:
        return substitute(exprs, {q: r.nominal for q, r in self.range_of.items()})

    def point(self, value: Any, what: str) -> list[Expr]:
        """The states and then the inputs of an equilibrium."""
        entries = by_name(value, what, every := self.states + self.inputs)
        return self.nominal([self.read(entries.get(name, "0"), self.q) for name in every])

    def bounds(self, value: Any, what: str, symbols: list[Expr]) -> Bounds:
        low, high = listed(value, what, 2)
        return (
            None if low == "-inf" else self.read(low, symbols),
            None if high == "inf" else self.read(high, symbols),
        )

    def matrix(self, value: Any, what: str, height: int, width: int) -> list[list[Expr]]:
        if isinstance(value, str) or not isinstance(listed(value, what)[0], list):
            if isinstance(value, list) and height == 1:
                value = [value]
            else:
                flat = [value] * width if isinstance(value, str) else listed(value, what, width)
                value = [[a if i == j else "0" for j in range(width)] for i, a in enumerate(flat)]
        rows = listed(value, what, height)
        return [[self.constant(a) for a in listed(row, f"a row of {what}", width)] for row in rows]

    def law(self) -> list[Expr]:
        """The inputs before their limits, without noise."""
        given, n = self.controller, len(self.states)
        if sum(key in given for key in LAWS) != bool(self.inputs):
            raise Fails("a loop has one law if it has inputs, and otherwise none")
        if "gain" in given:
            point = given.get("about", self.problem.get("equilibrium", {}))
            about = self.point(point, "the gain's point")
            K = self.matrix(given["gain"], "`gain`", len(self.inputs), n)
            offsets = [x - x0 for x, x0 in zip(self.x, about)]
            return [u0 - dot(row, offsets) for u0, row in zip(about[n:], K)]
        if "about" in given:
            raise Fails("`about` belongs to a gain")
        if "network" in given:
            values = self.x
            for layer in listed(given["network"], "`network`"):
                values = self._layer(layer, values)
            return listed(values, "the network's output", len(self.inputs))
        law = by_name(given.get("law", {}), "`law`", self.inputs, full=True)
        return [self.read(law[name], self.x + self.q) for name in self.inputs]

    def _layer(self, layer: Any, values: list[Expr]) -> list[Expr]:
        table(layer, "a layer", (), ("weights", "scale", "bias", "activation"))
        if "weights" in layer:
            height = len(listed(layer["weights"], "`weights`"))
            rows = self.matrix(layer["weights"], "`weights`", height, len(values))
            values = [dot(row, values) for row in rows]
        for key, act in (("scale", Expr.__mul__), ("bias", Expr.__add__)):
            if key in layer:
                entries = listed(layer[key], f"`{key}`", len(values))
                values = [act(a, self.constant(entry)) for a, entry in zip(values, entries)]
        return [parse(layer.get("activation", "a"), {"a": a}.get) for a in values]
