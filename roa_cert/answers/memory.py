"""A level's region as a set of the plant's states, with the controller's memory at its start."""

import math

import numpy as np

from roa_cert.answers.region import Region
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.tape import Tape
from roa_cert.core.arrays import Array
from roa_cert.core.expressions.exact import enclose, precision
from roa_cert.core.model.start import memory_starts
from roa_cert.core.model.statement import Statement
from roa_cert.core.rules.lyapunov import membership
from roa_cert.numerics.lattice import lattice

_SAMPLES = 2**14


def holds(statement: Statement, region: Region, x: Balls) -> Array:
    """Test columns of the plant's states, for all values of the ranges. Angles are not wrapped."""
    system, n = statement.system, len(x.mid)
    starts, guards = memory_starts(statement.tables, statement.plant, system.centre, system.z)
    z = x - Balls.column(enclose(system.centre[:n]))
    roots, q = (
        [*starts[n:], *(guard.value for guard in guards)],
        np.ones((len(system.q), len(x.mid.T))),
    )
    with precision(64), np.errstate(all="ignore"):
        forms = Tape(roots, (*system.z[:n], *system.q), Balls)(
            np.vstack([z.mid, 0 * q]), np.vstack([z.rad, q])
        )
        rows = [
            Balls.around(form.centre.mid[0] + 0 * z.mid[0], form.spread()[0] + 0 * z.mid[0])[None]
            for form in forms
        ]
        z = Balls.stack([z, *rows[: system.n - n]])
        inside = region.contains(z) & membership.behind_faces(system, z) & (not system.constraints)
    return np.asarray(inside & np.all([row.lower()[0] > 0 for row in rows[system.n - n :]], axis=0))


def volume(statement: Statement, region: Region, low: Array, high: Array) -> tuple[float, float]:
    """Sample a box round the region, which is narrowed while few samples fall inside."""
    u = (lattice(_SAMPLES, len(low)) + 1) / 2
    for _ in range(6):
        points, whole = low + (high - low) * u, float(np.prod(high - low))
        found = points[holds(statement, region, Balls.around(points.T))]
        if not 0 < len(found) < _SAMPLES // 20:
            break
        room = np.ptp(found, axis=0) / 2 + 2 * (high - low) / _SAMPLES ** (1 / len(low))
        low, high = (
            np.maximum(found.min(axis=0) - room, low),
            np.minimum(found.max(axis=0) + room, high),
        )
    return whole * len(found) / _SAMPLES, 4 * whole * math.sqrt(len(found) + 1) / _SAMPLES
