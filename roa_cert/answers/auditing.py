"""Hands a certificate file to the second checker."""

from collections.abc import Callable

from roa_cert.answers.certificates import MAX_BYTES
from roa_cert.answers.migrations import in_the_present_version
from roa_cert.audit import Finding, Verdict
from roa_cert.audit import audit as audit_content
from roa_cert.core.certificate import parse_certificate
from roa_cert.core.errors import NotProved, ProblemError, shown
from roa_cert.files import PathLike, read_limited
from roa_cert.numerics.budget import Budget


def audit(
    path: PathLike, time_limit: float = 600.0, *, progress: Callable[[str], None] | None = None
) -> Verdict:
    """Check a certificate file with the second checker, which shares no code with `check`.

    What it returns is true only if every lemma is confirmed, and has a finding for each.

    Raises
    ------
    ProblemError
        If the file cannot be read, or is no certificate at all.

    Examples
    --------
    >>> import roa_cert as rc
    >>> rc.certify(rc.load("cubic")).save("cubic.cert.json")
    >>> rc.audit("cubic.cert.json").exit_code
    0
    """
    if isinstance(time_limit, bool) or not (isinstance(time_limit, int | float) and time_limit > 0):
        raise ProblemError(f"the time limit must be positive, not {shown(time_limit)}")
    content, budget = parse_certificate(read_limited(path, MAX_BYTES), path), Budget(time_limit)
    try:
        # Version 1 holds the problem as it was typed, which only the full reader understands.
        for reading in in_the_present_version(content) if content["version"] == 1 else [content]:
            if verdict := audit_content(reading, max(budget.left, 1e-3), progress):
                break
    except NotProved as error:
        return Verdict([], [Finding("statement", "fails", str(error))])
    return verdict
