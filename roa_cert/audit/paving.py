"""The rule `paving`.

**Theorem.** Let each proved cell have flowpipes that hold all its states of [domain], for all
values of the ranges, stay in [domain], and end in K or in proved cells of lower ranks. Then every
motion from such a state gets to K within [domain], by induction on the rank. With a delay the cells
say nothing about a full buffer, and with `bounds` nothing about the time, so there they end in K.
"""

import math
import random

from flint import arb

from .balls import Undefined
from .cells import Cells
from .domain import Domain, keeps_to
from .flowpipes import Flowpipe, Step
from .hold import Dynamics
from .loop import Loop
from .reading import Lemma, level_of, listed, number, numbers, table, unpack
from .sets import Box
from .targets import Cover, Target
from .verdict import Clock, Fails, OutOfTime

ADVICE = ("depths", "durations", "scales", "step", "rescaled", "resolution")
TOLERANCE = 1e-3  # A step's error, as a share of the set's size, before any halving.
HALVINGS = 12  # For each side of a cell.
RETRIES = 16  # Of a step that breaks a bound, in one flowpipe.


class Paving:
    def __init__(self, loop: Loop, lemma: Lemma, clock: Clock) -> None:
        claim = table(lemma.claim, "a paving's claim", ("mid", "half", "tree", "bounds", "verb"))
        evidence = table(lemma.evidence, "a paving's evidence", ("ranks", "T"), ADVICE)
        if claim["verb"] not in ("verify", "basin"):
            raise Fails("the verb is neither verify nor basin")
        self.loop, self.clock, self.dynamics = loop, clock, Dynamics(loop)
        self.domain = Domain(self.dynamics)
        self.cells = Cells(claim, evidence["ranks"], loop.n, loop.angles)
        rows = listed(evidence["T"], "`T`")[: loop.n]
        self.scales = [math.hypot(*numbers(row)) or 1.0 for row in rows]
        self.durations = unpack(evidence["durations"], "f") if evidence.get("durations") else []
        self.bounded, self.time, top = claim["bounds"] is not None, math.inf, math.inf
        self.bounds: list[tuple[int, int, arb]] = []
        if self.bounded:
            bounds = table(claim["bounds"], "`bounds`", ("time", "low", "high", "top"))
            self._check_window()
            self.time, top = number(bounds["time"]), number(bounds["top"])
            if self.time < 0:
                raise Fails("the time is negative")
            if bounds["low"] is None and bounds["high"] is None:
                self.time = 0.0
            else:
                for side, key in ((-1, "low"), (1, "high")):
                    ends = numbers(bounds[key], loop.n)
                    self.bounds += [(i, side, arb(b)) for i, b in enumerate(ends)]
        self.target = Target(loop, level_of(lemma)[0], top, loop.angles, [arb(0)] * len(loop.z))

    def _check_window(self) -> None:
        if self.loop.start is None or not self.cells.all_proved:
            raise Fails("`bounds` need a [start], and no open cell")
        for i, (low, high) in enumerate(self.loop.start):
            edges = self.cells.offset(i, -1), self.cells.offset(i, 1)
            if not (low and high and edges[0] <= low.ball() and high.ball() <= edges[1]):
                raise Fails(f"the window does not hold all of [start] in {self.loop.states[i]}")
        if not self.domain.contains(self.loop.start):
            raise Fails("[start] does not lie in [domain]")

    def confirm(self, cell: int) -> int:
        """Confirms a cell, halved as often as it takes. Returns the number of flowpipes."""
        rank = 0 if self.bounded or self.loop.lag else self.cells.ranks[cell]

        def in_cells(box: Box) -> bool:
            inside = self.domain.clip(box)  # The motions are known to be in [domain].
            return inside is None or self.cells.cover(inside, rank)

        cover = in_cells if rank else None
        duration = self.durations[cell] if cell < len(self.durations) else 0.0
        ranges = [(arb(-1), arb(1)) for r in self.loop.ranges if r.kind == "parameter"]
        waiting, count = [(self.cells.box(cell) + ranges, 0, math.inf)], 0
        while waiting:
            whole, depth, longest = waiting.pop()
            if (box := self.domain.clip(whole)) is None:
                continue
            tolerance = TOLERANCE / 2 ** (depth / len(box))
            pipe, count = Flowpipe(self.dynamics, box, self.scales, tolerance), count + 1
            pipe.longest_step = longest
            if (why := self.follow(pipe, cover, duration)) is None:
                continue
            if self.dynamics.varying and pipe.steps:  # Only shorter steps bound a signal better.
                longest = min(longest, 4 * float(pipe.time) / pipe.steps) * 0.8
            if depth >= HALVINGS * len(box):
                raise Fails(f"near {self.describe(box)} {why}, however often the cell is halved")
            # If not even one start next to a corner arrives, no halving will help.
            corner = [((a + (b - a) * random.choice((0.01, 0.99))).mid(),) * 2 for a, b in box]
            if depth % 2 == 0 and self.domain.clip(corner):
                point = Flowpipe(self.dynamics, corner, self.scales, tolerance)
                point.least_size, point.longest_step = pipe.least_size / 100, longest / 20
                if why := self.follow(point, cover, duration):
                    raise Fails(f"from {self.describe(corner)} {why}")
            axis = pipe.axis_to_halve(depth)
            low, high = box[axis]
            middle = ((low + high) / 2).mid()
            for side in [(low, middle), (middle, high)] if low < high else [box[axis]]:
                waiting.append(([*box[:axis], side, *box[axis + 1 :]], depth + 1, longest))
        return count

    def follow(self, pipe: Flowpipe, cover: Cover | None, duration: float) -> str | None:
        """None if the flowpipe ends in the target as claimed; otherwise what went wrong."""
        retries = 0 if self.loop.discrete or self.loop.period else RETRIES
        try:
            while not self.target.holds(pipe.set, cover):
                self.clock.tick()
                if not self.bounded and pipe.is_overdue(duration):
                    return "the flowpipe does not arrive"
                left = float(self.time - pipe.time) * (1 - 1e-12) if self.bounded else math.inf
                if left <= 1e-9 * float(pipe.time):
                    return "the flowpipe does not arrive in time"
                step = pipe.next_step(left)
                if self.bounded and not step.time <= self.time:
                    return "the flowpipe does not arrive in time"
                # It may arrive before it breaks a bound, and a shorter step has a thinner tube.
                while fault := self.fault(step):
                    if not retries:
                        return fault
                    step, retries = pipe.next_step(float(step.time - pipe.time) / 2), retries - 1
                pipe.take(step)
        except Undefined as error:
            return f"the flowpipe breaks off ({error})"
        return None

    def fault(self, step: Step) -> str | None:
        if not self.domain.holds(step):
            return "the flowpipe leaves [domain]"
        for tube in [step.start, *step.tubes] if self.loop.discrete else step.tubes:
            for i, side, bound in self.bounds:
                if not keeps_to(tube[i], side, bound):
                    return f"the flowpipe breaks the claimed bounds on {self.loop.states[i]}"
        return None

    def describe(self, point: Box) -> str:
        values = [a + x.ball() for (a, _), x in zip(point, self.loop.centre)]
        return ", ".join(f"{k} = {float(a):.6g}" for k, a in zip(self.loop.states, values))


def check(loop: Loop, lemma: Lemma, clock: Clock) -> str:
    paving = Paving(loop, lemma, clock)
    # In a random order, the cells that are confirmed in time are a fair sample.
    order = list(range(len(paving.cells.proved)))
    random.shuffle(order)
    done = flowpipes = 0
    try:
        for count in clock.map(paving.confirm, order):
            done, flowpipes = done + 1, flowpipes + count
            clock.report(f"{done} of {len(order)} cells")
    except OutOfTime:
        share = f"{done} of {len(order)} cells ({100 * done // max(len(order), 1)}%)"
        raise OutOfTime(
            f"{share}, in a random order, were confirmed to reach the level or cells of lower ranks"
        ) from None
    why = f"{len(order)} cells reach the level, by {flowpipes} flowpipes"
    if paving.bounded:
        return f"{why}; they hold all of [start], and keep to the claimed bounds"
    return f"{why}; that is no claim about all of [start]"
