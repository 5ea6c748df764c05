"""The interval method: branch and bound on the true dynamics, down to the equilibrium."""

import math
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions.effort import limited_time
from roa_cert.core.expressions.exact import precision
from roa_cert.core.model.system import System
from roa_cert.core.rules.lyapunov.frame import Frame
from roa_cert.core.rules.lyapunov.perturbed import tests_for
from roa_cert.core.rules.lyapunov.singular import Neighbourhood
from roa_cert.numerics.evaluate import nominal_q
from roa_cert.search.level.bracket import Bracket
from roa_cert.search.level.floats import FloatConditions
from roa_cert.search.level.interval import coordinates, near_origin
from roa_cert.search.level.interval.component import ComponentSearch, Escaped
from roa_cert.search.level.interval.search import Search
from roa_cert.search.level.outline import rising_levels

MAX_DIMENSION = 24
_TRIAL_NODES = 30_000
_RIVAL_NODES = 40_000


def prove(
    bracket: Bracket,
    in_floats: FloatConditions,
    is_regular: bool,
    rival: Callable[[], None] | None = None,
) -> None:
    """Tighten both ends of the bracket. `is_regular` says that V' is definite at x*.

    `rival` gets one turn if the boxes multiply, as when the level fails on a whole surface.
    """
    require_few_variables(in_floats.system)
    with ThreadPoolExecutor(bracket.threads) as pool, precision(64):
        attempt = _Attempts(bracket, in_floats, is_regular, pool, rival)
        if bracket.target < math.inf:
            attempt.down_from(bracket.target)
            return
        for goal in rising_levels(in_floats):
            if goal > bracket.proved:
                attempt.down_from(goal, _TRIAL_NODES)
                if bracket.target < math.inf:  # a failing point came to light
                    attempt.down_from(bracket.target)
                if bracket.target < math.inf or not bracket.budget.left:
                    return
                if bracket.proved < goal:
                    attempt.between(goal)
                    return


def prove_level(bracket: Bracket, in_floats: FloatConditions, goal: float, max_nodes: int) -> None:
    """Try one level, with a limited number of boxes."""
    with ThreadPoolExecutor(bracket.threads) as pool, precision(64):
        _Attempts(bracket, in_floats, True, pool, None).down_from(goal, max_nodes)


def require_few_variables(system: System) -> None:
    if system.n + len(system.q) > MAX_DIMENSION:
        perturbed = "states, delayed inputs, ranges and signals"
        what = "states and ranges" if system.is_ideal else perturbed
        raise NotProved(f"the interval method has a limit of {MAX_DIMENSION} {what}")


@dataclass
class _Attempts:
    bracket: Bracket
    in_floats: FloatConditions
    is_regular: bool
    pool: Executor
    rival: Callable[[], None] | None

    def down_from(self, goal: float, max_nodes: float = math.inf) -> None:
        bracket, widening = self.bracket, 1.0
        kind = ComponentSearch if self.in_floats.system.P is None else Search
        while not bracket.is_settled and bracket.budget.left:
            search = kind(bracket, self.in_floats, *self._frame(goal, widening), goal, self.pool)
            try:
                if self.rival and max_nodes > _RIVAL_NODES and not search.run(_RIVAL_NODES):
                    search.finish()
                    self.rival()
                search.run(max_nodes)
                return
            except Escaped:
                widening *= 4
                if widening > 64:
                    raise
            finally:
                search.finish()

    def between(self, failed: float) -> None:
        """Try a few levels between the proved one and one that cost too much."""
        bracket = self.bracket
        for _ in range(3):
            if not (failed > 1.5 * bracket.proved > 0 and bracket.budget.left):
                return
            goal = math.sqrt(failed * bracket.proved)
            self.down_from(goal, _TRIAL_NODES / 3)
            failed = failed if bracket.proved >= goal else goal

    def _frame(self, goal: float, widening: float) -> tuple[Frame, Neighbourhood | None]:
        system, in_floats, budget = self.bracket.system, self.in_floats, self.bracket.budget
        if not system.is_ideal:
            return Frame(system, coordinates.choose(in_floats, goal) * widening), None
        if self.is_regular and in_floats.system.V_is_centred:
            frame = Frame(in_floats.system, coordinates.choose(in_floats, goal) * widening)
            if not in_floats.has_kink_at_origin or holds_on_a_tiny_box(frame):
                return frame, None
        with limited_time(budget.left + 1):
            return near_origin.find(in_floats, goal, widening, budget)


def holds_on_a_tiny_box(frame: Frame) -> bool:
    system = frame.system
    centre = np.concatenate([nominal_q(system), np.zeros(system.n)])[None]
    tests, one = tests_for(frame, Balls), np.ones(1)
    found = tests.enclose(centre, np.full(centre.shape, 2.0**-40))
    return bool(found.at_origin[0]) and bool(
        tests.decreases(found, one, np.ones((2 * centre.size + 1, 1)), one > 0)[0]
    )
