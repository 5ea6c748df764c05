"""Opens certificate files, and has the core re-prove them."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from roa_cert.answers.reached import Reached
from roa_cert.answers.result import Result, parameters_at
from roa_cert.answers.same_problem import compare
from roa_cert.answers.whole_start import proves_whole_start
from roa_cert.core.arithmetic.arb_balls import ArbBalls
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.certificate import fields, file_format
from roa_cert.core.certificate.checker import require_proved
from roa_cert.core.certificate.claim import Certificate, method_of
from roa_cert.core.errors import NotProved, ProblemError, shown
from roa_cert.core.progress import reporting_to
from roa_cert.core.rules.slopes import Slopes
from roa_cert.core.rules.squares import Squares
from roa_cert.files import PathLike, read_limited
from roa_cert.reading.assembly import Assembly
from roa_cert.reading.problem import Problem, from_statement
from roa_cert.reading.spec import normalise, plain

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
    message, is_partial = _how_proved(certificate, fast), not proves_whole_start(certificate)
    if against is not None:
        difference, leeway = compare(against, certificate.statement)
        if difference:
            return failed(f"The certificate is about another problem: they differ in {difference}.")
        message += f" It is about the given problem{leeway}."
    message += " It is a partial proof: not all of [start] is proved." * is_partial
    if is_partial and against is not None:
        return failed(message, partial=True)
    claim, seconds = certificate.text(), time.monotonic() - start
    numbers = *_bracket(certificate), seconds, certificate.inner
    return Verdict(True, message, claim, *numbers, is_partial)


def _how_proved(certificate: Certificate, fast: bool) -> str:
    how = "exact rational arithmetic"
    if not isinstance(certificate.evidence, Squares):
        in_doubles = fast and not isinstance(certificate.evidence, Slopes)
        in_doubles |= certificate.statement.system.sampling is not None
        how = "floating-point ball arithmetic" if in_doubles else "Arb ball arithmetic"
    if (certificate.reach or certificate.handover) and not how.startswith("floating"):
        how += " for the level, and floating-point ball arithmetic for the flowpipes"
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
    problem, witness = from_statement(certificate.statement), certificate.witness
    result = Result(
        problem,
        *_bracket(certificate),
        method=method_of(certificate.evidence),
        message="Read from a certificate file, and checked.",
        worst_parameters=parameters_at(problem, witness.q if witness else None),
        evidence=certificate.evidence,
        failing_point=witness,
        reduction=certificate.reduction,
        handover=certificate.handover,
        inner=certificate.inner,
        substeps=certificate.substeps,
    )
    if certificate.reach or certificate.shape:
        return Reached.of(result, certificate.reach, shape=certificate.shape)
    return result


def _bracket(certificate: Certificate) -> tuple[str, float | None, float | None]:
    if (reach := certificate.reach) and reach.verb == "verify":
        level = certificate.level if certificate.level < math.inf else None
        return "certified" if reach.course else "inconclusive", level, None
    if certificate.level == math.inf:
        return "global", None, None
    return "certified", certificate.level, certificate.upper_bound


def _checked(path: PathLike, arithmetic: type[Balls]) -> tuple[Certificate | None, str]:
    """Return the certificate, if the file holds one, and the reason why it fails, if it does."""
    content = file_format.parse(read_limited(path, MAX_BYTES), path)
    certificate, reason = None, ""
    try:
        for reading in _in_the_present_version(content):
            certificate = file_format.decode(reading)
            try:
                require_proved(certificate, arithmetic)
                return certificate, ""
            except NotProved as error:
                reason = str(error)
    except NotProved as error:
        reason = str(error)
    return certificate, reason


def _in_the_present_version(content: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield ways to read the file. This need not be trusted: the statement is printed.

    Version 1 holds the problem as it was typed, and its proof is about a law that sees its angles
    as they are. That is the wrapped law too, unless the region reaches beyond half a turn.
    """
    try:
        if content["version"] > 1:  # one who edits the file may write numbers without quotes
            yield content | {key: plain(content[key], key) for key in content.keys() & {"problem"}}
            return
        keys = "format", "version", "problem", "claim", "evidence"
        spec = normalise(fields.table(content, "the file", keys)[2])
        statement = Assembly(spec, as_version_1=True).statement
    except ProblemError as error:
        raise NotProved(f"its problem is not valid: {error}") from None
    content = content | {"problem": statement.tables, "equilibrium_radius": statement.radius}
    yield content
    if statement.seams:
        angles = [statement.plant.states[i] for i in statement.turns if i not in statement.seams]
        yield content | {"problem": statement.tables | {"angles": angles}}
