"""Simulates where motions end up, and how much room the lasting conditions leave round that."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.model.specification import Specification
from roa_cert.core.ode.integrator import Shear
from roa_cert.core.rules.reach.flowpipes import StepAdvice
from roa_cert.core.rules.requirements.sliding import switch_of
from roa_cert.core.rules.requirements.subsystem import Subsystem
from roa_cert.numerics.budget import Budget
from roa_cert.numerics.evaluate import Evaluator
from roa_cert.numerics.lattice import lattice
from roa_cert.numerics.phase_simulation import PhaseSimulator, slack_of
from roa_cert.numerics.simulation import AT_REST, UNDECIDED

_STEPS = 1500, 6000, 24_000
_POINTS = 2000
_SETTLED = 0.4  # the share of a simulation by which the conditions should hold
_CORRELATED = 0.5  # a shear is worth a try if it leaves this share of some width


@dataclass(frozen=True)
class Attractor:
    """Rows of late points of motions: the axes `x` of a subsystem, and the parameters `q`."""

    x: Array
    q: Array
    sizes: Array  # of the axes, over the whole of the motions
    time: float  # that the motions take to settle
    slides: bool  # whether each motion stays on a switching surface, once it meets it
    is_of_all: bool  # whether every motion settles
    slacks: Array  # the least of each condition
    slacks_at: Callable[[Array], Array]  # of the conditions and then of [domain], for rows (x, q)

    def _matrix(self, shear: Shear) -> Array:
        matrix = np.eye(self.x.shape[1] + self.q.shape[1])
        for i, j, slope in shear:
            matrix[i, j] = slope
        return matrix

    def coordinates(self, shear: Shear) -> Array:
        points = np.hstack([self.x, self.q])
        return np.linalg.solve(self._matrix(shear), points.T).T[:, : len(self.sizes)]

    def shears(self) -> list[Shear]:
        """Regress each axis on the parameters, and then also on the earlier axes."""
        n, found = len(self.sizes), list[Shear]()
        y = np.hstack([self.x, self.q])
        y -= y.mean(axis=0)
        for uses_axes in (False, True):
            own, shear = y.copy(), []
            for i in range(n):
                others = [*range(n, y.shape[1]), *range(i * uses_axes)]
                others = [j for j in others if j >= n or np.ptp(own[:, j]) > 1e-4 * self.sizes[j]]
                slopes = np.linalg.lstsq(own[:, others], y[:, i], rcond=None)[0]
                rest = y[:, i] - own[:, others] @ slopes
                if np.ptp(rest) < _CORRELATED * np.ptp(y[:, i]) - 1e-4 * self.sizes[i]:
                    own[:, i] = rest
                    shear += [(i, j, float(slope)) for j, slope in zip(others, slopes)]
            found.append(tuple(shear))
        return [*dict.fromkeys(found)]

    def room(self, shear: Shear) -> Array:
        """Return how far each coordinate may move from the points, within the conditions."""
        n, points = len(self.sizes), np.hstack([self.x, self.q])
        moves = np.sign(lattice(len(points), n)) * self.sizes @ self._matrix(shear)[:, :n].T
        share = 0.5
        while share > 1e-9 and not np.all(self.slacks_at(points + share * moves) >= 0):
            share *= 0.8
        return np.asarray(share * self.sizes)


def attractor_of(
    spec: Specification,
    part: Subsystem,
    indices: list[int],
    points: Array,
    advice: StepAdvice,
    budget: Budget,
) -> Attractor:
    """Simulate for longer until the conditions have settled. Raise NotProved if they do not."""
    loop, n, (goals,), (domain,) = part.loop, len(spec.z), part.task.goals, part.task.domains
    roots = [*(slack_of(goal.condition) for goal in goals), *(-face for face in domain.faces)]
    roots = substitute(roots, dict(zip(loop.held, loop.inputs)))
    evaluate = Evaluator(roots, part.axes + loop.parameters + loop.signals)
    names = spec.loop.variables + spec.loop.parameters
    columns = [names.index(v) for v in part.axes + loop.parameters]

    def slacks_at(rows: Array) -> Array:
        return evaluate(np.pad(rows, [(0, 0), (0, len(loop.signals))]))

    simulator = PhaseSimulator(
        _with_dropped_at_rest(spec, part), indices, None, advice.scales, advice.step
    )
    for steps in _STEPS:
        seen: list[tuple[Array, Array]] = []
        findings = simulator.follow(
            points,
            steps,
            lambda: budget.left > 0,
            lambda rows, _, x, seen=seen: seen.append((rows, x.copy())),  # type: ignore[misc]
        )
        rows, x = (np.concatenate(parts, axis=-1) for parts in zip(*seen))
        first, last = points[:, n], np.full(len(points), -np.inf)
        np.maximum.at(last, rows, x[n])
        is_kept = np.isin(findings.fates.kind, (UNDECIDED, AT_REST))
        settled = np.fmax(findings.time[:-1].max(axis=0), part.after) - first
        is_settled = is_kept & (settled <= _SETTLED * (last - first))
        is_settled |= (findings.fates.kind == AT_REST) & (first + settled < last)
        if np.all(is_settled == is_kept) or not budget.left:
            break
    since = np.where(findings.fates.kind == AT_REST, last, first + 0.6 * (last - first))
    late = x[columns][:, is_settled[rows] & (x[n] >= since[rows])].T
    if not len(late):
        raise NotProved("in simulation, no motion keeps to it for good")
    if len(rests := findings.fates.end[is_settled & (findings.fates.kind == AT_REST)][:, columns]):
        # Between two points of rest there is a saddle, which a few motions end in.
        shares = np.linspace(0, 1, _POINTS)[:, None]
        first_end, second_end = (
            np.resize(r, (_POINTS, len(columns))) for r in (rests, np.roll(rests, 1, 0))
        )
        between = shares * first_end + (1 - shares) * second_end
        late = np.vstack([_some(late), between[np.all(slacks_at(between) > 0, axis=1)]])
    late, k = _some(late), len(part.axes)
    sizes = np.ptp(x[columns[:k]][:, is_settled[rows]], axis=1)
    sizes = np.where(sizes > 1e-9 * advice.scales[columns[:k]], sizes, advice.scales[columns[:k]])
    slacks = np.maximum(slacks_at(late).min(axis=0)[: len(goals)], 0.0)
    time = float(max(2 * settled[is_settled].max(), 0.2 * (last - first)[is_settled].max()))
    slides = _all_slide(spec, rows, x[: len(names)], is_settled)
    return Attractor(
        late[:, :k], late[:, k:], sizes, time, slides, bool(is_settled.all()), slacks, slacks_at
    )


def _with_dropped_at_rest(spec: Specification, part: Subsystem) -> Specification:
    """A dropped state may grow for ever, which would end a simulation."""
    loop, resting = spec.loop, copy.copy(spec)
    values = tuple(
        (x if loop.is_map else ex.ZERO) if x in spec.z and x not in part.axes else value
        for x, value in zip(loop.variables, loop.dynamics.values)
    )
    dynamics = replace(loop.dynamics, values=values)
    loop = replace(loop, jumps=(dynamics,)) if loop.is_map else replace(loop, flow=dynamics)
    resting.stages = [*spec.stages[:-1], replace(spec.stages[-1], loop=loop)]
    return resting


def _all_slide(spec: Specification, rows: Array, x: Array, counts: Array) -> bool:
    """Whether the motions that count end on a surface, which none of them has crossed."""
    if (sign := switch_of(spec.loop)) is None:
        return False
    g = Evaluator(sign.args, spec.loop.variables + spec.loop.parameters)(x.T)[:, 0]
    paths = [g[rows == row] for row in np.flatnonzero(counts)]
    near = 1e-3 * max(np.abs(path).max() for path in paths)
    return all(abs(path[-1]) <= near and min(path.max(), -path.min()) <= near for path in paths)


def _some(rows: Array) -> Array:
    return np.asarray(rows[np.linspace(0, len(rows) - 1, _POINTS).astype(int)])
