"""Writes a controller's memory out as further states, each driven by one further input.

In continuous time that input is the memory's rate, and in a map its next value. With a period it is
(next - memory)/period, and is held. So at the next sample the state has the next value, exactly.
Between the samples, a condition sees the memory through one more held input, that next value.
"""

from collections.abc import Callable
from typing import Any

from roa_cert.core.errors import ProblemError, shown
from roa_cert.core.expressions.parser import name_key
from roa_cert.core.model.feedback import Plant
from roa_cert.core.model.requirements import KINDS
from roa_cert.core.model.start import AT_REST
from roa_cert.core.model.tables import Spec, require_keys, validated
from roa_cert.core.model.timing import timing_of
from roa_cert.reading.compensators import Memory, from_linear, from_pid, period_of
from roa_cert.reading.drafts import Draft

CONTROLLERS = ("lqr", "gain", "law", "network", "pid", "linear")
_ADDITIONS = ("memory", "rate_limits")


def memory_names(spec: Spec) -> list[str]:
    controller = spec.get("controller")
    table = controller.get("memory", {}) if isinstance(controller, dict) else {}
    if not isinstance(table, dict):
        raise ProblemError(f"[controller.memory] must be a table, not {shown(table)}")
    return list(table)


def declared(spec: Spec) -> Spec:
    """Check the keys and names, and return the tables with the memory among the states."""
    if (names := memory_names(spec)) and isinstance(spec.get("dynamics"), dict):
        if clashes := [
            name for name in names if name in spec["dynamics"] or name in spec["states"]
        ]:
            raise ProblemError(
                f"[controller.memory]: the name {shown(clashes[0])} is already a state"
            )
        more = dict.fromkeys(names, "0")
        spec = spec | {"states": [*spec["states"], *names], "dynamics": spec["dynamics"] | more}
    return validated(spec, CONTROLLERS, _ADDITIONS)


def with_memory_written_out(tables: Spec, designed: Callable[[Spec], Spec]) -> Spec:
    """Take tables from `declared`. `designed` returns the statement of a problem with a gain."""
    controller = tables.get("controller", {})
    if "observation" in controller and not controller.keys() & {"network", "linear"}:
        raise ProblemError("[controller] observation is what a network or linear takes")
    if not controller.keys() & {*_ADDITIONS, "pid", "linear"}:
        return tables
    if "network" in controller:
        raise ProblemError(
            "[controller] network cannot have memory or rate_limits; write it as a law"
        )
    if controller.keys() & {"lqr", "gain"}:
        tables = _gain_as_law(tables, designed)
    return _Expansion(tables).tables()


def _gain_as_law(tables: Spec, designed: Callable[[Spec], Spec]) -> Spec:
    if "memory" in tables["controller"]:
        raise ProblemError(
            "[controller.memory]: a gain cannot use it; write the controller as a law"
        )
    kept = {k: v for k, v in tables.items() if k not in ("require", "phases", "start", "lyapunov")}
    done = designed(
        kept | {"controller": {k: v for k, v in tables["controller"].items() if k != "rate_limits"}}
    )
    own, plant = done["controller"], Plant(done)
    point = {name_key(k): v for k, v in own.get("about", done.get("equilibrium", {})).items()}
    at = {name: f"({point.get(name_key(name), '0')})" for name in plant.states + plant.inputs}
    table = {"D": own["gain"]}
    laws = from_linear(Draft(done), plant, table, [f"{at[x]} - {x}" for x in plant.states])[0]
    controller = {
        k: v for k, v in tables["controller"].items() if k not in ("lqr", "gain", "about")
    }
    controller["law"] = {u: f"{at[u]} + {law}" for u, law in laws.items()}
    return tables | {"controller": controller, "equilibrium": done.get("equilibrium", {})}


