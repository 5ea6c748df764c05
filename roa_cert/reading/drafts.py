"""A problem's tables while a controller's short forms are written out, as text."""

import copy
from collections.abc import Mapping

from roa_cert.core.expressions.parser import name_key, tokenize
from roa_cert.core.model.tables import Spec

_NAMED = "states", "inputs", "parameters", "definitions", "disturbances"


class Draft:
    """Its expressions are in the core's grammar. It only adds names that are free."""

    def __init__(self, tables: Spec) -> None:
        self.tables = copy.deepcopy(tables)
        self.definitions: dict[str, str] = self.tables.setdefault("definitions", {})
        self._taken = {name_key(name) for key in _NAMED for name in tables.get(key, ())}
        self._copies: dict[tuple[str, frozenset[tuple[str, str]]], str] = {}

    def free_name(self, name: str) -> str:
        name = name[:90]
        while name_key(name) in self._taken:
            name += "_"
        self._taken.add(name_key(name))
        return name

    def define(self, name: str, text: str) -> str:
        self.definitions[name := self.free_name(name)] = text
        return name

    def uses(self, text: object) -> set[str]:
        """Return the keys of the names in an expression, and in all that those stand for."""
        named = self.tables.get("parameters", {}) | self.definitions
        definitions = {name_key(name): value for name, value in named.items()}
        found, due = set[str](), [text]
        while due:
            if isinstance(each := due.pop(), str):
                new = {name_key(token.text) for token in tokenize(each) if token.kind == "name"}
                due += [definitions.get(key) for key in new - found]
                found |= new
        return found

    def changes_in_a_phase(self, text: object) -> bool:
        """Whether an expression depends on a parameter to which some phase gives another value."""
        tables = (p.get("parameters") for p in self.tables.get("phases", ()) if isinstance(p, dict))
        changed = {name_key(str(name)) for t in tables if isinstance(t, dict) for name in t}
        return bool(changed & self.uses(text))

    def renamed(self, text: str, names: Mapping[str, str], suffix: str) -> str:
        """Replace names by other text. A definition that holds one is copied, with the suffix."""
        names = {name_key(name): new for name, new in names.items()}
        if not self.uses(text) & names.keys():
            return text
        definitions = {name_key(name): name for name in self.definitions}
        parts, end = [], 0
        for token in (token for token in tokenize(text) if token.kind == "name"):
            new = names.get(key := name_key(token.text), token.text)
            if key in definitions and self.uses(token.text) & names.keys():
                if (place := (key, frozenset(names.items()))) not in self._copies:
                    self._copies[place] = name = self.free_name(f"{token.text}_{suffix}")
                    self.definitions[name] = self.renamed(
                        self.definitions[definitions[key]], names, suffix
                    )
                new = self._copies[place]
            parts += [text[end : token.start], new]
            end = token.start + len(token.text)
        return "".join([*parts, text[end:]])
