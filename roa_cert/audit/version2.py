"""The lemmas that a certificate of version 2 stands for."""

from typing import Any

from .reading import Lemma, table
from .verdict import Fails

KEYS = ("claim", "evidence"), ("substeps", "reduction", "reach", "shape", "handover")
RULES = {"interval": "boxes", "sos": "squares", "slices": "slices", "slopes": "slopes"}


def lemmas_of(data: dict[str, Any]) -> list[Lemma]:
    witness = ("upper_bound", "witness", "witness_q", "witness_path")
    claim = table(data["claim"], "`claim`", ("status", "proved_level", *witness), ["inner_level"])
    if claim["status"] != ("global" if claim["proved_level"] is None else "certified"):
        raise Fails("the status does not fit the level")
    evidence = dict(table(data["evidence"], "`evidence`", ["method"], data["evidence"]))
    rule = RULES.get(str(evidence.pop("method")))
    if rule is None:
        raise Fails("the method is unknown")
    if "substeps" in data:
        evidence["substeps"] = data["substeps"]
    lemmas = [Lemma("reduction", [], data["reduction"], {})] if "reduction" in data else []
    levels = {"level": claim["proved_level"], "inner_level": claim.get("inner_level", 0)}
    level = Lemma(rule, lemmas[:], levels, evidence)
    lemmas.append(level)
    bound, state, q, path = (claim[key] for key in witness)
    if bound is not None or state is not None:
        found = {"state": state, "q": q, "path": path}
        lemmas.append(Lemma("upper_bound", [level], {"upper_bound": bound}, found))
    if "reach" in data:
        reach = table(data["reach"], "`reach`", ("verb", "course", "T", "paving"))
        needed = ("mid", "half", "codes", "ranks", "depths")
        cells = table(reach["paving"], "`paving`", needed, ("counts", "steps", "weights"))
        said = {"mid": cells["mid"], "half": cells["half"], "tree": cells["codes"]}
        said |= {"bounds": reach["course"], "verb": reach["verb"]}
        advice = {"ranks": cells["ranks"], "depths": cells["depths"], "durations": None}
        lemmas.append(Lemma("paving", [level], said, advice | {"T": reach["T"]}))
    return lemmas + [Lemma(key, [level], data[key], {}) for key in KEYS[1][3:] if key in data]
