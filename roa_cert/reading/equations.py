"""Reads the left sides of equations, such as dx/dt or x'', and makes the system first-order."""

import re
import unicodedata
from typing import Any

from roa_cert.core.errors import ProblemError, shown
from roa_cert.core.expressions.parser import name_key
from roa_cert.core.model.tables import MAX_STATES, Spec

PRIMES = str.maketrans(dict.fromkeys("′’´ʹ", "'"))
_NEXT = re.compile(r"(.+?)(?:_?[(\[{][knt]\+1[)\]}]|\^?\+|_next|_new)")
_DERIVATIVES = [
    (re.compile(r"(?P<x>[^']+)(?P<marks>'+)"), 0),
    (re.compile(r"(?P<x>.+?)_?(?P<marks>d+)ot(?P<index>_?\d*)"), 0),
    (re.compile(r"(?P<x>.+d)dot"), 1),
    (re.compile(r"d(?P<x>.+?)[/_]?dt(?P<index>\d*)"), 1),
    (re.compile(r"d\^?(?P<order>[2-9])(?P<x>.+?)[/_]?dt\^?(?P=order)"), 0),
    (re.compile("(?P<x>.+)\u0307(?P<index>.*)"), 1),
    (re.compile("(?P<x>.+)\u0308(?P<index>.*)"), 2),
    (re.compile(r"d(?P<x>.+)"), 1),
]
_KEYED_BY_STATE = ("equilibrium", "domain", "about", "start", "noise")


def derivatives(word: str) -> list[tuple[str, int]]:
    """List the ways to read `word` as a derivative, each as a name and an order."""
    if len(word) > 200:
        return []
    word = re.sub(r"\s|\(t\)|\[t\]", "", name_key(word.translate(PRIMES)).translate(PRIMES))
    word = unicodedata.normalize("NFD", re.sub(r"[(\[](\d+)[)\]]", r"\1", word))
    readings = []
    for pattern, order in _DERIVATIVES:
        if match := pattern.fullmatch(word):
            parts = match.groupdict("")
            name = name_key(parts["x"] + parts.get("index", ""))
            readings.append((name, order or int(parts.get("order") or len(parts["marks"]))))
    return readings


