"""Rewrites certificates of earlier versions as the present one.

This need not be trusted: the statement and the claims that result are printed, and proved.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved, ProblemError
from roa_cert.core.model.loop import Loop
from roa_cert.core.model.statement import Statement
from roa_cert.core.rules import fields
from roa_cert.core.rules.lemma import Json, read_statement
from roa_cert.core.rules.lyapunov.cover import range_axes
from roa_cert.core.rules.reach.approach import Approach
from roa_cert.core.rules.reach.handover import Switch
from roa_cert.core.rules.reach.paving import MAX_PIECES_LOG, PROVED, most_flowpipes
from roa_cert.core.rules.reach.reach_avoid import wrapped_loop
from roa_cert.core.rules.tree import MAX_ENTRIES, most_nodes
from roa_cert.numerics.scaling import advice_for
from roa_cert.reading.assembly import Assembly
from roa_cert.reading.spec import normalise, plain

_RULES = {"interval": "boxes", "sos": "squares", "slices": "slices", "slopes": "slopes"}
_CLAIM = (
    "status",
    "proved_level",
    "upper_bound",
    "witness",
    "witness_q",
    "witness_path",
    "inner_level",
)
_PAVING = "mid", "half", "codes", "ranks", "depths", "counts", "steps", "weights"
# Version 2 recorded each step as a byte, which picked its length from this table.
_LENGTHS = np.ldexp(np.tile([1.0, 1.1875, 1.4375, 1.6875], 64), np.arange(256) // 4 - 40)
_MAX_STEPS = 200_000_000


def in_the_present_version(content: Json) -> Iterator[Json]:
    """Yield ways to read the file."""
    try:
        if content["version"] == 1:
            yield from map(_from_version_2, _from_version_1(content))
            return
        # One who edits the file may write numbers without quotes.
        content = content | {key: plain(content[key], key) for key in content.keys() & {"problem"}}
        yield _from_version_2(content) if content["version"] == 2 else content
    except ProblemError as error:
        raise NotProved(f"its problem is not valid: {error}") from None


def _from_version_1(content: Json) -> Iterator[Json]:
    """It holds the problem as it was typed, and its proof is about a law that wraps no angle.

    That is the wrapped law too, unless the region reaches beyond half a turn.
    """
    keys = "format", "version", "problem", "claim", "evidence"
    statement = Assembly(
        normalise(fields.table(content, "the file", keys)[2]), as_version_1=True
    ).statement
    content = content | {"problem": statement.tables, "equilibrium_radius": statement.radius}
    yield content
    if statement.seams:
        angles = [statement.plant.states[i] for i in statement.turns if i not in statement.seams]
        yield content | {"problem": statement.tables | {"angles": angles}}


def _table(value: Any, where: str, keys: Sequence[str], **defaults: Any) -> list[Any]:
    return fields.table(defaults | value if isinstance(value, dict) else value, where, keys)


def _from_version_2(content: Json) -> Json:
    optional = dict.fromkeys(("reduction", "reach", "shape", "handover")) | {"substeps": 1}
    keys = "format", "version", "problem", "equilibrium_radius", "claim", "evidence", *optional
    _, _, tables, radius, claim, evidence, reduction, reach, shape, handover, substeps = _table(
        content, "the file", keys, **optional
    )
    statement, lemmas = read_statement(tables, radius), list[Json]()

    def add(rule: str, uses: list[int], claim: Any, evidence: Json) -> list[int]:
        lemmas.append({"rule": rule, "uses": uses, "claim": claim, "evidence": evidence})
        return [len(lemmas) - 1]

    status, level, upper, *witness, inner = _table(claim, "claim", _CLAIM, inner_level=0)
    if status != ("global" if level is None else "certified"):
        raise NotProved("claim.status does not match claim.proved_level")
    reduced = [] if reduction is None else add("reduction", [], reduction, {})
    rule, evidence = _level_evidence(evidence, statement, substeps)
    proved = add(rule, reduced, {"level": level, "inner_level": inner}, evidence)
    if upper is not None or witness[0] is not None:
        add(
            "upper_bound",
            reduced + proved,
            {"upper_bound": upper},
            dict(zip(("state", "q", "path"), witness)),
        )
    paved = [] if reach is None else add("paving", proved, *_reach(reach, statement))
    if shape is not None:
        N, beta, T, squares = fields.table(shape, "shape", ("N", "level", "T", "squares"))
        add("shape", proved + paved, {"N": N, "level": beta}, {"T": T, "squares": squares})
    if handover is not None:
        add("handover", proved, *_handover(handover, statement))
    return {key: content[key] for key in keys[:4]} | {"version": 3, "lemmas": lemmas}


def _level_evidence(evidence: Any, statement: Statement, substeps: Any) -> tuple[str, Json]:
    if not isinstance(evidence, dict) or (rule := _RULES.get(str(evidence.get("method")))) is None:
        raise NotProved("evidence.method must be interval or sos, or slices or slopes")
    evidence = {key: value for key, value in evidence.items() if key != "method"}
    if rule != "boxes":
        fields.integer(substeps, "substeps", 1, 1)
        return rule, ({"windows": []} if rule == "squares" else {}) | evidence
    if isinstance(near := evidence.get("near_origin"), dict):
        evidence["near_origin"] = {"kinked": False} | near
    return rule, {"ranges": range_axes(statement.full), "substeps": substeps} | evidence


def _reach(reach: Any, statement: Statement) -> tuple[Json, Json]:
    verb, bounds, T, paving = fields.table(reach, "reach", ("verb", "course", "T", "paving"))
    sizes = np.linalg.norm(fields.square_matrix(T, "reach.T", statement.system.n), axis=1)
    cells, advice = _paving(paving, wrapped_loop(statement), sizes, is_about_start=False)
    return {"verb": verb, "bounds": bounds} | cells, advice | {"T": T}


def _handover(handover: Any, statement: Statement) -> tuple[Json, Json]:
    keys = "approach", "switch", "shifts", "course", "shear", "paving"
    tables, switch, shifts, bounds, shear, paving = fields.table(handover, "handover", keys)
    own = Switch.read(switch, statement.system.n)
    P = np.array(statement.system.P or np.eye(statement.system.n), dtype=float)
    sizes = np.array(own.box or np.sqrt(np.abs(own.level * np.diag(np.linalg.pinv(P)))))
    cells, advice = _paving(paving, Approach(tables).reach_avoid().loop, sizes, is_about_start=True)
    # How deep in the goal the flowpipes ended was recorded, but was no part of the claim.
    bounds = bounds | {"top": 0.0} if isinstance(bounds, dict) else bounds
    claim = {"approach": tables, "switch": switch, "bounds": bounds}
    return claim, {"shifts": shifts, "shear": shear} | cells | advice


def _paving(paving: Any, loop: Loop, sizes: Array, is_about_start: bool) -> tuple[Json, Json]:
    """Of the recorded steps, only about their total for each cell is kept."""
    mid, half, tree, ranks, depths, counts, steps, weights = fields.table(
        paving, "the paving", _PAVING
    )
    n, n_q = len(loop.states), len(loop.parameters)
    codes = fields.unpack(tree, f"the tree in {n} axes", "u1", most_nodes(n))
    cells = int(np.sum(codes == PROVED))
    halvings = fields.unpack(depths, "depths", "u1", MAX_ENTRIES, cells * n_q).reshape(cells, n_q)
    pieces = 2 ** np.minimum(halvings.sum(axis=1, dtype=np.intp), MAX_PIECES_LOG)
    counts = fields.unpack(counts, "counts", "<u4", most_flowpipes(n + n_q), int(pieces.sum()))
    steps = fields.unpack(steps, "steps", "u1", _MAX_STEPS, int(counts.sum(dtype=np.int64)))
    times = counts.astype(np.float32)
    if not loop.is_map and len(steps):
        firsts = np.cumsum(counts, dtype=np.intp) - counts
        times[counts > 0] = 1.3 * np.add.reduceat(
            _LENGTHS.astype(np.float32)[steps], firsts[counts > 0]
        )
    durations = np.maximum.reduceat(times, np.cumsum(pieces) - pieces) if cells else times
    near = np.array(fields.numbers(mid, "the window", n)) * is_about_start
    with np.errstate(all="ignore"):
        advice = advice_for(loop, np.clip(np.nan_to_num(sizes), 1e-100, 1e100), near)
    advice = replace(advice, rescaled=any(fields.numbers(weights, "weights", n)))
    arrays = {"ranks": ranks, "depths": depths, "durations": fields.pack(durations, "<f4")}
    return {"mid": mid, "half": half, "tree": tree}, arrays | advice.written()
