"""A start of [start] from which `verify`'s claim fails. Its rules say how it fails."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.exact import approximate, enclose, round_down, round_up
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.model.loop import Loop
from roa_cert.core.model.scope import PARAMETER
from roa_cert.core.model.statement import Statement
from roa_cert.core.rules import fields
from roa_cert.core.rules.lemma import Json, Lemma, Tools
from roa_cert.core.rules.lyapunov.witness import Witness, on_constraints
from roa_cert.core.rules.reach.flowpipes import Flowpipes, Reachability, StepAdvice
from roa_cert.core.rules.reach.reach_avoid import ReachAvoid, Target, wrapped_loop

_ROUNDING = 1e-9  # of the state's size, by which the start may differ from it


def start_next_to(statement: Statement, state: Array) -> list[Expr]:
    """Return the offsets of a start, or raise NotProved.

    Its states are doubles, but where no double lies in [start], or the constraints determine them.
    """
    system, box = statement.system, statement.start
    if box is None:
        raise NotProved("the statement has no [start]")
    low = np.array([*map(round_up, enclose(a + c for (a, _), c in zip(box, system.centre)))])
    high = np.array([*map(round_down, enclose(b + c for (_, b), c in zip(box, system.centre)))])
    state = np.clip(state, low, high)
    z = [ex.const(x) - c for x, c in zip(state.tolist(), system.centre)]
    z = [own if fits else ends[0] for own, fits, ends in zip(z, low <= high, box)]
    free = np.flatnonzero((low < state) & (state < high)).tolist()
    moved = on_constraints(system, z, free or None)
    moved = [new if i in free or not free else z[i] for i, new in enumerate(moved)]
    changed = [(e, ends) for e, old, ends in zip(moved, z, box) if e is not old]
    if not all(gap >= 0 for e, (a, b) in changed for gap in enclose([e - a, b - e])):
        raise NotProved("no state next to the witness is in [start]")
    return moved


def start_boxes(starts: Sequence[Sequence[Expr]], q: Array) -> Balls:
    """Return a column of states and parameters for each start, and each row of q."""
    z = Balls.column(enclose(e for start in starts for e in start))
    z = Balls.around(*(part.reshape(len(starts), -1).T for part in (z.mid, z.rad)))
    return Balls.stack([z, z.around(q.T)])


@dataclass(frozen=True, eq=False)
class Counterexample(Lemma):
    KEYS = "duration", *StepAdvice.KEYS
    IS_TIMELESS = True

    witness: Witness
    duration: float  # about how long its flowpipe takes
    advice: StepAdvice

    def start(self, statement: Statement) -> list[Expr]:
        state = np.array(self.witness.state)
        z, largest = start_next_to(statement, state), float(np.abs(state).max() or 1)
        # A large entry does not excuse an error in the others.
        sizes = (_ROUNDING * min(largest, max(abs(x), 1.0)) for x in self.witness.state)
        errors = enclose(e + c - ex.const(x) for e, c, x in zip(z, statement.system.centre, state))
        is_near = all(abs(e) <= size for e, size in zip(errors, sizes))
        if not is_near or any(abs(q) > 1 for q in self.witness.q):
            raise NotProved("the witness is not in [start], or its parameters not in their ranges")
        return z

    def require_arrival(self, statement: Statement, target: Target, tools: Tools) -> None:
        """The flowpipe may leave [domain] on its way, since the start then fails anyhow."""
        problem = ReachAvoid(wrapped_loop(statement), target=target)
        reach = Reachability(problem, self.advice, tools.step_control)
        box = start_boxes([self.start(statement)], np.array([self.witness.q]))
        for attempt in range(3):
            pipes = Flowpipes(reach, box, 0 * box.mid)
            reach.driver.follow(pipes, np.full(1, self.duration), np.inf, lambda: True, attempt)
            if pipes.has_arrived.all():
                return
        raise NotProved("the motion from the witness is not shown to fail")

    def subject(self, statement: Statement) -> list[str]:
        place = ", ".join(
            f"{k} = {x!r}" for k, x in zip(statement.plant.states, self.witness.state)
        )
        ranges = (r for r in statement.system.ranges if r.kind == PARAMETER)
        for r, q in zip(ranges, self.witness.q):
            place += (
                f", {r.name} = {approximate(substitute([r.value], {r.variable: ex.const(q)})[0])!r}"
            )
        return [
            "Not every state of [start] converges within [domain]. From the start that rounds to",
            f"{place},",
        ]

    def written(self, statement: Statement) -> tuple[Json, Json]:
        claim = {"state": self.witness.state, "q": self.witness.q}
        return claim, {"duration": self.duration} | self.advice.written()

    @staticmethod
    def parts(claim: Any, values: Sequence[Any], loop: Loop) -> tuple[Witness, float, StepAdvice]:
        """Read the claim, and the values of KEYS."""
        (state, q), (duration, *advice) = fields.table(claim, "claim", ("state", "q")), values
        state = fields.numbers(state, "state", len(loop.states))
        witness = Witness(state, fields.numbers(q, "q", len(loop.parameters)))
        return witness, fields.number(duration, "duration"), StepAdvice.read(advice, loop)
