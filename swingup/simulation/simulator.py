"""Runs a controller: the swing-up, the one-way switch, and the balancing phase."""

import math

import numpy as np
from numpy.typing import ArrayLike

from swingup.controller.design import Controller
from swingup.controller.handoff import quadratic_form
from swingup.plant.cart_pole import Array, checked_start, from_top
from swingup.plant.equations import DYNAMICS, STATE, F, numeric
from swingup.plant.validation import positive
from swingup.simulation.integration import IntegrationError, Integrator, Margin
from swingup.simulation.run import Run
from swingup.simulation.sampling import Force, Sampler

DEFAULT_START = (0.0, 0.0, 0.01, 0.0)
SETTLED = 1e-6

# In units of the plant's time scale sqrt(l / g).
_PIECE, _GOVERNOR_PERIOD, _NUDGE = 10.0, 0.25, 0.5


def simulate(
    controller: Controller,
    start: ArrayLike = DEFAULT_START,
    *,
    nudge: bool = False,
    horizon: float | None = None,
) -> Run:
    """Simulate the cart-pole from `start` until it has settled at the top, or cannot.

    Parameters
    ----------
    start : four floats
        x, v, theta, omega. Whole turns are taken off theta.
    nudge : bool
        Give the cart a short push if the pole hangs exactly at rest.
    horizon : float, optional
        The longest that each of the two phases may last, in seconds. By default 3000 sqrt(l / g)
        and at least 120; a tenth of that for a swing-up whose motor is too weak for its orbit.

    Examples
    --------
    >>> from swingup import design
    >>> simulate(design(handoff="recentred"), [3, 0, 0.01, 0]).ending
    'settled'
    """
    simulation = _Simulation(controller, checked_start(start, controller.track_limit))
    share = 0.1 if horizon is None and controller.is_underpowered else 1
    if horizon is None:
        horizon = max(3000 * controller.plant.time_scale, 120)
    horizon = positive("the horizon", horizon)
    try:
        simulation.swing_up(nudge, share * horizon)
        simulation.balance(horizon)
    except _Ended as ended:
        return simulation.finish(*ended.args)
    except IntegrationError as error:
        return simulation.finish("lost", f"the simulation stopped: {error}")
    return simulation.finish("settled", "the pole is balanced, with the cart at x = 0")


class _Ended(Exception):
    """The run is over without having settled. Holds the ending and the reason."""


