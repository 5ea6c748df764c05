"""The interval method's evidence, and the check that it proves a level.

Theorem. Let K be the part of {V <= c} connected to x*, with V(x*) = 0. If K is bounded, f is
continuous on it, and V strictly decreases on K but for x*, then K is invariant and all of it
converges to x*; so V > 0 there too. (In discrete time f(K) is connected, holds x* and lies in
{V <= c}, so it lies in K.) The leaves of the tree show this box by box. For a quadratic V, K is
an ellipsoid inside the root box. For any other V, K cannot leave the leaves that are proved,
because they touch only each other and leaves on which V > c. With invariant faces, read
{V <= c} as its part behind them, which no motion leaves. `perturbed` has the theorem for a loop
that is not ideal.
"""

import math
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from roa_cert.core.arithmetic.arb_balls import ArbBalls
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.definite import rational_matrix
from roa_cert.core.arrays import Array
from roa_cert.core.cores import run_all
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions.exact import precision
from roa_cert.core.model.statement import Statement
from roa_cert.core.model.system import System
from roa_cert.core.rules import fields
from roa_cert.core.rules.lemma import Json, Lemmas, Rules, Tools
from roa_cert.core.rules.lyapunov.boxes import Enclosures
from roa_cert.core.rules.lyapunov.frame import Frame, require_ideal, require_setting
from roa_cert.core.rules.lyapunov.hold import MAX_SUBSTEPS
from roa_cert.core.rules.lyapunov.kinks import require_decrease_at_kinks
from roa_cert.core.rules.lyapunov.level import Level
from roa_cert.core.rules.lyapunov.multipliers import check_in_either, read_tree, written_tree
from roa_cert.core.rules.lyapunov.perturbed import tests_for
from roa_cert.core.rules.lyapunov.singular import Neighbourhood, require_decrease_near_origin
from roa_cert.core.rules.tree import DECREASES, MIRRORED, NEAR_ORIGIN, OUTSIDE, UNREACHED, Tree


@dataclass(frozen=True, eq=False)
class Cover:
    T: Array
    codes: Array  # the tree, in breadth-first order
    multipliers: Array  # a row for each DECREASES leaf, in that order; see `boxes.decreases`
    neighbourhood: Neighbourhood | None = None  # for a singular linearisation

    def tree(self, system: System) -> Tree:
        return Tree.from_codes(self.codes, len(system.q), system.n)


def can_mirror(system: System) -> bool:
    return system.P is not None and system.is_symmetric


def touches_edge(centre: Array, half: Array, n_q: int) -> Array:
    return np.any(np.abs(centre[:, n_q:]) + half[:, n_q:] >= 1, axis=1)


def check_layout(frame: Frame, level: float, tree: Tree) -> None:
    """Check that the leaves which claim a proof cover the region."""
    system, n_q = frame.system, tree.n_q
    require_setting(system, level)
    if not level > system.inner:
        raise NotProved("the level is not above the inner level")
    mirrored = np.flatnonzero(tree.code == MIRRORED)
    # Only the first of three children may be skipped: it is the mirror image of the third.
    may_skip = tree.first[tree.count == 3] if can_mirror(system) else []
    if not np.isin(mirrored, may_skip).all():
        raise NotProved("a box is skipped by a symmetry that does not hold")
    unreached = np.flatnonzero(tree.code == UNREACHED)
    if system.P is not None:
        if len(unreached) or max(frame.extents_squared(level)) > 1:
            raise NotProved("the boxes do not cover the region")
        return
    proved = (tree.code == DECREASES) | (tree.code == NEAR_ORIGIN)
    if (
        rational_matrix(frame.T).det() == 0
        or touches_edge(tree.centre[proved], tree.half[proved], n_q).any()
        or not tree.centre[unreached, n_q:].any(axis=1).all()
        or len(tree.neighbours(unreached, proved)[0])
    ):
        raise NotProved("the boxes do not cover the region")


def check_neighbourhood(
    frame: Frame, near: Neighbourhood, arithmetic: type[Balls], margin: float = 0.0
) -> None:
    rule = require_decrease_at_kinks if near.kinked else require_decrease_near_origin
    rule(frame, near, arithmetic, margin)


