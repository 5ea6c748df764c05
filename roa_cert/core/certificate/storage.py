"""The certificate file: versioned JSON, described in docs/certificates.md."""

import json
import math
import os
from typing import Any

from roa_cert.core.certificate import evidence_format, fields
from roa_cert.core.certificate.claim import Certificate
from roa_cert.core.errors import NotProved, ProblemError, shown
from roa_cert.core.rules.witness import MAX_PATH_POINTS, Witness
from roa_cert.files import PathLike, read_limited, require_writable, write_atomically
from roa_cert.reading.problem import from_spec

FORMAT, VERSION = "roa-cert certificate", 1
MAX_BYTES = 300_000_000
_CLAIM_KEYS = "status", "proved_level", "upper_bound", "witness", "witness_q", "witness_path"


def require_certificate_path(path: PathLike) -> None:
    require_writable(path)
    if os.path.realpath(path).lower().endswith(".toml") and os.path.exists(path):
        raise ProblemError(f"will not write a certificate over the problem file {path}")


def write(path: PathLike, certificate: Certificate) -> None:
    require_certificate_path(path)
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
        "problem": certificate.problem._resolved_spec,
        "claim": dict(zip(_CLAIM_KEYS, claim)),
    }
    # The part that people read is indented, and the evidence takes one line.
    evidence = json.dumps(evidence_format.encode(certificate.evidence), allow_nan=False)
    text = json.dumps(head, indent=1, allow_nan=False).removesuffix("\n}")
    write_atomically(path, f'{text},\n "evidence": {evidence}\n}}\n')


def read(path: PathLike) -> Certificate:
    """Raise ProblemError if the file is no certificate, and NotProved if it is a broken one."""
    content = _content(path)
    *_, spec, claim, evidence = fields.table(
        content, "the file", ("format", "version", "problem", "claim", "evidence")
    )
    try:
        problem = from_spec(spec)
    except ProblemError as error:
        raise NotProved(f"its problem is not valid: {error}") from None
    n, n_q = len(problem.states), len(problem.ranges)
    status, level, upper, state, q, way = fields.table(claim, "claim", _CLAIM_KEYS)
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
    return Certificate(problem, level, evidence_format.decode(evidence, n, n_q), upper, witness)


def _content(path: PathLike) -> dict[str, Any]:
    data = read_limited(path, MAX_BYTES)
    try:
        content = json.loads(data, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        reason = "it is nested too deeply" if isinstance(error, RecursionError) else error
        raise ProblemError(f"{path} is not a certificate: not valid JSON ({reason})") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ProblemError(f"{path} is not a certificate; `roa-cert certify --out` writes one")
    if type(version := content.get("version")) is not int or version != VERSION:
        raise ProblemError(
            f"{path} has format version {shown(version)}, and this roa-cert reads version {VERSION}"
        )
    return content


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    # A reader would see the first of two equal keys, while the check used the last.
    table = dict(pairs)
    if len(table) < len(pairs):
        raise ValueError("a key appears twice")
    return table
