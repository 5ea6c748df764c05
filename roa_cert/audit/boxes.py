"""Levels by boxes: the conditions of `conditions.py`, on each box of `cover.py`.

Away from x*, each condition says that some inequalities have no common solution. On a box that is
centred on x*, D is a smooth function of z and the steps, and vanishes at 0 with its gradient. So it
has only quadratic terms, which have to be negative definite. If they are not, see `degenerate.py`.

Slices and slopes have the same claim, and are checked in the same way.
"""

from collections.abc import Sequence
from contextlib import suppress

from flint import arb

from .balls import UNIT, ZERO, Undefined
from .conditions import SIDES, Conditions
from .cover import Cover
from .degenerate import check_near_origin
from .exact import is_zero, sign_of
from .expressions import Program
from .faces import check_faces
from .forms import Form, Space, inner
from .hold import Hold
from .loop import Loop
from .positivity import is_empty
from .reading import Lemma, Point, numbers, table, used_level
from .subdivision import Sets, coordinates, settle, unknown
from .verdict import Clock, Fails, NotCovered

RISES, UNDEFINED = "V does not fall", "the loop is not defined"
TINY = 2.0**-30


class Level:
    """The sets that have to be empty on each box; without `decrease`, all but that of D."""

    def __init__(self, conditions: Conditions, cover: Cover, decrease: bool = True):
        self.conditions, self.cover, self.decrease = conditions, cover, decrease
        self.loop = loop = conditions.loop
        self.anchored, self.near = Space(len(loop.z), anchored=True), [0.0] * len(loop.z)
        symbols = loop.z + loop.q
        # No enclosure could show that K only touches a wall.
        for walls in [conditions.walls] + [conditions.state_walls] * (not loop.period):
            for name in [name for name, wall in walls.items() if conditions.keeps_behind(wall)]:
                del walls[name]
        self.motion = Program(conditions.motion + loop.applied, symbols)
        self.constraints = Program(loop.constraints, loop.z)
        self.walls = Program([*conditions.walls.values()], symbols)
        self.state_walls = Program([*conditions.state_walls.values()], loop.z[: loop.n])
        self.gradient = Program(conditions.gradient, loop.z)
        self.D = Program([conditions.D], loop.z + conditions.steps)
        self.undecided = False
        self.flat = all(map(is_zero, loop.at_origin(conditions.gradient)))
        self.hold = Hold(loop, 32 if conditions.state_walls else 0) if loop.period else None

    def _advance(self, z: list[Form], q: list) -> tuple[list[Form], list[list[Form]]]:
        """The steps, and the states that the motion passes."""
        if self.hold:
            return self.hold.advance(z, q, z[0].space.anchored)
        return [z[0].space.form(a) for a in self.motion(z + q)][: len(z)], []

    def sets_on(self, mid: Point, half: Point) -> Sets:
        conditions, cover, space = self.conditions, self.cover, self.cover.space
        z, q = cover.offsets(space, mid, half), coordinates(space, mid, half)[: cover.k]
        near = all(abs(mid[i]) + half[i] <= size for i, size in zip(cover.w, self.near))
        names = [UNDEFINED, *conditions.walls, *conditions.state_walls]
        names += [RISES] * (self.decrease and not near)
        inside: list[Form] = []
        try:
            inside = cover.inside(z)
            if any(form.range < 0 for form in inside):
                return {}
            inside += [space.form(g) * side for g in self.constraints(z) for side in (1, -1)]
            steps, tube = self._advance(z, q)
            walls = zip(conditions.walls, self.walls(z + q))
            sets = {name: [*inside, space.form(a)] for name, a in walls}
            passed = [self.state_walls(states) for states in [z[: self.loop.n], *tube]]
            for name, values in zip(conditions.state_walls, zip(*passed)):
                sets[name] = [*inside, wall := upper_envelope(values)]
                unsure = wall.c.contains(0) and all(form.c >= 0 for form in inside)
                if tube and unsure and wall.c.rad() > 16 * wall.linear.rad():
                    raise NotCovered(f"a period is enclosed too loosely to rule out that {name}")
            if RISES in names and (conditions.b or any(mid[cover.k :])):
                if conditions.flows and not conditions.kinked:
                    D = space.form(inner([*map(space.form, self.gradient(z))], steps, half))
                else:
                    D = space.form(self.D(z + steps)[0])
                H = conditions.c - inside[0] + (ZERO if conditions.flows else D)
                sets[RISES] = [*inside, H - conditions.b, D] if conditions.b else [*inside, D]
            elif RISES in names:
                sets[RISES] = self._at_origin(mid, half)
            return sets
        except Undefined:
            return dict.fromkeys(names, unknown(inside, space))

    def _at_origin(self, mid: Point, half: Point) -> list[Form]:
        """Purely quadratic forms. None is negative at a state of K where V does not fall."""
        space, conditions = self.anchored, self.conditions
        if not self.flat:
            raise Undefined("V has a slope at x*")
        z = self.cover.offsets(space, mid, half)
        q = [arb(m) + UNIT * h for m, h in zip(mid[: self.cover.k], half)]
        sides = [side * -z[i] for i, side, bound in conditions.faces if sign_of(bound) == 0]
        forms = [a * b for k, a in enumerate(sides) for b in sides[:k]]
        zeros = [space.form(a).without_constant() for a in self.constraints(z)]
        steps = [a.without_constant() for a in self._advance(z, q)[0]]
        self.gradient(z if conditions.flows else [a + b for a, b in zip(z, steps)])
        self.gradient(z)  # These two raise `Undefined` if V may have a kink.
        D = Form(space, ZERO, space.no_g, space.form(self.D(z + steps)[0]).H)
        return [space.form(a) for a in [*forms, *(-g * g for g in zeros), D]]

    def check_origin(self, clock: Clock) -> None:
        """What `_at_origin` takes for granted; and the other argument, if that one cannot work."""
        loop, conditions, cover = self.loop, self.conditions, self.cover
        if not loop.rests:
            values = loop.at_origin(conditions.motion)
            for side in (-1, 1):
                if any(abs(a) > 0 for a in Program(values, loop.q)([arb(side)] * cover.k)):
                    raise Fails("a range or a signal moves x*, but the inner level is 0")
            raise NotCovered("no identity at hand shows that x* rests for every q")
        with suppress(Undefined):
            forms = self._at_origin((0.0,) * cover.space.m, (TINY,) * cover.space.m)
            if self.hold or (not cover.evidence.get("near_origin") and is_empty(forms, True)):
                return
        near = check_near_origin(conditions, cover, clock)
        # Without it, the other boxes may still hold a counterexample.
        self.near, self.undecided = near or [2.0**-6] * len(loop.z), near is None

    def check(self, clock: Clock) -> int:
        """Checks the level, and counts the boxes that it took."""
        loop, cover, count = self.loop, self.cover, 0
        about = [UNIT * 2.0**-100] * len(loop.z) + [r.nominal.ball() for r in loop.ranges]
        try:
            Program([*loop.closed, loop.V], loop.z + loop.q)(about)
        except Undefined:
            raise NotCovered("x* lies on a pole, or on the edge of a root") from None
        cover.check(clock)
        check_faces(self.conditions, cover, clock)
        if self.decrease and not self.conditions.b:
            self.check_origin(clock)

        def check_some(start: int) -> int:
            some = cover.boxes[start : start + 16]
            return sum(settle(self.sets_on, box, clock, cover.w, cover.where) for box in some)

        starts = range(0, len(cover.boxes), 16)
        for start, parts in zip(starts, clock.map(check_some, starts)):
            count += parts
            clock.report(f"level: {start} of {len(cover.boxes)} boxes")
        if self.undecided:
            raise NotCovered("the lowest terms at x* do not show that V falls next to it")
        return count


