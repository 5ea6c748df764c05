"""Results as text for people, and as JSON for programs."""

import json
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from roa_cert.core.errors import printable
from roa_cert.rounding import rounded

if TYPE_CHECKING:
    from roa_cert.answers.result import Result


def as_json(value: Any) -> str:
    return json.dumps(_finite(value), allow_nan=False)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def table(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _assignments(values: Mapping[str, float], in_full: bool = True) -> str:
    """A start that is proved to fail is given `in_full`, as a rounded one might not fail."""
    texts = (repr(float(x)).removesuffix(".0") if in_full else f"{x:.6g}" for x in values.values())
    return ", ".join(f"{name} = {text}" for name, text in zip(values, texts))


def result_text(result: "Result") -> str:
    problem, gap = result.problem, result.gap
    digits = 8 if not gap else int(min(max(8, 3 - math.log10(gap)), 15))
    how = ", ".join(filter(None, [result.method, f"{result.seconds:.2f} s"]))
    rows, verdicts = [["status", f"{result.status} ({how})"]], _rows_of_requirements(result)
    is_verify = _is_of_verify(result)
    if result.proved_level is not None and not verdicts:  # a level says nothing about those
        rows.append(["proved level", rounded(result.proved_level, False, digits)])
    if result.unproved_level is not None:
        rows.append(["unproved level", f"{result.unproved_level:.8g}"])
    if result.upper_bound is not None:
        note = "" if gap is None else f" (gap {gap:.1e})"
        rows.append(["upper bound", rounded(result.upper_bound, True, digits) + note])
    if not verdicts and result.final_bounds is not None:
        rows.append(["inner level", rounded(result.inner_level, True, 8)])
        rows += _box_rows("ends within", result, result.final_bounds)
    if (beta := getattr(result, "shape_level", None)) is not None:
        rows.append(["shape level", f"{beta!r}"])
    rows += verdicts + _rows_of_flowpipes(result)
    if result.witness is not None and not verdicts:
        names = (*problem.states, *problem.statement.buffer_names)
        rows.append(["witness", _assignments(dict(zip(names, result.witness)), is_verify)])
    if result.worst_parameters and not verdicts:
        rows.append(["with", _assignments(result.worst_parameters, is_verify)])
    if result.limited_by:
        rows.append(["limited by", result.limited_by])
    if not is_verify and result.volume is not None:
        error = f" +- {result.volume_error:.2g}" if result.volume_error else ""
        rows.append(["volume", f"{result.volume:.6g}{error}"])
    title = printable(problem.name or "")
    return "\n".join(filter(None, [title, table(rows), result.message]))


def _is_of_verify(result: "Result") -> bool:
    """Whether the answer is about all of [start], and not about a region."""
    if cells := getattr(result, "reach", None) or getattr(result, "met", None):
        return bool(cells.verb == "verify")
    return hasattr(result, "reach") and result.status == "refuted"


def _rows_of_requirements(result: "Result") -> list[list[str]]:
    from roa_cert.answers.requirements import RequirementsResult
    from roa_cert.answers.violations import witness_of

    if not (isinstance(result, RequirementsResult) and result.requirements):
        return []
    rows, clock = [], "step " if result.problem.discrete else "t = "
    verdicts = result.requirements
    for found in result.violations.found if result.violations else ():
        if found.requirement is None:
            witness, values = witness_of(result.problem, found)
            row = {"name": "[domain]", "status": "refuted", "witness": witness.state}
            times = {"time": found.time, "start_time": found.start[-1]}
            verdicts.append(row | times | {"worst_parameters": values})
    for each in verdicts:
        text, time = " ".join(printable(each["name"]).split()), each["time"]
        if each["witness"] is not None:
            start = dict(zip(result.problem.states, each["witness"]))
            start |= {"t": each["start_time"]} if each["start_time"] else {}
            text += ": fails" + ("" if time is None else f" at {clock}{time!r}".removesuffix(".0"))
            text += f" from {_assignments(start)}"
            if each["worst_parameters"]:
                text += f", with {_assignments(each['worst_parameters'])}"
        elif each["slack"] is not None:
            text += f": with a slack of {rounded(each['slack'], False, 4)}"
        elif time is not None:
            text += f": by {clock}{rounded(time, True, 8 if result.problem.discrete else 4)}"
        rows.append([each["status"], text])
    return rows


def _rows_of_flowpipes(result: "Result") -> list[list[str]]:
    from roa_cert.answers.reached import Reached

    if not isinstance(result, Reached) or (result.window is None and result.start_share is None):
        return []
    if result.requirements and _is_of_verify(result) and not 0 < (result.start_share or 0) < 1:
        return []  # the verdicts say it all
    if result.state_bounds is not None:
        time = rounded(result.arrival_time, True, 4) + " steps" * result.problem.discrete
        return [["arrival time", time], *_box_rows("for all time", result, result.state_bounds)]
    rows = [] if result.start_share is not None else _box_rows("window", result, result.window)
    where = "the window" if rows else "[start]"
    share = result.window_share if rows else result.start_share
    rows.append(["proved", f"{rounded(100 * (share or 0), False, 4)}% of {where}"])
    if result.simulated_share is not None:
        verb = "reaches the region" if result.inner_level else "converges"
        verb = "meets the requirements" if result.requirements else verb
        error = rounded(100 * (result.simulated_share_error or 0), True, 2)
        rows.append(["simulated", f"{result.simulated_share:.1%} +- {error}% {verb} (an estimate)"])
    return rows


def _box_rows(title: str, result: "Result", box: Any) -> list[list[str]]:
    ends = (
        [f"{x:g}" if math.isinf(x) else rounded(x, up, 5) for x, up in zip(row, (False, True))]
        for row in box
    )
    lines = (f"{low} <= {name} <= {high}" for name, (low, high) in zip(result.problem.states, ends))
    return [[title * (k == 0), line] for k, line in enumerate(lines)]


def comparison_text(results: Mapping[str, "Result"]) -> str:
    """Each gap is taken to the lowest upper bound of any method."""
    upper = min((r.upper_bound for r in results.values() if r.upper_bound), default=None)
    rows = [["method", "status", "proved level", "upper bound", "gap", "seconds"]]
    for name, r in results.items():
        gap = f"{1 - r.proved_level / upper:.1e}" if r.proved_level and upper else "none"
        ends = rounded(r.proved_level, up=False), rounded(r.upper_bound, up=True)
        rows.append([name, r.status, *ends, gap, f"{r.seconds:.2f}"])
    if any(r.inner_level for r in results.values()):  # then "certified" is not convergence
        inner = (rounded(r.inner_level, up=True) for r in results.values())
        rows = [[*row, cell] for row, cell in zip(rows, ["inner level", *inner])]
    short = ("refuted", "inconclusive")
    notes = {r.message: name for name, r in results.items() if r.status in short}
    return "\n".join([table(rows), *(f"{name}: {message}" for message, name in notes.items())])
