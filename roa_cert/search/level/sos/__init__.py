"""The SOS method: the S-procedure on a Taylor model with a remainder, checked exactly."""

import contextlib
import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from roa_cert.core.arithmetic.taylor import MAX_ORDER, TooLarge
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions.polynomial import as_polynomial
from roa_cert.search.level.bracket import Bracket
from roa_cert.search.level.floats import FloatConditions
from roa_cert.search.level.outline import rising_levels
from roa_cert.search.level.sos.bare import truncated
from roa_cert.search.level.sos.bases import FULL, GROUPS, NONLINEAR, PARTNERS, choose
from roa_cert.search.level.sos.decompose import Decomposer
from roa_cert.search.level.sos.levels import Trials, accuracy_for
from roa_cert.search.level.structure import Structure

_FIRST_ORDER = 3
_RICHEST = FULL + 2
_MAX_DENSE_STATES = 4  # with more nonlinear states than this, the search starts with GROUPS


@dataclass
class SumsOfSquares:
    bracket: Bracket
    in_floats: FloatConditions
    structure: Structure
    solver: str = "SCS"
    reserve: float = 0.0  # seconds to leave for another method

    def __post_init__(self) -> None:
        if as_polynomial(self.in_floats.system.V, self.in_floats.system.z) is None:
            raise NotProved("sums of squares need a V that is a polynomial")

    def time_left(self) -> float:
        return max(self.bracket.budget.left - self.reserve, 0.0)

    def trials(self, order: int, richness: int) -> Trials:
        structure, n = self.structure, self.in_floats.n
        decomposer = Decomposer(
            partial(choose, structure, richness), n, self.solver, self.time_left
        )
        witness = self.bracket.witness
        offset = None if witness is None else witness.state - self.in_floats.equilibrium
        trials = Trials(
            self.in_floats, structure, decomposer, order, [([*range(n)], self.in_floats)], offset
        )
        if self.in_floats.system.P is not None:
            trials.unmixed = {GROUPS: structure.nonlinear, PARTNERS: n}.get(richness, 0)
        return trials

    @property
    def leanest(self) -> int:
        return GROUPS if self.structure.nonlinear > _MAX_DENSE_STATES else NONLINEAR

    def richer(self, richness: int) -> int:
        has_partners = max(map(len, self.structure.partners), default=0) > 1
        return richness + (1 if has_partners or richness != GROUPS else 2)

    def prove_every_level(self) -> None:
        # Powers of 2 on the diagonal keep the polynomials sparse and their coefficients short.
        sizes = np.linalg.norm(self.in_floats.whitening, axis=1)
        T = np.diag(2.0 ** np.round(np.log2(sizes)))[:, list(self.structure.order)]
        for scale in (1.0,) if self.in_floats.system.P is not None else (4.0, 256.0):
            for richness in (self.leanest, FULL):
                with contextlib.suppress(TooLarge):
                    trials = self.trials(1, richness)
                    if trials.attempt(math.inf, 1e-9, scale * T) and trials.evidence:
                        self.bracket.raise_to(math.inf, trials.evidence)
                        return

    def prove(self, order: int | None = None) -> None:
        """Raise the bracket's lower end. Without an `order`, it rises while that pays."""
        bracket = self.bracket
        if bracket.target < math.inf:
            self._approach(bracket.target, order)
            return
        for goal in rising_levels(self.in_floats):
            self._approach(goal, order)
            if bracket.proved < goal:
                return

    def _approach(self, goal: float, fixed: int | None) -> None:
        bracket, order, richness = self.bracket, fixed or _FIRST_ORDER, self.leanest
        can_rise = fixed is None and self.structure.graded > 0
        best, stalls = None, 0
        while self.time_left() and richness <= _RICHEST:
            trials, before = self.trials(order, richness), goal - (best.high if best else 0)
            try:
                self._run(trials, goal, share=0.2)
            except TooLarge as reason:
                bracket.obstacles.append(str(reason))
                break
            if bracket.proved >= goal or bracket.is_settled:
                return
            if trials.low and (best is None or trials.low > best.low):
                best = trials
            is_closing = trials.low > 0 and goal - trials.low < 0.8 * before
            model_fails = trials.model_fails and self.structure.graded > 0
            stalls = 0 if is_closing or (model_fails and not trials.low) else stalls + 1
            if model_fails and (fixed or order == MAX_ORDER):
                bracket.obstacles.append(f"the remainder at order {order} is too large")
                break
            if stalls > 1 + can_rise:
                why = "sums of squares of higher degree do not close the gap"
                bracket.obstacles.append(trials.obstacle if not best and trials.obstacle else why)
                break
            if can_rise and order < MAX_ORDER and (stalls != 1 or model_fails):
                order += 2
            else:
                richness = self.richer(richness)
        if best is not None and bracket.asked is None:
            self._run(best, goal, share=0.0)

    def _run(self, trials: Trials, goal: float, share: float) -> None:
        bracket = self.bracket
        try:
            gap = max(bracket.tol, (goal - bracket.proved) / goal / 100)
            if trials.high == math.inf:
                trials.attempt(goal, accuracy_for(min(gap, 1e-3)))
            if trials.low < goal and bracket.asked is None:
                trials.narrow(goal, bracket.proved, share, bracket.tol / 4)
        finally:
            if trials.evidence is not None:
                bracket.raise_to(trials.low, trials.evidence)

    def bare_level(self, order: int) -> float | None:
        """Return the best level of the Taylor polynomial without its remainder. It is no proof."""
        in_floats = FloatConditions(truncated(self.in_floats.system, self.structure, order))
        # At three times the order, nothing more is cut off.
        trials = replace(self.trials(3 * order, self.leanest), in_floats=in_floats)
        start = min(self.bracket.ceiling, max(rising_levels(self.in_floats), default=1.0))
        for factor in (1.05, 2, 10, 1000):
            if not self.time_left() or not trials.attempt(factor * start, accuracy_for(1e-2)):
                trials.narrow(trials.high, 0.0, 0.0, self.bracket.tol / 100)
                break
        return trials.low or None
