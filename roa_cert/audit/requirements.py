"""The rule `requirements`.

Each requirement becomes a task of `motions.py`: a `settles` by T is an `always` from T on. The
largest boxes of the tree that are proved throughout are followed to their ends, and halved where
that does not show the claim. So the ranks and the file's own subdivision play no part.
"""

import math
import random
from typing import Any

from flint import arb, fmpq

from .balls import Undefined
from .cells import proved_boxes
from .domain import keeps_to
from .endings import Ending
from .flowpipes import Flowpipe
from .hold import wrapped
from .loop import Loop
from .motions import Motions
from .paving import ADVICE, HALVINGS, TOLERANCE
from .phases import parameters, read_phases, row_scales
from .reading import (
    OPEN,
    Lemma,
    level_of,
    listed,
    number,
    numbers,
    table,
    tree_nodes,
    unpack,
    used_level,
    whole,
)
from .sets import Box
from .starts import Start
from .tasks import Missed, Plan, Task, read_requirements
from .times import NEVER, exact_time, fraction
from .verdict import Clock, Fails, NotCovered, OutOfTime


class Proof:
    def __init__(self, loop: Loop, lemma: Lemma, clock: Clock) -> None:
        claim = table(lemma.claim, "the claim", ("met", "mid", "half", "tree", "bounds", "verb"))
        evidence = table(lemma.evidence, "the evidence", ("scales", "ending"), ("ranks", *ADVICE))
        if claim["verb"] not in ("verify", "basin"):
            raise Fails("the verb is neither verify nor basin")
        self.loop, self.start, phases = loop, Start(loop), read_phases(loop, loop.ranges)
        self.scales = row_scales(phases[0], evidence["scales"])
        durations = unpack(evidence["durations"], "f") if evidence.get("durations") else []
        patience = 4 * max([0, *(a for a in durations if a < math.inf)]) or 100.0
        self.plan = Plan(loop, phases, [], clock, patience)
        endless, top = self._read_tasks(lemma, claim["met"]), self._read_bounds(claim)
        if endless:
            if "final" in table(evidence["ending"], "`ending`", ("level", "turns", "T"), ["final"]):
                raise NotCovered("a condition holds only within ultimate bounds, not on the level")
            ending = Ending(
                loop, used_level(lemma), evidence["ending"], self.plan.tasks, top, clock
            )
            self.plan.arrives, self.plan.not_before = ending.holds, ending.not_before
        elif claim["bounds"] is not None:
            raise Fails("`bounds` need an ending")
        self._read_cells(claim)

    def _read_tasks(self, lemma: Lemma, met: Any) -> bool:
        """Returns whether one of the requirements is endless."""
        requirements, least, endless = read_requirements(self.loop), 0, False
        for k, bound in (listed(entry, "an entry of `met`", 2) for entry in listed(met, "`met`")):
            asked, least = requirements[whole(k, least, len(requirements) - 1)], k + 1
            endless |= asked.endless
            if asked.kind in ("converges", "arrives"):
                if bound is not None or (asked.kind == "converges" and level_of(lemma)[1]):
                    raise Fails("convergence has no bound, and needs an inner level of 0")
                continue
            conditions = [phase.condition(asked.text) for phase in self.plan.phases]
            if asked.kind == "always":
                first, last, slack = asked.first, asked.last, number(bound)
            else:
                by, slack = NEVER if bound is None else exact_time(number(bound)), 0.0
                by = fmpq(by.floor()) if self.loop.discrete else by
                first, last = (-NEVER, by) if asked.kind == "reaches" else (by, NEVER)
                if by > asked.last:
                    raise Fails(f"{asked.name} is claimed for a later time than it asks")
            if slack < 0:
                raise Fails("a slack is negative")
            once = asked.kind == "reaches"
            self.plan.tasks.append(
                Task(asked.name, conditions, first, last, slack, once, asked.endless)
            )
        if not met:
            raise Fails("no requirement is claimed")
        return endless

    def _read_bounds(self, claim: dict[str, Any]) -> float:
        """Returns the bound on V at the arrival."""
        if claim["bounds"] is None:
            return math.inf
        bounds, rows = (
            table(claim["bounds"], "`bounds`", ("time", "low", "high", "top")),
            self.loop.n + 1,
        )
        if len(claim["mid"]) != rows or self.start.varies:
            raise NotCovered("`bounds` on a phase's clock, or for starts that depend on the ranges")
        self.plan.longest = exact_time(number(bounds["time"]))
        if bounds["low"] is None and bounds["high"] is None:
            self.plan.longest = min(self.plan.longest, fmpq(0))
        else:
            ends = {-1: numbers(bounds["low"], rows), 1: numbers(bounds["high"], rows)}
            self.plan.bounds = tuple((i, s, arb(ends[s][i])) for s in ends for i in range(rows))
        return number(bounds["top"])

    def _read_cells(self, claim: dict[str, Any]) -> None:
        """`boxes` have y, the first time and the q. `covers` says that they hold all of [start]."""
        mid, n, start = numbers(claim["mid"]), self.loop.n, self.start
        half = numbers(claim["half"], len(mid))
        if len(mid) not in (n + 1, n + 2) or min(half) < 0:
            raise Fails("the window is inside out, or has the wrong axes")
        nodes, self.boxes = tree_nodes(claim["tree"], len(mid)), []
        # These sides are known from [start] itself.
        known = {i: (arb(0), arb(0)) for i in range(n + 2) if i > n or i < n and start.derived[i]}
        known[n] = arb(start.times[0]).lower(), arb(start.times[1]).upper()
        for _, centre, radius in proved_boxes(nodes):
            box = []
            for i, (a, b, u, r) in enumerate(zip(mid, half, centre, radius)):
                low, high = (a + b * arb(u - r)).lower(), (a + b * arb(u + r)).upper()
                ends = known.get(i, (low, high))
                box.append((max(low, ends[0]), min(high, ends[1])))
            if all(low <= high for low, high in box):
                self.boxes.append(box[: n + 1] + [(arb(-1), arb(1))] * len(parameters(self.loop)))
        spans = [*start.spans(), known[n], known[n + 1]]
        self.covers = all(code != OPEN for code, _, _ in nodes) and all(
            a - arb(b) <= low and high <= a + arb(b) for a, b, (low, high) in zip(mid, half, spans)
        )
        inside = all(
            b is None or (side * (spans[i][side > 0] - b.ball())) <= 0
            for i, pair in enumerate(self.loop.domain)
            for side, b in zip((-1, 1), pair)
        )
        self.covers &= start.varies or inside
        if claim["bounds"] is not None and not self.covers:
            raise Fails("`bounds` need all of [start], within [domain]")

    def _follow(self, box: Box, pipe: Flowpipe, stop: fmpq = NEVER) -> None:
        start, domain = self.start, self.plan.phases[0].whole
        start.place(pipe)
        # A side that was clipped to [domain] needs no check.
        faces = [face for face in domain.states if start.varies or start.derived[face[0]]]
        for x in wrapped(pipe.instant().start, domain.angles) if faces else ():
            if not all(keeps_to(x[i], side, b.ball()) for i, side, b in faces):
                raise Missed("a start is outside [domain]")
        low, high = (fraction(end) for end in box[self.loop.n])
        early, late = (min(max(t, start.times[0]), start.times[1]) for t in (low, high))
        Motions(self.plan, pipe, early, late).follow(stop)

    def clip(self, box: Box) -> Box | None:
        """The part in [domain], as far as y tells."""
        kept = [i for i, derived in enumerate(self.start.derived) if derived or self.start.varies]
        wide = [(arb(-1e300), arb(1e300)) if i in kept else side for i, side in enumerate(box)]
        found = self.plan.phases[0].whole.clip(wide)
        return found and [box[i] if i in kept else side for i, side in enumerate(found)]

    def attempt(self, item: tuple[Box, int, float]) -> tuple[int, float] | None:
        """None, if the box is confirmed; otherwise the axis to halve, and the longest step."""
        box, depth, longest = item
        tolerance = TOLERANCE / 2 ** (depth / len(box))
        pipe = self.plan.flowpipe(box, self.scales, tolerance)
        pipe.longest_step = longest
        try:
            self._follow(box, pipe)
            return None
        except (Missed, Undefined) as error:
            if depth >= HALVINGS * len(box):
                raise NotCovered(f"{error}, however often the box is halved") from None
            stop = error.time if isinstance(error, Missed) else NEVER
        if pipe.dynamics.varying and pipe.steps:  # Only shorter steps bound a signal better.
            longest = pipe.longest_step = min(longest, 4 * float(pipe.time) / pipe.steps) * 0.8
        # A large box often breaks off, and a single start has to go all the way to tell why.
        if (stop < NEVER and depth % 2 == 0) or depth % 8 == 7:
            self._probe(box, pipe, stop)
        axis = pipe.axis_to_halve(depth)
        return axis - (len(self.plan.phases[0].held) if axis > self.loop.n else 0), longest

    def _probe(self, box: Box, failed: Flowpipe, stop: fmpq) -> None:
        """If not even one start next to a corner does what is claimed, no halving will help."""
        corner: Box = [
            (a := (lo + (hi - lo) * random.choice((0.01, 0.99))).mid(), a) for lo, hi in box
        ]
        if not self.clip(corner):
            return
        pipe = self.plan.flowpipe(corner, self.scales, failed.tolerance / 10)
        pipe.least_size, pipe.longest_step = failed.least_size / 100, failed.longest_step / 20
        try:
            self._follow(corner, pipe, stop)
        except (Missed, Undefined) as error:
            kind = self.plan.refusal(error)
            where = ", ".join(f"{float(a):.6g}" for a, _ in corner)
            raise kind(f"from the point ({where}) of y, t and q, {error}") from None