class _Simulation:
    def __init__(self, controller: Controller, start: Array) -> None:
        self.controller, self.time, self.state = controller, 0.0, start
        self.scale = controller.plant.time_scale
        self.limit = controller.force_limit or math.inf
        self.dynamics = numeric(DYNAMICS, controller.plant.values, (*STATE, F), module="math")
        self.integrator = Integrator(longest_step=self.scale)
        period = controller.period
        self.sampler = Sampler(self.dynamics, period, self.scale) if period else None
        self.pieces: list[tuple[np.ndarray, ...]] = []
        self.state_constraints: dict[str, Margin] = {}
        if half_length := controller.track_limit:
            self.state_constraints["track_end"] = lambda states: (
                1 - np.abs(states[:, 0]) / half_length
            )

    def swing_up(self, nudge: bool, horizon: float) -> None:
        """Returns at the switch."""
        pump, handoff = self.controller.pump, self.controller.handoff
        events: dict[str, Margin] = {"switch": lambda states: handoff.margin(from_top(states))}
        if self.hangs_at_rest() and events["switch"](self.state[None])[0] > 0:
            if not nudge:
                self.record("swing-up", lambda t, *state: pump.force(*state))
                raise _Ended(
                    "at_rest", "the pole hangs exactly at rest, where the law never moves it"
                )
            push = -math.copysign(self.nudge_force(), self.state[0])
            self.advance("nudge", lambda *_: push, _NUDGE * self.scale, {})
        while self.time < horizon:
            duration = min(_PIECE * self.scale, horizon - self.time)
            if self.advance("swing-up", lambda t, *state: pump.force(*state), duration, events):
                return
            if self.time < horizon and self.out_of_reach(horizon - self.time):
                x, v = self.state[:2]
                raise _Ended(
                    "out_of_reach",
                    f"the cart is at x = {x:.3g} m with v = {v:.2g} m/s, and the {pump.law.name} "
                    f"law cannot bring it into the handoff set within {horizon:.4g} s",
                )
        raise _Ended("horizon", f"the state did not enter the handoff set within {horizon:.4g} s")

    def hangs_at_rest(self) -> bool:
        _, _, theta, omega = state = self.state.tolist()
        # Below this the squares that drive the swing-up are lost to rounding.
        tiny = 1e-100
        return max(abs(theta), abs(omega), abs(self.controller.pump.force(*state))) < tiny

    def nudge_force(self) -> float:
        """Accelerates the cart at g / 20, and moves it by at most a hundredth of the track."""
        plant = self.controller.plant
        return plant.M * plant.g * min(1, (self.controller.track_limit or math.inf) / plant.l) / 20

    def out_of_reach(self, duration: float) -> bool:
        """Whether V's bound on the cart's speed rules out a switch for `duration` seconds."""
        pump, (x_reach, v_reach) = self.controller.pump, self.controller.handoff.reach
        if self.sampler or pump.force_needed(self.state) >= self.limit:
            return False
        x_reach += pump.sway
        slowest, fastest = pump.speed_range(self.state, duration)
        left = self.state[0] + min(slowest, 0) * duration
        right = self.state[0] + max(fastest, 0) * duration
        return left > x_reach or right < -x_reach or slowest > v_reach or fastest < -v_reach

    def balance(self, horizon: float) -> None:
        """Returns once settled. The reference is held between the governor's steps."""
        top = self.state[2] - from_top(self.state)[2]
        home, end = np.array([0, 0, top, 0]), self.time + horizon
        P, governor = self.controller.P, self.controller.handoff.reference
        # Only a handoff outside the proved region can diverge.
        hopeless = 100 * max(quadratic_form(P, self.state - home), self.controller.level)

        def diverged(states: Array) -> Array:
            return hopeless - quadratic_form(P, states - home)

        reference = governor(self.state - home)
        while self.time < end:
            governed = any(reference)
            duration = min((_GOVERNOR_PERIOD if governed else _PIECE) * self.scale, end - self.time)
            events: dict[str, Margin] = {} if governed else {"diverged": diverged}
            if self.advance("balance", self.lqr(top, *reference), duration, events, reference):
                raise _Ended(
                    "diverged", f"the LQR diverged: W grew a hundredfold by t = {self.time:.4g} s"
                )
            if governed:
                reference = governor(self.state - home)
            elif np.abs(self.state - home).max() <= SETTLED:
                return
        raise _Ended("horizon", f"the LQR had not settled {horizon:.4g} s after the switch")

    def lqr(self, top: float, position: float, speed: float) -> Force:
        (k1, k2, k3, k4), since = self.controller.K.tolist(), self.time

        def force(t: float, x: float, v: float, theta: float, omega: float) -> float:
            lag = x - position - speed * (t - since)
            return -(k1 * lag + k2 * (v - speed) + k3 * (theta - top) + k4 * omega)

        return force

    def advance(
        self,
        phase: str,
        force: Force,
        duration: float,
        events: dict[str, Margin],
        reference: tuple[float, float] | None = None,
    ) -> bool:
        """Integrate one piece. Returns whether one of `events` ended it."""
        dynamics, limit, held = self.dynamics, self.limit, None

        def clipped(t: float, *state: float) -> float:
            return max(-limit, min(limit, force(t, *state)))

        try:
            if self.sampler:
                (times, states, event), held = self.sampler.advance(
                    clipped, self.time, duration, self.state, self.state_constraints, events
                )
            else:
                times, states, event = self.integrator.advance(
                    lambda t, *state: dynamics(*state, clipped(t, *state)),
                    self.time,
                    self.time + duration,
                    self.state,
                    self.state_constraints | events,
                )
        except IntegrationError:
            self.record(phase, force, reference=reference)
            raise
        if event == "track_end":
            # Exactly at the end, the track law divides by zero.
            states[-1, 0] *= 1 + 1e-9
        self.record(phase, force, times, states, reference, held)
        self.time, self.state = float(times[-1]), states[-1]
        if event == "track_end":
            raise _Ended(event, f"the cart hit the end of the track at t = {self.time:.4g} s")
        return event is not None

    def record(
        self,
        phase: str,
        force: Force,
        times: Array | None = None,
        states: Array | None = None,
        reference: tuple[float, float] | None = None,
        held: Array | None = None,
    ) -> None:
        """Keep samples; by default the present state alone."""
        if times is None or states is None:
            times, states = np.array([self.time]), self.state[None]
        rows = zip(times.tolist(), states.tolist())
        wanted = [force(t, *state) for t, state in rows] if held is None else held
        if reference is None:
            references = self.controller.handoff.best_references(from_top(states))
        else:
            references = reference + np.outer(times - times[0], [reference[1], 0])
        forces = np.clip(wanted, -self.limit, self.limit)
        self.pieces.append((times, states, forces, np.full(len(times), phase), references))

    def finish(self, ending: str, reason: str) -> Run:
        # Each piece begins where the last one ended; the later sample is the one in force.
        pieces = [tuple(column[:-1] for column in piece) for piece in self.pieces[:-1]]
        times, states, forces, phases, references = map(
            np.concatenate, zip(*pieces, self.pieces[-1])
        )
        offsets = from_top(states)
        offsets[:, :2] -= references
        # The LQR keeps to the top at which it took over, even if the pole then makes a turn.
        if len(rows := np.flatnonzero(phases == "balance")):
            offsets[rows, 2] = offsets[rows[0], 2] + (states[rows, 2] - states[rows[0], 2])
        levels = quadratic_form(self.controller.P, offsets)
        return Run(
            self.controller, times, states, forces, phases, references, levels, ending, reason
        )