class _Expansion:
    def __init__(self, tables: Spec) -> None:
        self._plant = plant = Plant(tables, keeps_time=True)
        self._draft = draft = Draft(tables)
        self._controller = controller = draft.tables["controller"]
        self._period, self._inputs = period_of(tables), list(plant.inputs)
        own = controller.pop("memory", {})
        self._memory: Memory = {name: self._entry(name, own[name]) for name in own}
        self._states = plant.states[: len(plant.states) - len(own)]
        self._require_plant_alone(tables)
        more: Memory = {}
        if "pid" in controller:
            controller["law"], more = from_pid(draft, plant, controller.pop("pid"))
        elif "linear" in controller:
            observed = observation(controller.pop("observation", self._states), plant)
            controller["law"], more = from_linear(draft, plant, controller.pop("linear"), observed)
        self._memory |= more
        self._rate_limits = self._read_rate_limits(controller.pop("rate_limits", {}))
        for entry in self._memory.values():
            if entry["start"] == AT_REST:  # the user's own name, which must not be read as the word
                entry["start"] = f"({AT_REST})"
        self._sent = self._delay_as_memory()

    def _entry(self, name: str, given: Any) -> dict[str, str]:
        place, (key, other) = (
            f"[controller.memory] {name}",
            ("next", "rate") if self._period else ("rate", "next"),
        )
        entry = {"start": "0"} | require_keys(given, ("start", "next", "rate"), place)
        if other in entry:
            advice = (
                "this controller works in steps"
                if self._period
                else "or give [controller] a period"
            )
            raise ProblemError(f"{place}: write {key} in place of {other}; {advice}")
        if key not in entry:
            raise ProblemError(f'{place} has no update; give its {key}, as in {key} = "..."')
        self._plant.scope.expression(entry["start"], f"{place}.start", {}, "xq")
        self._plant.scope.expression(entry[key], f"{place}.{key}", {}, "xuqT")
        return entry

    def _require_plant_alone(self, tables: Spec) -> None:
        own = {*map(name_key, self._memory)}
        for name in self._states:
            if self._draft.uses(tables["dynamics"][name]) & own:
                raise ProblemError(
                    f"[dynamics] {name}: the plant cannot use the controller's memory"
                )
        for place, keys in (
            ("[start]", tables.get("start", {})),
            ("angles", tables.get("angles", ())),
            *(
                (f"[controller] {key}", self._controller.get(key, {}))
                for key in ("noise", "quantum")
            ),
        ):
            if named := [name for name in keys if name_key(name) in own]:
                raise ProblemError(
                    f"{place}: {shown(named[0])} is memory; [controller.memory] says all about it"
                )

    def _read_rate_limits(self, given: Any) -> dict[str, tuple[str, list[str]]]:
        """Return the memory of each input's last value, and the limits on its rate."""
        table, found = require_keys(given, self._inputs, "[controller] rate_limits"), {}
        if table and not self._period:
            raise ProblemError("[controller] rate_limits needs a period")
        typed = {name_key(k): v for k, v in self._draft.tables.get("equilibrium", {}).items()}
        for u, pair in table.items():
            self._plant.scope.bounds(pair, f"[controller] rate_limits.{u}", {}, "q")
            last = self._draft.free_name(f"{u}_last")
            self._memory[last] = {"start": typed.get(name_key(u), "0"), "next": u}
            found[u] = last, pair
        return found

    def _delay_as_memory(self) -> dict[str, str]:
        """The memory is not delayed, so the inputs wait in memory. Return the oldest of each."""
        timing = timing_of(self._plant.scope, self._controller)
        if not (self._memory and timing and timing.delayed_samples):
            return {}
        if len(timing.dwells) > 1:
            raise ProblemError(
                "[controller] delay: with memory, it must be a whole number of periods"
            )
        if bounded := [u for u in self._inputs if u in self._draft.tables.get("domain", {})]:
            raise ProblemError(
                f"[domain] {bounded[0]}: with memory and a delay, bound it in [[require]]"
            )
        self._require_phases_to_suit_a_delay()
        del self._controller["delay"]
        oldest = {}
        for u in self._inputs:
            source = u
            for age in range(1, timing.delayed_samples + 1):
                self._memory[name := self._draft.free_name(f"{u}_sent{age}")] = {
                    "start": AT_REST,
                    "next": source,
                }
                source = name
            oldest[u] = source
        return oldest

    def _require_phases_to_suit_a_delay(self) -> None:
        """An input's name will stand for the delayed value, and the limits will act on it again."""
        draft, inputs = self._draft, {*map(name_key, self._inputs)}
        for k, phase in enumerate(draft.tables.get("phases", ()), 1):
            if isinstance(phase, dict) and draft.uses(phase.get("until")) & inputs:
                raise ProblemError(
                    f"[[phases]] {k} until: with memory and a delay, it cannot use an input"
                )
        limits = self._controller.get("limits")
        pairs = (
            (p for p in limits.values() if isinstance(p, list)) if isinstance(limits, dict) else ()
        )
        if any(draft.changes_in_a_phase(end) for pair in pairs for end in pair):
            raise ProblemError(
                "[controller] limits: with memory and a delay, no phase may change them"
            )

    def _laws(self, given: Any, place: str, suffix: str) -> tuple[dict[str, str], dict[str, str]]:
        """Return the laws of the plant's inputs, and each memory's update under them."""
        draft, laws, applied = self._draft, require_keys(given, self._inputs, place), {}
        limits = require_keys(
            self._controller.get("limits", {}), self._inputs, "[controller] limits"
        )
        for u in self._inputs:
            if not isinstance(laws.get(u), str):
                raise ProblemError(f"{place} has no entry for {shown(u)}")
            if used := [v for v in self._inputs if name_key(v) in draft.uses(laws[u])]:
                raise ProblemError(
                    f"{place}.{u} uses the input {shown(used[0])}, which is an algebraic loop; "
                    "keep its last value in [controller.memory]"
                )
            if u in self._rate_limits:
                last, pair = self._rate_limits[u]
                laws[u] = _clipped(
                    laws[u],
                    [e if e in ("-inf", "inf") else f"{last} + ({e})*{self._period}" for e in pair],
                )
            if u in limits:
                self._plant.scope.bounds(limits[u], f"[controller] limits.{u}", {}, "q")
            applied[u] = draft.define(
                f"{u}_{suffix}", _clipped(laws[u], limits.get(u, ["-inf", "inf"]))
            )
        key = "next" if self._period else "rate"
        return laws | self._sent, {
            name: draft.renamed(entry[key], applied, suffix) for name, entry in self._memory.items()
        }

    def tables(self) -> Spec:
        draft, tables, memory = self._draft, self._draft.tables, self._memory
        is_held = "period" in self._controller
        drives = {
            name: draft.free_name(f"{name}_{'change' if is_held or not self._period else 'next'}")
            for name in memory
        }
        requirements = [each for each in tables.get("require", ()) if isinstance(each, dict)]
        seen = {
            key for each in requirements for kind in KINDS for key in draft.uses(each.get(kind))
        }
        held = {m: draft.free_name(f"{m}_next") for m in memory if is_held and name_key(m) in seen}
        for each in requirements:
            each |= {
                k: draft.renamed(each[k], held, "held")
                for k in KINDS
                if isinstance(each.get(k), str)
            }
        phases = enumerate(tables.get("phases", ()), 1)
        owners = [(self._controller, "[controller] law", "applied")]
        owners += [
            (p, f"[[phases]] {k} law", f"applied{k}")
            for k, p in phases
            if isinstance(p, dict) and "law" in p
        ]
        for owner, place, suffix in owners:
            laws, updates = self._laws(owner["law"], place, suffix)
            for m, text in updates.items():
                laws[drives[m]] = f"(({text}) - {m})/{self._period}" if is_held else text
            owner["law"] = laws | {held[m]: updates[m] for m in held}
        return validated(
            tables
            | {
                "states": [*self._states, *memory],
                "inputs": [*self._inputs, *drives.values(), *held.values()],
                "dynamics": tables["dynamics"] | drives,
                "memory": {name: entry["start"] for name, entry in memory.items()},
            }
        )


def observation(given: Any, plant: Plant) -> list[str]:
    if not (isinstance(given, list) and given):
        raise ProblemError('[controller] observation must be a list, such as ["x", "sin(theta)"]')
    for text in given:
        plant.scope.expression(text, "[controller] observation", {}, "xqT")
    return list(given)


def _clipped(text: str, ends: list[str]) -> str:
    for function, end, endless in zip(("max", "min"), ends, ("-inf", "inf")):
        text = text if end == endless else f"{function}({text}, {end})"
    return text