def _halves(box: Box, axis: int) -> list[Box]:
    low, high = box[axis]
    middle = ((low + high) / 2).mid()
    sides = [(low, middle), (middle, high)] if low < high else [box[axis]]
    return [[*box[:axis], side, *box[axis + 1 :]] for side in sides]


def check(loop: Loop, lemma: Lemma, clock: Clock) -> str:
    proof = Proof(loop, lemma, clock)
    waiting, count, done = [(box, 0, math.inf) for box in proof.boxes], 0, 0.0
    try:
        while waiting:
            batch = [(box, d, h) for part, d, h in waiting[-64:] if (box := proof.clip(part))]
            del waiting[-64:]
            for (box, depth, _), cut in zip(batch, clock.map(proof.attempt, batch), strict=True):
                waiting += [(a, depth + 1, cut[1]) for a in _halves(box, cut[0])] if cut else []
                count, done = count + 1, done + (0 if cut else 2.0**-depth / len(proof.boxes))
                clock.report(f"{count} flowpipes, {done:.0%} of the boxes")
    except OutOfTime:
        raise OutOfTime(f"{done:.0%} of the boxes were confirmed, by {count} flowpipes") from None
    scope = "they hold all of [start]" if proof.covers else "that is no claim about all of [start]"
    return f"the proved cells meet what is listed, by {count} flowpipes; {scope}"
