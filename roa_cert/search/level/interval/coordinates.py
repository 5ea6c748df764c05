"""Chooses the coordinates z = T w in which the region is cut into boxes.

The region becomes a ball in the unit cube. The first axes follow the directions in which the
problem is most nonlinear, so that the remaining ones need little or no splitting.
"""

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved
from roa_cert.core.expressions import expr as ex
from roa_cert.core.model.system import System
from roa_cert.numerics.evaluate import at_nominal, evaluator, slopes_at_origin
from roa_cert.search.level.floats import FloatConditions, inverse_root, unit_directions
from roa_cert.search.level.outline import outline, shape_of

_SAMPLES = 8


def choose(in_floats: FloatConditions, level: float) -> Array:
    if in_floats.system.P is not None:
        root = inverse_root(in_floats.hessian_of_V / 2)
        if root is None:
            raise NotProved("V is too badly conditioned for floating point")
        return _aligned(in_floats, root * np.sqrt(level * 1.001))
    points = outline(in_floats, level)
    # A whitened frame can follow the edge of only one logarithm; the states follow them all.
    ball = (
        np.diag(np.abs(points).max(axis=0)) if len(in_floats.logarithms) > 1 else shape_of(points)
    )
    T = _aligned(in_floats, ball * np.sqrt(in_floats.n))
    return T * 1.3 * np.abs(np.linalg.solve(T, points.T)).max(axis=1)


def _aligned(in_floats: FloatConditions, ball: Array) -> Array:
    """Rotate the columns of `ball`, giving each axis in turn to the most urgent linear form."""
    n = in_floats.n
    rest, axes = np.eye(n), []

    def split_off(form: Array, space: Array) -> tuple[Array, Array] | None:
        part = form @ space
        if np.linalg.norm(part) <= 1e-7 * np.linalg.norm(form):
            return None
        turned = space @ np.linalg.qr(part[:, None], mode="complete")[0]
        return turned[:, 0], turned[:, 1:]

    for form in _arguments(in_floats.system, ball):
        if rest.shape[1] and (split := split_off(form, rest)):
            axes.append(split[0])
            rest = split[1]
    changes = _hessian_changes(in_floats, ball) if rest.shape[1] > 1 else np.zeros((1, n, n))

    def variation(space: Array) -> float:
        return float(np.sum((space.T @ changes @ space) ** 2))

    while rest.shape[1] > 1 and variation(rest) > 1e-8 * np.sum(changes**2):
        blocks = rest.T @ changes @ rest
        strongest = rest @ np.linalg.eigh((blocks @ blocks).sum(axis=0))[1][:, -1]
        # A state is preferred: it keeps the expressions sparse.
        options = [(variation(s[1]), s) for form in ball if (s := split_off(form, rest))]
        options += [(1.5 * variation(s[1]) + 1e-9, s) for s in [split_off(strongest, rest)] if s]
        axis, rest = min(options, key=lambda option: option[0])[1]
        axes.append(axis)
    T = ball @ np.column_stack([*axes, rest])
    return np.where(np.abs(T) < 1e-13 * np.abs(T).max(axis=1, keepdims=True), 0.0, T)


def _arguments(system: System, ball: Array) -> list[Array]:
    """List the linear forms inside kinks and poles that the region reaches, then functions."""
    nodes = [e for e in ex.in_order([system.decrease]) if e.variables]
    edges = [e.args[0] - e.args[1] for e in nodes if e.op == "max"]
    edges += [e.args[0] for e in nodes if e.op == "sign" and system.has_signs]
    edges += [guard.value for guard in system.guards]
    inner = [e.args[0] for e in nodes if len(e.args) == 1 and e.op not in ("sum", "mul", "recip")]
    if not edges + inner:
        return []
    slopes = np.nan_to_num(slopes_at_origin(system, edges + inner)) @ ball
    sizes = np.linalg.norm(slopes, axis=1)
    values = evaluator(system, edges)(at_nominal(system, np.zeros(system.n)))
    distances = np.abs(values) / sizes[: len(edges)]
    reached = [k for k in np.argsort(distances, kind="stable") if distances[k] < 1.1]
    functions = len(edges) + np.argsort(-sizes[len(edges) :], kind="stable")
    # An argument that is not linear in the states has no one direction; nor has one that is flat.
    return [slopes[k] for k in [*reached, *functions] if sizes[k] > 0]


def _hessian_changes(in_floats: FloatConditions, ball: Array) -> Array:
    """Sample the decrease's Hessian over the ball, less its mean, with norm 1 in all."""
    n, step = in_floats.n, 1e-3
    centres = unit_directions(n, _SAMPLES, np.random.default_rng(0))[-_SAMPLES:] * 0.7
    moves = step * np.eye(n)
    hessians = np.zeros((len(centres), n, n))
    for a, b in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
        points = centres[:, None, None] + a * moves[:, None] + b * moves
        hessians += (
            a * b * in_floats.values(at_nominal(in_floats.system, points @ ball.T))[1][..., 0]
        )
    hessians = np.nan_to_num(hessians, nan=0.0, posinf=0.0, neginf=0.0)
    changes = hessians - hessians.mean(axis=0)
    size = np.abs(changes).max()
    return changes / size if size > 1e-6 * np.abs(hessians).max() else 0 * changes
