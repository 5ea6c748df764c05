"""Turns expressions into a program that gives their second-order forms on a batch of boxes."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from flint import arb, fmpq_mpoly

from roa_cert.core.arithmetic import forms, squashing
from roa_cert.core.arithmetic.balls import Balls, Gather
from roa_cert.core.arithmetic.forms import Form
from roa_cert.core.arrays import Array
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.exact import enclose, precision
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.polynomial import coefficients, expand, factors_of, halves

# A larger polynomial is evaluated operation by operation, not expanded.
MAX_EXPANDED_TERMS = 1000
MAX_SHIFT_ENTRIES = 60_000
_LEAST_LAYER = 4  # sums of the same terms, and terms in each, that are taken as a dense layer


class Tape:
    """Encloses `roots`, which are functions of `variables`, in the given arithmetic.

    Each polynomial part is shifted to the box's centre as a whole, so that its terms cancel
    before anything is bounded. Shared subexpressions are evaluated once. A tape with `given`
    variables in place of those of a box takes forms of them, through `of`.
    """

    def __init__(
        self,
        roots: Sequence[Expr],
        variables: Sequence[Expr],
        arithmetic: type[Balls],
        given: Sequence[Expr] = (),
    ) -> None:
        self.arithmetic, self._given = arithmetic, given
        expanded = {
            e: p
            for e, p in expand(roots, variables, MAX_EXPANDED_TERMS).items()
            if sum(math.prod(int(k) + 1 for k in m) for m in p.monoms()) <= MAX_SHIFT_ENTRIES
        }
        self._roots = list(roots)
        self._steps: list[tuple[Expr, str, list[Expr], Any]] = []
        polynomials: dict[Expr, fmpq_mpoly] = {}
        sums: dict[tuple[Expr, ...], dict[Expr, Balls]] = {}
        fixed = [e for e in ex.in_order(roots) if not e.variables]
        for e in ex.in_order(roots, leaves=[*expanded, *fixed]):
            if e in expanded or e in given:
                continue
            if not e.variables:
                self._steps.append((e, "constant", [], arithmetic.column(enclose([e]))))
            elif e.op == "sum":
                offset, parts = ex.terms(e)
                head = ex.linear([(c, arg) for c, arg in parts if arg in expanded], offset)
                polynomials[head] = expand([head], variables, MAX_EXPANDED_TERMS)[head]
                rest = [(c, arg) for c, arg in parts if arg not in expanded]
                scales = arithmetic.column(enclose(ex.const(c) for c, _ in rest))
                self._steps.append((e, "sum", [head, *(arg for _, arg in rest)], scales))
                sums.setdefault(tuple(arg for _, arg in rest), {})[e] = scales
            elif (found := ex.as_power(e)) and ex.is_never_negative(found[0]):
                exponent = arithmetic.column(enclose([ex.const(found[1])]))
                self._steps.append((e, "power", [e.args[0], found[0]], exponent))
            else:
                self._steps.append((e, e.op, list(e.args), e.data))
        used = [*roots, *(arg for step in self._steps for arg in step[2])]
        polynomials |= {e: expanded[e] for e in used if e in expanded}
        self._polynomials = list(polynomials)
        self._layers = {
            args: (list(rows), _matrix(list(rows.values()), len(args)))
            for args, rows in sums.items()
            if min(len(args), len(rows)) >= _LEAST_LAYER
        }
        self._shift = _Shift(list(polynomials.values()), len(variables), arithmetic)
        self._last_use = {arg: k for k, step in enumerate(self._steps) for arg in step[2]}
        self._last_use |= dict.fromkeys(roots, len(self._steps))
        self._program = arithmetic.program(self._forms)
        # Rough count of ball operations per box, by which callers size their batches.
        self.cost = self._shift.cost + len(self._steps) * (len(variables) + 2) ** 3

    def __call__(
        self, centre: Array, half: Array, blur: Array | float = 0.0, is_away: Array | None = None
    ) -> list[Form]:
        """Enclose the roots on the boxes centre + half * d; both have shape (variables, boxes).

        With `blur`, the forms hold for every centre within that distance of the given one.
        Where a box `is_away` from the equilibrium, tanh is enclosed as `squashing` says.
        """
        blur = np.full((1, 1), blur) if isinstance(blur, float) else blur
        return self._program(centre, half, blur, (), is_away)

    def of(self, given: Sequence[Form]) -> list[Form]:
        """Enclose the roots, for forms of the `given` variables. Call it within a program."""
        none = np.zeros((0, 1))
        return self._forms(none, none, none, given)

    def _forms(
        self,
        centre: Array,
        half: Array,
        blur: Array,
        given: Sequence[Form] = (),
        is_away: Array | None = None,
    ) -> list[Form]:
        number = self.arithmetic.around
        value = dict(
            zip(self._polynomials, self._shift(number(centre, blur), number(half), half.shape[1]))
        )
        value |= zip(self._given, given)
        weighted: dict[Expr, Form] = {}
        for k, (e, op, args, data) in enumerate(self._steps):
            parts = [value[arg] for arg in args]
            if op == "constant":
                value[e] = forms.constant(data[:, np.zeros(centre.shape[1], dtype=np.intp)])
            elif op == "sum" and (layer := self._layers.get(tuple(args[1:]))):
                if e not in weighted:
                    weighted |= zip(layer[0], forms.dense(layer[1], parts[1:], len(layer[0])))
                value[e] = forms.add(parts[0], weighted.pop(e))
            elif op == "tanh" and is_away is not None:
                value[e] = squashing.tanh(parts[0], is_away)
            elif op == "sum":
                scaled = (part.times(data[i : i + 1]) for i, part in enumerate(parts[1:]))
                value[e] = forms.add(parts[0], *scaled)
            elif op == "mul":
                factors = sorted(
                    map(forms.power, parts, data), key=lambda f: (len(f.terms), f.terms)
                )
                value[e] = reduce(forms.multiply, factors)
            elif op == "power":
                value[e] = forms.power_down_to_zero(forms.compose(e.op, parts[0]), parts[1], data)
            elif op in ("max", "unit"):
                value[e] = (forms.maximum if op == "max" else forms.unit)(*parts)
            else:
                value[e] = forms.sign(parts[0]) if op == "sign" else forms.compose(op, parts[0])
            for arg in args:
                if self._last_use[arg] == k:
                    value.pop(arg, None)
        return [value[root] for root in self._roots]


def _matrix(rows: list[Balls], width: int) -> Callable[[Balls], Balls]:
    shape = len(rows), width
    i, j = np.indices(shape).reshape(2, -1)
    return rows[0].stack(rows).as_matrix(i, j, shape)


class _Shift:
    """Re-expands polynomials about a centre c: d^a gets h^a sum_g p_g binomial(g, a) c^(g-a)."""

    def __init__(self, polynomials: list[fmpq_mpoly], size: int, arithmetic: type[Balls]) -> None:
        origin = (0,) * size
        entries = []
        for k, p in enumerate(polynomials):
            entries.append(((k, origin), origin, 0))
            for whole, value in coefficients(p).items():
                for part in itertools.product(*(range(power + 1) for power in whole)):
                    rest = tuple(g - a for g, a in zip(whole, part))
                    entries.append(
                        ((k, part), rest, value * math.prod(map(math.comb, whole, part)))
                    )
        values = {(row, column): value for row, column, value in entries}
        monomials = sorted({column for _, column in values}, key=lambda m: (sum(m), m))
        place = {m: i for i, m in enumerate(monomials)}
        rows = {row: i for i, row in enumerate(dict.fromkeys(row for row, _ in values))}
        with precision():
            balls = arithmetic.column([arb(value) for value in values.values()])
        self._matrix = balls.as_matrix(
            np.array([rows[row] for row, _ in values], dtype=np.intp),
            np.array([place[column] for _, column in values], dtype=np.intp),
            (len(rows), len(monomials)),
        )
        self.cost = len(values) + 10 * len(rows)
        self._row_monomial = np.array([place[m] for _, m in rows], dtype=np.intp)
        self._is_swept = np.array([sum(m) > 2 for _, m in rows], dtype=bool)
        targets = [(k, forms.highest_two([i + 1 for i in factors_of(m)])) for k, m in rows]
        outputs = {target: i for i, target in enumerate(sorted(set(targets)))}
        self._gather = Gather([outputs[target] for target in targets], len(outputs))
        self._terms = [
            tuple(term for _, term in group)
            for _, group in itertools.groupby(outputs, lambda t: t[0])
        ]
        # Each monomial is the product of two of at most half its degree, rounded up.
        self._stages = []
        for _, group in itertools.groupby(monomials, lambda m: (sum(m) - 1).bit_length()):
            pairs = [halves(m) for m in group if sum(m) > 1]
            if pairs:
                self._stages.append(np.array([(place[a], place[b]) for a, b in pairs]).T)
        self._linear = np.array([m.index(1) for m in monomials if sum(m) == 1], dtype=np.intp)

    def _powers(self, x: Balls, ones: Balls) -> Balls:
        table = x.stack([ones, x[self._linear]])
        for left, right in self._stages:
            table = x.stack([table, table[left] * table[right]])
        return table

    def __call__(self, centre: Balls, half: Balls, count: int) -> list[Form]:
        if not self._terms:
            return []
        ones = half.around(np.ones((1, count)))
        rows = (
            self._matrix(self._powers(centre, ones)) * self._powers(half, ones)[self._row_monomial]
        )
        balls = rows.swept(self._is_swept).gather(self._gather)
        ends = itertools.accumulate(map(len, self._terms))
        return [Form(terms, balls[end - len(terms) : end]) for terms, end in zip(self._terms, ends)]
