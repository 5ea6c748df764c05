"""One step of the search: the quadratic program that linearises it about a candidate."""

from typing import NamedTuple

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.numerics.budget import Budget
from roa_cert.search.enlargement import quadratic_program
from roa_cert.search.enlargement.aims import Volume
from roa_cert.search.enlargement.candidate import Candidate, lengths
from roa_cert.search.enlargement.conditions import Conditions

_PENALTY = 300.0
_ADDED_ROWS = 400


class Step(NamedTuple):
    change: Array  # of the coefficients
    length: float  # about the relative distance that the edge moves
    binding: Array  # the sites that hold the step back, the most costly first


def propose(
    conditions: Conditions,
    aim: Volume,
    candidate: Candidate,
    sites: Array,
    boldness: float,
    rng: np.random.Generator,
    budget: Budget,
) -> Step:
    """Solve, for the change x of the coefficients and an excess e >= 0 that keeps it feasible,

        maximise    gain . x - |x|^2 / (2 boldness) - penalty e
        subject to  excess + gradient . x <= e   for each condition at each site,

    where gain is the gradient of the aim's size, and |x| measures how far the edge moves. If that
    size is a least radius, its change is one more unknown, which each contact bounds. The first
    `sites` are where the latest steps failed, and the last are drawn at random.
    """
    basis, edge = candidate.basis, candidate.edge
    size = len(basis)
    stretch = candidate.stretch(edge)
    some = slice(None, None, 1 if basis.n <= 2 else max(1, len(edge) // (600 + 8 * size)))
    s = rng.uniform(0.05, 1.1, len(edge[some]))
    inside = basis.values(edge[some] * s[:, None]) / s**2
    # In a basis that is orthonormal on the region, monomials' ill-conditioning is gone.
    metric = np.hstack([stretch[:, some], 0.1 * inside]).T / np.sqrt(len(s))
    whiten = np.linalg.inv(np.linalg.qr(metric, mode="r"))
    contacts, gaps = aim.contacts(candidate)
    least = int(len(gaps) > 0)
    cost = np.r_[-stretch @ aim.shares(candidate) @ whiten, _PENALTY, [-1] * least]
    curvature = np.r_[np.full(size, 1 / boldness), [1e-6] * (1 + least)]
    radii = np.c_[-candidate.stretch(contacts).T @ whiten, 0 * gaps, np.ones((len(gaps), least))]

    excess = conditions.excess(candidate, sites)
    # Gradients are the costly part, so they are taken where some condition has the least room.
    # Those crowd round a few peaks, so the first and the last sites are added whatever their room.
    ends = np.arange(-_ADDED_ROWS, _ADDED_ROWS) % len(sites)
    tight = np.union1d(np.argsort(-excess, axis=0)[: 500 + 4 * size], ends)
    sites, room = sites[tight], -excess[tight].T.ravel()
    A = conditions.gradients(candidate, sites).T.reshape(size, len(room)).T @ whiten
    distance = room / lengths(A)
    near = np.flatnonzero(np.isfinite(distance) & (distance < 1))
    near = near[np.argsort(distance[near])]
    rows = near[: 600 + 4 * size]
    for _ in range(3):  # few rows bind, so pose the nearest and add those that the step breaks
        posed = np.block([[A[rows], -np.ones((len(rows), 1))], [np.zeros(size), -1]])
        posed = np.vstack([np.pad(posed, ((0, 0), (0, least))), radii])
        x, dual = quadratic_program.solve(
            curvature, cost, posed, np.r_[room[rows], 0, gaps], budget
        )
        x, dual = x[: size + 1], dual[: len(rows) + 1]
        binding = rows[np.argsort(-dual[:-1])[: np.sum(dual[:-1] > 1e-4)]]
        over = (A @ x[:-1] - x[-1] - room)[near]
        broken = min(_ADDED_ROWS, np.sum(over > conditions.margin / 5))
        if not broken:
            break
        rows = np.union1d(rows, near[np.argsort(-over)[:broken]])
    return Step(whiten @ x[:-1], float(np.linalg.norm(x[:-1])), sites[binding % len(sites)])
