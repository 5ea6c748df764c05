"""Second-order forms in the variables d of a box and in a time s in [-1, 1], and their integrals.

Time is the variable of the lowest index, so a product moves it into a ball before it does any d.
Several forms are held as one array of balls, of shape (terms, forms, batch), with every term.
A coefficient may vary with time within its ball, so a radius is integrated by its size.
"""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import combinations_with_replacement

import numpy as np

from roa_cert.core.arithmetic.balls import Balls, Gather
from roa_cert.core.arithmetic.forms import Form, Term
from roa_cert.core.arrays import Array

Entry = tuple[int, int, Fraction | float, Fraction | float]  # source, target, and a factor's ball


class _Map:
    """A linear map on the terms. Its sources are the centres, and after them the radii."""

    def __init__(self, entries: Iterator[Entry], size: int) -> None:
        self._sources, targets, mid, rad = map(np.array, zip(*entries))
        mid, rad = (a.astype(float)[:, None, None] for a in (mid, rad))
        self._factors = Balls(mid, (rad + 2.0**-52 * abs(mid)) * (1 + 2.0**-50))
        self._plan = Gather(targets, size)

    def __call__(self, a: Balls) -> Balls:
        parts = Balls.stack([a.centres(), a.radii()])
        return parts.products(
            self._factors, self._sources, np.arange(len(self._sources)), self._plan
        )


class TimedForms:
    """The `plain` terms are those of m variables. The `timed` ones have s as variable 1."""

    def __init__(self, m: int) -> None:
        self.plain = tuple(combinations_with_replacement(range(m + 1), 2))
        self.timed = tuple(combinations_with_replacement(range(m + 2), 2))
        self._row = {term: k for k, term in enumerate(self.timed)}
        self._plain_row = {term: k for k, term in enumerate(self.plain)}
        self._lifted = tuple((i + (i > 0), j + (j > 0)) for i, j in self.plain)
        self._lift = Gather([self._row[term] for term in self._lifted], len(self.timed))
        half, third = Fraction(1, 2), Fraction(1, 3)
        self.mean = _Map(
            self._without_time([(1, 0), (0, 0), (third, 0)], [1, half, third]), len(self.plain)
        )
        self.any_time = _Map(
            self._without_time([(1, 0), (0, 1), (half, half)], [1, 1, 1]), len(self.plain)
        )
        self.integral = _Map(self._integrated(), len(self.timed))

    def _split(self) -> Iterator[tuple[int, int, Term]]:
        """Yield each timed term's row, its power of s, and the plain term that is left."""
        for row, term in enumerate(self.timed):
            i, j = sorted(max(k - 1, 0) for k in term)
            yield row, term.count(1), (i, j)

    def _without_time(
        self,
        factors: Sequence[tuple[Fraction | int, Fraction | int]],
        sizes: Sequence[Fraction | int],
    ) -> Iterator[Entry]:
        for row, power, rest in self._split():
            yield row, self._plain_row[rest], *factors[power]
            yield len(self.timed) + row, self._plain_row[rest], 0, sizes[power]

    def _integrated(self) -> Iterator[Entry]:
        """Half the integral from -1 to s."""
        one, linear, square = (self._row[term] for term in ((0, 0), (0, 1), (1, 1)))
        for row, power, (i, j) in self._split():
            rest = self._row[self._lifted[self._plain_row[i, j]]]
            yield len(self.timed) + row, rest, 0, Fraction(1, power + 1)
            if power == 2:  # (s^3 + 1) / 6, and s^3 is within 1/4 of 3 s / 4
                yield row, one, Fraction(1, 6), Fraction(1, 24)
                yield row, linear, 0.125, 0
            elif power == 1 and j == 0:  # (s^2 - 1) / 4
                yield from [(row, square, 0.25, 0), (row, one, -0.25, 0)]
            elif power == 1:
                yield row, rest, -0.125, 0.125
            elif i > 0:  # (s + 1) / 2
                yield row, rest, 0.5, 0.5
            else:
                yield from [
                    (row, rest, 0.5, 0),
                    (row, self._row[(1, j + 1) if j else (0, 1)], 0.5, 0),
                ]

    def lift(self, plain: Balls) -> Balls:
        """Return plain forms as timed ones."""
        return plain.gather(self._lift)

    def packed(self, forms: Sequence[Form], is_timed: bool) -> Balls:
        rows = self._row if is_timed else self._plain_row
        parts = [
            form.balls.gather(Gather([rows[term] for term in form.terms], len(rows)))
            for form in forms
        ]
        return Balls(
            np.stack([p.mid for p in parts], axis=1), np.stack([p.rad for p in parts], axis=1)
        )

    def unpacked(self, balls: Balls, is_timed: bool) -> list[Form]:
        """Return the forms; if `is_timed`, with s as variable 1 even if they are plain."""
        terms = self.timed if len(balls.mid) == len(self.timed) else self._lifted
        return [
            Form(terms if is_timed else self.plain, balls[:, k]) for k in range(balls.mid.shape[1])
        ]

    def without(self, first: int, is_timed: bool) -> Array:
        """Tell which terms have none of the variables d from number `first` on."""
        return np.array([j < first + is_timed for _, j in (self.timed if is_timed else self.plain)])
