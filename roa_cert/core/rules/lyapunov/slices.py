"""A level of a quadratic V, proved on slices: boxes that are cut along the first few w alone.

The region lies in the unit ball of w. On a slice, let x = (1, d), where d runs over its cube and
ends with the excesses of `sector`. Then p = P z / c and w are linear in x, and f's forms give

    f_i = a_i x + sum over the cut axes b of d_b (m_ib x) + r_i,   with |r_i| <= R_i |x|.

V' / 2c is the sum of the p_i f_i. For any numbers p0 and m0, and any t, s_j > 0,

    p d m = p0 d m + m0 d (p - p0) + d (p - p0) (m - m0),
    2 d (p - p0) (m - m0) <= t (p - p0)^2 + (m - m0)^2 / t,
    2 p r <= t p^2 + (sum_j R_j s_j) (sum_j R_j x_j^2 / s_j) / t.

So V' is below a quadratic form in x. It is enough that this stays negative definite when multiples
of 1 - |w|^2, of each 1 - d_b^2, and of each limit's e (s - h) are added (the S-procedure).
On the slice round 0, f(0) = 0 leaves a form in d alone, so no small ball is left out.
"""

from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any, Self

import numpy as np
from flint import arb, fmpq_mat

from roa_cert.core.arithmetic import forms
from roa_cert.core.arithmetic.arb_balls import ArbBalls
from roa_cert.core.arithmetic.balls import Balls, Gather
from roa_cert.core.arithmetic.definite import are_definite, is_semidefinite, rational_matrix
from roa_cert.core.arithmetic.tape import Tape
from roa_cert.core.arrays import Array
from roa_cert.core.cores import run_all
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.exact import precision, to_arb, to_fmpq
from roa_cert.core.model.statement import Statement
from roa_cert.core.model.system import System
from roa_cert.core.rules import fields
from roa_cert.core.rules.lemma import Json, Lemmas, Rules, Tools
from roa_cert.core.rules.lyapunov.frame import Frame, require_ideal, require_setting
from roa_cert.core.rules.lyapunov.level import Level
from roa_cert.core.rules.lyapunov.multipliers import check_in_either, read_tree, written_tree
from roa_cert.core.rules.lyapunov.sector import without_limits
from roa_cert.core.rules.tree import DECREASES, FIRST_LEAF, OUTSIDE, Tree

MAX_SIZE = 40  # of x


@dataclass(frozen=True, eq=False)
class Slices:
    T: Array
    cut: int  # the tree is in the first so many w
    codes: Array
    multipliers: Array  # a row for each DECREASES leaf; see `SliceTests.decreases`


@dataclass(frozen=True)
class Enclosure:
    """Linear forms in x, of shape (forms, size, slices)."""

    w: Balls
    p: Balls
    laws: Balls  # each limit's v
    a: Balls
    m: Balls
    R: Balls
    rows: Array  # the i of each m
    axes: Array  # and its b
    is_admissible: Array  # whether the guards and state constraints hold on the whole slice


def room(centre: Array, half: Array, arithmetic: type[Balls]) -> Array:
    """Bound |w|^2 over the axes that are not cut, on each slice's part of the ball."""
    number = arithmetic.around
    nearest = number(np.maximum((number(np.abs(centre.T)) - number(half.T)).lower(), 0))
    return (number(1.0) - (nearest * nearest).total()).upper()[0]


