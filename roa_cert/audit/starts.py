"""The starts of a timed statement, which may depend on the ranges and on a steady state.

**Theorem (Krawczyk).** Let J hold all slopes of f on a box that holds g(q) and a zero x of f(., q).
Then x - g(q) lies in -C f(g(q), q) + (I - C J)(x - g(q)), for any matrix C. If that takes a box E
into its interior, there is such a zero in g(q) + E.
"""

from flint import arb, arb_mat

from .balls import UNIT, Undefined
from .exact import is_zero, sign_of
from .expressions import ZERO, Expr, Program, derivative, nodes, substitute
from .flowpipes import Flowpipe
from .loop import START, Loop
from .models import Basis, Model
from .parser import parse
from .phases import parameters, with_parameters
from .reading import listed
from .statement import by_name
from .times import TIME, exact_time
from .verdict import Fails, NotCovered


class SteadyState:
    """The equilibrium in `steady_state_within`, as an offset."""

    def __init__(self, loop: Loop, values: object, within: object) -> None:
        other, z, q = with_parameters(loop, values)[1], loop.z[: loop.n], parameters(loop)
        signals = {s: r.nominal for s, r in zip(loop.q, loop.ranges) if s not in q}
        f = substitute(other.closed, signals | {TIME: ZERO})
        f = [a - b for a, b in zip(f, z)] if loop.discrete else f
        self.moves = any(e in q for e in nodes(f))
        if self.moves and all(is_zero(a - b) for a, b in zip(f, loop.nominal(f))):
            raise NotCovered("the steady state names a range, but does not depend on it")
        self.f, self.J = Program(f, z + q), Program([derivative(a, b) for a in f for b in z], z + q)
        box = by_name(within, "`steady_state_within`", loop.states, full=True)
        ends = [[*map(loop.text.constant, listed(box[k], "a pair", 2))] for k in loop.states]
        self.box = [((a - x).ball(), (b - x).ball()) for (a, b), x in zip(ends, loop.centre)]
        if any(not -arb.pi() < self.box[i][0] <= self.box[i][1] < arb.pi() for i in loop.seams):
            raise NotCovered("the steady state may lie beyond half a turn, where the law differs")

    def enclose(self, basis: Basis, q: list[Model]) -> list[Model]:
        """Models of each zero in the box. Raises Undefined unless there is one for each q."""
        n, spans = len(self.box), [a.range for a in q]
        box = [low.union(high) for low, high in self.box]
        guess = [basis.lift(a.mid()) for a in box]
        for _ in range(12):
            centre = [a.terms[0](arb(0)).mid() for a in guess + q]
            try:
                C = arb_mat(n, n, self.J(centre)).mid().inv().mid()
            except ZeroDivisionError:
                raise Undefined("the steady state may be singular") from None
            f = [basis.lift(a) for a in self.f(guess + q)]
            change = [
                sum((a * c for a, c in zip(f, row)), basis.lift(arb(0))) for row in C.tolist()
            ]
            before, guess = guess, [(a - b).midpoint() for a, b in zip(guess, change)]
        ranges = [a.range for a in before]

        def image(errors: list[arb]) -> list[arb]:
            hull = [a.union(a + e) for a, e in zip(ranges, errors)]
            slopes = C**0 - C * arb_mat(n, n, self.J(hull + spans))
            return [a - b.range for a, b in zip((slopes * arb_mat(n, 1, errors)).entries(), change)]

        errors = [a - b for a, b in zip(box, ranges)]
        for _ in range(60):
            errors = image(errors)
        wider = [UNIT * (2 * e.abs_upper() + 2.0**-100) for e in errors]
        found = zip(self.box, ranges, wider, image(wider))
        if not all(
            w.contains_interior(e) and low <= a + e <= high for (low, high), a, w, e in found
        ):
            raise Undefined("the steady state is not isolated")
        return [a + e for a, e in zip(before, errors)]


