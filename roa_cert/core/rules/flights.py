"""Flights: sets of starts, carried step by step. All that is known of each is a column of floats.

A step is taken only if its whole tube lies where the law applies, and behind every face. A face
also holds if the flow points inwards on the whole tube: a motion that was behind it stays so.

Each motion may run on a clock of its own: for any positive s(t, x), x' = s f has the orbits of
x' = f, and a step of h on that clock takes at most h max s. Here s holds back the states that are
ahead on their orbits, so that a set does not stretch along the flow and bend round its curves.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.forms import between
from roa_cert.core.arithmetic.jet_functions import constants
from roa_cert.core.arithmetic.jet_tape import enclose_on
from roa_cert.core.arithmetic.jets import Jet, Tube, added, mix, multiply, number, root
from roa_cert.core.arithmetic.sets import Sets
from roa_cert.core.arrays import Array
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import jacobian, substitute
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.rules.flow import DEGREE, Guess, Pattern, Step, image
from roa_cert.core.statement.motion import Law, Motion

# The length of a step for each of its codes.
LENGTHS = np.ldexp(np.tile([1.0, 1.1875, 1.4375, 1.6875], 64), np.arange(256) // 4 - 40)
_PULL, _CAUTION, _MOST = 2.0, 25.0, 0.2  # a lead's pull on its clock, and where that gives way


@dataclass(frozen=True)
class Flight:
    sets: Sets
    guess: Guess
    time: Array  # at least the time flown
    clock: Array  # the number of the cycle's last jump, plus the share of its flow that is done
    low: Array  # bounds so far on the states, and on what is watched
    high: Array


class Flights:
    """`weights` measure how far ahead a state is. Without any, all motions keep the true time."""

    def __init__(self, motion: Motion, weights: Array | None = None) -> None:
        self.motion, size = motion, len(motion.variables)
        is_free = not (motion.discrete or motion.cycle)
        self.weights = weights if is_free and weights is not None else np.zeros(len(motion.states))
        self._timed = np.flatnonzero(self.weights).tolist()
        self.axes = len(motion.states) + len(motion.parameters)
        self._pattern = self._pattern_of(motion.law)
        rates = motion.law.values[: len(motion.states)]
        if motion.discrete:
            self._faces = substitute(motion.faces, dict(zip(motion.states, rates)))
        else:
            inwards = [ex.dot(normal, rates) for normal in jacobian(motion.faces, motion.states)]
            self._faces = [*motion.faces, *inwards]
        seen = len(motion.states) + len(motion.watched)
        sets = [(size,), (size, self.axes + size), (size,)]
        guess = [(DEGREE, size), (len(self._pattern.entries),), (size,)]
        self._shapes = [*sets, *guess, (), (), (seen,), (seen,)]
        self._ends = np.cumsum([0, *(int(np.prod(shape)) for shape in self._shapes)]).tolist()
        self.step = Balls.program(self._step)

    def _pattern_of(self, law: Law) -> Pattern:
        place = {v.data: j for j, v in enumerate(self.motion.variables)}
        entries = [(i, place[v]) for i, e in enumerate(law.values) for v in e.variables & {*place}]
        entries += [(i, j) for i in range(len(self.motion.states)) for j in self._timed]
        held = [v in self.motion.held for v in self.motion.variables]
        return Pattern([*entries, (0, 0)], len(place), held)

    def read(self, table: Array) -> Flight:
        parts = [
            table[start:end].reshape(*shape, table.shape[-1])
            for shape, start, end in zip(self._shapes, self._ends, self._ends[1:])
        ]
        return Flight(Sets(*parts[:3]), Guess(*parts[3:6]), *parts[6:])

    def _written(self, flight: Flight) -> Array:
        sets, guess, *rest = vars(flight).values()
        parts = [*vars(sets).values(), *vars(guess).values(), *rest]
        return np.concatenate([part.reshape(-1, 1) for part in parts])

    def launch(self, centre: Balls, half: Array) -> Array:
        """Return the table for boxes of states and parameters, of shape (axes, count)."""
        motion, table = self.motion, np.zeros((self._ends[-1], half.shape[1]))
        flight = self.read(table)
        place = [motion.variables.index(v) for v in motion.states + motion.parameters]
        flight.sets.centre[place], flight.sets.slack[place] = centre.mid, centre.rad
        flight.sets.generators[place, np.arange(self.axes)] = half
        for i, j, slope in motion.shear:
            sets, s = flight.sets, number(slope)
            moved, side = number(sets.centre[i], sets.slack[i]) + s * centre[j], s * number(half[j])
            sets.centre[i], sets.generators[i, j] = moved.mid, side.mid
            sets.slack[i] = added(moved.rad, side.rad)
        flight.low[:], flight.high[:] = np.inf, -np.inf
        return table

    def enclose(self, tube: Tube, roots: Sequence[Expr]) -> list[Jet]:
        return enclose_on(tube, roots, self.motion.variables, self.motion.signals)

    def _enclose_law(
        self, tube: Tube, law: Law, more: Sequence[Expr] = ()
    ) -> tuple[list[Jet], Array, list[Balls]]:
        """Return the law's jets, whether it applies, and the ranges of `more`."""
        jets = self.enclose(tube, [*law.values, *law.clear, *more])
        size = len(law.values)
        ranges = [jet.values() for jet in jets[size:]]
        is_clear = [values.lower() > 0.0 for values in ranges[: len(law.clear)]]
        is_finite = np.bitwise_and.reduce(np.isfinite(np.stack([j.error[0] for j in jets[:size]])))
        return jets[:size], reduce(np.bitwise_and, is_clear, is_finite), ranges[len(law.clear) :]

    def _step(self, table: Array, h: Array) -> tuple[Array, Array, Array, Array]:
        """Try a step of about h. Return the table; who moved; who met no wall; and advice."""
        motion, before = self.motion, self.read(table)
        flight, length, is_clear = before, number(h), h > 0.0
        if motion.cycle:
            flight, length, is_clear = self._at_its_turn(before, h)
        seen = motion.states + motion.watched
        if motion.discrete:
            tube, length = flight.sets.tube(), number(1.0)
        else:
            tube = (step := Step(self._pattern, flight.sets, flight.guess, length)).tube
        jets, applies, ranges = self._enclose_law(tube, motion.law, [*seen, *self._faces])
        faces, count = [values.upper() for values in ranges[len(seen) :]], len(motion.faces)
        for k in range(count):
            holds = faces[k] <= 0.0
            applies &= holds if motion.discrete else holds | (faces[count + k] < 0.0)
        if motion.discrete:
            sets, errors = image(self._pattern, flight.sets, jets)
            # No later step sees the last state, which may lie whole turns away.
            for i in range(len(motion.states)):
                now, later = ranges[i], jets[i].values()
                ends = (
                    np.minimum(now.lower(), later.lower()),
                    np.maximum(now.upper(), later.upper()),
                )
                ranges[i] = between(now, *ends)
            moved, guess, advice = applies, flight.guess, np.stack([errors, 0 * errors, 0 * errors])
        else:
            if self._timed:
                speed, n = self._speed(tube, jets, h), len(motion.states)
                jets[:n] = (multiply(speed, jet) for jet in jets[:n])
                applies &= speed.width < 1.0
                length = length * speed.values()
            sets, moved, guess, advice = step.end(jets)
        moved = moved & applies & is_clear & np.bitwise_and.reduce(np.isfinite(sets.hull()))
        low = np.minimum(before.low, np.stack([r.lower() for r in ranges[: len(seen)]]))
        high = np.maximum(before.high, np.stack([r.upper() for r in ranges[: len(seen)]]))
        after = Flight(sets, guess, added(before.time, length.upper()), flight.clock, low, high)
        if motion.cycle:  # the jump is made again, and moves the guess again
            guess = self._moved(guess, before.sets.centre - flight.sets.centre)
        failed = self._written(replace(before, guess=guess))
        return np.where(moved, self._written(after), failed), moved, applies & is_clear, advice

    def _speed(self, tube: Tube, f: Sequence[Jet], h: Array) -> Jet:
        """Return s = 1 + a d. Any a will do; this one undoes a lead as fast as the path turns."""
        timed, weights = self._timed, self.weights[self._timed, None]
        rate, turn = (np.stack([f[i].poly.mid[k] for i in timed]) * weights for k in (0, 1))
        blur = np.stack([f[i].width for i in timed]) * weights
        square, turning, blurred = (np.add.reduce(x * x) for x in (rate, turn, blur))
        pull = _PULL * root(turning / square) / (h * (square + _CAUTION * blurred))
        lead = mix(tube, number(rate * weights), [tube.state(i) for i in timed])
        size = pull / (1.0 + pull * lead.width / _MOST)
        size = np.where(np.isfinite(size), size, 0.0)
        return replace(
            mix(tube, number(-size)[None], [lead]),
            poly=tube.constant(number(1.0)).poly,
            error=np.zeros((3, 1)),
        )

    def _at_its_turn(self, flight: Flight, h: Array) -> tuple[Flight, Balls, Array]:
        """Make the jump that is due, if one is, and choose a step that ends by the next one."""
        sets, duration, end, is_clear = flight.sets, number(0.0), 0.0 * h, h > 0.0
        for k, (law, time) in enumerate(self.motion.cycle):
            jets, applies, _ = self._enclose_law(flight.sets.tube(), law)
            jumped = image(self._pattern_of(law), flight.sets, jets)[0]
            is_due = (flight.clock <= k) & (flight.clock >= k)
            pairs = zip(vars(jumped).values(), vars(sets).values())
            sets = Sets(*(np.where(is_due, new, old) for new, old in pairs))
            is_clear &= applies | ~is_due
            duration = Balls.where(flight.clock >= k, constants([time])[0], duration)
            end = np.where(flight.clock >= k, k + 1.0, end)
        # Shares are multiples of 2^-30, so the clock is exact.
        left = end - flight.clock
        steps = np.maximum(left * duration.mid / h + 0.45, 1.0)
        steps = (steps + 2.0**52) - 2.0**52
        share = np.clip((left / steps + 2.0**22) - 2.0**22, 2.0**-30, left)
        clock = np.where(flight.clock + share < len(self.motion.cycle), flight.clock + share, 0.0)
        guess = self._moved(flight.guess, sets.centre - flight.sets.centre)
        return (
            replace(flight, sets=sets, guess=guess, clock=clock),
            duration * number(share),
            is_clear,
        )

    def _moved(self, guess: Guess, shift: Array) -> Guess:
        """Correct a guess, to first order, for a jump of the centre."""
        changes = [number(shift[:, None])]
        for k in range(DEGREE):
            changes.append(self._pattern.times((number(guess.slopes / (k + 1)), changes[-1])))
        return replace(guess, rates=guess.rates + np.stack([c.mid[:, 0] for c in changes[1:]]))
