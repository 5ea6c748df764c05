"""Re-proves a certificate file, with no solver and no search."""

import math
import time
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from roa_cert.core.arithmetic.arb_balls import ArbBalls
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.certificate.claim import Certificate, method_of
from roa_cert.core.certificate.storage import read
from roa_cert.core.errors import NotProved, ProblemError, printable
from roa_cert.core.rules.cover import Cover, check_cover
from roa_cert.core.rules.squares import check_squares
from roa_cert.core.rules.witness import check_witness
from roa_cert.files import PathLike
from roa_cert.reading.printing import V_text

if TYPE_CHECKING:
    from roa_cert.answers.result import Result


@dataclass(frozen=True)
class Verdict:
    """What `check` found. It is true if and only if the certificate is valid.

    Attributes
    ----------
    valid : bool
    message : str
        Why it fails, or how it was checked.
    claim : str or None
        The problem and the claim in words; None if the file is too damaged to hold one.
    status, proved_level, upper_bound
        As in a `Result`; None unless the certificate is valid.
    seconds : float
    """

    valid: bool
    message: str
    claim: str | None = None
    status: str | None = None
    proved_level: float | None = None
    upper_bound: float | None = None
    seconds: float = 0.0

    def __bool__(self) -> bool:
        return self.valid


def check(path: PathLike, *, fast: bool = False) -> Verdict:
    """Re-prove a certificate file in exact or Arb arithmetic.

    With `fast`, boxes are checked in floats with bounded rounding error, as `certify` does.
    That is a proof too, but one that trusts this package's rounding analysis and not Arb's.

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
    start, claim = time.monotonic(), None
    try:
        certificate = read(path)
        claim = _in_words(certificate)
        _verify(certificate, Balls if fast else ArbBalls)
    except NotProved as reason:
        message = f"The certificate fails: {reason}."
        return Verdict(False, message, claim, seconds=time.monotonic() - start)
    how = "exact rational arithmetic"
    if isinstance(certificate.evidence, Cover):
        how = "floating-point ball arithmetic" if fast else "Arb ball arithmetic"
    message, seconds = f"The claim is proved, in {how}.", time.monotonic() - start
    return Verdict(True, message, claim, *_bracket(certificate), seconds)


def load_result(path: PathLike) -> "Result":
    """Open a certificate file as a `Result`, after ``check(path, fast=True)``.

    Raises
    ------
    ProblemError
        If the file is not a valid certificate.
    """
    from roa_cert.answers.result import Result, parameters_at

    try:
        certificate = read(path)
        _verify(certificate, Balls)
    except NotProved as reason:
        raise ProblemError(f"{path}: the certificate fails: {reason}") from None
    problem, witness = certificate.problem, certificate.witness
    return Result(
        problem,
        *_bracket(certificate),
        method=method_of(certificate.evidence),
        message="Read from a certificate file, and checked.",
        worst_parameters=parameters_at(problem, witness.q if witness else None),
        evidence=certificate.evidence,
        failing_point=witness,
    )


def _bracket(certificate: Certificate) -> tuple[str, float | None, float | None]:
    if certificate.level == math.inf:
        return "global", None, None
    return "certified", certificate.level, certificate.upper_bound


def _verify(certificate: Certificate, arithmetic: type[Balls]) -> None:
    system, evidence, level = certificate.problem.system, certificate.evidence, certificate.level
    try:
        if certificate.witness is not None and certificate.upper_bound is not None:
            if check_witness(system, certificate.witness)[0] > certificate.upper_bound:
                raise NotProved("the witness does not show the upper bound")
            if level > certificate.upper_bound:
                raise NotProved("the level is above the upper bound")
        if not isinstance(evidence, Cover):
            check_squares(system, level, evidence)
        elif level == math.inf:
            raise NotProved("boxes cannot cover all of space")
        else:
            check_cover(system, level, evidence, arithmetic)
    except (ProblemError, ArithmeticError) as error:  # a size limit, hit by absurd evidence
        raise NotProved(str(error)) from None


def _in_words(certificate: Certificate) -> str:
    problem, level = certificate.problem, certificate.level
    spec = problem._spec
    lines = [f"states: {', '.join(problem.states)}; time: {spec.get('time', 'continuous')}"]
    for key in ("parameters", "definitions", "dynamics", "controller", "equilibrium", "domain"):
        if spec.get(key):
            lines += [f"{key}:", *(f"  {name} = {_plain(v)}" for name, v in spec[key].items())]
    lines += [f"the equilibrium is at {problem.equilibrium.tolist()}", f"V = {V_text(problem)}"]
    where = "Every state"
    if level < math.inf:
        where += f" in the part of V <= {level!r} connected to the equilibrium"
    ranges = ", for all parameters in their ranges" if problem.ranges else ""
    lines.append(f"{where} converges to the equilibrium, with V decreasing{ranges}.")
    if certificate.upper_bound is not None:
        lines.append(f"No level of this V above {certificate.upper_bound!r} holds.")
    return "\n".join(lines)


def _plain(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_plain(v)}" for key, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_plain, value)) + "]"
    return printable(value)