class Start:
    """`entries` has the two ends of each state's entry. `memory` has offsets, by state.

    A state is `derived` if it is memory, or if its entry names a range. Then its y plays no part.
    """

    def __init__(self, loop: Loop) -> None:
        if loop.constraints or (loop.lag and not loop.has_equilibrium):
            raise NotCovered("with time, constraints are not covered, nor a delay without an x*")
        given, self.loop = by_name(loop.problem.get("start", {}), "[start]"), loop
        extra = {key: entry for key, entry in given.items() if key not in loop.states}
        self.steady = None
        if "steady_state" in extra or "steady_state_within" in extra:
            self.steady = SteadyState(loop, *map(extra.get, START[1:]))
        self.entries = [
            self._ends(given[k]) if k in given else (ZERO, ZERO) if self.steady else (x, x)
            for k, x in zip(loop.states, loop.centre)
        ]
        self.derived = [not low.constant for low, _ in self.entries]
        self.varies = any(self.derived) or bool(self.steady and self.steady.moves)
        self.memory: dict[int, Expr] = {}
        allowed = [name for name in loop.states if name not in given]
        memory = by_name(loop.problem.get("memory", {}), "[memory]", allowed)
        others = [x for name, x in zip(loop.states, loop.text.x) if name not in memory]
        for name, entry in memory.items():
            self.derived[i := loop.states.index(name)] = True
            if entry != "equilibrium":
                value = loop.text.read(entry, others + parameters(loop)) - loop.centre[i]
                self.memory |= {} if self.steady else {i: substitute([value], loop.shift)[0]}
        self.times = [exact_time(end) for end in self._ends(extra.get("t", "0"))]
        if loop.discrete and (self.times[0] != self.times[1] or self.times[0].q != 1):
            raise Fails("a map starts at one whole step")

    def _ends(self, entry: object) -> tuple[Expr, Expr]:
        text = self.loop.text
        if isinstance(entry, str):
            return (text.read(entry, parameters(self.loop)),) * 2
        low, high = (parse(end, text.meaning) for end in listed(entry, "a pair of bounds", 2))
        if not (low.constant and high.constant and sign_of(high - low) in (0, 1)):
            raise Fails("a pair of bounds in [start] is not two constants in order")
        return low, high

    def spans(self) -> list[tuple[arb, arb]]:
        """The two ends of y in each state."""
        moves = self.steady and self.steady.moves
        basis, still = Basis(0, arb_mat(0, 0)), [arb(0)] * self.loop.n
        if self.steady and not moves:
            q = [basis.lift(arb(0))] * len(parameters(self.loop))
            still = [
                a.range + x.ball() for a, x in zip(self.steady.enclose(basis, q), self.loop.centre)
            ]
        return [
            (arb(0), arb(0)) if derived else ((low - x).ball() + a, (high - x).ball() + a)
            for (low, high), x, a, derived in zip(
                self.entries, self.loop.centre, still, self.derived
            )
        ]

    def place(self, pipe: Flowpipe) -> None:
        """Turns the flowpipe's y into offsets."""
        if self.varies or any(self.derived):
            now, n = pipe.instant(), self.loop.n
            # If this fails, it is the widest range that has to be halved.
            spans = pipe.parameters
            pipe.influence = [sum(float(row[1 + k]) for row in spans) for k in range(pipe.set.m)]
            z = self._offsets(now.start[:n], now.q[: len(parameters(self.loop))])
            pipe.set, pipe.influence = pipe.set.moved_to(z + now.start[n:]), [0.0] * pipe.set.m

    def _offsets(self, y: list[Model], q: list[Model]) -> list[Model]:
        """The offsets of the starts that these y stand for."""
        basis, loop, z = y[0].basis, self.loop, list(y)
        steady = self.steady.enclose(basis, q) if self.steady else None
        for i, ((entry, _), x) in enumerate(zip(self.entries, loop.centre)):
            if self.derived[i]:
                z[i] = basis.lift(Program([entry - x], parameters(loop))(q)[0])
            if steady and self.steady and (self.derived[i] or self.steady.moves):
                z[i] = z[i] + steady[i] + x.ball()
        values = Program([*self.memory.values()], loop.z[: loop.n] + parameters(loop))(z + q)
        for i, value in zip(self.memory, values):
            z[i] = basis.lift(value)
        return z
