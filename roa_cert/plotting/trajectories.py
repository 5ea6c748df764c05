"""Simulates the closed loop for a picture, at the nominal parameters and with bounded work."""

import warnings
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
from scipy.integrate import LSODA

from roa_cert.core.arrays import Array
from roa_cert.plotting.scene import Scene
from roa_cert.plotting.section import Section
from roa_cert.reading.numeric import at_nominal, nominal_q

_MAX_POINTS = 1500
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


def simulate(scene: Scene, start: Array) -> Array:
    """Return offsets of shape (steps, n), until they arrive, escape or meet a singularity."""
    system, values, n = scene.loop, scene.f_and_guards, scene.n
    size = np.maximum(np.abs(scene.box).max(axis=0), np.abs(start))

    def f(z: Array) -> Array:
        return values(np.concatenate([z, nominal_q(system)]))[: system.n]

    path = [start := scene.padded(start)]
    with warnings.catch_warnings(action="ignore"):
        steps = _orbit(f, start) if system.discrete else _flow(f, start, size, system.has_signs)
        for z in islice(steps, _MAX_POINTS):
            path.append(z)
            if not _ARRIVED < np.abs(z[:n] / size).max() < _ESCAPED:
                break
    points = np.array(path)
    is_defined = (values(at_nominal(system, points))[:, system.n :] > 0).all(axis=1)
    points = points[:, :n]
    is_valid = is_defined & (np.abs(points / size).max(axis=1) < 1e3 * _ESCAPED)
    return points[: max(1, np.logical_and.accumulate(is_valid).sum())]


def _orbit(f: Callable[[Array], Array], z: Array) -> Iterator[Array]:
    while True:
        yield (z := f(z))


def _flow(f: Callable[[Array], Array], start: Array, size: Array, jumps: bool) -> Iterator[Array]:
    rate = np.abs(f(start) / size).max()
    if not 0 < rate < np.inf:
        return
    while jumps:  # an adaptive method would stall where the motion slides
        step = 0.01 / max(np.abs((slope := f(start)) / size).max(), 0.1 * rate)
        yield (start := start + step * f(start + step / 2 * slope))
    # Time is scaled by the first rate, so that the plant's unit of time does not matter.
    solver = LSODA(
        lambda _, z: f(z) / rate, 0, start, 1e12, first_step=1e-4, rtol=1e-5, atol=1e-6 * size
    )
    while solver.status == "running" and solver.step() is None:
        yield solver.dense_output()((solver.t_old + solver.t) / 2)
        yield solver.y.copy()