class SliceTests:
    def __init__(self, frame: Frame, level: float, cut: int, arithmetic: type[Balls]) -> None:
        system, n = frame.system, frame.system.n
        if system.P is None or system.discrete or system.squares or not level < np.inf:
            raise NotProved("slices need a quadratic V, a finite level and continuous time")
        require_ideal(system)
        require_setting(system, level)
        ball = fmpq_mat(np.eye(n, dtype=int).tolist()) * to_fmpq(level)
        if not is_semidefinite(frame.metric() - ball):
            raise NotProved("the region leaves the unit ball")
        self.n, self.cut, self.arithmetic = n, cut, arithmetic
        ranges = {q: ex.node("ball", data=(q.data, Fraction(0), Fraction(1))) for q in system.q}
        positive = [*(g.value for g in system.guards), *(-e for e in system.constraints_for_boxes)]
        roots, excesses, self.limits = without_limits(
            substitute(frame([*system.f, *positive]), ranges), frame.w
        )
        self.size = 1 + n + len(excesses)
        if self.size > MAX_SIZE:
            raise NotProved(f"slices have a limit of {MAX_SIZE - 1} states and limits")
        self._tape = Tape(roots, [*frame.w, *excesses], arithmetic)
        PT = rational_matrix(system.P) * rational_matrix(frame.T) / to_fmpq(level)
        with precision():
            entries = [*map(arb, PT.entries()), *(to_arb(c) for s in self.limits for c in s.slopes)]
        places = np.arange(len(entries)).reshape(-1, n).T[:, :, None]
        self._columns = arithmetic.column(entries)[places]  # of P T / c, above the limits' slopes
        m = len(excesses)
        self.counts = [self.size - 1, m * (n + 1), 1 + cut, m, n * (1 + cut), self.size]

    def enclose(self, centre: Array, half: Array) -> Enclosure:
        """The slices have shape (count, cut)."""
        n, size, number = self.n, self.size, self.arithmetic.around
        more = ((0, size - 1 - self.cut), (0, 0))
        centre, half = np.pad(centre.T, more), np.pad(half.T, more, constant_values=1.0)
        found = self._tape(centre, half)
        is_admissible = np.ones(half.shape[1], dtype=bool)
        for form in found[n:]:
            is_admissible &= forms.lower_bound(form) > 0
        i, b, j = np.array([(i, *term) for i in range(n) for term in found[i].terms]).T
        terms = self.arithmetic.stack([form.balls for form in found[:n]])
        terms = terms.swept(b > self.cut) if b.max() > self.cut else terms  # all goes into R
        keys, row = np.unique(np.where(b > self.cut, 0, b) * n + i, return_inverse=True)

        def table(balls: Balls, rows: Array, count: int) -> Balls:
            places = np.arange(count * size).reshape(count, size)
            return balls.gather(Gather(rows * size + j, count * size))[places]

        w = np.zeros((n, size, half.shape[1]))
        w[:, 0], w[range(n), range(1, n + 1)] = centre[:n], half[:n]
        linear = (self._columns * number(w[:, None])).total()[0]
        mids, R = table(terms.centres(), row, len(keys)), table(terms.radii(), i, n)
        rows, axes = keys[n:] % n, keys[n:] // n
        return Enclosure(
            number(w), linear[:n], linear[n:], mids[:n], mids[n:], R, rows, axes, is_admissible
        )

    def decreases(self, centre: Array, half: Array, multipliers: Array) -> Array:
        """Tell whether V decreases on each slice's part of the ball, but for 0.

        A row of `multipliers` holds the d at which p0 and m0 are taken; each h as a form in (1, d);
        the multipliers of the ball and the cut axes; those of the limits; each t; and s.
        """
        found, number, count = self.enclose(centre, half), self.arithmetic.around, len(centre)
        n, size, m = self.n, self.size, len(self.limits)
        point, h, mu, tau, t, s = np.split(multipliers.T, np.cumsum(self.counts)[:-1])
        is_usable = np.all(np.vstack([mu, tau]) >= 0, axis=0) & np.all(np.vstack([t, s]) > 0, 0)
        is_off = centre.any(axis=1)
        point, mu = np.vstack([np.ones(count), point]) * is_off, mu * is_off
        h, t = h.reshape(m, n + 1, count).copy(), t.reshape(n, -1, count)
        h[:, 0] *= is_off
        x = np.eye(size)[:, :, None] * np.ones(count)
        one, rows = number(x[:1]), found.rows
        t_m, t_r = number(t[rows, found.axes, None]), number(t[:, :1])

        p0, m0 = (_across(form * number(point), size)[:, None] for form in (found.p[rows], found.m))
        p, dm = found.p[rows] - p0 * one, found.m - m0 * one
        by_axis = (p0 * found.m + m0 * p).gather(Gather(found.axes, 1 + self.cut))
        w, halved = found.w, number(0.5)
        products = [
            (found.p, found.a + found.p * t_r * halved),
            (number(x[: 1 + self.cut]), by_axis),
            (p, p * t_m * halved),
            (dm, dm * t_m.reciprocal() * halved),
            (w, -w * number(mu[:1, None])),
        ]
        if m:
            excess, h_form = number(x[1 + n :]), number(np.pad(h, ((0, 0), (0, m), (0, 0))))
            products.append((excess, (found.laws - excess - h_form) * number(tau[:, None])))
            is_usable &= self._are_within_limits(h, centre, half)
        spread = found.R * number(s)
        shares = found.R * (_across(spread, size)[:, None] * t_r.reciprocal() * halved)
        zeros = np.zeros((size - 1 - self.cut, count))
        bounds = self.arithmetic.stack([number(mu).total(), number(np.vstack([-mu[1:], zeros]))])
        diagonal = shares.total()[0] * number(s).reciprocal() + bounds
        left, right = (self.arithmetic.stack(side) for side in zip(*products))
        form = (left[:, :, None] * right[:, None]).total()[0] + number(x) * diagonal[None]
        form = -(form + form[tuple(np.indices((size, size))[::-1])])
        is_kept = is_off | ((x[0][:, None] == 0) & (x[0][None] == 0))
        form = self.arithmetic.where(is_kept, form, number(x))
        return is_usable & found.is_admissible & are_definite(form, size)

    def _are_within_limits(self, h: Array, centre: Array, half: Array) -> Array:
        """An axis that has been cut keeps to its cube, and the others to what the ball leaves."""
        number = self.arithmetic.around
        is_cut = np.pad(half.T < 1, ((0, self.n - self.cut), (0, 0)))
        free = number(h[:, 1:] * ~is_cut)
        square = _across(free * free, self.n) * number(room(centre, half, self.arithmetic))
        reach = number(np.maximum(square.upper(), 1e-100)).function("sqrt")
        reach += _across(number(np.abs(h[:, 1:]) * is_cut), self.n)
        low, high = np.array([(limit.low, limit.high) for limit in self.limits]).T[:, :, None]
        middle = number(h[:, 0])
        return np.all(((middle - reach).lower() >= low) & ((middle + reach).upper() <= high), 0)


