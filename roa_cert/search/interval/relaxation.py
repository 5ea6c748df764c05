"""Finds each box's multipliers, by solving a small semidefinite program for a whole batch.

With V - target and -decrease enclosed by matrices on (1, d), and d in the unit cube:

    minimise  sum of mu_i   such that   V + k G + diag(mu - loss) > 0,  k > 0,  mu_1.. > 0.

The box then holds no failing point up to the level target - sum of mu. `loss` moves the radii
onto the diagonal, as in `core.rules.boxes`. The solver follows the barrier's central path by Newton
steps. Arrays have the boxes along their last axis.
"""

from dataclasses import dataclass

import numpy as np

from roa_cert.core.arrays import Array

MAX_STEPS = 45
_SHRINK = 0.06  # of the barrier's weight, each time that a box is near the central path
_LEAST_WEIGHT = 0.02


@dataclass
class Multipliers:
    k: Array
    mu: Array
    weights: Array  # the size of each d_i where the bound is tightest
    point: Array  # the mean of d there


def eliminate(matrices: Array) -> Array:
    """Invert positive definite matrices in place, by Gauss-Jordan; give NaN for any other."""
    for i in range(len(matrices)):
        pivot = np.where(matrices[i, i] > 0, 1 / matrices[i, i], np.nan)
        column, row = matrices[:, i].copy(), matrices[i] * pivot
        matrices -= column[:, None] * row
        matrices[:, i] = -column * pivot
        matrices[i] = row
        matrices[i, i] = pivot
    return matrices


def _solve(augmented: Array) -> Array:
    """Solve [H | b] for H^-1 b, in place."""
    for i in range(len(augmented)):
        row = augmented[i, i + 1 :] / augmented[i, i]
        augmented[:, i + 1 :] -= augmented[:, i, None] * row
        augmented[i, i + 1 :] = row
    return augmented[:, -1]


def _loss(radii: Array, weights: Array) -> Array:
    return np.einsum("ijb,jb->ib", radii, weights) / weights


def solve(V: Array, V_radii: Array, G: Array, G_radii: Array) -> Multipliers:
    """Stop on each box once the target is reached, or the shortfall is known roughly."""
    size, count = V.shape[1:]
    i = np.arange(size)
    V_scale = (np.abs(V) + V_radii).max(axis=(0, 1))
    G_scale = (np.abs(G) + G_radii).max(axis=(0, 1))
    V, V_radii, G, G_radii = V / V_scale, V_radii / V_scale, G / G_scale, G_radii / G_scale
    # Where V falls on the whole box, a large k settles it at once, and the path is not needed.
    spare = G[0, 0] + np.abs(G[0, 0]) - (np.abs(G) + G_radii).sum(axis=(0, 1))
    k: Array = np.where(spare > 0, 2 * size**2 / spare, 1.0)
    weights: Array = np.ones((size, count))
    V_loss, G_loss = _loss(V_radii, weights), _loss(G_radii, weights)
    start = V + k * G
    mu = np.abs(start).sum(axis=1) - np.abs(start[i, i]) - start[i, i] + V_loss + k * G_loss + 0.1
    mu[1:] = np.maximum(mu[1:], 0.1)
    nu, is_central = np.full(count, 0.1), np.zeros(count, dtype=bool)
    best = Multipliers(k.copy(), mu.copy(), weights.copy(), np.zeros((size, count)))
    boxes: Array = np.arange(count)
    active: Array = np.ones(count, dtype=bool)
    for _ in range(MAX_STEPS):
        A = G.copy()
        A[i, i] -= G_loss
        W = V + k * A
        W[i, i] += mu - V_loss
        eliminate(W)
        shortfall = mu.sum(axis=0)
        active &= np.isfinite(W[0, 0])
        live = boxes[active]
        best.k[live], best.mu[:, live] = k[active], mu[:, active]
        best.weights[:, live] = weights[:, active]
        best.point[:, live] = (W[0] / W[0, 0])[:, active]
        # Near the central path, the optimum is within 2 size nu of the present value.
        is_known = is_central & ((4 * size * nu < shortfall) | (nu < 1e-12))
        active &= (shortfall > 0) & ~is_known
        if not active.any():
            break
        nu = np.where(is_central, nu * _SHRINK, nu)
        if active.mean() < 0.8:
            keep = np.flatnonzero(active)
            state = V, V_radii, G, G_radii, A, W, V_loss, G_loss, k, mu, weights, nu, boxes, active
            V, V_radii, G, G_radii, A, W, V_loss, G_loss, k, mu, weights, nu, boxes, active = (
                part.take(keep, axis=-1) for part in state
            )
        k, mu, is_central = _newton_step(W, A, k, mu, nu)
        # Move the weights towards their optimum, and let mu absorb the change in the loss.
        wanted = np.clip(np.sqrt(W[i, i] / W[0, 0]), _LEAST_WEIGHT, 1)
        weights = np.sqrt(weights * wanted)
        before = V_loss + k * G_loss
        V_loss, G_loss = _loss(V_radii, weights), _loss(G_radii, weights)
        change = V_loss + k * G_loss - before
        change[1:] = np.maximum(change[1:], -0.5 * mu[1:])
        mu = mu + change
    best.k *= V_scale / G_scale
    best.mu *= V_scale
    return best


def _newton_step(W: Array, A: Array, k: Array, mu: Array, nu: Array) -> tuple[Array, Array, Array]:
    size = len(W)
    i, j = np.arange(size), np.arange(1, size + 1)
    WA = np.einsum("ijb,jkb->ikb", W, A)
    positive = np.vstack([mu[1:], k])  # the unknowns are mu_0, then these
    system = np.empty((size + 1, size + 2, len(k)))
    np.multiply(W, W, out=system[:size, :size])
    system[size, :size] = system[:size, size] = np.einsum("ijb,ijb->ib", WA, W)
    system[size, size] = np.einsum("ijb,jib->b", WA, WA)
    system[j, j] += 1 / (positive * positive)
    traces = np.vstack([W[i, i], np.einsum("iib->b", WA)])
    downhill = traces.copy()
    downhill[:size] -= 1 / nu
    downhill[1:] += 1 / positive
    system[:, -1] = downhill
    step = _solve(system)
    decrement = (step * downhill).sum(axis=0)
    # The mean and variance of the eigenvalues of W dM bound the least (Wolkowicz and Styan 1980).
    ratios = step[1:] / positive
    mean = (step * traces).sum(axis=0) / size
    variance = np.maximum((decrement - (ratios * ratios).sum(axis=0)) / size - mean * mean, 0)
    least = np.minimum(mean - np.sqrt(variance * (size - 1)), ratios.min(axis=0))
    step *= 1 / np.maximum(1, 0.6 - least)
    return k + step[-1], mu + step[:-1], decrement < 1.5
