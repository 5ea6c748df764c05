"""Simulates the closed loop for a picture, at the nominal parameters and with bounded work."""

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.rules.reach.reach_avoid import ReachAvoid, wrapped_loop
from roa_cert.numerics.evaluate import nominal_q
from roa_cert.numerics.scaling import advice_for
from roa_cert.numerics.simulation import BLOCKED, Simulator
from roa_cert.plotting.scene import Scene
from roa_cert.plotting.section import Section

_MAX_STEPS = 3000
_ARRIVED, _ESCAPED = 5e-3, 20.0  # relative to the picture's size


def spread_starts(scene: Scene, section: Section, count: int) -> Array:
    """Choose starts all round the edge of the region, or of the picture if there is no edge."""
    z = section.z.reshape(-1, scene.n)
    shown = z[:, section.shown] / np.ptp(z[:, section.shown], axis=0)
    if scene.level is not None:
        usable = section.depth.ravel() > 0
    else:
        usable = (np.linalg.norm(shown, axis=1) < 0.4) & (scene.trespass(z) < 0)
    if not count or not usable.any():
        return np.empty((0, scene.n))
    z, shown = z[usable], shown[usable]
    if shown.shape[1] == 1:
        return z[[shown.argmax(), shown.argmin()][:count]]
    # In coordinates that make the region round, the farthest point of each sector is on its edge.
    spreads, axes = np.linalg.eigh(shown.T @ shown)
    position = (shown @ axes / np.sqrt(spreads + 1e-12)) @ [1, 1j]
    sector = np.floor(np.angle(position) / (2 * np.pi) * 5 * count) % (5 * count)
    chosen = [np.flatnonzero(sector == 5 * i + 2) for i in range(count)]
    return z[[rows[np.abs(position[rows]).argmax()] for rows in chosen if len(rows)]]


def motions(
    problem: ReachAvoid, points: Array, box: Array, horizon: float
) -> tuple[list[Array], Array]:
    """Return rows (t, z) for each row (z, q), until it ends or up to the horizon; and each fate."""
    n, z = len(problem.loop.states), points[:, : len(problem.loop.states)]
    sizes = np.maximum(np.abs(np.vstack([box, z])).max(axis=0), 1e-3 * np.abs(z).max(initial=0))
    seen: list[Array] = []
    with np.errstate(all="ignore"):
        advice = advice_for(problem.loop, np.where(sizes > 1e-90, sizes, 1.0))
        fates = Simulator(problem, 0.02 * advice.scales, advice.step)(
            points,
            horizon,
            _MAX_STEPS,
            record=lambda rows, t, x: seen.append(np.column_stack([rows, t, x[:n].T])),
        )
    table = np.vstack(seen)
    table = table[np.isfinite(table).all(axis=1)]
    return [table[table[:, 0] == k, 1:] for k in range(len(z))], fates.kind


def simulate(scene: Scene, starts: Array) -> list[Array]:
    """Return the offsets along each motion, until they arrive, escape or meet a singularity."""
    if not len(starts):
        return []
    system, loop = scene.system, wrapped_loop(scene.problem.statement)
    q = nominal_q(system)[[system.q.index(each) for each in loop.parameters]]
    paths, kinds = motions(
        ReachAvoid(loop), np.c_[starts, np.tile(q, (len(starts), 1))], scene.box, np.inf
    )
    shown = []
    for start, path, kind in zip(starts, paths, kinds):
        z = path[: max(len(path) - (kind == BLOCKED), 1), 1:]
        distance = np.abs(z / np.maximum(np.abs(scene.box).max(axis=0), np.abs(start))).max(axis=1)
        goes_on = np.logical_and.accumulate((distance > _ARRIVED) & (distance < _ESCAPED))
        shown.append(z[: goes_on.sum() + 1][distance[: goes_on.sum() + 1] < 1e3 * _ESCAPED])
    return shown
