"""The tables of a statement, as expressions of the states x, the inputs u and the ranges q."""

from dataclasses import dataclass
from typing import Any

from .exact import sign_of
from .expressions import ZERO, Expr, dot, nodes, substitute, symbol
from .logic import Condition
from .parser import Value, as_condition, normal, parse, parse_value
from .reading import listed, table
from .times import TIME
from .verdict import Fails, NotCovered

LABELS = ("name", "description", "source")
TABLES = (
    *("inputs", "time", "definitions", "parameters", "disturbances", "controller", "constraints"),
    *("angles", "domain", "start", "equilibrium", "lyapunov", "require", "phases", "memory"),
    *LABELS,
)
LAWS = ("law", "gain", "network")
CONTROLLER = (*LAWS, "about", "noise", "limits", "period", "delay", "quantum", "observation")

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
    """Gives each name its meaning, and reads the tables. `values` replace some parameters."""

    def __init__(self, problem: Any, values: dict[str, Expr] | None = None):
        self.problem = table(problem, "the statement", ("states", "dynamics"), TABLES)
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
        self.known: dict[str, Value] = {} if "t" in every else {"t": TIME}
        self.known |= dict(zip(every, self.x + self.u)) | (values or {})
        parameters = {k: entry for k, entry in parameters.items() if k not in self.known}
        self.unread = parameters | definitions | disturbances
        self.kinds = {k: "parameter" for k, v in parameters.items() if isinstance(v, dict)}
        self.kinds |= dict.fromkeys(disturbances, "disturbance")
        self.range_of: dict[Expr, Range] = {}
        for name in every:
            self.meaning(name)
        noise, quantum = (
            by_name(self.controller.get(key, {}), f"`{key}`", self.states)
            for key in ("noise", "quantum")
        )
        sizes = [self.constant(noise.get(name, "0")) for name in self.states]
        steps = [self.constant(quantum.get(name, "0")) for name in self.states]
        if any(sign(a) < 0 for a in sizes + steps):
            raise Fails("a noise or a quantum is negative")
        sizes = [a + step / 2 for a, step in zip(sizes, steps)]
        self.noise = [self._range("noise", k, -a, a, ZERO) for k, a in zip(self.states, sizes)]
        order = [(kind, k) for k, kind in self.kinds.items()] + [("noise", k) for k in self.states]
        self.q = [q for kind, k in order if (q := symbol(f"{kind} {k}")) in self.range_of]
        self.ranges = [self.range_of[q] for q in self.q]

    def meaning(self, name: str) -> Value | None:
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
                self.known[name] = parse_value(entry, self.meaning)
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

    def condition(self, text: Any) -> Condition:
        return as_condition(parse_value(text, self.meaning))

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

    def law(self, own: "Statement", other: Any = None) -> list[Expr]:
        """The inputs before their limits, without noise. A gain acts about the point in `own`."""
        given, n = self.controller if other is None else {"law": other}, len(self.states)
        if sum(key in given for key in LAWS) != bool(self.inputs):
            raise Fails("a loop has one law if it has inputs, and otherwise none")
        if "observation" in given and "network" not in given:
            raise Fails("`observation` belongs to a network")
        if "gain" in given:
            point = given.get("about", self.problem.get("equilibrium", {}))
            about = own.point(point, "the gain's point")
            K = self.matrix(given["gain"], "`gain`", len(self.inputs), n)
            offsets = [x - x0 for x, x0 in zip(self.x, about)]
            return [u0 - dot(row, offsets) for u0, row in zip(about[n:], K)]
        if "about" in given:
            raise Fails("`about` belongs to a gain")
        if "network" in given:
            values = self.x
            if "observation" in given:
                seen = listed(given["observation"], "`observation`")
                values = [self.read(entry, [*self.x, *own.q, TIME]) for entry in seen]
            for layer in listed(given["network"], "`network`"):
                values = self._layer(layer, values)
            return listed(values, "the network's output", len(self.inputs))
        law = by_name(given.get("law", {}), "`law`", self.inputs, full=True)
        return [self.read(law[name], [*self.x, *own.q, TIME]) for name in self.inputs]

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
