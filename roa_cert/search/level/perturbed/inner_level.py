"""Finds the inner level of a sampled or perturbed loop: the ultimate bound on V."""

import math
from collections.abc import Iterable
from itertools import islice

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved
from roa_cert.core.rules.lyapunov.frame import Frame, require_setting
from roa_cert.core.rules.lyapunov.hold import MAX_SUBSTEPS
from roa_cert.core.rules.lyapunov.perturbed import with_inner_level
from roa_cert.core.rules.lyapunov.reduction import Reduction, reduced
from roa_cert.numerics.period_map import pace
from roa_cert.search.level import interval, radial
from roa_cert.search.level.bracket import Bracket
from roa_cert.search.level.constraint_weights import best_weights
from roa_cert.search.level.interval import floors
from roa_cert.search.level.perturbed.floats import PerturbedFloatConditions
from roa_cert.search.level.perturbed.ultimate_bounds import Annulus, RaySample
from roa_cert.search.level.polish import submit
from roa_cert.search.options import Options

# How far an inner level lies above the estimate, in one try after another.
_SLACKS = 1e-3, 1e-2, 0.04, 0.04, 0.15, 0.15, 0.5, 2, 10, 100
_SHARES = 1e-12, 1e-8, 1e-5, 1e-3, 0.03, 0.3  # of the outer one, if no state is seen to fail
_PROBE_NODES, _PROBE_SHARE = 60_000, 0.25
_MOST_ANNULI = 4
_LEAST_GAIN = 1.1  # for a larger weight on the constraints, which needs smaller boxes


