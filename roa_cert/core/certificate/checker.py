"""Re-proves a certificate, with no solver and no search."""

import math

from roa_cert.core.arithmetic.arb_balls import ArbBalls
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.certificate.claim import Certificate
from roa_cert.core.errors import NotProved, ProblemError
from roa_cert.core.progress import report
from roa_cert.core.rules.band import banded
from roa_cert.core.rules.cover import Cover, check_cover
from roa_cert.core.rules.frame import require_ideal
from roa_cert.core.rules.handover import check_handover
from roa_cert.core.rules.reach import check_reach
from roa_cert.core.rules.reduction import reduced
from roa_cert.core.rules.shape import check_shape
from roa_cert.core.rules.slices import Slices, check_slices
from roa_cert.core.rules.slopes import Slopes, check_slopes
from roa_cert.core.rules.squares import Squares, check_squares
from roa_cert.core.rules.witness import check_witness
from roa_cert.core.statement.system import System


def require_proved(certificate: Certificate, arithmetic: type[Balls]) -> None:
    """Raise NotProved unless the evidence proves the claim."""
    system, evidence, level = certificate.statement.full, certificate.evidence, certificate.level
    report("the level")
    try:
        system = banded(system, certificate.inner, certificate.substeps)
        if not isinstance(evidence, Cover):
            require_ideal(system)
        if system.sampling:  # the flow is enclosed in doubles only
            arithmetic = Balls
        system = reduced(system, certificate.reduction)
        if certificate.witness is not None and certificate.upper_bound is not None:
            if check_witness(system, certificate.witness)[0] > certificate.upper_bound:
                raise NotProved("the witness does not show the upper bound")
            if level > certificate.upper_bound:
                raise NotProved("the level is above the upper bound")
        if isinstance(evidence, Squares):
            check_squares(system, level, evidence)
        elif isinstance(evidence, Slopes):
            check_slopes(system, level, evidence)
        elif level == math.inf:
            raise NotProved("boxes cannot cover all of space")
        else:
            try:
                _check_boxes(system, level, evidence, arithmetic)
            except NotProved:
                if arithmetic is ArbBalls or system.sampling:
                    raise
                # The doubles that made the file may have rounded otherwise. Arb has the last word.
                _check_boxes(system, level, evidence, ArbBalls)
        if certificate.reach:
            check_reach(certificate.statement, level, evidence, certificate.reach)
        if certificate.shape:
            paving = certificate.reach.paving if certificate.reach else None
            check_shape(certificate.statement, level, paving, certificate.shape)
        if certificate.handover:
            if certificate.inner:
                raise NotProved("a handover needs a second law that converges")
            check_handover(certificate.statement, level, certificate.handover)
    except (ProblemError, ArithmeticError) as error:  # a size limit, hit by absurd evidence
        raise NotProved(str(error)) from None


def _check_boxes(
    system: System, level: float, evidence: Cover | Slices, arithmetic: type[Balls]
) -> None:
    if isinstance(evidence, Cover):
        check_cover(system, level, evidence, arithmetic)
    else:
        check_slices(system, level, evidence, arithmetic)
