"""The radial line search (Jaffar, arXiv 2606.28627): an upper bound with a witness, no proof.

Each ray from the equilibrium is followed to its first failing point. By default the rays are
drawn in whitened coordinates and the best ones are polished by a local minimiser.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.expressions.calculus import substitute
from roa_cert.core.expressions.expr import const
from roa_cert.core.rules.lyapunov.frame import nearest_half_space
from roa_cert.numerics.evaluate import at_nominal, floats, invariant_box
from roa_cert.numerics.newton import Zeros, by_distance
from roa_cert.search.level.bracket import Bracket
from roa_cert.search.level.floats import FloatConditions, unit_directions
from roa_cert.search.level.groups import MANY_STATES, groups_of
from roa_cert.search.level.polish import offer, polish

PAPER_RAYS = 1000
_WIDE_RADII = 2.0 ** np.arange(-50, 50.5, 0.5)
_GRID = np.linspace(0, 1, 25)[1:]
_RAYS_AT_ONCE, _ENTRIES_AT_ONCE = 2048, 2_000_000


@dataclass(frozen=True)
class Hits:
    """One point per ray, with the highest V on the way there and the measure that fails."""

    points: Array
    levels: Array  # infinite where the ray did not fail; its point is then its nearest miss
    kinds: Array
    misses: Array  # how near that came, as decrease / V


def search(
    bracket: Bracket,
    in_floats: FloatConditions,
    starts: int,
    rays: int | None = None,
    seed: int = 0,
) -> None:
    """Lower the bracket's upper end, polishing up to `starts` points in each round."""
    rng = np.random.default_rng(seed)
    _offer_half_spaces(bracket, in_floats)
    _stop_at_whole_domain(bracket, in_floats)

    def rays_along(directions: Array) -> Array:
        if not in_floats.system.q:
            return directions
        return np.hstack([directions, in_floats.parameter_samples(len(directions), rng)])

    def draw(count: int) -> Array:
        directions = in_floats.directions(count, rng)
        if in_floats.n > 2:
            directions = np.vstack([in_floats.extreme_directions, directions])
        if in_floats.system.q and in_floats.n == 1:
            directions = np.tile(directions, (count // 2, 1))
        return rays_along(directions)

    def within(level: float, drawn: Array) -> Hits:
        reach = in_floats.exit_radii(drawn[:, : in_floats.n], 1.5 * level)
        reach = np.where(np.isfinite(reach), reach, 2.0**50)
        return _follow(in_floats, drawn, reach[:, None] * _GRID)

    # The first rays only have to find the scale, so a few will do if one of them fails.
    for count, most in ((16, 32), (256, _RAYS_AT_ONCE)):
        drawn = draw(count)
        drawn = drawn[:: 1 + (len(drawn) - 1) // most]
        hits = _follow(in_floats, drawn, _WIDE_RADII[None])
        if hits.levels.min() < math.inf or not bracket.budget.left:
            break
    found = [hits.points[hits.levels.argmin()]] if hits.levels.min() < math.inf else []
    # If V falls more slowly somewhere than next to the equilibrium, it may fail near there.
    if not found and (
        hits.misses.max() > 0.999 * _follow(in_floats, drawn, _WIDE_RADII[None, :1]).misses.max()
    ):
        _offer_lowest(bracket, in_floats, _polished(bracket, in_floats, hits, starts))
    level = min(float(hits.levels.min()), bracket.ceiling)
    if level == math.inf:
        return
    count = rays or (128 if in_floats.n <= 2 else 256 * starts)
    for _ in range(6):
        for done in range(0, count, _RAYS_AT_ONCE):
            if bracket.budget.left:
                hits = within(level, draw(min(count - done, _RAYS_AT_ONCE)))
                found += _polished(bracket, in_floats, hits, starts)
        for own in _few_states(in_floats):
            if bracket.budget.left and 0 < len(own) < in_floats.n:
                basis = in_floats.whitening[np.ix_(own, own)].T @ np.eye(in_floats.n)[own]
                directions = unit_directions(len(own), 32 * len(own), rng) @ basis
                found += _polished(bracket, in_floats, within(level, rays_along(directions)), 2)
        _offer_lowest(bracket, in_floats, found)
        _polish_witness(bracket, in_floats)
        if not (bracket.budget.left and bracket.ceiling < level / 4):
            return
        level, found = bracket.ceiling, []  # the grid was too coarse for the new level


def _few_states(in_floats: FloatConditions) -> list[list[int]]:
    """Random rays seldom have a given piece of V on top, or keep to one unit of a network."""
    if in_floats.system.P is not None and in_floats.n > MANY_STATES:
        return [group for group in groups_of(in_floats) if len(group) > 1]
    return in_floats.states_of_pieces


def plain_search(bracket: Bracket, in_floats: FloatConditions, rays: int | None, seed: int) -> None:
    """The search as the paper describes it: raw directions, bisection, and no polish."""
    rng = np.random.default_rng(seed)
    count = rays or PAPER_RAYS
    for done in range(0, count, 256):
        size = min(256, count - done)
        directions = rng.standard_normal((size, in_floats.n))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        drawn = np.hstack([directions, in_floats.parameter_samples(size, rng)])
        hits = _follow(in_floats, drawn, _WIDE_RADII[None])
        if hits.levels.min() < math.inf:
            points = hits.points[np.isfinite(hits.levels)]
            for width in 0.3 * 8.0 ** -np.arange(12):
                radii = 1 - width * np.linspace(1, 0, 9)
                hits = _follow(in_floats, points, radii[None])
                points = hits.points
            offer(bracket, in_floats, points[hits.levels.argmin()])
        if not bracket.budget.left:
            return


def _follow(in_floats: FloatConditions, rays: Array, radii: Array) -> Hits:
    """Take a few rays at a time, since each point has a measure for each guard and constraint."""
    width = rays.shape[1] + len(in_floats.system.guards) + len(in_floats.system.state_constraints)
    count = max(_ENTRIES_AT_ONCE // (width * radii.shape[1]), 1)
    radii = np.broadcast_to(radii, (len(rays), radii.shape[1]))
    parts = [
        vars(_follow_at_once(in_floats, rays[k : k + count], radii[k : k + count])).values()
        for k in range(0, len(rays), count)
    ]
    return Hits(*map(np.concatenate, zip(*parts)))


def _follow_at_once(in_floats: FloatConditions, rays: Array, radii: Array) -> Hits:
    points = np.repeat(rays[:, None], radii.shape[1], axis=1)
    points[..., : in_floats.n] *= radii[..., None]
    V, measures = in_floats.beyond_noise(points)
    failing = np.any(measures > 0, axis=2)
    nearness = np.nan_to_num(measures[..., 0] / V, nan=-np.inf)
    found, rows = failing.any(axis=1), np.arange(len(rays))
    at = np.where(found, failing.argmax(axis=1), nearness.argmax(axis=1))
    highest = np.fmax.accumulate(V, axis=1)[rows, at]
    there = measures[rows, at] > 0
    # Beyond a pole or a state constraint the decrease means little, so those come first.
    kinds = (there * (np.arange(there.shape[1]) > 0)).argmax(axis=1)
    levels = np.where(found & (highest > 0), highest, np.inf)
    return Hits(points[rows, at], levels, kinds, nearness[rows, at])


def _polished(bracket: Bracket, in_floats: FloatConditions, hits: Hits, starts: int) -> list[Array]:
    """Return the best hits that are not next to each other, each before and after its polish."""
    u = hits.points[:, : in_floats.n] @ in_floats.unwhitening.T
    u /= np.linalg.norm(u, axis=1, keepdims=True)
    left = np.lexsort((-hits.misses, hits.levels))
    polished: list[Array] = []
    while len(left) and len(polished) < 2 * starts and bracket.budget.left:
        best, left = left[0], left[1:]
        point = hits.points[best]
        polished += [point, polish(in_floats, point, int(hits.kinds[best]))]
        closeness = u[left] @ u[best]
        left = left[(np.abs(closeness) if in_floats.system.is_symmetric else closeness) < 0.95]
    return polished


def _offer_lowest(bracket: Bracket, in_floats: FloatConditions, points: list[Array]) -> None:
    """The exact check is the costly part. Once a point passes it, the higher ones are skipped."""
    for k in np.argsort(in_floats.V(np.array(points)), kind="stable") if points else ():
        offer(bracket, in_floats, points[k])
        if not bracket.budget.left and bracket.witness is not None:
            return


def _polish_witness(bracket: Bracket, in_floats: FloatConditions) -> None:
    """Restart the minimiser from the witness for as long as that lowers it."""
    for _ in range(5):
        witness, before = bracket.witness, bracket.upper
        if witness is None or bracket.failure != "decrease" or not bracket.budget.left:
            return
        start = np.concatenate([witness.state - in_floats.equilibrium, witness.q])
        offer(bracket, in_floats, polish(in_floats, start, 0))
        if bracket.upper > before * (1 - 1e-7):
            return


def _offer_half_spaces(bracket: Bracket, in_floats: FloatConditions) -> None:
    """Offer the point at which an ellipsoid first meets a state constraint."""
    if in_floats.system.P is not None:
        level, offset = nearest_half_space(in_floats.system)
        if offset:
            z = floats([offset])[0]
            offer(bracket, in_floats, at_nominal(in_floats.system, z))
            bracket.ceiling = min(bracket.ceiling, level)


def _stop_at_whole_domain(bracket: Bracket, in_floats: FloatConditions) -> None:
    """An ellipsoid round the corners of an invariant box is as large a region as there is."""
    ends, has_few_corners = np.array(invariant_box(in_floats.system)), in_floats.n <= 16
    if in_floats.system.P and has_few_corners and np.isfinite(ends).all() and bracket.asked is None:
        corners = np.array([*itertools.product(*ends.T)])
        bracket.whole_domain = float(in_floats.V_of_offsets(corners).max()) * (1 + 1e-9)
        bracket.ceiling = min(bracket.ceiling, bracket.whole_domain * 1.001 / (1 - bracket.tol))


def offer_resting_points(bracket: Bracket, in_floats: FloatConditions) -> None:
    """Offer the zeros of a reduced decrease. It only touches zero there, so rays miss them."""
    system = in_floats.system
    equations = list(system.squares)
    if not system.is_semidefinite:
        equations += [f - z for f, z in zip(system.f, system.z)] if system.discrete else system.f
    directions = in_floats.directions(24)
    starts = (directions * 4.0 ** np.arange(-3, 8)[:, None, None]).reshape(-1, in_floats.n)
    for q in in_floats.corners(4):
        fixed = substitute(equations, dict(zip(system.q, map(const, q.tolist()))))
        solver = Zeros(fixed, system.z)
        zeros = by_distance(solver.from_starts(starts), np.zeros(in_floats.n))
        zeros = zeros[solver.are_simple(zeros)] if len(zeros) else zeros
        points = np.hstack([zeros, np.tile(q, (len(zeros), 1))])
        points = points[np.linalg.norm(zeros, axis=1) > 1e-4][:16]
        for point in sorted(points, key=lambda p: float(in_floats.V(p))):
            offer(bracket, in_floats, point)
