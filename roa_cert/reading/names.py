"""Finds the user's own name behind x(2), x[2], x_2, x' or xdot."""

import re
import unicodedata

from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions.parser import name_key
from roa_cert.core.model.tables import Spec
from roa_cert.reading.equations import derivatives

_NUMBERED = re.compile(r"(.*?[^\d_])_?([0-9]{1,9})")


class Names:
    """The names of a problem. `rates` has the state that is each derivative, as (x, order)."""

    def __init__(self, spec: Spec, rates: dict[tuple[str, int], str] | None = None) -> None:
        self.states = [name_key(name) for name in spec.get("states", ())]
        self.parameters = {name_key(name) for name in spec.get("parameters", ())}
        self._inputs = [name_key(name) for name in spec.get("inputs", ())]
        tables = ("states", "inputs", "parameters", "definitions", "disturbances")
        self._as_typed = {name for table in tables for name in spec.get(table, ())}
        self._all = {*map(name_key, self._as_typed)}
        self._rates = {(name_key(x), order): name for (x, order), name in (rates or {}).items()}
        times = ("t", "k", "n") if spec.get("time") == "discrete" else ("t",)
        self.times = [name for name in times if name not in self._all]  # as in x(t) or x[k]
        self._families: dict[str, list[tuple[int, str]]] = {}
        for name in [
            *self.states,
            *self._inputs,
            *sorted(self._all - {*self.states, *self._inputs}),
        ]:
            if match := _NUMBERED.fullmatch(name):
                self._families.setdefault(match[1], []).append((int(match[2]), name))

    def __contains__(self, word: str) -> bool:
        return name_key(word) in self._all

    def rate(self, word: str) -> str | None:
        """Return the state that a derivative such as x' or dx/dt is."""
        # A bare dx is as likely to be a parameter that was left out.
        known = [d for d in derivatives(word) if d in self._rates and word != "d" + d[0]]
        if len(states := dict.fromkeys(self._rates[d] for d in known)) > 1:
            raise ProblemError(f"can be read in two ways; write {' or '.join(states)}")
        return next(iter(states), None)

    def hides_a_power(self, word: str) -> bool:
        """Tell whether a word such as aᵇ is a name only once its raised letters are lowered."""
        is_raised = any(unicodedata.decomposition(c).startswith("<super>") for c in word[1:])
        return is_raised and word in self and word not in self._as_typed

    def subscripted(self, word: str) -> str | None:
        """Return x2 for x_2, or x_2 for x2."""
        match = _NUMBERED.fullmatch(name_key(word))
        if not match:
            return None
        return next(
            (name for name in (match[1] + match[2], f"{match[1]}_{match[2]}") if name in self), None
        )

    def is_vector(self, word: str) -> bool:
        return name_key(word) in self._families

    def entry(self, word: str, index: int) -> str:
        """Return the name that is `word` with this number."""
        family = self._families[name_key(word)]
        # A parameter x0 is no entry of the vector of the states x1 and x2.
        listed = [member for member in family if member[1] in self.states + self._inputs]
        family = listed or sorted(family)
        numbers, names = [n for n, _ in family], ", ".join(name for _, name in family[:12])
        if word in self:
            raise ProblemError(f"can be read in two ways; write {word}*{index}, or one of {names}")
        if numbers != sorted(set(numbers)):
            raise ProblemError(
                f"can be read in two ways, by its number or by its place in {names}; write the name"
            )
        if index not in numbers:
            raise ProblemError(
                f"is none of {names}, so the indices can be read in two ways, counting from 0 or "
                "from 1; write the names themselves"
            )
        return family[numbers.index(index)][1]
