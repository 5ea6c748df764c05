"""Simulates the way out of an unstable equilibrium, to say where it ends. It proves nothing."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.expressions.calculus import substitute
from roa_cert.numerics.evaluate import Evaluator
from roa_cert.numerics.linear import growth
from roa_cert.reading.problem import Problem

MAX_EVALUATIONS = 7000  # of f, for one question; counted, so every machine gives the same answer
_CHUNK = 100  # steps between two looks at the motion
_MAX_LOOPS = 8  # of one period through the section
_MAX_MAP_PERIOD = 64


@dataclass(frozen=True)
class _Ending:
    states: Array  # one period of a cycle, or the one state of rest
    period: float = 0.0


def settles_on(problem: Problem) -> str | None:
    """Return a clause on the cycle or equilibrium that nearby motions end on, if one is seen."""
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        motions = _Motions(problem)
        for start in motions.ways_out():
            ending = motions.ending(start)
            if ending is not None and motions.attracts(ending):
                return f"in simulation the motion settles {_text(problem, ending)}"
    return None


def _text(problem: Problem, ending: _Ending) -> str:
    if not ending.period:
        point = ending.states[0]
        point = np.where(np.abs(point) < 1e-6 * np.abs(point - problem.equilibrium).max(), 0, point)
        place = ", ".join(f"{name} = {value:.4g}" for name, value in zip(problem.states, point))
        # A gain acts about [equilibrium], so another point there would be another controller.
        advice = "; to study that one, put it in [equilibrium]" if problem.K is None else ""
        return f"at another equilibrium, {place}{advice}"
    low, high = ending.states.min(axis=0), ending.states.max(axis=0)
    i = int(np.argmax(high - low > 1e-3 * (high - low).max()))
    digits = 3 + max(0, int(np.log10(max(abs(low[i]), abs(high[i])) / (high[i] - low[i]))))
    kind = "cycle" if problem.discrete else "limit cycle"
    return (
        f"on a {kind} of period {ending.period:.3g}, with {problem.states[i]} in "
        f"[{low[i]:.{digits}g}, {high[i]:.{digits}g}]"
    )


class _Motions:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._centre, self._left = problem, problem.equilibrium, MAX_EVALUATIONS
        self._scale = np.where(np.abs(self._centre) > 1e-9, np.abs(self._centre), 1.0)
        statement, scope = problem.statement, problem.statement.plant.scope
        plain = Evaluator(substitute(statement.feedback.f, scope.nominal), scope.x)
        self._field = problem.f if statement.seams else plain  # which is quicker, but does not wrap

    def _f(self, _: float, x: Array) -> Array:
        self._left -= 1
        return self._field(x)

    def _slopes(self, _: float, x: Array) -> Array:
        steps = 1e-6 * (self._scale + np.abs(x))
        ahead, behind = self._field(np.array([x + np.diag(steps), x - np.diag(steps)]))
        return np.nan_to_num((ahead - behind).T / (2 * steps))

    def ways_out(self) -> list[Array]:
        """Return starts on both sides of the equilibrium, along its fastest growing mode."""
        values, vectors = np.linalg.eig(self._slopes(0, self._centre))
        k = growth(values, self._problem.discrete).argmax()
        way = vectors[:, k].real / np.abs(vectors[:, k].real / self._scale).max()
        sizes = [1e-2] if values[k].imag else [1e-4, -1e-4]
        return [self._centre + size * way for size in sizes]

    def attracts(self, ending: _Ending) -> bool:
        """Tell a limit from a member of a family of closed orbits, or from a stop at a saddle."""
        point = ending.states[0]
        if not ending.period:
            rates = growth(np.linalg.eigvals(self._slopes(0, point)), self._problem.discrete)
            is_new = np.abs(self._problem.offset(point) / self._scale).max() > 1e-3
            return bool(is_new and rates.max() < 1e-6 * np.abs(rates).max())
        self._left = MAX_EVALUATIONS // 2
        again = self.ending(point + 0.03 * (ending.states.mean(axis=0) - point))
        self._left = 0
        if again is None or abs(again.period - ending.period) > 3e-3 * ending.period:
            return False
        widths = np.ptp(ending.states, axis=0)
        return bool(np.abs(np.ptp(again.states, axis=0) - widths).max() < 5e-3 * widths.max())

    def ending(self, start: Array) -> _Ending | None:
        """Follow one motion until it repeats or rests; None if it escapes or the budget ends."""
        looks = self._iterate(start) if self._problem.discrete else self._flow(start)
        return next((ending for ending in looks if ending is not None), None)

    def _has_escaped(self, x: Array) -> bool:
        return not np.all(np.abs(x) < 1e9 * self._scale)

    def _rest(self, recent: Array) -> _Ending | None:
        distance = np.abs(recent[-1] - self._centre).max()
        return _Ending(recent[-1:]) if np.ptp(recent, axis=0).max() < 1e-6 * distance else None

    def _iterate(self, x: Array) -> Iterator[_Ending | None]:
        while self._left > 0 and not self._has_escaped(x):
            states = np.array([x := self._f(0, x) for _ in range(2 * _MAX_MAP_PERIOD)])
            yield self._rest(states)
            for period in range(2, _MAX_MAP_PERIOD):
                width = np.ptp(states[-period:], axis=0).max()
                if np.abs(states[period:] - states[:-period]).max() < 1e-7 * width:
                    yield _Ending(states[-period:], period)

    def _flow(self, start: Array) -> Iterator[_Ending | None]:
        from scipy.integrate import LSODA, OdeSolution

        rate = np.abs(np.linalg.eigvals(self._slopes(0, start))).max() + 1e-12
        tolerances = {"rtol": 1e-6, "atol": 1e-8 * self._scale}
        solver = LSODA(self._f, 0, start, 1e12 / rate, jac=self._slopes, **tolerances)
        times, states, pieces = [0.0], [start], []
        while self._left > 0:
            solver.step()
            if solver.status == "failed" or solver.t <= times[-1] or self._has_escaped(solver.y):
                return
            times.append(solver.t)
            states.append(solver.y.copy())
            pieces.append(solver.dense_output())
            if solver.status == "finished":
                yield self._rest(np.array(states[-2:]))
                return
            if len(pieces) % _CHUNK == 0:
                path, half = OdeSolution(times, pieces), len(times) // 3
                yield self._rest(path(np.linspace(0.8, 1, 9) * solver.t).T)
                yield _cycle(np.array(times[half:]), np.array(states[half:]), path)


def _cycle(times: Array, states: Array, path: Callable[[Array], Array]) -> _Ending | None:
    """Look for a return to the same state, where the widest coordinate rises through its middle."""
    i = np.ptp(states, axis=0).argmax()
    height = states[:, i] - (states[:, i].min() + states[:, i].max()) / 2
    steps = np.flatnonzero((height[:-1] < 0) & (height[1:] >= 0))[-_MAX_LOOPS - 1 :]
    if len(steps) < 2:
        return None
    middle, crossings = states[0, i] - height[0], []
    for k in steps:
        fine = np.linspace(times[k], times[k + 1], 30)
        crossings.append(np.interp(middle, path(fine)[i], fine))
    points = path(np.array(crossings)).T
    for back in range(2, len(steps) + 1):
        widths = np.ptp(states[steps[-back] : steps[-1] + 1], axis=0)
        if np.all(np.abs(points[-1] - points[-back]) < 1e-4 * widths + 1e-7 * widths.max()):
            within = times[steps[-back] + 1 : steps[-1] + 1]
            moments = np.union1d(np.linspace(crossings[-back], crossings[-1], 400), within)
            return _Ending(path(moments).T, crossings[-1] - crossings[-back])
    return None
