"""Brackets a level of a loop that is not ideal, and finds the inner level that goes with it."""

import math
from dataclasses import replace
from itertools import islice

import numpy as np

from roa_cert.answers.result import Result
from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved, ProblemError
from roa_cert.core.expressions.exact import precision
from roa_cert.core.rules.lyapunov.frame import Frame, require_setting
from roa_cert.core.rules.lyapunov.hold import MAX_SUBSTEPS
from roa_cert.core.rules.lyapunov.perturbed import with_inner_level
from roa_cert.core.rules.lyapunov.reduction import Reduction, reduced
from roa_cert.numerics.evaluate import slopes_at_origin
from roa_cert.numerics.period_map import pace
from roa_cert.reading.problem import Problem
from roa_cert.search.advice import worded
from roa_cert.search.level import interval, radial
from roa_cert.search.level.bracket import Bracket
from roa_cert.search.level.interval import floors
from roa_cert.search.level.perturbed import wording
from roa_cert.search.level.perturbed.floats import PerturbedFloatConditions
from roa_cert.search.level.perturbed.ultimate_bounds import RaySample
from roa_cert.search.level.polish import submit
from roa_cert.search.options import Options

# How far an inner level lies above the estimate, in one try after another.
_SLACKS = 1e-3, 1e-2, 0.04, 0.04, 0.15, 0.15, 0.5, 2, 10, 100
_SHARES = 1e-12, 1e-8, 1e-5, 1e-3, 0.03, 0.3  # of the outer one, if no state is seen to fail
_PROBE_NODES, _PROBE_SHARE = 60_000, 0.25
_MOST_BANDS = 4
_MOST_PACE = MAX_SUBSTEPS // 4
_LEAST_GAIN = 1.1  # for a larger weight on the constraints, which needs smaller boxes


class Unsuited(ProblemError):
    """The method that was asked for only handles ideal loops. The arguments are clauses."""

    def __str__(self) -> str:
        return "; ".join(self.args)


def run(problem: Problem, bracket: Bracket, options: Options) -> Result:
    """Tighten the bracket as far as the time allows, and word the outcome."""
    if options.method == "sos" or options.plain or options.solver:
        what = "the paper's plain search" if options.plain else "the method sos"
        raise Unsuited(
            f"{what} cannot handle {wording.cause(problem)}",
            "leave out the method and its options",
        )
    if problem.period and (constants := pace(problem.statement.full)) > _MOST_PACE:
        text = (
            f"no level was proved: the period spans {constants:.3g} of the plant's fastest time "
            f"constant, above the limit of {_MOST_PACE}; shorten it, or leave the fast mode out"
        )
        return worded(Result(problem, "inconclusive", method=options.method), text)
    state = _Run(problem, bracket, options)
    try:
        with precision(64), bracket.budget.until_interrupted():
            state.prove()
    except NotProved as reason:
        state.bracket.obstacles += reason.args
    state.bracket.tol = bracket.tol
    if state.was_hurried and not state.bracket.proved:
        bracket.budget.use_up()
    return wording.outcome(problem, state.bracket, state.in_floats, state.survey, options.method)


