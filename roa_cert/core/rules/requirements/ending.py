"""Requirements about all time, which a flowpipe meets by ending in a level of V.

Theorem. Let a level of a quadratic V be proved, and let c lie between its inner level and itself.
Then V <= c is invariant, at the samples if there is a period. Let each condition hold on a flowpipe
from all of that ellipsoid over one period, at a time after which the loop is autonomous and no
comparison with t changes any more. Then it holds for ever on each motion that is in the ellipsoid
at such a time. A condition sees an angle as it runs, so each count of whole turns is tested.
"""

import itertools
import math
from dataclasses import replace

import numpy as np

from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arithmetic.definite import is_semidefinite, rational_matrix
from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.conditions import Condition
from roa_cert.core.expressions.exact import enclose
from roa_cert.core.expressions.expr import Expr
from roa_cert.core.expressions.zeros import is_zero
from roa_cert.core.model.clock import crossing, eventually, latest, uses_time
from roa_cert.core.model.feedback import changes_by_a_turn
from roa_cert.core.model.statement import Statement
from roa_cert.core.ode.integrator import Domain, Integrator
from roa_cert.core.ode.monitor import Goal
from roa_cert.core.rules.lyapunov.level import Level
from roa_cert.core.rules.reach.flowpipes import Driver, StepAdvice
from roa_cert.core.rules.reach.reach_avoid import turning_angles
from roa_cert.core.rules.reach.targets import into_level
from roa_cert.core.rules.requirements.stages import StageFlowpipes, StagePrograms
from roa_cert.core.rules.requirements.task import (
    Bounds,
    Ending,
    Task,
    during,
    past,
    specification_of,
)

MAX_TURNS = 1000


def lasting(statement: Statement, bounds: Bounds) -> list[tuple[Condition, float]]:
    """Return each condition that has to hold for ever, with its slack."""
    spec = specification_of(statement)
    return [
        (condition, bound if spec.requirements[k].kind == "always" else 0.0)
        for k, bound in bounds.items()
        if spec.requirements[k].is_endless and (condition := spec.stages[-1].conditions[k])
    ]


def counted_angles(statement: Statement, bounds: Bounds) -> list[int]:
    """Return the angles whose whole turns a lasting condition may tell apart."""
    margins = [e for condition, _ in lasting(statement, bounds) for e in condition.margins]
    z, wraps = specification_of(statement).z, [e for e in ex.in_order(margins) if e.op == "wrap"]
    margins = substitute(margins, dict(zip(wraps, ex.variables("wrapped", len(wraps)))))
    return [
        i
        for i in turning_angles(statement)
        if not all(map(is_zero, changes_by_a_turn(margins, {}, z[i]) or ()))
    ]


def timeless_from(statement: Statement, bounds: Bounds) -> float:
    """From then on the loop is free of t, and each margin is too, or only moves away from 0."""
    margins, after = eventually([e for each, _ in lasting(statement, bounds) for e in each.margins])
    for margin in (e for e in margins if uses_time([e])):
        if not (found := crossing(margin)):
            raise NotProved("a condition that has to hold for ever depends on t for ever")
        after = max(after, latest(found[0]))
    after = max(after, statement.plant.autonomous_from)
    if after == -math.inf:
        return after
    return math.floor(after) + 0.5 if statement.plant.discrete else after + 1e-6 * abs(after) + 1e-9


def ending_of(
    statement: Statement,
    level: Level,
    bounds: Bounds,
    c: float,
    turns: dict[int, tuple[int, int]],
    T: Array,
) -> Ending:
    """T only makes the test for V <= c sharper."""
    spec = specification_of(statement)
    kinds = [spec.requirements[k].kind for k in bounds]
    if level.inner and spec.is_required and "converges" in kinds:
        raise NotProved("the level is not claimed to converge")
    is_lower = statement.full.P is not None and level.inner <= c <= level.level and c > 0
    if not (is_lower or c == level.level):
        raise NotProved("the level to end in is not invariant")
    if [*turns] != counted_angles(statement, bounds):
        raise NotProved("the turns are not those of the angles that a condition tells apart")
    target = into_level(statement, c, level.evidence, T).target
    return Ending(replace(target, constraints=()), timeless_from(statement, bounds), turns)