class InnerLevelSearch:
    """Gives the bracket's system an inner level, and the substeps that enclose a period."""

    def __init__(self, bracket: Bracket, options: Options) -> None:
        self.bracket, self._options, system = bracket, options, bracket.system
        require_setting(system, 1e-300)
        interval.require_few_variables(system)
        self._system, self.in_floats = system, PerturbedFloatConditions(system)
        self._steps = min(math.ceil(pace(system) / 0.15), MAX_SUBSTEPS) if system.is_sampled else 1
        self._steps = self._steps or 1
        self._most_steps, self.was_hurried = min(8 * self._steps + 8, MAX_SUBSTEPS), False
        if system.constraints:
            self._discount_constraints()
        self.sample = RaySample(self.in_floats, options.seed)

    def find(self) -> bool:
        """Tell whether the bracket has an inner level, and is ready for its level to be raised."""
        bracket, annuli = self.bracket, islice(self.sample.annuli(), _MOST_ANNULI)
        chosen: Iterable[Annulus] = annuli
        if bracket.asked is not None:  # the annulus that holds it, or else the last one below it
            found = list(annuli)
            chosen = [each for each in found if each.inner < bracket.asked][-1:] or found[:1]
        for annulus in chosen:
            converges = not annulus.inner and self._holds_at_rest()
            if confirmed := self._confirmed(annulus, converges):
                wants_proof = self._options.method != "radial" and not bracket.is_refuted
                return wants_proof and (converges or self._choose_inner(*confirmed))
            bracket.restart(self._system, bracket.reduction)
            if not bracket.budget.left:
                break
        return False

    def _discount_constraints(self) -> None:
        system, in_floats, W = self._system, self.in_floats, self.in_floats.whitening
        curvature = np.trace(W.T @ in_floats.hessian_of_V @ W) / in_floats.n
        scales = np.sqrt(np.abs(in_floats.rise()).max() * curvature) * 3.0 ** np.arange(1, 5)

        def level_with(weights: Reduction) -> float:
            trial = PerturbedFloatConditions(reduced(system, weights))
            return next((a.outer for a in RaySample(trial, self._options.seed).annuli()), 0.0)

        self.bracket.reduction = best_weights(in_floats, scales, level_with, _LEAST_GAIN)
        self._system = reduced(system, self.bracket.reduction)
        self.in_floats = PerturbedFloatConditions(self._system)

    def _confirmed(self, annulus: Annulus, converges: bool) -> Annulus | None:
        """Raise the inner end past each failure that the radial search finds just above it."""
        bracket, (estimate, outer, point) = self.bracket, annulus
        for _ in range(8):
            least = estimate * (1 + _SLACKS[0]) or _SHARES[0] * min(outer, 1e6) * (not converges)
            self._look_for_ceiling(least)
            if converges or bracket.ceiling > 1.005 * least or not bracket.budget.left:
                break
            higher, point = self.in_floats.climb(_lowest_failure(bracket, self.in_floats), outer)
            if not least < (estimate := max(higher, 1.005 * least)) < outer:
                return None
        return Annulus(estimate, min(outer, bracket.ceiling), point)

    def _holds_at_rest(self) -> bool:
        """Whether the proof reaches the equilibrium. For a period, enough substeps are chosen."""
        system, steps = self._system, self._steps
        while system.rests and steps <= (MAX_SUBSTEPS if system.is_sampled else 1):
            frame = Frame(with_inner_level(system, 0, steps), self.in_floats.whitening)
            if interval.holds_on_a_tiny_box(frame):
                self._steps = min(2 * steps, MAX_SUBSTEPS) if steps > self._steps else steps
                return True
            if (steps := 2 * steps) > 8 * self._most_steps or not self.bracket.budget.left:
                break
        return False

    def _look_for_ceiling(self, inner: float) -> None:
        """Start a clean bracket. With a period, add substeps while their error matters."""
        bracket, system = self.bracket, with_inner_level(self._system, inner, self._steps)
        bracket.restart(system, bracket.reduction)
        self.in_floats.floor = inner
        radial.search(bracket, self.in_floats, 3, self._options.rays, self._options.seed)
        if not system.is_sampled or bracket.ceiling == math.inf or bracket.ceiling < 1.005 * inner:
            return
        point, losses = _lowest_failure(bracket, self.in_floats), [math.inf] * 2
        while bracket.budget.left:
            rays = floors.along_rays(bracket.system, point[None])
            loss = 1 - rays.V[rays.fail_above(inner)].min(initial=math.inf) / bracket.ceiling
            # A large loss is only known roughly, so it gets two doublings to show a gain.
            is_futile = (0.5 * losses[-1] if loss < 0.01 else 0.7 * losses[-2]) < loss < 0.3
            most = self._most_steps if loss < 0.01 else min(8 * self._most_steps, MAX_SUBSTEPS)
            if loss < 0.3 * bracket.tol or is_futile or 2 * self._steps > most:
                break
            self._steps, losses = 2 * self._steps, [*losses, loss]
            bracket.system = with_inner_level(self._system, inner, self._steps)
        bracket.upper, bracket.witness, bracket.failure = math.inf, None, None
        self.offer_witness(point)
        floors.lower_to_floor(bracket, self.in_floats, point[None])

    def offer_witness(self, point: Array) -> None:
        """Go out along the ray until the enclosure of a period shows a failure."""
        rays, n = floors.along_rays(self.bracket.system, point[None]), self.in_floats.n
        fails = rays.rises & (self.bracket.system.inner < rays.V) & (self.bracket.upper > rays.V)
        is_beyond = np.any(self.in_floats.values(rays.points)[1][:, 1:] > 0, axis=1)
        for row in [*rays.points[fails][:2], *rays.points[is_beyond][::4]]:
            if self.in_floats.V(row) < self.bracket.upper:
                submit(self.bracket, self.in_floats.equilibrium + row[:n], row[n:], ())

    def _choose_inner(self, estimate: float, outer: float, point: Array | None) -> bool:
        """Take the first inner level with which a level just above it is proved at little cost."""
        bracket, top = self.bracket, min(outer, self.bracket.asked or math.inf)
        slacks = [slack for slack in _SLACKS if slack >= min(bracket.tol, 0.04)]
        guesses = [] if estimate else [share * min(outer, 1e6) for share in _SHARES]
        while bracket.budget.left and (slacks if estimate else guesses):
            if point is not None:  # the enclosures may need more than floats see
                rays = floors.along_rays(bracket.system, point[None])
                heights = rays.height[rays.may_rise & (math.sqrt(estimate * outer) > rays.V)]
                estimate = float(heights[heights < outer].max(initial=estimate))
            inner = float(f"{estimate * (1 + slacks.pop(0)) if estimate else guesses.pop(0):.6g}")
            if not inner * 1.001 < top:
                break
            probe = self._probe(inner, min(1.2 * inner, math.sqrt(inner * top)))
            is_clear = probe.ceiling >= 0.999 * outer  # a failure at the outer end is no news
            if probe.evidence and is_clear and probe.proved > 1.0005 * inner:
                bracket.system = probe.system
                bracket.raise_to(probe.proved, probe.evidence)
                return True
            point = _lowest_failure(probe, self.in_floats) if probe.ceiling < math.inf else None
            if point is not None:
                estimate, point = self.in_floats.climb(point, outer)
                estimate = max(estimate, inner)
                if estimate > 1.1 * inner:  # it was the estimate that was wrong, not the slack
                    slacks.insert(0, 0.01)
        return False

    def _probe(self, inner: float, goal: float) -> Bracket:
        bracket, self.in_floats.floor = self.bracket, inner
        system = with_inner_level(self._system, inner, self._steps)
        budget = bracket.budget.share(_PROBE_SHARE)
        probe = Bracket(system, bracket.tol, budget, goal, bracket.threads)
        interval.prove_level(probe, self.in_floats, goal, _PROBE_NODES)
        self.was_hurried |= not probe.budget.left
        return probe


def _lowest_failure(bracket: Bracket, in_floats: PerturbedFloatConditions) -> Array:
    witness = bracket.witness
    if witness and (bracket.suspect is None or bracket.upper <= bracket.ceiling * (1 + 1e-6)):
        return np.r_[witness.state - in_floats.equilibrium, witness.q]
    if bracket.suspect is None:
        raise NotProved("the region meets the edge of [domain] at once")
    return bracket.suspect