def upper_envelope(forms: Sequence[Form]) -> Form:
    """A form that encloses the maximum of these."""
    top = max(forms, key=lambda form: form.range.upper())
    raised = Form(top.space, top.c.upper(), top.g, top.H)
    excess = max([ZERO, *((form - raised).range.upper() for form in forms if form is not top)])
    return Form(top.space, top.c.union(raised.c + excess), top.g, top.H)


def check(loop: Loop, lemma: Lemma, clock: Clock) -> str:
    conditions = Conditions(loop, lemma)
    count = Level(conditions, Cover(conditions, lemma)).check(clock)
    goal = f"ends in V <= {conditions.b!r}" if conditions.b else "converges"
    return f"each motion from V <= {conditions.c!r} stays there and {goal} ({count} boxes)"


def check_final_bounds(loop: Loop, lemma: Lemma, clock: Clock) -> str:
    """The part of K with V <= b is invariant, so its bounds are walls for that level."""
    claim, level = table(lemma.claim, "the claim", ("low", "high")), used_level(lemma)
    table(lemma.evidence, "the evidence")
    conditions = Conditions(loop, level)
    if not conditions.b:
        raise Fails("the inner level is 0")
    faces = {(i, side): bound for i, side, bound in conditions.faces}
    conditions.c, conditions.walls, conditions.state_walls = conditions.b, {}, {}
    for side, key in ((-1, "low"), (1, "high")):
        for i, value in enumerate(numbers(claim[key], loop.n)):
            bound = value - loop.centre[i]
            if (i, side) not in faces or sign_of(side * (bound - faces[i, side])) not in (0, 1):
                name = f"{loop.states[i]} reaches its {SIDES[side]} final bound"
                conditions.state_walls[name] = side * (loop.z[i] - bound)
    count = Level(conditions, Cover(conditions, level), decrease=False).check(clock)
    return f"the inner level lies within these bounds ({count} boxes)"
