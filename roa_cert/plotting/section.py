"""The states that one panel shows: a grid in the shown states, with values for the others.

A slice holds the others at the equilibrium. A projection puts them where V is least: the region
meets that surface exactly in its shadow, so both kinds are drawn in the same way.
"""

from dataclasses import dataclass

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.expressions.calculus import jacobian
from roa_cert.numerics.evaluate import at_nominal, evaluator, invariant_box
from roa_cert.plotting.scene import Scene

_MARGIN = 0.2  # of the region's width, on each side
_STARTS = 4
_NEWTON_STEPS = 14


@dataclass(frozen=True)
class Section:
    shown: list[int]
    z: Array  # of shape (points, n) for one shown state, and (points, points, n) for two
    depth: Array  # positive in the proved region
    ellipse: Array | None  # M, if V is quadratic: on this section V = s'Ms in the shown states s

    @property
    def coordinates(self) -> Array:
        return self.z[..., self.shown]


def framed(points: list[Array], margin: float, limits: Array) -> Array:
    """Return a box round rows of points, with `limits` in its place where those are not NaN."""
    low, high = np.vstack(points).min(axis=0), np.vstack(points).max(axis=0)
    spare = margin * np.where(high - low > 0, high - low, 1.0)
    return np.where(np.isnan(limits), [low - spare, high + spare], limits)


def section_of(
    scene: Scene, shown: list[int], kind: str, marks: Array, limits: Array, points: int
) -> Section:
    """Frame the region and the offsets in `marks`, unless `limits` says otherwise."""
    hidden = [i for i in range(len(scene.state_names)) if i not in shown]
    basis, is_curved = np.eye(scene.n)[:, shown], kind == "projection" and bool(hidden)
    window, ellipse = scene.box[:, shown], None
    if (P := scene.P) is not None:
        if is_curved:
            basis[hidden] = -np.linalg.solve(P[np.ix_(hidden, hidden)], P[np.ix_(hidden, shown)])
        ellipse, is_curved = basis.T @ P @ basis, False
        if level := scene.upper or scene.level:
            window = np.outer([-1, 1], np.sqrt(level * np.diag(np.linalg.inv(ellipse))))
    elif scene.level is not None and not is_curved:
        window = _tightened(scene, window, basis)
    window = framed([window, marks[:, shown]], _MARGIN, limits[:, shown])
    z = _grid(window, points // 3 if is_curved else points) @ basis.T
    if is_curved:
        z = _where_V_is_least(scene, z.reshape(-1, scene.n), hidden).reshape(z.shape)
    z = scene.with_memory(z)
    return Section(shown, z, scene.depth(z), ellipse)


def _grid(window: Array, points: int) -> Array:
    axes = []
    for low, high in window.T:
        values = np.linspace(low, high, points)
        if low < 0 < high:  # V' often vanishes just on an axis, so the grid has to hold the axes
            values[1 + np.abs(values[1:-1]).argmin()] = 0.0
        axes.append(values)
    return np.stack(np.meshgrid(*axes), axis=-1)


def _tightened(scene: Scene, window: Array, basis: Array) -> Array:
    """Shrink a window to the region's slice, which can be far smaller than its bounding box."""
    for _ in range(2):
        grid, cell = _grid(window, 61), (window[1] - window[0]) / 60
        inside = np.vstack(
            [grid[scene.contains(scene.with_memory(grid @ basis.T))], np.zeros(len(cell))]
        )
        window = np.array([inside.min(axis=0) - cell, inside.max(axis=0) + cell])
    return window


def _where_V_is_least(scene: Scene, z: Array, hidden: list[int]) -> Array:
    """Minimise V over the hidden states by damped Newton steps, from a few starts in the box.

    A missed minimum makes the shadow too small, never too large.
    """
    system, k = scene.system, len(hidden)
    slopes = [system.gradient[i] for i in hidden]
    curvatures = [e for row in jacobian(slopes, [system.z[i] for i in hidden]) for e in row]
    derivatives = evaluator(system, [*slopes, *curvatures])
    low, high = np.clip(1.5 * scene.box, *invariant_box(system))[:, hidden]
    width = high - low

    def cost(points: Array, to_beat: Array) -> Array:
        V = scene.V(points := scene.with_memory(points))
        V[~(to_beat > V)] = np.inf
        if scene.level is not None:  # V may be low in a part that was not proved
            claimed = np.flatnonzero(scene.level >= V)
            V[claimed[~scene.contains(points[claimed])]] = np.inf
        return V

    starts = np.random.default_rng(0).uniform(low / 3, high / 3, (_STARTS // 2, 1, k))
    z = np.tile(z, (_STARTS + 1, 1, 1))
    z[1:, :, hidden] = np.clip(np.vstack([starts, -starts]), low, high)
    z = z.reshape(-1, scene.n)
    least, damping = cost(z, np.full(len(z), np.inf)), np.ones(len(z))
    rows = np.arange(len(z))
    for _ in range(_NEWTON_STEPS):
        both = np.nan_to_num(derivatives(at_nominal(system, z[rows])), posinf=0, neginf=0)
        values, vectors = np.linalg.eigh(both[:, k:].reshape(-1, k, k) * np.outer(width, width))
        along = np.einsum("rij,ri->rj", vectors, both[:, :k] * width)
        along /= np.maximum(np.abs(values), 2 * np.abs(along) + 1e-300)  # downhill, and bounded
        step = np.einsum("rij,rj->ri", vectors, along) * damping[rows, None]
        trial = z[rows]
        trial[:, hidden] = np.clip(trial[:, hidden] - step * width, low, high)
        value = cost(trial, least[rows])
        better = value < least[rows]
        z[rows[better]], least[rows[better]] = trial[better], value[better]
        damping[rows] = np.where(better, np.minimum(2 * damping[rows], 1), damping[rows] / 3)
        rows = rows[np.abs(step).max(axis=1) > 1e-4]
    best = least.reshape(_STARTS + 1, -1).argmin(axis=0)
    return z.reshape(_STARTS + 1, -1, scene.n)[best, np.arange(len(best))]
