"""Encloses the motion over one period of a zero-order hold, as second-order forms on a box.

Theorem (Picard). On a substep of length H, let a tube Z be a form in the box's variables and in
time, and let F enclose the plant's rates on Z. If the start plus the integral of F lies strictly
inside Z, no motion reaches the edge of Z, and so it ends in the start plus H times the mean of F.
The sets are convex, so this holds for Filippov's solutions too.

A signal e that varies within the period h stands in the box for its mean. Its deviation from that
has an integral w that is 0 at both samples, and a total size of at most h (1 - mean^2). Let J hold
the slopes of the rates in e, and J0 be any fixed guess at them. Then y = z - J0 w moves as under
the mean, plus (J - J0) times the deviation; and y = z at the samples.

On a box centred on an equilibrium that nothing moves, the terms without a state are exactly 0, by
the invariant of `forms`. They are set to 0, so that the error vanishes with the offset.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from roa_cert.core.arithmetic import forms
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.forms import Form
from roa_cert.core.arithmetic.tape import Tape
from roa_cert.core.arithmetic.timed_forms import TimedForms
from roa_cert.core.arrays import Array
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import jacobian, substitute
from roa_cert.core.expressions.exact import approximate, enclose
from roa_cert.core.model.system import System

MAX_SUBSTEPS = 512
_GUESSES, _LEAST_PASSES, _MOST_PASSES = 2, 4, 12
_ROOM = 1.3  # of a tube, over what the pass before needed


@dataclass(frozen=True)
class Period:
    """What happens from the states of a box until the next sample. Not finite where unproved."""

    change: Form  # of V
    states: list[Form]  # these three hold at every time
    guards: list[Form]
    gaps: list[Form]


@dataclass(frozen=True)
class _Given:
    """What is the same in every pass of a substep."""

    start: Balls
    held: Balls
    guess: Array  # J0
    q: Balls  # the centres, with any blur
    half: Array
    deviation: Balls  # of each varying signal, over the period
    at_origin: Array
    length: Balls

    def __getitem__(self, k: Array) -> "_Given":
        *parts, length = vars(self).values()
        return _Given(*(part[..., k] for part in parts), length)  # type: ignore[call-arg]


class Hold:
    def __init__(self, system: System) -> None:
        loop, plant = system.loop, system.loop.plant
        self._system, self._loop, self._n = system, loop, len(loop.states)
        self.layout, z = TimedForms(len(system.q) + system.n), system.z[: self._n]
        self._varying = np.array([system.q.index(e) for e in system.varying], dtype=np.intp)
        self._instants = ex.variables("instant", len(system.varying))
        # Balls forget that a term -k z_i shrinks an error, so it is integrated apart.
        slopes = [{arg: c for c, arg in ex.terms(e)[1]} for e in plant.values]
        damping = [ex.const(max(-own.get(v, 0), 0)) for own, v in zip(slopes, z)]
        self._damping = Balls.column(enclose(damping))
        at_any_instant = [e for row in jacobian(plant.values, system.varying) for e in row]
        at_any_instant += [*(g.value for g in plant.guards), *(s.gap for s in system.flow_switches)]
        roots = [e + k * v for e, k, v in zip(plant.values, damping, z)]
        roots += substitute(at_any_instant, dict(zip(system.varying, self._instants)))
        self._rates = Tape(roots, (), Balls, given=z + loop.held + system.q + self._instants)
        self._gradient = Tape(system.gradient, (), Balls, given=system.z)
        self._period = Balls.column(enclose([loop.period]))
        self._pass, self._change = Balls.program(self._picard), Balls.program(self._change_of_V)
        self.cost = len(ex.in_order(roots)) * len(self.layout.timed) ** 2 // 4

    def __call__(self, whole: Balls, q: Balls, half: Array, at_origin: Array, steps: int) -> Period:
        """`whole` holds plain forms of the states and then of the queue of inputs.

        `q` and `half` describe the box's first variables, and have the shape (len(q), boxes).
        """
        n, m, timing = self._n, len(self._loop.held), self._loop.timing
        start, guess = (
            whole[:, :n],
            np.zeros((len(whole.mid), n * len(self._varying), len(at_origin))),
        )
        least = (q + q.around(0.0, half))[self._varying]
        least = q.around(np.clip(np.maximum(least.lower(), -least.upper()), 0, 1))
        deviation = (q.around(1.0) - least * least) * self._period
        low, high, is_first = np.full(1, np.inf), np.full(1, -np.inf), True
        for k, dwell in enumerate(timing.dwells):
            count = max(math.ceil(steps * approximate(dwell / timing.period) - 0.01), 1)
            length = Balls.column(enclose([dwell / count]))
            for _ in range(count):
                held = whole[:, n + k * m : n + (k + 1) * m]
                given = _Given(start, held, guess, q, half, deviation, at_origin, length)
                start, watched, guess = self._substep(given, is_first)
                low, high = np.minimum(low, watched.lower()), np.maximum(high, watched.upper())
                is_first = False
                if not np.isfinite(start.rad).all(axis=(0, 1)).any():  # no later substep can hold
                    break
        after = _joined([start, whole[:, n + m :]])
        hulls = self.layout.unpacked(forms.between(q, low, high), False)
        change, k = (
            self._change(whole[:, : self._system.n], after),
            n + len(self._loop.plant.guards),
        )
        return Period(change, hulls[:n], hulls[n:k], hulls[k:])

    def _substep(self, given: _Given, is_first: bool) -> tuple[Balls, Balls, Array]:
        """Return the end, what is watched on the way, and J0, which the first substep chooses."""
        path, room = self.layout.lift(given.start).mid, np.zeros(given.start.mid.shape)
        for k in range(_LEAST_PASSES):
            path, needed, holds, end, watched, slopes = self._pass(given, path, room)
            room = needed if k + 1 >= _GUESSES else room
            if is_first and k == 0:
                given = _Given(**vars(given) | {"guess": np.nan_to_num(slopes)})
        left = np.arange(len(holds))
        for _ in range(_MOST_PASSES - _LEAST_PASSES):
            again = ~holds & np.isfinite(room).all(axis=(0, 1))
            if not again.any():
                break
            end.rad[..., left[~holds & ~again]] = watched.rad[..., left[~holds & ~again]] = np.inf
            left = left[again]
            path, room, holds, *parts, _ = self._pass(
                given[left], path[..., again], room[..., again]
            )
            for whole, part in zip((end, watched), parts):
                whole.mid[..., left], whole.rad[..., left] = part.mid, part.rad
        end.rad[..., left[~holds]] = watched.rad[..., left[~holds]] = np.inf
        return end, watched, given.guess

    def _picard(
        self, given: _Given, path: Array, room: Array
    ) -> tuple[Array, Array, Array, Balls, Balls, Array]:
        """Return the next tube; whether this one holds; and if so the end, and what is watched."""
        layout, n, number, H = self.layout, self._n, Balls.around, given.length
        count, rest = len(self._varying), len(self._system.q) + 1

        def exact(a: Balls) -> Balls:
            is_timed = len(a.mid) == len(layout.timed)
            is_zero = given.at_origin & layout.without(rest, is_timed)[:, None, None]
            return Balls.where(is_zero, number(0.0), a)

        tube = exact(number(path) + layout.lift(number(0.0, room)))
        q = [
            Form(
                ((0, 0), (0, k + 2)),
                Balls.stack([given.q[k : k + 1], number(given.half[k : k + 1])]),
            )
            for k in range(rest - 1)
        ]
        anything = forms.constant(number(np.zeros((1, 1)), 1.0))
        arguments = [*layout.unpacked(tube, True), *layout.unpacked(given.held, True), *q]
        values = layout.packed(self._rates.of([*arguments, *[anything] * count]), is_timed=True)
        undamped, slopes = values[:, :n], values[:, n : n + n * count]
        kick = wobble = number(0.0, np.zeros(room.shape))
        missed = (layout.any_time(slopes) - number(given.guess)).swept() if count else slopes
        for k in range(count):
            size = given.deviation[k : k + 1]
            kick += missed[:, k::count] * number(np.minimum(size.upper(), 2 * H.upper()))
            wobble += number(0.0, abs(given.guess[:, k::count])) * (size * number(0.5))
        rise = layout.integral(undamped - self._damping * tube) * H + layout.lift(kick + wobble)
        after = exact(layout.lift(given.start) + rise)
        needed = layout.any_time(after - number(path)).sizes()
        is_inside = (needed < room) | (given.at_origin & layout.without(rest, False)[:, None, None])
        holds = np.bitwise_and.reduce(np.bitwise_and.reduce(is_inside))
        end = given.start * (number(1.0) - self._damping * H) + kick
        end += (layout.mean(undamped) - self._damping * layout.mean(rise)) * H
        watched = layout.any_time(_joined([after, values[:, n + n * count :]]))
        room = _ROOM * needed + 1e-14 * np.maximum.reduce(abs(after.mid)) + 1e-200
        slopes = exact(layout.mean(slopes)) if count else number(given.guess)
        return after.mid, room, holds, exact(end), watched, slopes.mid

    def _change_of_V(self, before: Balls, after: Balls) -> Form:
        """It is the step times the mean of V's gradient along it, which has nothing to cancel."""
        layout, step, half = self.layout, after - before, Balls.around(0.5)
        middle = before + step * half
        if self._system.P is not None:
            slopes = self._gradient.of(layout.unpacked(middle, False))
        else:
            time = Form(((0, 0), (0, 1)), Balls.around(np.array([[0.0], [0.5]])))
            ends = zip(layout.unpacked(middle, True), layout.unpacked(step, True))
            line = [forms.add(point, forms.multiply(time, way)) for point, way in ends]
            along = layout.packed(self._gradient.of(line), is_timed=True)
            slopes = layout.unpacked(layout.mean(along), False)
        return reduce(forms.add, map(forms.multiply, slopes, layout.unpacked(step, False)))


def _joined(parts: Sequence[Balls]) -> Balls:
    return Balls(*(np.concatenate([getattr(p, k) for p in parts], axis=1) for k in ("mid", "rad")))
