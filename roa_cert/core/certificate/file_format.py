"""The certificate file: versioned JSON, described in docs/certificates.md."""

import json
import math
from typing import Any

from roa_cert.core.certificate import evidence_format, fields, handover_format, paving_format
from roa_cert.core.certificate.claim import Certificate
from roa_cert.core.errors import NotProved, ProblemError, shown
from roa_cert.core.expressions.effort import limited_effort
from roa_cert.core.rules.hold import MAX_SUBSTEPS
from roa_cert.core.rules.witness import MAX_PATH_POINTS, Witness
from roa_cert.core.statement.statement import Statement

FORMAT, VERSION = "roa-cert certificate", 2
_CLAIM_KEYS = "status", "proved_level", "upper_bound", "witness", "witness_q", "witness_path"


def encode(certificate: Certificate) -> str:
    witness, is_global = certificate.witness, certificate.level == math.inf
    claim = (
        "global" if is_global else "certified",
        None if is_global else certificate.level,
        certificate.upper_bound,
        *((witness.state, witness.q, witness.path) if witness else (None, (), ())),
    )
    head = {
        "format": FORMAT,
        "version": VERSION,
        "problem": certificate.statement.tables,
        "equilibrium_radius": certificate.statement.radius,
        "claim": dict(zip(_CLAIM_KEYS, claim)),
    }
    if certificate.inner:
        head["claim"] = dict(zip(_CLAIM_KEYS, claim), inner_level=certificate.inner)
    if certificate.statement.system.sampling:
        head["substeps"] = certificate.substeps
    # The part that people read is indented, and the evidence takes one line.
    evidence = json.dumps(evidence_format.encode(certificate.evidence), allow_nan=False)
    text = json.dumps(head, indent=1, allow_nan=False).removesuffix("\n}")
    if certificate.reduction is not None:
        reduction = evidence_format.encode_reduction(
            certificate.reduction, certificate.statement.system
        )
        text += f',\n "reduction": {json.dumps(reduction)}'
    if certificate.reach is not None:
        text += f',\n "reach": {json.dumps(paving_format.encode_reach(certificate.reach))}'
    if certificate.shape is not None:
        text += f',\n "shape": {json.dumps(evidence_format.encode_shape(certificate.shape))}'
    if certificate.handover is not None:
        text += f',\n "handover": {json.dumps(handover_format.encode(certificate.handover))}'
    return f'{text},\n "evidence": {evidence}\n}}\n'


def decode(content: dict[str, Any]) -> Certificate:
    """Read the present version. Raise NotProved if it is broken."""
    keys = "format", "version", "problem", "equilibrium_radius", "claim", "evidence"
    optional = dict.fromkeys(("reduction", "reach", "handover", "shape"))
    *_, tables, radius, claim, evidence, reduction, reach, handover, shape = fields.table(
        optional | {k: v for k, v in content.items() if k != "substeps"},
        "the file",
        (*keys, *optional),
    )
    if radius is not None and not (radius := fields.number(radius, "equilibrium_radius")) > 0:
        raise NotProved("equilibrium_radius must be positive")
    try:
        statement = Statement(tables, radius)
        if reduction is not None:
            with limited_effort(has_network=True):  # the larger of the two limits
                reduction = evidence_format.decode_reduction(reduction, statement.system)
    except (ProblemError, ArithmeticError) as error:
        raise NotProved(f"its problem is not valid: {error}") from None
    n, n_q = statement.full.n, len(statement.full.q)
    claim = {"inner_level": 0} | claim if isinstance(claim, dict) else claim
    status, level, upper, state, q, way, inner = fields.table(
        claim, "claim", (*_CLAIM_KEYS, "inner_level")
    )
    band = (
        fields.number(inner, "claim.inner_level"),
        fields.integer(content.get("substeps", 1), "substeps", 1, MAX_SUBSTEPS),
    )
    if status != ("global" if level is None else "certified"):
        raise NotProved("claim.status does not match claim.proved_level")
    level = math.inf if level is None else fields.number(level, "claim.proved_level")
    witness = None
    if upper is not None or state is not None:
        upper = fields.number(upper, "claim.upper_bound")
        witness = Witness(
            fields.numbers(state, "claim.witness", n),
            fields.numbers(q, "claim.witness_q", n_q),
            tuple(
                fields.numbers(point, "claim.witness_path", n)
                for point in fields.items(way, "claim.witness_path", MAX_PATH_POINTS)
            ),
        )
    reach = None if reach is None else paving_format.decode_reach(reach, statement)
    evidence = evidence_format.decode(evidence, n, n_q)
    handover = None if handover is None else handover_format.decode(handover)
    shape = None if shape is None else evidence_format.decode_shape(shape, statement.system.n)
    rest = reduction, reach, handover, *band, shape
    return Certificate(statement, level, evidence, upper, witness, *rest)


def parse(data: bytes, path: object) -> dict[str, Any]:
    """Raise ProblemError unless this is a certificate of some known version."""
    try:
        content = json.loads(data, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        reason = "it is nested too deeply" if isinstance(error, RecursionError) else error
        raise ProblemError(f"{path} is not a certificate: not valid JSON ({reason})") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ProblemError(f"{path} is not a certificate; `roa-cert certify --out` writes one")
    if type(version := content.get("version")) is not int or not 1 <= version <= VERSION:
        raise ProblemError(
            f"{path} has format version {shown(version)}, and this roa-cert reads up to {VERSION}"
        )
    return content


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    # A reader would see the first of two equal keys, while the check used the last.
    table = dict(pairs)
    if len(table) < len(pairs):
        raise ValueError("a key appears twice")
    return table
