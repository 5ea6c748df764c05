"""Resolves a problem's names, and reads its expressions, constants and matrices."""

import graphlib
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

from roa_cert.core.errors import ProblemError, shown, suggestion
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.conditions import Condition
from roa_cert.core.expressions.effort import spend
from roa_cert.core.expressions.exact import approximate
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.functions import Guards
from roa_cert.core.expressions.parser import (
    Value,
    as_number,
    name_key,
    parse_value,
    tokenize,
)
from roa_cert.core.expressions.zeros import sign_of
from roa_cert.core.model.clock import TIME
from roa_cert.core.model.tables import Spec, require_keys

MAX_RANGES = 12
MAX_DISTURBANCES = 100
# A parameter is constant. The other kinds are signals, which may vary in any way.
PARAMETER, DISTURBANCE, NOISE, SIGN = "parameter", "disturbance", "noise", "sign"
_KINDS = {
    "x": "a state",
    "u": "an input",
    "q": "a parameter range",
    "d": "a disturbance",
    "T": "time",
}


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` in front of the message of any ProblemError."""
    try:
        yield
    except ProblemError as error:
        raise ProblemError(f"{place}: {error}") from None


@dataclass(frozen=True)
class Range:
    """An uncertain parameter or a signal. `variable` goes from -1 at low to 1 at high."""

    name: str
    variable: Expr
    low: Expr
    high: Expr
    nominal: Expr  # the value of `variable` at the nominal parameter
    kind: str = PARAMETER

    @property
    def value(self) -> Expr:
        return (self.low + self.high + (self.high - self.low) * self.variable) / 2


class Scope:
    """The meaning of every name: states are the variables "x", inputs "u" and ranges "q".

    `noise` holds the error with which the controller sees each state that has one. The
    signals in `roundings` include a quantiser's error, so they cannot be chosen. `overrides` are
    the values that a phase gives to some parameters.
    """

    def __init__(self, spec: Spec, overrides: Mapping[str, Expr] | None = None) -> None:
        self.x = ex.variables("x", len(spec["states"]))
        self.u = ex.variables("u", len(spec.get("inputs", ())))
        self.ranges: list[Range] = []
        self.roundings: set[Expr] = set()
        self._names = [*spec["states"], *spec.get("inputs", ())]
        self._known: dict[str, tuple[Value, Guards]] = {
            "pi": (ex.PI, {}),
            "π": (ex.PI, {}),
            "t": (TIME, {}),
        }
        self._known |= {name_key(s): (v, {}) for s, v in zip(self._names, self.x + self.u)}
        entries = {
            name_key(name): (table, name, value)
            for table in ("parameters", "disturbances", "definitions")
            for name, value in spec.get(table, {}).items()
        }
        self._names += [name for _, name, _ in entries.values()]
        self._range_index = [k for k, entry in entries.items() if isinstance(entry[2], dict)]
        if len(self._range_index) > MAX_RANGES:
            raise ProblemError(f"[parameters]: more ranges than the limit of {MAX_RANGES}")
        pushes = [key for key, entry in entries.items() if entry[0] == "disturbances"]
        if len(pushes) > MAX_DISTURBANCES:
            raise ProblemError(f"[disturbances]: more than the limit of {MAX_DISTURBANCES}")
        self._range_index += pushes
        self._disturbances = {("q", self._range_index.index(key)) for key in pushes}
        for key in _dependency_order(entries):
            self._define(key, *entries[key])
            if overrides and key in overrides:
                self._known[key] = overrides[key], {}
        self.noise = self._noise(spec.get("controller", {}), spec["states"])
        self.ranges.sort(key=lambda r: r.variable.data)
        self.nominal = {r.variable: r.nominal for r in self.ranges}

    def _define(self, key: str, table: str, name: str, value: Any) -> None:
        place = f"[{table}] {name}"
        guards: Guards = {}
        if table == "parameters" and isinstance(value, dict):
            self._known[key] = self._range(name, value, place), guards
        elif table == "disturbances":
            self._known[key] = self._disturbance(name, value, place), guards
        else:
            allowed = "q" if table == "parameters" else "xuqdT"
            self._known[key] = self.value(value, place, guards, allowed), guards

    def add_state(self, name: str, variable: Expr) -> str:
        """Name a further variable, such as a delayed input. Return the name that was free."""
        while name_key(name) in self._known:
            name += "_"
        self._known[name_key(name)] = variable, {}
        self._names.append(name)
        return name

    def _disturbance(self, name: str, pair: Any, place: str) -> Expr:
        """Its nominal value is 0; or the midpoint, if it is never 0."""
        if not isinstance(pair, list) or len(pair) != 2:
            raise ProblemError(f"{place}: expected [low, high], not {shown(pair)}")
        low, high = (self.constant(end, place) for end in pair)
        if sign_of(high - low) not in (0, 1):
            raise ProblemError(f"{place}: the lower bound is above the upper bound")
        has_zero = sign_of(low) in (-1, 0) and sign_of(high) in (0, 1)
        return self._spanned(
            name, low, high, ex.ZERO if has_zero else (low + high) / 2, DISTURBANCE
        )

    def _noise(self, controller: Spec, states: list[str]) -> dict[Expr, Expr]:
        """Rounding to a multiple of a quantum is one error of at most half of it."""
        noise, quanta = (self._sizes(controller, key, states) for key in ("noise", "quantum"))
        errors = {}
        for index, (name, x) in enumerate(zip(states, self.x), len(self._range_index)):
            if name in noise or name in quanta:
                size = noise.get(name, ex.ZERO) + quanta.get(name, ex.ZERO) / 2
                self.ranges.append(Range(name, ex.var("q", index), -size, size, ex.ZERO, NOISE))
                self.roundings |= {self.ranges[-1].variable} if name in quanta else set()
                errors[x] = self.ranges[-1].value
        return errors

    def _sizes(self, controller: Spec, key: str, states: list[str]) -> dict[str, Expr]:
        sizes: dict[str, Expr] = {}
        for name, text in require_keys(
            controller.get(key, {}), states, f"[controller] {key}"
        ).items():
            size = self.constant(text, place := f"[controller] {key}.{name}")
            if sign_of(size) not in (0, 1):
                raise ProblemError(f"{place}: the size of an error must not be negative")
            sizes |= {name: size} if sign_of(size) else {}
        return sizes

    def _range(self, name: str, table: dict[str, Any], place: str) -> Expr:
        require_keys(table, ("min", "max", "nominal"), place)
        if "min" not in table or "max" not in table:
            raise ProblemError(f"{place}: a range needs both min and max")
        low, high = (self.constant(table[end], f"{place}.{end}") for end in ("min", "max"))
        nominal = (low + high) / 2
        if "nominal" in table:
            nominal = self.constant(table["nominal"], f"{place}.nominal")
        if sign_of(high - low) not in (0, 1):
            raise ProblemError(f"{place}: min is above max")
        if -1 in (sign_of(nominal - low), sign_of(high - nominal)):
            raise ProblemError(f"{place}: nominal is outside the range from min to max")
        return self._spanned(name, low, high, nominal, PARAMETER)

    def _spanned(self, name: str, low: Expr, high: Expr, nominal: Expr, kind: str) -> Expr:
        if sign_of(high - low) == 0:
            return low
        variable = ex.var("q", self._range_index.index(name_key(name)))
        position = (2 * nominal - low - high) / (high - low)
        self.ranges.append(Range(name, variable, low, high, position, kind))
        return self.ranges[-1].value

    def expression(self, text: Any, place: str, guards: Guards, allowed: str = "xuqdT") -> Expr:
        value = self.value(text, place, guards, allowed)
        with located(place):
            return as_number(value)

    def value(self, text: Any, place: str, guards: Guards, allowed: str = "xuqdT") -> Value:
        """Parse `text`, which may depend on the families in `allowed`; "d" is the disturbances."""

        def look_up(name: str) -> Value:
            if name_key(name) not in self._known:
                raise ProblemError(_unknown(name, self._names))
            value, own = self._known[name_key(name)]
            spend(len(own))
            roots = value.margins if isinstance(value, Condition) else [value]
            for used in frozenset().union(
                *(e.variables for e in (*roots, *(g.value for g in own)))
            ):
                if (family := "d" if used in self._disturbances else used[0]) not in allowed:
                    kind = _KINDS[family]
                    raise ProblemError(f"it cannot depend on {kind}, but it uses {shown(name)}")
            guards.update(own)
            return value

        with located(place):
            if not isinstance(text, str):
                raise ProblemError(f"expected a number or an expression, not {shown(text)}")
            return parse_value(text, look_up, guards)

    def constant(self, text: Any, place: str, at_nominal: bool = False) -> Expr:
        value = self.expression(text, place, {}, "q" if at_nominal else "")
        if at_nominal:
            value = substitute([value], self.nominal)[0]
        if not math.isfinite(approximate(value)):
            raise ProblemError(f"{place}: the value is beyond the range of floating point")
        return value

    def bounds(self, pair: Any, place: str, guards: Guards, allowed: str) -> list[Expr | None]:
        """Read [low, high]; -inf and inf give None."""
        if not isinstance(pair, list) or len(pair) != 2:
            raise ProblemError(f"{place}: expected [low, high], not {shown(pair)}")
        low, high = (
            None if text == endless else self.expression(text, place, guards, allowed)
            for text, endless in zip(pair, ("-inf", "inf"))
        )
        if low is not None and high is not None:
            width = substitute([high - low], self.nominal)[0]
            if sign_of(width) != 1:
                raise ProblemError(f"{place}: the lower bound must be below the upper bound")
        return [low, high]

    def matrix(
        self, value: Any, shape: tuple[int, int], place: str, at_nominal: bool = False
    ) -> list[list[Expr]]:
        """Read a full matrix; or a single row; or, for a square one, a scalar or a diagonal."""
        rows, columns = shape
        wanted = f"{place} must be {rows} x {columns}"
        if not isinstance(value, list):
            if rows != columns:
                raise ProblemError(f"{wanted}, not a single number")
            value = [value] * rows
        if not any(isinstance(entry, list) for entry in value):
            if len(value) != columns or rows not in (1, columns):
                raise ProblemError(f"{wanted}, but it is a list of {len(value)} entries")
            diagonal = [[v if i == j else "0" for j in range(rows)] for i, v in enumerate(value)]
            value = [value] if rows == 1 else diagonal
        lengths = sorted({len(row) if isinstance(row, list) else 0 for row in value})
        if len(value) != rows or lengths != [columns]:
            raise ProblemError(f"{wanted}, but it is {len(value)} x {'/'.join(map(str, lengths))}")
        # In a symmetric or a diagonal matrix most entries come again.
        read = cache(partial(self.constant, place=place, at_nominal=at_nominal))
        return [
            [read(e) if isinstance(e, str) else read.__wrapped__(e) for e in row] for row in value
        ]


def _unknown(name: str, known: list[str]) -> str:
    if name in ("inf", "nan"):
        return f"{name} is not a finite number"
    if name == "time":
        return (
            "unknown name 'time'; the time is t, or define time in [parameters] if it is not time"
        )
    define = "define it in [parameters] or [definitions]"
    if name in ("e", "E"):
        return f"unknown name {shown(name)}; write exp(1) for Euler's number, or {define}"
    return f"unknown name {shown(name)}{suggestion(name, known) or f'; {define}'}"


def _dependency_order(entries: dict[str, tuple[str, str, Any]]) -> list[str]:
    uses = {}
    for key, (table, name, value) in entries.items():
        texts = value if isinstance(value, list) else [value]
        texts = [*value.values()] if isinstance(value, dict) else texts
        with located(f"[{table}] {name}"):
            words = [t.text for text in texts if isinstance(text, str) for t in tokenize(text)]
        uses[key] = [name_key(word) for word in words if name_key(word) in entries]
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        cycle = [entries[key] for key in reversed(error.args[1])]
        names = " -> ".join(name for _, name, _ in cycle[:12])
        raise ProblemError(f"[{cycle[0][0]}] has a cycle: {names}") from None