class _Run:
    def __init__(self, problem: Problem, bracket: Bracket, options: Options) -> None:
        self._system = system = problem.statement.full
        self._options, self.in_floats = options, PerturbedFloatConditions(system)
        # With a period, the error of its enclosure takes the rest of the tolerance.
        self._fresh = replace(
            bracket, system=system, tol=bracket.tol * (0.6 if system.is_sampled else 1)
        )
        self.bracket, self.was_hurried = replace(self._fresh), False
        self.survey: RaySample | None = None
        self._steps = (
            min(math.ceil(pace(system) / 0.15) or 1, MAX_SUBSTEPS) if system.is_sampled else 1
        )
        self._most_steps = min(8 * self._steps + 8, MAX_SUBSTEPS)

    def prove(self) -> None:
        require_setting(self._system, 1e-300)
        interval.require_few_variables(self._system)
        if self._system.constraints:
            self._discount_constraints()
        self.survey = survey = RaySample(self.in_floats, self._options.seed)
        bands, asked = survey.bands(), self.bracket.asked
        if asked is not None:  # the band that holds it, or else the last one below it
            found = list(islice(bands, _MOST_BANDS))
            bands = iter([band for band in found if band[0] < asked][-1:] or found[:1])
        for inner, outer, point in islice(bands, _MOST_BANDS):
            if self._prove_band(inner, outer, point) or not self.bracket.time_left:
                return

    def _discount_constraints(self) -> None:
        """Raise the weight on states that break the constraints while that raises the level."""
        system, in_floats, W = self._system, self.in_floats, self.in_floats.whitening
        sizes = np.linalg.norm(slopes_at_origin(in_floats.system, system.constraints) @ W, axis=1)
        if not (np.isfinite(sizes).all() and sizes.all()):
            raise NotProved("a constraint has no slope at the equilibrium")
        scale = np.sqrt(
            np.abs(in_floats.rise()).max()
            * np.trace(W.T @ in_floats.hessian_of_V @ W)
            / in_floats.n
        )
        best = -1.0
        for factor in 3.0 ** np.arange(1, 5):
            weights = Reduction(tuple((2.0 ** np.round(np.log2(factor * scale / sizes))).tolist()))
            in_floats = PerturbedFloatConditions(trial := reduced(system, weights))
            outer = next(RaySample(in_floats, self._options.seed).bands(), (0.0, 0.0))[1]
            if best > 0 and not outer > _LEAST_GAIN * best:
                break
            best, self._system, self.in_floats = outer, trial, in_floats
            self._fresh = replace(self._fresh, system=trial, reduction=weights)

    def _prove_band(self, estimate: float, outer: float, point: Array | None) -> bool:
        """Tell whether there is a band, as far as floats can see."""
        converges = not estimate and self._holds_at_rest()
        for _ in range(8):
            least = (
                0.0 if converges else estimate * (1 + _SLACKS[0]) or _SHARES[0] * min(outer, 1e6)
            )
            self._look_for_ceiling(least)
            if converges or self.bracket.ceiling > 1.005 * least or not self.bracket.time_left:
                break
            higher, point = self.in_floats.climb(
                _lowest_failure(self.bracket, self.in_floats), outer
            )
            if not least < (estimate := max(higher, 1.005 * least)) < outer:
                self.bracket = replace(self._fresh, obstacles=[])
                return False
        bracket = self.bracket
        if self._options.method == "radial" or bracket.is_refuted:
            return True
        if converges or self._choose_inner(estimate, min(outer, bracket.ceiling), point):
            interval.prove(bracket, self.in_floats, True)
            if self._system.is_sampled and bracket.suspect is not None and not bracket.interrupted:
                self._offer_witness(bracket.suspect)
        return True

    def _holds_at_rest(self) -> bool:
        """Whether the proof reaches the equilibrium. For a period, enough substeps are chosen."""
        system, steps = self._system, self._steps
        while system.rests and steps <= (MAX_SUBSTEPS if system.is_sampled else 1):
            if interval.holds_on_a_tiny_box(
                Frame(with_inner_level(system, 0, steps), self.in_floats.whitening)
            ):
                self._steps = min(2 * steps, MAX_SUBSTEPS) if steps > self._steps else steps
                return True
            if (steps := 2 * steps) > 8 * self._most_steps or not self.bracket.time_left:
                break
        return False

    def _look_for_ceiling(self, inner: float) -> None:
        """Start a clean bracket. With a period, add substeps while their error matters."""
        system, self.in_floats.floor = with_inner_level(self._system, inner, self._steps), inner
        self.bracket = bracket = replace(self._fresh, system=system, obstacles=[])
        radial.search(bracket, self.in_floats, 3, self._options.rays, self._options.seed)
        if not system.is_sampled or bracket.ceiling == math.inf or bracket.ceiling < 1.005 * inner:
            return
        point, losses = _lowest_failure(self.bracket, self.in_floats), [math.inf] * 2
        while bracket.time_left:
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
        self._offer_witness(point)
        floors.lower_to_floor(bracket, self.in_floats, point[None])

    def _offer_witness(self, point: Array) -> None:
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
        while bracket.time_left and (slacks if estimate else guesses):
            if point is not None:  # the enclosures may need more than floats see
                rays = floors.along_rays(bracket.system, point[None])
                heights = rays.height[rays.may_rise & (math.sqrt(estimate * outer) > rays.V)]
                estimate = float(heights[heights < outer].max(initial=estimate))
            inner = float(f"{estimate * (1 + slacks.pop(0)) if estimate else guesses.pop(0):.6g}")
            if not inner * 1.001 < top:
                break
            probe = self._probe(inner, min(1.2 * inner, math.sqrt(inner * top)))
            if probe.evidence and probe.ceiling == math.inf and probe.proved > 1.0005 * inner:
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
        probe = Bracket(
            system, bracket.tol, bracket.budget.share(_PROBE_SHARE), goal, bracket.threads
        )
        interval.prove_level(probe, self.in_floats, goal, _PROBE_NODES)
        self.was_hurried |= not probe.time_left
        return probe


def _lowest_failure(bracket: Bracket, in_floats: PerturbedFloatConditions) -> Array:
    witness = bracket.witness
    if witness and (bracket.suspect is None or bracket.upper <= bracket.ceiling * (1 + 1e-6)):
        return np.r_[witness.state - in_floats.equilibrium, witness.q]
    if bracket.suspect is None:
        raise NotProved("the region meets the edge of [domain] at once")
    return bracket.suspect
