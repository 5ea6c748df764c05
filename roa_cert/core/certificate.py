"""A statement and its lemmas, as the file that docs/certificate-format.md defines."""

import json
from typing import Any, Self

from roa_cert.core.errors import NotProved, ProblemError, shown
from roa_cert.core.rules import fields
from roa_cert.core.rules.lemma import Json, Lemmas, Rules, read_statement
from roa_cert.core.rules.lyapunov.contraction import LevelByContraction
from roa_cert.core.rules.lyapunov.cover import LevelByBoxes
from roa_cert.core.rules.lyapunov.final_bounds import FinalBounds
from roa_cert.core.rules.lyapunov.level import Level
from roa_cert.core.rules.lyapunov.reduction import Reduction
from roa_cert.core.rules.lyapunov.slices import LevelBySlices
from roa_cert.core.rules.lyapunov.slopes import LevelBySlopes
from roa_cert.core.rules.lyapunov.squares import LevelBySquares
from roa_cert.core.rules.lyapunov.ultimate_bounds import UltimateBounds
from roa_cert.core.rules.lyapunov.witness import UpperBound
from roa_cert.core.rules.reach.counterexample import Counterexample
from roa_cert.core.rules.reach.escape import Escape
from roa_cert.core.rules.reach.handover import Handover
from roa_cert.core.rules.reach.other_equilibrium import OtherEquilibrium
from roa_cert.core.rules.reach.shape import Shape
from roa_cert.core.rules.reach.starts import Reach
from roa_cert.core.rules.requirements.invariant_set import InvariantSet
from roa_cert.core.rules.requirements.met import RequirementsMet
from roa_cert.core.rules.requirements.violation import Violations

FORMAT, VERSION = "roa-cert certificate", 3
RULES: Rules = (
    Reduction,
    LevelByBoxes,
    LevelBySquares,
    LevelBySlices,
    LevelBySlopes,
    LevelByContraction,
    UpperBound,
    FinalBounds,
    UltimateBounds,
    Reach,
    Shape,
    Handover,
    Escape,
    OtherEquilibrium,
    InvariantSet,
    RequirementsMet,
    Violations,
)
_KEYS = "format", "version", "problem", "equilibrium_radius", "lemmas"


class Certificate(Lemmas):
    def text(self) -> str:
        """Spell the statement as a problem file, with the claims as comments at its end."""
        return "\n# ".join([self.statement.text(), *self.claims()])

    def encoded(self) -> str:
        """The statement is indented for people to read, and each lemma takes one line."""
        head = dict(zip(_KEYS, (FORMAT, VERSION, self.statement.tables, self.statement.radius)))
        lemmas = ",\n".join(f"  {json.dumps(lemma, allow_nan=False)}" for lemma in self.written())
        return (
            json.dumps(head, indent=1).removesuffix("\n}") + f',\n "lemmas": [\n{lemmas}\n ]\n}}\n'
        )

    @classmethod
    def decoded(cls, content: Json) -> Self:
        """Read the present version. Raise NotProved if it is broken."""
        *_, tables, radius, lemmas = fields.table(content, "the file", _KEYS)
        certificate = cls.read(lemmas, read_statement(tables, radius), RULES)
        if not certificate.has(Level, Counterexample, RequirementsMet, Violations):
            raise NotProved("it has no level, no requirement, and no counterexample")
        return certificate


def level_rule(evidence: object) -> type[Level]:
    return next(r for r in RULES if issubclass(r, Level) and isinstance(evidence, r.EVIDENCE))


def parse_certificate(data: bytes, path: object) -> dict[str, Any]:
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
