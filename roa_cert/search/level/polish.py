"""Turns a promising point into a verified witness that is as low in V as can be found nearby."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.errors import NotProved
from roa_cert.core.rules.lyapunov.witness import MAX_PATH_POINTS, Witness, check_witness
from roa_cert.numerics.minimiser import minimise
from roa_cert.search.level.bracket import Bracket
from roa_cert.search.level.floats import FloatConditions

_LEAD = 1e-9  # of one piece of V over the others, so that a witness is clear of the kink
_NUDGES = 10.0 ** np.arange(-11, -1)


def polish(in_floats: FloatConditions, start: Array, kind: int) -> Array:
    """Minimise V from `start`, subject to failure measure number `kind` not being negative.

    Where V is a maximum, the lowest failure tends to lie where several of its pieces are equal.
    So the piece that is highest at the start is minimised, and the others are kept below it.
    """
    n, size = in_floats.n, len(start)
    u = in_floats.unwhitening @ start[:n]
    radius = math.sqrt(u @ u)
    basis = np.eye(size)
    basis[:n, :n] = in_floats.whitening.T * radius
    piece = in_floats.by_piece(start)[0].argmax() if kind == 0 and in_floats.pieces else None

    def heights(points: Array) -> Array:
        return in_floats.V(points) if piece is None else in_floats.by_piece(points)[0][:, piece]

    def rows(y: Array) -> Array:
        points = y @ basis
        if piece is None:
            V, failures = in_floats.values(points)
            measure, others = failures[:, kind], []
        else:
            pieces, changes = in_floats.by_piece(points)
            V, measure = pieces[:, piece], changes[:, piece]
            others = [*((1 - _LEAD) * V - np.delete(pieces, piece, axis=1).T)]
        if in_floats.may_have_ridges:  # stay on this side of one
            points[:, :n] *= 1 - 1e-5
            others.append(V - heights(points))
        if size > n:
            others += [*(1 - y[:, n:].T), *(1 + y[:, n:].T)]
        # Dividing by V keeps the search away from the equilibrium, where the decrease is 0.
        return np.array([V, measure / V if kind == 0 else measure, *others])

    point = minimise(rows, np.concatenate([u / radius, start[n:]]), 100 + 10 * size) @ basis
    if size > n:
        point[n:] = np.clip(point[n:], -1, 1)
    return point if np.isfinite(point).all() else start


def offer(
    bracket: Bracket, in_floats: FloatConditions, point: Array, path: Sequence[Array] = ()
) -> None:
    """Lower the bracket's upper end with a state at or next to `point`, if one is seen to fail.

    `path` holds offsets that lead from the equilibrium to the point without a rise in V.
    """
    point, path = in_floats.clipped(point), [in_floats.clipped(corner) for corner in path]
    V = float(in_floats.V(point))
    if not 0 < V < bracket.upper * (1 - 1e-9):
        return
    route = [in_floats.clipped(corner) for corner in _route(in_floats, point, path)]
    level = highest_on(in_floats, [*route, point[: in_floats.n]])
    if not level < bracket.upper * (1 - 1e-9):
        return
    failing = _failing_neighbour(in_floats, point)
    centre = in_floats.equilibrium
    is_shown = failing is not None and submit(
        bracket, centre + failing[: in_floats.n], failing[in_floats.n :], route
    )
    if bracket.upper > level * (1 + 1e-6) or bracket.asked is not None:
        for state in _short_decimals(centre, point[: in_floats.n]):
            q = np.round(point[in_floats.n :], 6)
            if bracket.budget.left and _may_fail(in_floats, np.concatenate([state - centre, q])):
                submit(bracket, state, q, route)
    # A reduced problem can fail where the true one does not.
    is_shown &= not in_floats.system.squares
    is_lower = not is_shown and level * (1 + 0.1 * bracket.tol) < bracket.ceiling
    if is_lower and _touches(in_floats, point, bracket.system.inner):
        bracket.ceiling, bracket.suspect = level, point


def look_beyond(bracket: Bracket, in_floats: FloatConditions) -> None:
    """Look for a true failure beyond the point at which a reduced problem fails."""
    if (point := bracket.suspect) is None:
        return
    n, rng = in_floats.n, np.random.default_rng(0)
    size = in_floats.radius(point)
    for step in (0, *np.geomspace(1e-7, 1, 15)):
        nudge = 1e-2 * step * size * in_floats.whitening @ rng.standard_normal(n)
        trial = in_floats.clipped(np.concatenate([point[:n] * (1 + step) + nudge, point[n:]]))
        if not in_floats.V(trial) < bracket.upper or bracket.budget.interrupted:
            return
        submit(bracket, in_floats.equilibrium + trial[:n], trial[n:], _route(in_floats, trial, ()))


def submit(bracket: Bracket, state: Array, q: Array, route: Sequence[Array]) -> bool:
    path = tuple(tuple(corner.tolist()) for corner in route)
    witness = Witness(tuple(state.tolist()), tuple(q.tolist()), path)
    try:
        upper, failure = check_witness(bracket.system, witness)
    except NotProved:
        return False
    bracket.lower_to(upper, witness, failure)
    return True


def _failing_neighbour(in_floats: FloatConditions, point: Array) -> Array | None:
    n = in_floats.n
    size = in_floats.radius(point)
    drawn = np.random.default_rng(0).standard_normal((15, n)) @ in_floats.whitening.T * size
    points = np.tile(point, (len(_NUDGES), 16, 1))
    points[..., :n] += _NUDGES[:, None, None] * np.vstack([point[:n], drawn])
    points = in_floats.clipped(points.reshape(-1, len(point)))
    fails = np.any(in_floats.beyond_noise(points)[1] > 0, axis=1)
    return points[fails.argmax()] if fails.any() else None


def _here_and_inside(in_floats: FloatConditions, point: Array) -> Array:
    """Return the most that each failure measure may be, at the point and nearer to x*."""
    inside = np.concatenate([0.9 * point[: in_floats.n], point[in_floats.n :]])
    return in_floats.beyond_noise(np.array([point, inside]), side=-1)[1]


def _may_fail(in_floats: FloatConditions, point: Array) -> bool:
    """Floats rule out most points, at a small part of the cost of the exact check."""
    system = in_floats.system
    if system.squares or system.constraints:  # the check moves the point first
        return True
    here, inside = _here_and_inside(in_floats, point)
    return not np.all(here < -1e-9 * np.abs(inside))


def _touches(in_floats: FloatConditions, point: Array, inner: float) -> bool:
    """Whether a failure measure comes to zero here, as far as floats can tell."""
    here, inside = _here_and_inside(in_floats, point)
    touches = (here >= 1e-11 * inside) & (inside < 0)
    touches[0] &= here[0] >= 0 or in_floats.V(point) > inner  # V may stand still below that
    return bool(touches.any())


def _short_decimals(centre: Array, z: Array) -> Iterator[Array]:
    # Where a measure touches zero without crossing it, only the exact point is a witness.
    size = float(np.abs(z).max())
    seen = set()
    for digits in range(7):
        state = np.round(centre + z, digits - math.floor(math.log10(size))) + 0.0
        if np.abs(state - centre - z).max() < 1e-3 * size and state.tobytes() not in seen:
            seen.add(state.tobytes())
            yield state


def highest_on(in_floats: FloatConditions, corners: Sequence[Array]) -> float:
    """Sample V along the broken line from the equilibrium through `corners`."""
    ends = np.array([np.zeros(in_floats.n), *corners])
    count = 16 if in_floats.system.P else max(16, 2048 // len(corners))
    steps = np.linspace(0, 1, count)[:, None, None]
    points = ends[:-1] + steps * (ends[1:] - ends[:-1])
    return float(in_floats.V_of_offsets(points).max())


def _route(in_floats: FloatConditions, point: Array, path: Sequence[Array]) -> Sequence[Array]:
    """Choose corners between the equilibrium and the point, to keep V low on the way."""
    z = point[: in_floats.n]
    if in_floats.system.P or highest_on(in_floats, [z]) <= in_floats.V(point) * (1 + 1e-9):
        return ()
    thinned = list(path)[:: 1 + len(path) // MAX_PATH_POINTS]
    routes = [[], thinned, _descent(in_floats, z)]
    return min(routes, key=lambda route: highest_on(in_floats, [*route, z]))


def _descent(in_floats: FloatConditions, z: Array) -> list[Array]:
    """Walk down V from z until the equilibrium is in plain view, and return the way back up."""
    moves = np.random.default_rng(0).standard_normal((32 * in_floats.n, in_floats.n))
    moves = moves / np.linalg.norm(moves, axis=1, keepdims=True) @ in_floats.whitening.T
    size = in_floats.radius(z)
    top, corners = float(in_floats.V_of_offsets(z)), [z]
    for _ in range(60):
        options = corners[-1] + 0.03 * size * moves
        if len(corners) == 1:  # from a saddle, go down the side that faces the equilibrium
            whitened = np.linalg.solve(in_floats.whitening, options.T)
            options = options[np.linalg.norm(whitened, axis=0) < size]
        V = in_floats.V_of_offsets(options)
        if not len(V):
            break
        corners.append(options[V.argmin()])
        if highest_on(in_floats, corners[-1:]) <= top:
            break
    return corners[:0:-1]