def check_cover(system: System, level: float, cover: Cover, arithmetic: type[Balls]) -> None:
    """Raise NotProved unless `cover` proves `level`."""
    frame, tree = Frame(system, cover.T), cover.tree(system)
    check_layout(frame, level, tree)
    outside, decreasing, near = (
        np.flatnonzero(tree.code == code) for code in (OUTSIDE, DECREASES, NEAR_ORIGIN)
    )
    if cover.multipliers.shape != (len(decreasing), 2 * tree.centre.shape[1] + 1):
        raise NotProved("the multipliers do not match the boxes")
    if len(near):
        require_ideal(system)
        if cover.neighbourhood is None:
            raise NotProved("the argument at the equilibrium is missing")
        check_neighbourhood(frame, cover.neighbourhood, arithmetic)
        if not cover.neighbourhood.holds(tree.centre[near], tree.half[near], tree.n_q).all():
            raise NotProved("a box lies beyond the argument at the equilibrium")
    tests = tests_for(frame, arithmetic)

    def are_outside(part: slice) -> None:
        if not np.all(
            tests.heights(tree.centre[outside[part]], tree.half[outside[part]])[0] > level
        ):
            raise NotProved("a box that is called outside reaches into the region")

    def admitted(nodes: Array) -> Enclosures:
        found = tests.enclose(tree.centre[nodes], tree.half[nodes])
        if not tests.is_admissible(found, level).all():
            raise NotProved("a box is not inside the domain of f")
        return found

    def are_decreasing(part: slice) -> None:
        every = np.ones(len(decreasing[part]), dtype=bool)
        if not tests.decreases(
            admitted(decreasing[part]), level * every, cover.multipliers[part].T, every
        ).all():
            raise NotProved("V is not shown to decrease on a box")

    size = max(8, min(2048, 2_000_000 // tests.cost)) * (1 if arithmetic is ArbBalls else 4)
    tasks = [
        (are_outside, outside),
        (lambda part: admitted(near[part]), near),
        (are_decreasing, decreasing),
    ]
    jobs = [
        partial(task, slice(k, k + size))
        for task, nodes in tasks
        for k in range(0, len(nodes), size)
    ]
    with precision(64):
        run_all(jobs, holds_the_lock=arithmetic is ArbBalls)


def range_axes(system: System) -> list[list[str]]:
    return [[r.kind, r.name] for r in system.ranges]


class LevelByBoxes(Level):
    RULE, EVIDENCE = "boxes", Cover

    def check(self, given: Lemmas, tools: Tools) -> None:
        if self.level == math.inf:
            raise NotProved("boxes cannot cover all of space")
        check = partial(check_cover, self.system(given), self.level, self.evidence)
        if given.statement.system.is_sampled:  # the flow is enclosed in doubles only
            check(Balls)
        else:
            check_in_either(check, tools.arithmetic)

    def written(self, statement: Statement) -> tuple[Json, Json]:
        cover, near = self.evidence, self.evidence.neighbourhood
        evidence = {"T": cover.T.tolist(), "ranges": range_axes(statement.full)}
        evidence |= {"near_origin": near and asdict(near), "substeps": self.substeps}
        return self.claim(), evidence | written_tree(cover.codes, cover.multipliers)

    @classmethod
    def read(cls, claim: Any, evidence: Any, statement: Statement, rules: Rules) -> Self:
        keys, system = (
            ("T", "ranges", "near_origin", "substeps", "tree", "multipliers"),
            statement.full,
        )
        T, ranges, near, substeps, tree, rows = fields.table(evidence, "evidence", keys)
        if ranges != range_axes(system):
            raise NotProved("ranges does not list the statement's ranges and signals")
        codes, multipliers = read_tree(tree, rows, 2 * (system.n + len(ranges)) + 1)
        near = None if near is None else Neighbourhood.read(near, system.n)
        cover = Cover(fields.square_matrix(T, "T", system.n), codes, multipliers, near)
        return cls.claiming(claim, cover, fields.integer(substeps, "substeps", 1, MAX_SUBSTEPS))
