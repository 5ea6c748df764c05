"""A box round every motion that starts in a part of a proved region, at all times."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from flint import arb

from roa_cert.core.arithmetic import forms
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.forms import Form
from roa_cert.core.arithmetic.tape import Tape
from roa_cert.core.arrays import Array
from roa_cert.core.decimals import bounds_text
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions.exact import precision
from roa_cert.core.model.statement import Statement
from roa_cert.core.model.system import System
from roa_cert.core.rules import fields
from roa_cert.core.rules.lemma import Json, Lemma, Lemmas, Rules, Tools
from roa_cert.core.rules.lyapunov import membership
from roa_cert.core.rules.lyapunov.boxes import above_level
from roa_cert.core.rules.lyapunov.contraction import Contraction, enclosure
from roa_cert.core.rules.lyapunov.cover import Cover
from roa_cert.core.rules.lyapunov.frame import Frame
from roa_cert.core.rules.lyapunov.level import Level
from roa_cert.core.rules.lyapunov.perturbed import PerturbedTests, with_inner_level
from roa_cert.core.rules.tree import DECREASES, can_split, halves

_ROUNDS, _MAX_ROUNDS, _AT_ONCE = 24, 100, 96
_WEIGHTS = np.r_[0, 2.0 ** np.arange(-4, 4, 0.5)]


@dataclass(frozen=True, eq=False)
class FinalBounds(Lemma):
    RULE, USES, NEEDS = "final_bounds", (Level,), (Level,)

    low: Array
    high: Array

    def holds(self, low: Array, high: Array) -> bool:
        return bool(np.all((self.low <= low) & (high <= self.high)))

    def check(self, given: Lemmas, tools: Tools) -> None:
        level = given.need(Level)
        if not level.inner:
            raise NotProved("final bounds need an inner level")
        system = with_inner_level(given.statement.full, level.inner, level.substeps)
        if not self.holds(*excursion(system, level.evidence, level.inner, self)):
            raise NotProved("the motions are not shown to end within the final bounds")

    def text(self, given: Lemmas) -> list[str]:
        turns = ", up to whole turns" * bool(given.statement.turns)
        names = given.statement.plant.states
        opening = f"Once a motion is within the inner level, at all later times{turns},"
        return [opening, *bounds_text(names, self.low, self.high)]

    def written(self, statement: Statement) -> tuple[Json, Json]:
        return {"low": self.low.tolist(), "high": self.high.tolist()}, {}

    @classmethod
    def read(cls, claim: Any, evidence: Any, statement: Statement, rules: Rules) -> Self:
        fields.table(evidence, "evidence", ())
        ends, n = fields.table(claim, "claim", ("low", "high")), statement.system.n
        return cls(*(np.array(fields.numbers(end, "a final bound", n)) for end in ends))


def excursion(
    system: System, cover: Cover | Contraction, level: float, wanted: FinalBounds | None = None
) -> tuple[Array, Array]:
    """Bound the states for all time, from V <= level in the region that `cover` has proved.

    That part is invariant if `level` is from the inner to the proved one. On each leaf that meets
    it, +-z_i <= +-z_i - k (V - level) for any k >= 0. The leaves that give the most are halved:
    some times over, or until the bounds are within those that are `wanted`.
    """
    n = len(system.loop.states)
    if system.P is not None and not system.is_sampled:
        reach = membership.reach_of_ellipsoid(system, level)
        return membership.cut_at_invariant_faces(
            system, *membership.as_states(system, [-r for r in reach], reach)
        )
    if isinstance(cover, Contraction):
        states = enclosure(system, level, cover.box).first_period(system.substeps)
        return membership.as_states(system, states, states)
    frame, tree = Frame(system, cover.T), cover.tree(system)
    tests, offsets = PerturbedTests(frame, Balls), Tape(frame(system.z), system.q + frame.w, Balls)
    bound = Balls.program(_tops)

    def tops(centre: Array, half: Array) -> Array:
        """Return a row of bounds for each box; -inf where it lies above the level."""
        result = np.full((len(centre), 2 * n), -np.inf)
        rows = np.flatnonzero(~(tests.heights(centre, half)[0] > level))
        for k in np.array_split(rows, 1 + len(rows) // 1024) if len(rows) else ():
            found = tests.enclose(centre[k], half[k], False)
            z = found.states if system.is_sampled else offsets(centre[k].T, half[k].T)
            result[k] = np.fmin(bound(found.V, z, np.full(1, level)).T, np.inf)
        return result

    def box(top: Array) -> tuple[Array, Array]:
        high, low = np.split(top.max(axis=0), 2)
        ends = membership.as_states(
            system, [*map(arb, (-low).tolist())], [*map(arb, high.tolist())]
        )
        return membership.cut_at_invariant_faces(system, *ends)

    with precision(64), np.errstate(all="ignore"):
        centre, half = tree.centre[tree.code == DECREASES], tree.half[tree.code == DECREASES]
        top = tops(centre, half)
        for _ in range(_MAX_ROUNDS if wanted else _ROUNDS):
            if wanted and wanted.holds(*box(top)):
                break
            centre, half, top = (a[top.max(axis=1) > -np.inf] for a in (centre, half, top))
            k = np.unique(np.argsort(-top, axis=0, kind="stable")[: _AT_ONCE // n + 1])
            widths = half[k].copy()  # a signal's counts as a share of the offset
            widths[:, : tree.n_q] *= np.abs(centre[k, tree.n_q :]).max(axis=1, keepdims=True) / 2
            axis = widths.argmax(axis=1)
            if not can_split(centre[k, axis], half[k, axis]).all():
                break
            parts = halves(centre[k], half[k], axis)
            new = (*parts, np.minimum(tops(*parts), np.tile(top[k], (2, 1))))
            centre, half, top = (
                np.vstack([np.delete(a, k, 0), b]) for a, b in zip((centre, half, top), new)
            )
    return box(top)


def _tops(V: Form, z: list[Form], level: Array) -> Array:
    excess, rows = above_level(V, level), []
    for form in (*z, *(-form for form in z)):
        scale = np.add.reduce(form.balls.sizes()) / (
            level + abs(excess.centre.mid[0]) + V.spread()[0]
        )
        relaxed = (
            forms.add(-form, excess.times(V.balls.around(k * scale[None]))) for k in _WEIGHTS
        )
        rows.append(-np.maximum.reduce(np.stack([forms.lower_bound(each) for each in relaxed])))
    return np.stack(rows)
