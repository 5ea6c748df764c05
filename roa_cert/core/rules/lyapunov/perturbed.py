"""The box rule for a perturbed loop: disturbed, noisy, switching or sampled.

Theorem. Let D be V', or the change of V over a step or a period. Let H be V itself in the first
case, and its next value in the others. Suppose that on K, as in `cover`, D < 0 wherever H >= inner,
for all q. Then no motion leaves K, whatever the signals do, and none leaves its part with
V <= inner. Elsewhere on K, D is below some negative number, so each motion gets to that part in a
finite time. With inner = 0, D < 0 is needed but at x*, and all of K converges.

A sign is a signal that is fixed on a box where its argument keeps clear of 0, and free otherwise.
So this covers Filippov's solutions. With a period, `hold` encloses D and the motion between the
samples, which has to stay where the plant is defined and within the state constraints.
"""

from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from roa_cert.core.arithmetic import forms
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.forms import Form
from roa_cert.core.arithmetic.tape import Tape
from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved
from roa_cert.core.model.system import Switch, System
from roa_cert.core.rules.lyapunov.boxes import BoxTests, Enclosures, is_positive
from roa_cert.core.rules.lyapunov.frame import Frame
from roa_cert.core.rules.lyapunov.hold import MAX_SUBSTEPS, Hold, Period


def with_inner_level(system: System, inner: float, substeps: int = 1) -> System:
    """Return the system whose V need not decrease below `inner`."""
    if not (inner > 0 or (inner == 0 and system.rests)):
        raise NotProved("the equilibrium does not rest, so a positive inner level is needed")
    if system.is_ideal and inner:
        raise NotProved("an ideal loop has no inner level")
    if not 1 <= substeps <= (MAX_SUBSTEPS if system.is_sampled else 1):
        raise NotProved("the number of substeps is out of range")
    return system if system.is_ideal else replace(system, inner=inner, substeps=substeps)


@lru_cache(maxsize=4)
def _hold(system: System) -> Hold:
    return Hold(system)


@dataclass(frozen=True)
class PerturbedEnclosures(Enclosures):
    height: Form  # H
    gaps: list[Form]  # the argument of each sign, in the order of `switches`
    states: list[Form]  # with a period, at all times up to the next sample


