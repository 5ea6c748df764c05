"""Whether a certificate proves all of its [start]."""

import numpy as np

from roa_cert.answers.region import region_of
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.forms import lower_bound
from roa_cert.core.arithmetic.tape import Tape
from roa_cert.core.arrays import Array
from roa_cert.core.certificate import Certificate
from roa_cert.core.expressions.exact import enclose, precision, round_down, round_up
from roa_cert.core.expressions.expr import PI
from roa_cert.core.rules.lyapunov.level import Level
from roa_cert.core.rules.reach.cells import Window
from roa_cert.core.rules.reach.reach_avoid import turning_angles
from roa_cert.core.rules.reach.starts import Reach, is_inside_domain
from roa_cert.core.rules.requirements.met import RequirementsMet
from roa_cert.core.rules.tree import passes_by_bisection

_MAX_BOXES, _THINNEST = 20_000, 2.0**-40


def proves_whole_start(certificate: Certificate) -> bool:
    """Bisect [start] until each box lies in the level's region or in the cells of a paving.

    The certificate has been checked. False means that this is not proved.
    """
    if spec := certificate.statement.specification:
        met = certificate.find(RequirementsMet)
        if not (met and len(met.claimed) == len(spec.requirements)):
            return not spec.has_start and not (met or spec.is_required)
        return (
            met.covers_start(certificate.statement)
            if spec.has_start
            else bool(len(met.paving.ranks))
        )
    statement, level, reach = (
        certificate.statement,
        certificate.need(Level),
        certificate.find(Reach),
    )
    if statement.start is None or (reach and reach.bounds):
        return True
    if not is_inside_domain(statement):
        return False
    system, n = statement.system, statement.system.n
    region = region_of(statement, level.level, level.evidence)
    constraints = Tape(system.constraints, system.z, Balls) if system.constraints else None
    is_angle = np.isin(range(n), turning_angles(statement))[:, None]

    def is_proved(z: Balls) -> Array:
        inside = region.contains(z) | (reach.paving.holds(z) if reach else False)
        if is_angle.any():
            turns = z.around(np.rint(z.mid / (2 * np.pi)) * is_angle)
            inside |= region.contains(z - Balls.column(enclose([2 * PI])) * turns)
        return np.asarray(inside)

    def holds_no_start(z: Balls) -> Array:
        misses = np.zeros(z.mid.shape[1], dtype=bool)
        for g in constraints(z.mid, z.rad) if constraints else ():
            misses |= (lower_bound(g) > 0) | (lower_bound(-g) > 0)
        return misses

    lows, highs = map(enclose, zip(*statement.start))
    low, high = np.array([*map(round_down, lows)]), np.array([*map(round_up, highs)])
    mid = low / 2 + high / 2
    window = Window(mid, np.nextafter(np.maximum(high - mid, mid - low), np.inf))
    is_wide = window.half > 1e-12 * np.abs(mid) + 1e-200
    has_starts = False

    def is_settled(centre: Array, half: Array) -> Array | None:
        nonlocal has_starts
        z, widths = window.boxes(centre, half)
        boxes = z + z.around(0.0, widths)
        is_inside, is_empty = is_proved(boxes), holds_no_start(boxes)
        has_starts |= bool(np.any(is_inside & ~is_empty))
        passes = is_inside | is_empty
        z = z[:, ~passes]
        return passes if passes.all() or np.all(is_proved(z) | holds_no_start(z)) else None

    cube = np.zeros((1, n)), np.ones((1, n))
    with precision(64), np.errstate(all="ignore"):
        is_covered = passes_by_bisection(is_settled, *cube, _MAX_BOXES, _THINNEST, is_wide)
    return is_covered and has_starts  # a claim about no state at all must not pass
