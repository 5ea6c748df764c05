"""The boxes of [start] and [domain], in the offsets of a specification."""

import numpy as np

from roa_cert.answers.windows import window_between
from roa_cert.core.arrays import Array
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.exact import approximate, enclose, round_down, round_up
from roa_cert.core.model.specification import Specification
from roa_cert.core.model.statement import Statement
from roa_cert.core.rules.reach.cells import Window
from roa_cert.core.rules.requirements.task import faces_of, specification_of


def start_cells(spec: Specification) -> Window:
    """Return a window round the y and the clocks of [start]."""
    assert spec.start is not None
    count = len(spec.loop.states)
    lows, highs = map(enclose, zip(*[*spec.start.box, (ex.ZERO, ex.ZERO)][:count]))
    ends = np.array([*map(round_down, lows)]), np.array([*map(round_up, highs)])
    return window_between(*ends, np.r_[[*map(approximate, spec.origin)], 0, 0][:count])


def domain_box(statement: Statement) -> tuple[Array, Array]:
    """Return a box of offsets that lies behind the faces of [domain]."""
    z = specification_of(statement).z
    ends = np.outer([-np.inf, np.inf], np.ones(len(z)))
    for face in faces_of(statement):
        at_origin = substitute([face], dict.fromkeys(z, ex.ZERO))[0]
        i = next(i for i, each in enumerate(z) if each.data in face.variables)
        is_upper = face - at_origin is z[i]
        ends[int(is_upper), i] = round_down(enclose([-at_origin])[0]) * (1 if is_upper else -1)
    return ends[0], ends[1]


def is_in_domain(statement: Statement, low: Array, high: Array | None = None) -> Array:
    """Test the plant's states, in columns of offsets or of boxes of them."""
    n = len(statement.plant.states) - len(statement.tables.get("memory", ()))
    least, most = (end[:n] for end in domain_box(statement))
    high = low if high is None else high
    return np.all((least <= low[:n].T) & (most >= high[:n].T), axis=1)