class Equations:
    """Decides which state each key of [dynamics] belongs to.

    An equation in x'' makes x' a state, straight after x unless the user lists it.
    """

    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self.states: list[str] = list(spec["states"])
        self.rates: dict[tuple[str, int], str] = {}  # the plain name of each derivative of a state
        self._plain: dict[str, str] = {}
        self._taken = {
            name_key(name)
            for key in ("states", "inputs", "parameters", "definitions", "disturbances")
            if isinstance(spec.get(key), list | dict)
            for name in spec[key]
        }
        given = spec.get("dynamics", {})
        self._sides = {key: self._left_side(key) for key in given}
        self._owners = {key: self._owner(*side) for key, side in self._sides.items() if side}
        for state in filter(_is_primed, () if spec.get("time") == "discrete" else spec["states"]):
            for x, order in self._of_states(state)[:1]:
                self._owner(x, order + 1)

    def _of_states(self, word: str) -> list[tuple[str, int]]:
        by_key = {name_key(state): state for state in self._spec["states"]}
        return list(dict.fromkeys((by_key[x], n) for x, n in derivatives(word) if x in by_key))

    def _left_side(self, key: str) -> tuple[str, int] | None:
        """Return the state and the order of a key that is not a name of the user's."""
        is_discrete = self._spec.get("time") == "discrete"
        if name_key(key) in self._taken and not _is_primed(key):
            return None
        after = _NEXT.fullmatch(name_key(key).replace(" ", "")[:200])
        for state in self._spec["states"]:
            if after and name_key(state) == after[1]:
                if is_discrete:
                    return state, 1
                controller = self._spec.get("controller")
                is_sampled = isinstance(controller, dict) and "period" in controller
                advice = f'write "d{state}/dt" for its rate'
                advice += ', or put time = "discrete" at the top' * (not is_sampled)
                raise ProblemError(f"[dynamics]: {shown(key)} is a next value; {advice}")
        sides = self._of_states(key)
        if self._spec["dynamics"].keys() == set(self._spec["states"]):
            return None  # with one entry for each state, the entry for the state x' is its rate
        if sides and is_discrete:
            raise ProblemError(
                f'[dynamics]: {shown(key)} is a derivative, but time is "discrete"; '
                f"write {sides[0][0]} = its next value"
            )
        if len(sides) > 1:
            both = " or ".join(f'"{x}{n * chr(39)}"' for x, n in sides)
            raise ProblemError(f"[dynamics]: {shown(key)} can be read in two ways; write {both}")
        return sides[0] if sides else None

    def _owner(self, x: str, order: int) -> str:
        """Return the state whose rate is this derivative of x, adding the states in between."""
        state = x
        if order > MAX_STATES:
            raise ProblemError(f"there are more states than the limit of {MAX_STATES}")
        meanings = {s: self._of_states(s) for s in self.states} if order > 1 else {}
        for n in range(1, order):
            listed = [s for s, meaning in meanings.items() if (x, n) in meaning]
            if len(listed) > 1:
                raise ProblemError(
                    f"states: {' and '.join(map(shown, listed))} name one derivative"
                )
            if len(self.states) > MAX_STATES:
                raise ProblemError(f"there are more states than the limit of {MAX_STATES}")
            if not listed:
                self.states.insert(self.states.index(state) + 1, x + "'" * n)
            state = listed[0] if listed else x + "'" * n
            if _is_primed(state) and state not in self._plain:
                name = f"{x}_{'d' * n}ot"
                while name_key(name) in self._taken:
                    name += "_"
                self._plain[state] = name
            self.rates[x, n] = self._plain.get(state, state)
        return state

    def first_order(self, notes: list[str]) -> Spec:
        """Return the problem with plain names, and with an entry for each state's own rate."""
        if not self._owners and not self.rates:
            return self._spec
        dynamics: dict[str, Any] = {}
        links = {self.rates.get((x, n - 1), x): name for (x, n), name in self.rates.items()}
        for key, value in self._spec.get("dynamics", {}).items():
            state = self._renamed(self._owners.get(key, key))
            if state in dynamics:
                raise ProblemError(f"[dynamics]: {shown(key)} is a second equation for {state}")
            if state in links and self._renamed(str(value).strip()) != links[state]:
                raise ProblemError(
                    f"[dynamics]: {shown(key)} gives the rate of {state}, but an equation of "
                    "higher order or a state with a prime gives it too; keep one, and write a "
                    f"second derivative as \"{state}''\""
                )
            dynamics[state] = value
        if self.rates:
            plain = "".join(f", and {new} stands for {old}" for old, new in self._plain.items())
            notes.append(
                f"the states of the first-order system are {', '.join(self.states)}{plain}"
            )
        spec = self._with_plain_keys(self._spec) | {"dynamics": links | dynamics | links}
        if isinstance(spec.get("controller"), dict):
            spec["controller"] = self._with_plain_keys(spec["controller"])
        spec["angles"] = [self._renamed(name) for name in spec.get("angles", ())]
        return spec | {"states": [self._renamed(state) for state in self.states]}

    def _renamed(self, word: str) -> str:
        if name_key(word) in self._taken and not _is_primed(word):
            return word
        return next((self.rates[d] for d in self._of_states(word) if d in self.rates), word)

    def _with_plain_keys(self, tables: Spec) -> Spec:
        result = dict(tables)
        for key in _KEYED_BY_STATE:
            if isinstance(table := tables.get(key), dict):
                result[key] = {self._renamed(name): value for name, value in table.items()}
                if len(result[key]) < len(table):
                    raise ProblemError(f"[{key}]: a state is given twice, in two spellings")
        return result


def _is_primed(word: str) -> bool:
    """Tell whether a word is a derivative that cannot serve as a name."""
    return bool(re.search("['′’´″/]", word))