class PerturbedTests(BoxTests):
    """A negative multiplier k asks, with |k|, for D < 0 wherever H >= inner on the box."""

    def __init__(self, frame: Frame, arithmetic: type[Balls], margin: float = 0.0) -> None:
        self.system = system = frame.system
        self.switches, loop = system.switches + system.flow_switches, system.loop
        if system.has_signs and not self.switches and any(e.has_sign for e in system.f):
            raise NotProved("the signs have not been made signals")
        super().__init__(frame, arithmetic, margin)
        variables = system.q + frame.w
        self._gaps = Tape(frame([s.gap for s in system.switches]), variables, arithmetic)
        self._signs = arithmetic.program(self._known_signs)
        self._signs_between = arithmetic.program(self._known_signs)
        self._sum, self._total = (arithmetic.program(forms.add) for _ in range(2))
        self._inside = arithmetic.program(self._elsewhere_function)
        if loop.is_sampled:
            self._hold = _hold(replace(system, inner=0.0, substeps=1, squares=()))
            self._sampled = Tape(frame([*system.z, *loop.inputs]), variables, Balls)
            self._packed = Balls.program(partial(self._hold.layout.packed, is_timed=False))
            self._state_constraints = Tape(system.domain_faces, (), Balls, given=loop.states)
            self._faces_between = Balls.program(self._state_constraints.of)
            self.cost += self._hold.cost * system.substeps * (1 + bool(system.flow_switches))

    def enclose(
        self, centre: Array, half: Array, may_rest: Array | bool = True
    ) -> PerturbedEnclosures:
        system, gaps = self.system, []
        may_rest = np.full(len(centre), system.rests and not system.inner) & may_rest
        if system.switches:
            gaps = self._gaps(centre.T, half.T)
            centre, half, may_rest = self._pinned(
                system.switches, self._signs(gaps), centre, half, may_rest
            )
        if system.flow_switches:
            between = self._period(centre, half, may_rest & False).gaps
            signs, gaps = self._signs_between(between), gaps + between
            centre, half, may_rest = self._pinned(
                system.flow_switches, signs, centre, half, may_rest
            )
        found, states = super().enclose(centre, half, may_rest), []
        if system.is_sampled:
            period = self._period(centre, half, found.at_origin)
            states = period.states
            state_constraints = self._faces_between(states) if system.domain_faces else []
            guards, state_constraints = (
                found.guards + period.guards,
                found.state_constraints + state_constraints,
            )
            decrease = self._total(period.change, found.decrease)
            found = Enclosures(found.at_origin, found.V, decrease, guards, state_constraints)
        height = self._sum(found.V, found.decrease) if system.has_steps else found.V
        return PerturbedEnclosures(**vars(found), height=height, gaps=gaps, states=states)

    def _period(self, centre: Array, half: Array, at_origin: Array) -> Period:
        blur = self.blur(half, at_origin)
        whole = self._packed(self._sampled(centre.T, (half - blur).T, blur.T))
        q, widths = Balls.around(centre.T, blur.T)[: self.n_q], (half - blur).T[: self.n_q]
        return self._hold(whole, q, widths, at_origin, self.system.substeps)

    def _known_signs(self, gaps: list[Form]) -> Array:
        margin = self._margin
        return np.stack([1.0 * is_positive(g, margin) - is_positive(-g, margin) for g in gaps])

    def _pinned(
        self,
        switches: tuple[Switch, ...],
        signs: Array,
        centre: Array,
        half: Array,
        may_rest: Array,
    ) -> tuple[Array, Array, Array]:
        """Fix the signs that are known. x* may rest only for one value of a sign."""
        centre, half = centre.copy(), half.copy()
        for switch, sign in zip(switches, signs):
            k = self.system.q.index(switch.variable)
            centre[:, k], half[:, k] = np.where(sign, sign, centre[:, k]), half[:, k] * (sign == 0)
            may_rest = may_rest & ((sign == switch.at_rest) | (switch.at_rest == 0))
        return centre, half, may_rest

    def decreases(
        self, found: Enclosures, levels: Array, multipliers: Array, asked: Array
    ) -> Array:
        assert isinstance(found, PerturbedEnclosures)
        proved, m = super().decreases(found, levels, multipliers, asked), len(multipliers) // 2
        usable = np.all(multipliers[1:] >= 0, axis=0) & np.all(multipliers[m + 1 :] > 0, axis=0)
        if self.system.inner and len(k := np.flatnonzero(asked & usable & (multipliers[0] < 0))):
            inner = np.full(len(k), -self.system.inner)
            proved[k] = self._inside(
                -found.height[k], found.decrease[k], inner, abs(multipliers[:, k])
            )
        return proved


def tests_for(frame: Frame, arithmetic: type[Balls], margin: float = 0.0) -> BoxTests:
    return (BoxTests if frame.system.is_ideal else PerturbedTests)(frame, arithmetic, margin)


@lru_cache(maxsize=4)
def _tests_of_points(system: System) -> PerturbedTests:
    return PerturbedTests(Frame(system, np.eye(system.n)), Balls)


def enclose_points(
    system: System, z: Balls, q: Array
) -> tuple[PerturbedTests, PerturbedEnclosures]:
    """Enclose the system at columns of offsets and of q. A sign may be whatever fits."""
    tests = _tests_of_points(system)
    is_sign = np.isin(range(len(q)), [system.q.index(s.variable) for s in tests.switches])[:, None]
    centre = np.vstack([np.where(is_sign, 0.0, q), z.mid])
    with np.errstate(all="ignore"):
        return tests, tests.enclose(centre.T, np.vstack([is_sign + 0 * q, z.rad]).T, False)
