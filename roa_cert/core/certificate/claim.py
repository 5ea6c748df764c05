"""What a certificate holds: a problem, a claim about it, and the evidence."""

from dataclasses import dataclass

from roa_cert.core.rules.cover import Cover
from roa_cert.core.rules.squares import Squares
from roa_cert.core.rules.witness import Witness
from roa_cert.reading.problem import Problem

Evidence = Cover | Squares


@dataclass(frozen=True)
class Certificate:
    problem: Problem
    level: float  # infinite if every level is claimed
    evidence: Evidence
    upper_bound: float | None
    witness: Witness | None


def method_of(evidence: Evidence) -> str:
    return "interval" if isinstance(evidence, Cover) else "sos"