def _across(balls: Balls, width: int) -> Balls:
    """Add up the `width` entries along the second axis."""
    return sum((balls[:, j] for j in range(1, width)), balls[:, 0])


def check_slices(system: System, level: float, slices: Slices, arithmetic: type[Balls]) -> None:
    """Raise NotProved unless `slices` prove `level`."""
    tests = SliceTests(Frame(system, slices.T), level, slices.cut, arithmetic)
    tree = Tree.from_codes(slices.codes, 0, slices.cut)
    outside, inside = (np.flatnonzero(tree.code == code) for code in (OUTSIDE, DECREASES))
    if len(outside) + len(inside) != np.sum(tree.code >= FIRST_LEAF):
        raise NotProved("a slice claims nothing")
    if slices.multipliers.shape != (len(inside), sum(tests.counts)):
        raise NotProved("the multipliers do not match the slices")

    def require(part: slice) -> None:
        nodes = inside[part]
        if not tests.decreases(
            tree.centre[nodes], tree.half[nodes], slices.multipliers[part]
        ).all():
            raise NotProved("V is not shown to decrease on a slice")

    with precision(64):
        if len(outside) and not np.all(
            room(tree.centre[outside], tree.half[outside], arithmetic) < 0
        ):
            raise NotProved("a slice that is called outside reaches into the region")
        jobs = [partial(require, slice(k, k + 16)) for k in range(0, len(inside), 16)]
        run_all(jobs, holds_the_lock=arithmetic is ArbBalls)


class LevelBySlices(Level):
    RULE, EVIDENCE = "slices", Slices

    def check(self, given: Lemmas, tools: Tools) -> None:
        check = partial(check_slices, self.system(given), self.level, self.evidence)
        check_in_either(check, tools.arithmetic)

    def written(self, statement: Statement) -> tuple[Json, Json]:
        own = self.evidence
        sizes = {"T": own.T.tolist(), "cut": own.cut, "width": own.multipliers.shape[1]}
        return self.claim(), sizes | written_tree(own.codes, own.multipliers)

    @classmethod
    def read(cls, claim: Any, evidence: Any, statement: Statement, rules: Rules) -> Self:
        n, keys = statement.full.n, ("T", "cut", "width", "tree", "multipliers")
        T, cut, width, tree, rows = fields.table(evidence, "evidence", keys)
        codes, multipliers = read_tree(
            tree, rows, fields.integer(width, "width", 1, 3 * MAX_SIZE**2)
        )
        T, cut = fields.square_matrix(T, "T", n), fields.integer(cut, "cut", 1, n)
        return cls.claiming(claim, Slices(T, cut, codes, multipliers))
