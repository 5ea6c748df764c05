"""The parts of a statement's text: its tables as TOML, and what the keys for sampling mean."""

import json
from typing import Any

from roa_cert.core.errors import printable
from roa_cert.core.model.feedback import Feedback
from roa_cert.core.model.tables import ARRAYS, LIST_KEYS, TABLES, Spec


def table_lines(tables: Spec) -> list[str]:
    tables = {"time": "continuous"} | tables
    keys = [key for key in ("name", *LIST_KEYS, "constraints", "time") if key in tables]
    lines = [f"{key} = {_toml(tables[key])}" for key in keys]
    for key in TABLES:
        if key in tables:
            lines += ["", f"[{key}]"]
            lines += [f"{_key(name)} = {_toml(value)}" for name, value in tables[key].items()]
    for key in ARRAYS:
        for table in tables.get(key, ()):
            lines += ["", f"[[{key}]]", *(f"{_key(k)} = {_toml(v)}" for k, v in table.items())]
    return lines


def sampling_lines(feedback: Feedback, buffer_names: list[str], has_signs: bool) -> list[str]:
    half = " and half its quantum" * bool(feedback.plant.scope.roundings)
    lines = [f"The controller sees each state with any error up to its noise{half}."]
    lines *= bool(feedback.plant.scope.noise)
    if feedback.timing:
        lines += ["The state is sampled every period. Each input is held until the next one."]
    if buffer_names:
        lines += [
            "An input takes effect a delay after its sample. So V is also a function of the",
            f"clipped inputs of the last samples, {', '.join(buffer_names)}, whose rows come "
            "last in P.",
        ]
    if has_signs:
        lines += ["Where its argument is 0, a sign takes any value in [-1, 1] (Filippov)."]
    return lines


def _key(name: str) -> str:
    return name if name.isascii() else _toml(name)


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_key(k)} = {_toml(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list) and len(value) > 1 and isinstance(value[0], list | dict):
        return "[\n" + "".join(f"  {_toml(row)},\n" for row in value) + "]"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value if value is True else printable(value), ensure_ascii=False)
