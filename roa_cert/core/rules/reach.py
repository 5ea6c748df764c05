"""The claims of `verify` and `basin`: a proved level, and a paving whose flights end in it."""

from dataclasses import dataclass

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.decimals import bound_text
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import derivative, substitute
from roa_cert.core.expressions.zeros import sign_of
from roa_cert.core.rules.goals import region_goal
from roa_cert.core.rules.paving import PROVED, Course, Paving, check_paving
from roa_cert.core.rules.paving_text import box_text
from roa_cert.core.statement.motion import motion_of, start_faces
from roa_cert.core.statement.statement import Statement


@dataclass(frozen=True, eq=False)
class Reach:
    verb: str  # "verify" or "basin"
    T: Array  # coordinates in which V is about round
    paving: Paving
    course: Course | None = None  # if given, all of [start] is claimed, with these bounds

    @property
    def share(self) -> float:
        """Of the window. The cells are dyadic, so only the sum is rounded."""
        tree = self.paving.tree
        return float(tree.half[tree.code == PROVED].prod(axis=1).sum())

    def text(self, statement: Statement) -> list[str]:
        held = " on the constraints" * bool(statement.system.constraints)
        if self.course:
            unit = "steps" if statement.system.discrete else "units of time"
            time = bound_text(self.course.time, up=True)
            return [
                f"Every state of [start]{held} reaches that region within {time} {unit},",
                "staying in any [domain], and so the same holds for it.",
            ]
        box, share = box_text(self.paving, statement.plant.states, statement.system.centre)
        fill = "" if held else f", which fill at least {share}%"  # constraints have no volume
        return [
            f"Every state of any [domain]{held} in {len(self.paving.ranks):,} cells{fill}",
            f"of the box {box},",
            "reaches that region, staying in any [domain], and so the same holds for it.",
        ]


def is_inside_domain(statement: Statement) -> bool:
    """Whether all of [start] is proved to lie behind the faces, which flights take for granted."""
    z = statement.system.z
    for face in start_faces(statement):
        signs = [sign_of(derivative([face], each)[0]) for each in z]
        corner = {each: ends[s == 1] for each, ends, s in zip(z, statement.start or (), signs)}
        if None in signs or sign_of(substitute([face], corner)[0]) not in (-1, 0):
            return False
    return True


def check_reach(statement: Statement, level: float, evidence: object, reach: Reach) -> None:
    """Raise NotProved unless the paving holds. `evidence` has been shown to prove `level`."""
    paving, claimed = reach.paving, reach.course
    course = check_paving(
        motion_of(statement), region_goal(statement, level, evidence, reach.T), paving
    )
    if claimed is None:
        return
    if statement.start is None or not paving.is_whole or np.any(paving.ranks > 1):
        raise NotProved("the cells do not cover [start]")
    for (low, high), mid, half in zip(statement.start, paving.window.mid, paving.window.half):
        for room in (low - ex.const(mid), ex.const(mid) - high):
            if sign_of(room + ex.const(half)) not in (0, 1):
                raise NotProved("the cells do not cover [start]")
    if not is_inside_domain(statement):
        raise NotProved("[start] is not inside [domain]")
    if not course.is_within(claimed):
        raise NotProved("the flights do not keep to the claimed time and bounds")
