"""Looks for the sites at which a candidate is nearest to failing."""

from dataclasses import replace

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.search.enlargement.candidate import Candidate, unit
from roa_cert.search.enlargement.conditions import DECREASE, LIMITS, SLOPE, Conditions
from roa_cert.search.enlargement.peaks import climb, stencil_size


def worst_sites(
    conditions: Conditions,
    candidate: Candidate,
    suspects: Array,
    rng: np.random.Generator,
    effort: int = 1,
) -> Array:
    """Return local maxima of the conditions, climbed to from `suspects` and from new samples."""
    n, nearest = conditions.flow.n, conditions.nearest
    starts = effort * int(np.clip(2400 // stencil_size(suspects.shape[1]), 8, 100))
    drawn = conditions.draw(starts * 40, rng).reshape(starts, 40, -1)
    excess = conditions.excess(candidate, drawn.reshape(starts * 40, -1)).reshape(starts, 40, 3)
    # The best of each group, not the best of all, which would crowd round one peak. Every
    # condition gets some starts, since one that is nowhere the largest may still have a spike.
    kinds = np.resize([DECREASE, DECREASE, SLOPE, DECREASE, DECREASE, LIMITS], starts)
    winners = drawn[np.arange(starts), excess[np.arange(starts), :, kinds].argmax(axis=1)]
    suspects = suspects[:starts]
    if len(suspects):
        kinds = np.concatenate([kinds, conditions.excess(candidate, suspects).argmax(axis=1)])
    sites = np.vstack([winners, suspects])

    # s and q are sines of free angles, so that a peak on their bounds is a smooth one.
    def to_sites(free: Array) -> Array:
        sites = np.array(free, order="F")
        sites[:, :n], sites[:, n:] = unit(sites[:, :n]), np.sin(sites[:, n:])
        sites[:, n] = nearest + (1 - nearest) * (1 + sites[:, n]) / 2
        return sites

    def height(free: Array) -> Array:
        values = conditions.excess(candidate, to_sites(free.reshape(-1, free.shape[-1])))
        return values.reshape(len(free), -1, 3)[np.arange(len(free)), :, kinds]

    sines = np.column_stack([2 * (sites[:, n] - nearest) / (1 - nearest) - 1, sites[:, n + 1 :]])
    free = np.hstack([sites[:, :n], np.arcsin(np.clip(sines, -1, 1))])
    return to_sites(climb(height, free, rounds=(3 if n <= 2 else 6) + 2 * (effort > 1)))


def shrunk_to_fit(
    conditions: Conditions, candidate: Candidate, suspects: Array, rng: np.random.Generator
) -> Candidate | None:
    """Lower the level until most of the margin is kept everywhere, if that takes little enough."""
    allowed = 0.6 * conditions.margin
    for level in 1 / (1 + np.append(0, np.geomspace(2e-3, 100, 16))):
        smaller = replace(candidate, coefficients=candidate.coefficients / level)
        excess = conditions.excess(smaller, suspects).max(axis=1)
        if excess.max() > allowed or not np.isfinite(smaller.log_volume):
            continue
        peaks = worst_sites(conditions, smaller, suspects[np.argsort(-excess)], rng, effort=2)
        if conditions.excess(smaller, peaks).max() <= allowed:
            return smaller
        suspects = np.vstack([peaks, suspects])
    return None
