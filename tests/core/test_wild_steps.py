"""No choice of a step-size control makes a false step count."""

import math

import numpy as np
import pytest

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.expressions import expr as ex
from roa_cert.core.model.loop import Equations, Loop
from roa_cert.core.model.timing import Timing
from roa_cert.core.ode.integrator import Domain, Integrator
from roa_cert.core.ode.step import ProposedTube

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
X, U, COUNT = ex.var("z", 0), ex.var("u", 0), 4000
WILD = math.nan, math.inf, -math.inf, 0.0, -0.1, -1e300, 1e300, 5e-324, 7.0


class Dictated:
    """Takes each choice from a row of its notes, and wants every step."""

    def length(self, notes):
        self.gain = notes[7:]
        return notes[0]

    def share(self, notes, left, dwell):
        return notes[1]

    def candidate(self, notes, start, shift, h):
        ones = 1.0 + 0.0 * start.centre
        path = np.stack([notes[k] * ones for k in (2, 3, 4)])
        return ProposedTube(path, start.generators * notes[5], notes[6] * ones)

    def rescaling(self, tube, f, h):
        return self.gain

    def review(self, notes, attempt):
        return notes, attempt.is_proved | ~attempt.is_proved


def states(integrator, steps):
    """Follow 1 +- 0.01, by sensible choices of which one in ten is replaced by a wild one."""
    rng, step = np.random.default_rng(0), integrator.stepper(Dictated())
    table = integrator.start(Balls.around(np.ones((1, COUNT))), np.full((1, COUNT), 0.01))
    usual = np.array([0.05, 0.3, -0.04, 0.001, 0.001, 1.0, 0.2, 0.5])[:, None]
    for _ in range(steps):
        notes = usual * rng.uniform(0.5, 1.5, (len(usual), COUNT))
        notes = np.where(rng.random(notes.shape) < 0.1, rng.choice(WILD, notes.shape), notes)
        table = step(table, notes)[0]
        yield integrator.read(table)


def ends(state):
    centre, hull = state.sets.centre[0], state.sets.hull()[0]
    return centre - hull, centre + hull


def test_a_flow_stays_enclosed():
    for state in states(Integrator(Loop((X,), Equations((-X * X,))), Domain()), 6):
        low, high = ends(state)
        assert np.all(low <= 1 / (1 / 0.99 + state.time) + 1e-15)
        assert np.all(high >= 1 / (1 / 1.01 + state.time) - 1e-15)
    assert np.median(state.time) > 0.1


def test_rescaled_time_is_never_short_of_the_true_time():
    for state in states(Integrator(Loop((X,), Equations((-X * X,))), Domain(), rescaled=[0]), 6):
        # The motion from 1.01 is in the set at some time up to `time`, and it only falls.
        assert np.all(ends(state)[1] >= 1 / (1 / 1.01 + state.time) - 1e-15)
    assert np.median(state.time) > 0.1


def test_no_sample_is_missed_or_taken_early():
    plant, law = Loop((X,), Equations((U,))), Equations((-X,))
    for state in states(Integrator(plant.with_hold([U], law, Timing((ex.ONE / 8,))), Domain()), 9):
        (low, high), factor = ends(state), 0.875**state.periods * (1 - state.position / 8)
        assert np.all((low <= 0.99 * factor + 1e-15) & (1.01 * factor - 1e-15 <= high))
    assert np.median(state.periods) >= 1