def require_lasting(
    statement: Statement, bounds: Bounds, ending: Ending, advice: StepAdvice, driver: type[Driver]
) -> Array:
    """Raise NotProved unless the conditions hold for ever from the ending. Return their slacks."""
    if not (conditions := lasting(statement, bounds)):
        return np.zeros(0)
    spec = specification_of(statement)
    loop, count = spec.loop, len(spec.stages)
    # A margin that grows with t is least at the earliest time of arrival.
    earliest = 0.0 if ending.after == -math.inf else ending.after
    first = ex.const(math.ceil(earliest) if loop.is_map else earliest)
    last = first + (loop.period if loop.is_sampled else ex.ZERO)
    goals = tuple(
        Goal("always", during(c, None, last, loop.is_map), slack) for c, slack in conditions
    )
    task = Task(spec, (goals,) * count, (Domain(),) * count, past(last, loop.is_map))
    programs = StagePrograms(task, count - 1, replace(advice, rescaled=False), driver)
    table = _ellipsoids(statement, ending, first, programs.integrator)
    durations = np.full(table.shape[1], 2 * latest(last - first) + 2 * loop.is_map + advice.step)
    for attempt in range(3):
        pipes = StageFlowpipes(programs, table.copy())
        programs.driver.follow(pipes, durations, np.inf, lambda: True, attempt)
        if pipes.has_arrived.all():
            return np.asarray(-pipes.record[:-1].max(axis=1))
    raise NotProved("a condition is not shown to hold on all of the level that the motions end in")


def _ellipsoids(statement: Statement, ending: Ending, time: Expr, integrator: Integrator) -> Array:
    """Return a table with the ending's level at this time, once for each count of turns."""
    z, loop = specification_of(statement).z, integrator.loop
    counts = [range(least, most + 1) for least, most in ending.turns.values()]
    if math.prod(map(len, counts)) > MAX_TURNS:
        raise NotProved(f"the turns are past the limit of {MAX_TURNS:,}")
    entries = []
    for turns in itertools.product(*counts):
        shifts = {i: 2 * ex.PI * k for i, k in zip(ending.turns, turns)} | {len(z): time}
        entries += [shifts.get(i, ex.ZERO) for i in range(integrator.axes)]
    column = Balls.column(enclose(entries))
    mid, rad = (part.reshape(-1, integrator.axes).T for part in (column.mid, column.rad))
    half = np.zeros(mid.shape)
    half[len(loop.states) :] = 1.0  # all of the ranges
    table = integrator.start(Balls.around(mid, rad), half)
    # The generators after those of the axes are an ellipsoid's.
    place = np.array([loop.variables.index(v) for v in (*z, *loop.memory)])
    T = _round_ellipsoid(statement, ending.target.level)
    integrator.read(table).sets.generators[place[:, None], integrator.axes + place] = T[..., None]
    return table


def _round_ellipsoid(statement: Statement, c: float) -> Array:
    """Return a T whose image of the unit ball holds z' P z <= c, since T' P T >= c I."""
    if (P := statement.full.P) is None or c == math.inf:
        raise NotProved("a condition that has to hold for ever needs a level of a quadratic V")
    try:
        root = np.linalg.cholesky(np.array(P, dtype=float))
        T = np.linalg.inv(root).T * math.sqrt(c) * 1.0001
        exact, least = rational_matrix(T), rational_matrix(c * np.eye(len(P)))
    except (np.linalg.LinAlgError, ValueError, OverflowError):
        raise NotProved("V is too nearly singular") from None
    if not is_semidefinite(exact.transpose() * rational_matrix(P) * exact - least):
        raise NotProved("V is too nearly singular")
    return np.asarray(T)
