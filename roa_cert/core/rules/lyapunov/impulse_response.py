"""Narrows the ranges that hold on every motion from some time on, by the impulse response.

Theorem. Let some ranges hold on a motion from a time T on. On them, write the flow and each jump
as A v + G e with |e_i| <= 1, where v has the loop's variables, its parameters and the number 1.
Then one period, or one step of a flow, takes v to M v + W e, and K of them take it to

    M^K v + W e_1 + M W e_2 + ... + M^(K-1) W e_K.

So K + 1 periods after T, and for ever, a linear form l lies in l M^K (the old ranges), widened
by the sum of the sizes of all l M^k W. Those ranges can be narrowed in turn. Any number of rounds
takes a finite time, and nothing is assumed about the stability of M.

A step of length h has M = exp(A h). About its middle, the term (A s)^k G e(s) / k! integrates to
at most 2 (h/2)^(k+1) / (k+1)! times A^k G. Within a step, l v is off its chord by at most
h^2 |l A v'| / 8 + h |l G| / 2, which bounds it between the samples.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from flint import arb, arb_mat

from roa_cert.core.arithmetic.affine import UNIT, AffineForms, Form, Ranges, narrowest
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.definite import is_semidefinite, rational_matrix
from roa_cert.core.arithmetic.matrices import (
    Affine,
    as_balls,
    box_generators,
    product,
    row_sums,
    side_by_side,
)
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.exact import enclose, precision, to_arb
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.model.system import System
from roa_cert.core.rules import fields
from roa_cert.core.rules.lemma import Json

MAX_ROUNDS, MAX_DOUBLINGS, MAX_SUBSTEPS, MAX_ENTRIES = 64, 16, 64, 2**24
_MOST_SYMBOLS = 24


@dataclass(frozen=True)
class Horizon:
    """Advice: each round sums 2^doublings periods of `substeps` pieces, or steps of a flow."""

    rounds: int
    doublings: int
    step: float = 1.0
    substeps: int = 1

    def written(self) -> Json:
        return dict(vars(self))

    @classmethod
    def read(cls, value: Any) -> "Horizon":
        keys = "rounds", "doublings", "step", "substeps"
        rounds, doublings, step, substeps = fields.table(value, "evidence", keys)
        if not (step := fields.number(step, "step")) > 0:
            raise NotProved("step must be positive")
        return cls(
            fields.integer(rounds, "rounds", 1, MAX_ROUNDS),
            fields.integer(doublings, "doublings", 0, MAX_DOUBLINGS),
            step,
            fields.integer(substeps, "substeps", 1, MAX_SUBSTEPS),
        )


class FinalRanges:
    """The ranges on each motion that gets into an inner level, from some time on.

    `box` holds the offsets of the states from then on. The `outputs` get ranges too; in them,
    a variable that is not the loop's stands for any signal in [-1, 1].
    """

    def __init__(
        self, system: System, inner: float, box: Sequence[arb], outputs: Sequence[Expr] = ()
    ) -> None:
        self.loop = loop = system.loop
        self._variables, self.outputs = (*loop.variables, *loop.parameters, ex.ONE), outputs
        self._equations = [*loop.jumps, *([loop.flow] if loop.flow else [])]
        known = dict(zip(loop.states, box)) | dict.fromkeys(loop.parameters, UNIT)
        known[ex.ONE] = arb(1)
        with precision():
            self._level = on_level = _Ellipsoid(system, inner)
            known |= {v: on_level({v: arb(1)}) for v in loop.memory}
            # The level holds at the samples, where the first of the equations is applied.
            first = AffineForms([*self._equations[0].values, *system.z], known, on_level)
            at_samples = {e: first.range_of(e, form) for e, form in [*first.watched.items()]}
            at_samples |= {v: first.range_of(v) for v in system.z}
            for v, value in zip(loop.memory[::-1], self._equations[0].values[::-1]):
                known[v] = known[v].union(first.range_of(value))  # as it is after a sample
            for k, u in enumerate(loop.held, len(loop.states)):
                later = enclose([jump.values[k] for jump in loop.jumps[1:]], known)
                known[u] = reduce(arb.union, later, first.range_of(loop.jumps[0].values[k]))
        # Each of the equations has its own ranges, which hold whenever it is applied.
        self._known: list[Ranges] = [known | at_samples, *({**known} for _ in self._equations[1:])]
        self._linearise()

    def __getitem__(self, e: Expr) -> arb:
        """Return the range of a state or an output, between the samples too."""
        return self._known[-1][e]

    @property
    def linear_part(self) -> arb_mat:
        """The present A of the flow, or else of the map."""
        return self._maps[-1].A

    def _linearise(self) -> None:
        self._maps: list[Affine] = []
        self._watched: list[dict[Expr, Form]] = []
        for equations, known in zip(self._equations, self._known):
            values = [
                *self.loop.with_parameters(equations),
                ex.ZERO if equations is self.loop.flow else ex.ONE,
            ]
            wanted = [*self.loop.variables, *(self.outputs if known is self._known[-1] else ())]
            with precision():
                found = AffineForms([*values, *wanted], known)
                known |= {e: found.range_of(e) for e in wanted}
                self._maps.append(self._as_map([found.forms[e] for e in values]))
            self._watched.append(found.watched)

    def _as_map(self, forms: Sequence[Form]) -> Affine:
        """Symbols that act on one row are merged, which loses nothing. If many, all of them are."""
        own: set[Expr | int] = {*self._variables}
        symbols = [*dict.fromkeys(key for form in forms for key in form if key not in own)]
        shared = [key for key in symbols if sum(key in form for form in forms) > 1]
        shared = shared if len(shared) <= _MOST_SYMBOLS else []
        own |= {*shared}

        def matrix(keys: Sequence[Expr | int]) -> arb_mat:
            return arb_mat(len(forms), len(keys), [f.get(key, 0) for f in forms for key in keys])

        rest = [sum((abs(c) for key, c in f.items() if key not in own), arb(0)) for f in forms]
        sizes = row_sums(Balls.column(rest))
        G = side_by_side([as_balls(matrix(shared)), box_generators(sizes)])
        return Affine(matrix(self._variables), G)

    def period(self, step: float, substeps: int) -> Iterator[tuple[Affine, list[int]]]:
        """Yield the map from a sample to each later instant, and the equations that apply there."""
        loop, n, flow = self.loop, len(self._variables), len(self._maps) - 1
        now = Affine(arb_mat(n, n, 1), Balls.around(np.zeros((n, 1))))
        if not loop.is_sampled:
            yield now, [0]
            yield self._maps[0] if loop.is_map else self._maps[0].flow(to_arb(step)), []
            return
        for k, dwell in enumerate(enclose(loop.dwells)):
            yield now, [k]
            now, piece = now.then(self._maps[k]), self._maps[flow].flow(dwell / substeps)
            yield now, [flow]
            for _ in range(substeps):
                yield (now := now.then(piece)), [flow]

    def on_level(self, roots: Sequence[Expr]) -> list[arb]:
        """Enclose expressions on the level, at a sample."""
        with precision():
            found = AffineForms(roots, self._known[0], self._level)
            return [found.range_of(e) for e in roots]

    def first_period(self, substeps: int) -> list[arb]:
        """Enclose the states from the level until the next sample, while they are in the box."""
        last, ranges = len(self._maps) - 1, []
        with precision():
            states = self._as_map([{z: arb(1)} for z in self.loop.states])
            for now in (now.then(states) for now, at in self.period(1.0, substeps) if last in at):
                forms: list[Form] = [dict(zip(self._variables, row)) for row in now.A.tolist()]
                sizes = row_sums(now.G).tolist()
                ranges.append([self._level(f) + size * UNIT for f, size in zip(forms, sizes)])
            bulges = self._bulge(last, states, substeps)
            return [reduce(arb.union, each) + b for b, *each in zip(bulges, *ranges)]

    def narrow(self, horizon: Horizon) -> None:
        """Do one round."""
        with precision(), np.errstate(all="ignore"):
            instants = [*self.period(horizon.step, horizon.substeps)]
            power, response = instants[-1][0].A, instants[-1][0].G
            if response.mid.size << horizon.doublings > MAX_ENTRIES:
                raise NotProved("the impulse response is too long")
            for _ in range(horizon.doublings):
                response = side_by_side([response, product(as_balls(power), response)])
                power *= power
            start = power * arb_mat([[self._known[0][v]] for v in self._variables])
            found = []
            for k, watched in enumerate(self._watched):
                forms = self._as_map([*watched.values()])
                ranges = (
                    _ranges(now.then(forms), start, response) for now, at in instants if k in at
                )
                hulls = [reduce(arb.union, each) for each in zip(*ranges)]
                found.append(
                    dict(
                        zip(
                            watched,
                            map(arb.__add__, hulls, self._bulge(k, forms, horizon.substeps)),
                        )
                    )
                )
            for known, new in zip(self._known, found):
                known |= {e: narrowest(known.get(e, ball), ball) for e, ball in new.items()}
        self._linearise()

    def _bulge(self, k: int, forms: Affine, substeps: int) -> list[arb]:
        """Enclose how far the forms stray from their chords, within a substep of a period."""
        if not (self.loop.is_sampled and self._equations[k] is self.loop.flow):
            return [arb(0)] * forms.A.nrows()
        flow, h = self._maps[k], reduce(arb.max, enclose(self.loop.dwells)) / substeps
        rates = flow.A * arb_mat([[self._known[k][v]] for v in self._variables])
        rates += arb_mat([[size * UNIT] for size in row_sums(flow.G).tolist()])
        kicks = row_sums(product(as_balls(forms.A), flow.G)).tolist()
        bends = (forms.A * flow.A * rates).entries()
        return [(abs(bend) * h * h / 8 + kick * h / 2) * UNIT for bend, kick in zip(bends, kicks)]


def _ranges(forms: Affine, start: arb_mat, response: Balls) -> list[arb]:
    A = as_balls(forms.A)
    summed = (row_sums(product(A[k : k + 1], response))[0] for k in range(len(A.mid)))
    parts = zip((forms.A * start).entries(), summed, row_sums(forms.G))
    return [centre + (arb(float(a)) + float(b)) * UNIT for centre, a, b in parts]


class _Ellipsoid:
    """Encloses forms on z' P z <= level, on which |l z|^2 <= level l P^-1 l'."""

    def __init__(self, system: System, level: float) -> None:
        self._z, self._shape = system.z, None
        if system.P is not None and is_semidefinite(P := rational_matrix(system.P)) and P.det():
            self._shape = arb_mat(P.inv()) * to_arb(level)

    def __call__(self, form: Form) -> arb:
        if self._shape is None:
            return arb.nan()
        row = arb_mat([[form.get(v, 0) for v in self._z]])
        reach = (row * self._shape * row.transpose())[0, 0].abs_upper().sqrt()
        rest = (abs(c) for key, c in form.items() if key is not ex.ONE and key not in self._z)
        return form.get(ex.ONE, arb(0)) + sum(rest, reach) * UNIT
