"""One validated step: from a set of states to a set that holds all their motions after a time h.

Theorem. Let f = p(s) + A(s) d + E e + r on a tube of states path(s) + d, for s in [0, 1], with e in
a unit cube and r in a box. The motion from a start u counts as in the tube while d, less
the tube's generators times that same u, lies in its box. Then d' = h (A d + p + E e + r) - path'.
A Taylor polynomial Z(s) solves that without e and r, up to a known defect; and y, the rest, obeys
|y|' <= M |y| + w, where M is h |A| less its negative diagonal. If those bounds put the motion
strictly inside the tube, it cannot reach the tube's edge, and so they hold for the whole step.
The enclosure of f is convex, so this covers any measurable signal, and Filippov's solutions.

The tube comes from outside the core. A poor one only fails the step. docs/integrator.md has the
derivation.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from roa_cert.core.arithmetic import kernel
from roa_cert.core.arithmetic.balls import Balls, Gather
from roa_cert.core.arithmetic.program import apply
from roa_cert.core.arithmetic.tube_models import Tube, TubeModel, added, bound, dot, number, rows
from roa_cert.core.arrays import Array
from roa_cert.core.ode.sets import Sets, columns, gathered, hull_of, times_matrix

DEGREE = 3  # of the path
_ORDER = 4  # of Z


@dataclass(frozen=True)
class ProposedTube:
    """A proposed tube, whose path starts at the set's centre."""

    path: Array  # its coefficients of s, s^2 and s^3, of shape (DEGREE, variables, batch)
    generators: Array
    box: Array


@dataclass(frozen=True)
class Linear:
    """Models as matrices. A has a row for each entry that `Sparsity` lists; both have a and b."""

    poly: Balls
    A: Balls
    E: Balls
    error: Array


@dataclass(frozen=True)
class StepResult:
    """The set holds the motions only where `is_proved`. The rest is for the step-size control."""

    sets: Sets
    is_proved: Array
    f: Linear
    correction: list[Balls]  # the centre's part of Z, by powers of s
    needed: Array  # the box that the tube has to exceed
    M: Array
    defect: Array
    slack: Array  # of the start


class Sparsity:
    """The entries of A that may not be 0, and products with such a matrix."""

    def __init__(
        self, entries: Sequence[tuple[int, int]], size: int, apart: Sequence[float] = ()
    ) -> None:
        self._apart = np.array(apart, dtype=float)[:, None]
        self.entries, self.size = sorted({*entries}), size
        self.rows, self.columns = np.array(self.entries, dtype=np.intp).reshape(-1, 2).T

    def gathered(self, centre: Balls, generators: Balls, forcing: Balls, box: Array) -> Sets:
        """An error below its entry of `apart` stays a box.

        That suits one that is soon forgotten, as a held input's is, but would swell the ellipsoid.
        """
        if not self._apart.any():
            return gathered(centre, generators, forcing, box)
        is_apart, whole = box < self._apart, added(box, centre.rad, *columns(generators.rad))
        centre = Balls(centre.mid, np.where(is_apart, 0.0, centre.rad))
        generators = Balls(generators.mid, np.where(is_apart[:, None], 0.0, generators.rad))
        sets = gathered(centre, generators, forcing, np.where(is_apart, 0.0, box))
        return Sets(sets.centre, sets.generators, added(sets.slack, np.where(is_apart, whole, 0.0)))

    def split(self, models: Sequence[TubeModel]) -> Linear:
        orders = len(models[0].reach)
        slopes = Balls.stack([*(e.slopes for e in models), number(np.zeros((1, orders, 1)))])
        pairs = [(i, name) for i, model in enumerate(models) for name in model.names]
        place = {pair: k for k, pair in enumerate(pairs)}
        if not place.keys() <= {*self.entries, *(p for p in pairs if p[1] >= self.size)}:
            raise ValueError("a slope lies outside the pattern")
        symbols = sorted({name for _, name in pairs if name >= self.size})
        columns = [[place.get((i, name), -1) for name in symbols] for i in range(self.size)]
        return Linear(
            Balls.stack([model.poly[None] for model in models]),
            slopes[np.array([place.get(entry, -1) for entry in self.entries], dtype=np.intp)],
            slopes[np.array(columns, dtype=np.intp)],
            np.stack([model.error for model in models]),
        )

    def times(self, *pairs: tuple[Balls, Balls]) -> Balls:
        """Return the sum of the products A Z, for Z of shape (size, columns, batch)."""
        left = Balls.stack([A[:, None] for A, _ in pairs])
        right = Balls.stack([Z[self.columns] for _, Z in pairs])
        every, plan = np.arange(len(left.mid)), Gather(np.tile(self.rows, len(pairs)), self.size)
        return left.products(right, every, every, plan)

    def bound(self, sizes: Array, box: Array) -> Array:
        plan = Gather(self.rows, self.size)
        return apply(kernel.SIZE_PRODUCTS, sizes, box[self.columns], plan=plan)


