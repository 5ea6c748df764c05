"""Conditions on the tube of a step, or on a part of its time."""

from flint import arb_poly, fmpq

from .balls import Undefined
from .expressions import Program, nodes
from .hold import Dynamics
from .logic import Condition
from .models import STEP, Model

Part = tuple[fmpq, fmpq]  # Of the step's time, which runs from 0 to 1.
ALL = fmpq(0), fmpq(1)


def restricted(tube: list[Model], part: Part) -> list[Model]:
    """The tube with this part of its time stretched over [0, 1]."""
    if part == ALL:
        return tube
    time = arb_poly([part[0], part[1] - part[0]])
    return [Model(a.basis, [p(time) for p in a.terms]) for a in tube]


class Monitor:
    """One condition, with the inputs that these dynamics give."""

    def __init__(self, condition: Condition, dynamics: Dynamics) -> None:
        loop, self.condition, self.dynamics = dynamics.loop, condition, dynamics
        self.margins = condition.margins()
        self.program = Program(self.margins, [*loop.z, *loop.q, *loop.u])
        self.names_input = any(e in loop.u for e in nodes(self.margins))

    def decide(self, tube: list[Model], q: list[Model], slack: float = 0) -> bool | None:
        """True if all of the tube meets it with this slack, False if none does, and else None."""
        try:
            inputs = self.dynamics.law(tube, q) if self.names_input else []
            values = [tube[0].basis.lift(a) for a in self.program([*tube, *q, *inputs])]
        except Undefined:
            return None
        return _decide(self.condition, dict(zip(self.margins, values)), slack)

    def first_doubt(
        self,
        tube: list[Model],
        q: list[Model],
        wanted: bool,
        part: Part,
        slack: float = 0,
        halvings: int = 7,
    ) -> fmpq | None:
        """The time up to which it surely is as wanted; or None, if it is so in all of the part."""
        found, (start, end) = self.decide(restricted(tube, part), q, slack), part
        if found == wanted:
            return None
        if found is not None or not halvings or start == end:
            return start
        middle = (start + end) / 2
        doubt = self.first_doubt(tube, q, wanted, (start, middle), slack, halvings - 1)
        if doubt is None:
            return self.first_doubt(tube, q, wanted, (middle, end), slack, halvings - 1)
        return doubt

    def first_sure(self, tube: list[Model], q: list[Model], part: Part) -> fmpq | None:
        """An early time in the part at which all of the tube meets it, if one is found."""
        if self.decide(restricted(tube, part), q) is False:
            return None

        def holds(time: fmpq) -> bool:
            return bool(self.decide(restricted(tube, (time, time)), q))

        gap = (part[1] - part[0]) / 8
        for time in dict.fromkeys(part[0] + gap * k for k in range(9)):
            if holds(time):
                for share in (2, 4, 8, 16) if time > part[0] else ():
                    time -= gap / share if holds(time - gap / share) else 0
                return time
        return None


def _decide(condition: Condition, margins: dict, slack: float) -> bool | None:
    if condition.parts:
        found = [_decide(part, margins, slack) for part in condition.parts]
        decisive = condition.op == "or"
        return decisive if decisive in found else None if None in found else not decisive
    margin = margins[condition.margin]
    low, high = -margin.largest(-1, STEP), margin.largest(1, STEP)
    if low >= slack and (low > 0 or condition.op == ">="):
        return True
    return False if high < slack or (high <= 0 and condition.op == ">") else None
