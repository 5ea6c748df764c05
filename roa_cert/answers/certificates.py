"""Opens certificate files, and has the core re-prove them."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from roa_cert.answers.migrations import in_the_present_version
from roa_cert.answers.reached import Reached, refuted_by
from roa_cert.answers.requirements import RequirementsResult
from roa_cert.answers.result import Result, parameters_at
from roa_cert.answers.same_problem import compare
from roa_cert.answers.violations import violation_fields
from roa_cert.answers.whole_start import proves_whole_start
from roa_cert.core.arithmetic.arb_balls import ArbBalls
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.certificate import Certificate, parse_certificate
from roa_cert.core.errors import NotProved, ProblemError, shown
from roa_cert.core.progress import reporting_to
from roa_cert.core.rules.lemma import Tools
from roa_cert.core.rules.lyapunov.final_bounds import FinalBounds
from roa_cert.core.rules.lyapunov.level import Level
from roa_cert.core.rules.lyapunov.reduction import Reduction
from roa_cert.core.rules.lyapunov.slopes import LevelBySlopes
from roa_cert.core.rules.lyapunov.squares import LevelBySquares
from roa_cert.core.rules.lyapunov.ultimate_bounds import UltimateBounds
from roa_cert.core.rules.lyapunov.witness import UpperBound
from roa_cert.core.rules.reach.counterexample import Counterexample
from roa_cert.core.rules.reach.handover import Handover
from roa_cert.core.rules.reach.shape import Shape
from roa_cert.core.rules.reach.starts import Reach
from roa_cert.core.rules.requirements.invariant_set import InvariantSet
from roa_cert.core.rules.requirements.met import RequirementsMet
from roa_cert.core.rules.requirements.task import specification_of
from roa_cert.core.rules.requirements.violation import Violations
from roa_cert.files import PathLike, read_limited
from roa_cert.numerics.step_control import StepControl
from roa_cert.reading.problem import Problem, from_statement

MAX_BYTES = 300_000_000


@dataclass(frozen=True)
class Verdict:
    """What `check` found. It is true if and only if the certificate is valid.

    Attributes
    ----------
    valid : bool
        With `against`, it also has to be about that problem, and not partial.
    message : str
        Why it fails, or how it was checked.
    claim : str or None
        The statement as a problem file, and the claim as comments;
        None if the file is too damaged to hold one.
    status, proved_level, upper_bound, inner_level
        As in a `Result`; None unless the certificate is valid.
    seconds : float
    partial : bool
        Whether its claim is proved, but not all of its [start].
    """

    valid: bool
    message: str
    claim: str | None = None
    status: str | None = None
    proved_level: float | None = None
    upper_bound: float | None = None
    seconds: float = 0.0
    inner_level: float | None = None
    partial: bool = False

    def __bool__(self) -> bool:
        return self.valid


def check(
    path: PathLike,
    *,
    fast: bool = False,
    against: Problem | None = None,
    progress: Callable[[str, float], None] | None = None,
) -> Verdict:
    """Re-prove a certificate file in exact or Arb arithmetic.

    With `fast`, boxes are checked in floats with bounded rounding error, as `certify` does.
    That is a proof too, but one that trusts this package's rounding analysis and not Arb's.
    Boxes that floats cannot confirm are left to Arb.

    With `against`, the certificate has to be about that very problem, with any V, and to prove all
    of its [start]. `progress` is called with what is being checked, and the share that is done.

    Raises
    ------
    ProblemError
        If the file cannot be read, or is no certificate at all.

    Examples
    --------
    >>> import roa_cert as rc
    >>> rc.certify(rc.load("cubic")).save("cubic.cert.json")
    >>> rc.check("cubic.cert.json").valid
    True
    """
    if not isinstance(against, Problem | None):
        raise ProblemError(f"against must be a problem, as `load` gives, not {shown(against)}")
    start = time.monotonic()
    with reporting_to(progress):
        certificate, reason = _checked(path, Balls if fast else ArbBalls)

    def failed(message: str, partial: bool = False) -> Verdict:
        claim = certificate.text() if certificate else None
        return Verdict(False, message, claim, seconds=time.monotonic() - start, partial=partial)

    if certificate is None or reason:
        return failed(f"The certificate fails: {reason}.")
    is_refutation = certificate.has(Counterexample, Violations)
    message = _how_proved(certificate, fast)
    is_partial = not (is_refutation or proves_whole_start(certificate))
    if against is not None:
        difference, leeway = compare(against, certificate.statement)
        if difference:
            return failed(f"The certificate is about another problem: they differ in {difference}.")
        message += f" It is about the given problem{leeway}."
    message += " It is a partial proof: not all of [start] is proved." * is_partial
    message += " It is a refutation: a state of [start] fails." * is_refutation
    if against is not None and (is_partial or is_refutation):
        return failed(message, is_partial)
    claim, seconds = certificate.text(), time.monotonic() - start
    numbers = (
        *_bracket(certificate),
        seconds,
        level.inner if (level := certificate.find(Level)) else None,
    )
    return Verdict(True, message, claim, *numbers, is_partial)


def _how_proved(certificate: Certificate, fast: bool) -> str:
    level, doubles = certificate.find(Level), "floating-point ball arithmetic"
    how = "exact rational arithmetic"
    if not isinstance(level, LevelBySquares):
        in_doubles = level is None or (fast and not isinstance(level, LevelBySlopes))
        how = (
            doubles
            if in_doubles or certificate.statement.system.is_sampled
            else "Arb ball arithmetic"
        )
    if how != doubles and certificate.has(Reach, Handover, RequirementsMet):
        how += f" for the level, and {doubles} for the flowpipes"
    return f"The claim is proved, in {how}."


def load_result(path: PathLike) -> Result:
    """Open a certificate file as a `Result`, after ``check(path, fast=True)``.

    Raises
    ------
    ProblemError
        If the file is not a valid certificate.
    """
    certificate, reason = _checked(path, Balls)
    if certificate is None or reason:
        raise ProblemError(f"{path}: the certificate fails: {reason}")
    problem, message = (
        from_statement(certificate.statement),
        "Read from a certificate file, and checked.",
    )
    if found := certificate.find(Counterexample):
        return Reached(problem, "refuted", message=message, **refuted_by(problem, found))
    met, broken = certificate.find(RequirementsMet), certificate.find(Violations)
    changes: dict[str, Any] = violation_fields(problem, broken.found if broken else ()) | {
        "met": met,
        "invariant_set": certificate.find(InvariantSet),
        "method": "flowpipes",
    }
    if not (level := certificate.find(Level)):
        return RequirementsResult(problem, _bracket(certificate)[0], message=message, **changes)
    upper = certificate.find(UpperBound)
    result = Result(
        problem,
        *_bracket(certificate),
        method="sos" if isinstance(level, LevelBySquares) else "interval",
        message=message,
        worst_parameters=parameters_at(problem, upper.witness.q if upper else None),
        evidence=level.evidence,
        failing_point=upper.witness if upper else None,
        reduction=certificate.find(Reduction),
        handover=certificate.find(Handover),
        inner=level.inner,
        substeps=level.substeps,
        claimed_final_bounds=certificate.find(FinalBounds),
        claimed_ultimate_bounds=certificate.find(UltimateBounds),
        may_narrow=False,
    )
    if met and upper and not broken:  # as `swingup` writes it: the answer is the bracket's level
        return replace(result, approach=met)
    if met or broken:
        return RequirementsResult.of(result, None, **changes)
    reach, shape = certificate.find(Reach), certificate.find(Shape)
    return Reached.of(result, reach, shape=shape) if reach or shape else result


def _bracket(certificate: Certificate) -> tuple[str, float | None, float | None]:
    if certificate.find(Counterexample):
        return "refuted", None, None
    met, broken = certificate.find(RequirementsMet), certificate.find(Violations)
    if met or broken:
        c = own.level if (own := certificate.find(Level)) and own.level < math.inf else None
        is_all = met and len(met.claimed) == len(
            specification_of(certificate.statement).requirements
        )
        is_proved = proves_whole_start(certificate) or (
            met and is_all and met.verb == "basin" and len(met.paving.ranks)
        )
        status = "refuted" if broken else "certified" if is_proved else "inconclusive"
        return status, c, upper.bound if (upper := certificate.find(UpperBound)) else None
    level, upper = certificate.need(Level).level, certificate.find(UpperBound)
    if (reach := certificate.find(Reach)) and reach.verb == "verify":
        return (
            "certified" if reach.bounds else "inconclusive",
            level if level < math.inf else None,
            None,
        )
    if level == math.inf:
        return "global", None, None
    return "certified", level, upper.bound if upper else None


def _checked(path: PathLike, arithmetic: type[Balls]) -> tuple[Certificate | None, str]:
    """Return the certificate, if the file holds one, and the reason why it fails, if it does."""
    content = parse_certificate(read_limited(path, MAX_BYTES), path)
    certificate, reason = None, ""
    try:
        for reading in in_the_present_version(content):
            certificate = Certificate.decoded(reading)
            try:
                with np.errstate(all="ignore"):
                    certificate.check(Tools(arithmetic, StepControl))
                return certificate, ""
            except NotProved as error:
                reason = str(error)
    except NotProved as error:
        reason = str(error)
    return certificate, reason