def _total(sizes: Array) -> Array:
    """Add up the columns of shape (states, count, batch)."""
    return added(np.zeros((len(sizes), 1)), *rows(np.moveaxis(sizes, 1, 0)))


def shifted(poly: Balls, offset: float, scale: float) -> Balls:
    """Return the coefficients of p(offset + scale s), for rows of powers. The table is exact."""
    powers = range(len(poly.mid))
    table = [[math.comb(k, j) * offset ** max(k - j, 0) * scale**j for k in powers] for j in powers]
    return times_matrix(np.array(table), poly)


def _swapped(balls: Balls) -> Balls:
    return Balls(np.swapaxes(balls.mid, 0, 1), np.swapaxes(balls.rad, 0, 1))


class Step:
    """A step of length h, in two stages: the caller encloses f on `tube`, and hands it to `end`."""

    def __init__(self, sparsity: Sparsity, start: Sets, candidate: ProposedTube, h: Balls) -> None:
        self._sparsity, self._start, self._h = sparsity, start, h
        self._path = number(np.concatenate([start.centre[None], candidate.path]))
        generators, box = candidate.generators, candidate.box
        hull = added(hull_of(abs(generators)), box)
        self.tube = Tube(_swapped(shifted(self._path, 0.5, 0.5)), generators, box, hull)

    def end(self, models: Sequence[TubeModel]) -> StepResult:
        sparsity, start, tube, h = self._sparsity, self._start, self.tube, self._h
        f, two = sparsity.split(models), number(2.0)
        A, A_rate = (f.A[:, 0] - f.A[:, 1]) * h, f.A[:, 1] * (two * h)  # in s = (t + 1) / 2
        along_path = shifted(_swapped(f.poly), -1.0, 2.0) * h
        speeds = (self._path[k + 1] * number(k + 1.0) for k in range(DEGREE))
        forces = [*(along_path[k] - speed for k, speed in enumerate(speeds)), along_path[DEGREE]]
        # Column 0 of Z is the centre's offset from the path.
        Z = [number(np.concatenate([np.zeros((sparsity.size, 1, 1)), start.generators], axis=1))]
        for k in range(_ORDER + 2):
            terms = [(A, Z[k])] if k <= _ORDER else []
            rate = sparsity.times(*terms, *([(A_rate, Z[k - 1])] if k else []))
            if k <= DEGREE:
                rate = _swapped(rate)
                rate = _swapped(Balls.stack([rate[:1] + forces[k], rate[1:]]))
            Z.append(rate * number(1 / (k + 1), 2.0**-53))
        # The two terms beyond the order are the defect, integrated.
        defect = hull_of(added(Z.pop().sizes(), Z.pop().sizes()))
        later = hull_of(added(*(term.sizes() for term in Z[2:]), bound((Z[1].sizes(), 0.5))))
        halfway = dot((Z[0], number(1.0)), (Z[1], number(0.5)))
        missed = halfway[:, 1:] - number(tube.generators)
        drift = added(later, halfway[:, 0].sizes(), hull_of(missed.sizes()))
        forcing = f.E[:, :, 0] * h
        forced = _total(forcing.sizes())
        sizes = bound((added(*rows(_swapped(f.A).sizes())), h.sizes()))
        # y leaves out the integral of E e, which acts on it through A.
        through = (
            _total(sparsity.times((f.A[:, 0] * h, forcing)).sizes()) if f.E.mid.shape[1] else 0.0
        )
        through = bound((through, 0.5), (sparsity.bound(A_rate.sizes(), forced), 0.25))
        direct = bound((added(f.error[:, 0], _total(f.E[:, :, 1].sizes())), h.sizes()))
        growth = np.maximum(np.maximum(A.upper(), (A + A_rate).upper()), 0.0)
        M = np.where((sparsity.rows == sparsity.columns)[:, None], growth, sizes)
        y, w = added(tube.box, drift, forced), added(direct, through, defect)
        for k in (4, 3, 2, 1) * 2:  # Picard's iteration gains a factorial in each pass
            y = bound((start.slack, 1.0), (added(w, sparsity.bound(M, y)), (1 + 2.0**-52) / k))
        needed = added(drift, forced, y)
        is_proved = np.bitwise_and.reduce(needed < tube.box)
        last = sum(Z[1:], Z[0])
        sets = sparsity.gathered(last[:, 0] + self._path.total()[0], last[:, 1:], forcing, y)
        return StepResult(
            sets, is_proved, f, [term[:, 0] for term in Z], needed, M, defect, start.slack
        )


def image(sparsity: Sparsity, start: Sets, f: Linear) -> Sets:
    """Return the image of a set under a map, whose models are on `start.tube()`."""
    generators = sparsity.times((f.A[:, 0], number(start.generators)))
    box = added(f.error[:, 0], sparsity.bound(f.A[:, 0].sizes(), start.slack))
    return sparsity.gathered(f.poly[:, 0], generators, f.E[:, :, 0], box)
