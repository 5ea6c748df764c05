"""Finds each box's multipliers, by solving a small semidefinite program for 16 boxes at a time.

With V - target and G = -decrease enclosed by matrices on (1, d), and d in the unit cube:

    minimise  sum of mu_i   such that   V + k G + diag(mu - loss) > 0,  k > 0,  mu_1.. > 0.

The box then holds no failing point up to the level target - sum of mu. `loss` moves the radii
onto the diagonal, as in `lyapunov.boxes`. The solver follows the barrier's central path by Newton
steps. A lane whose box is done takes the next one, and no box's result depends on the others.
"""

from dataclasses import dataclass

import numpy as np

from roa_cert.core.arithmetic.compiling import compiled, inner
from roa_cert.core.arithmetic.lanes import LANES, Lanes, if_less, lanes, load, sqrt, store
from roa_cert.core.arrays import Array
from roa_cert.search.level.interval.newton import invert, newton_step

MAX_STEPS = 60
_SHRINK = 0.1  # of the barrier's weight, each time that a box is near the central path
_NEAR = 6.0  # a Newton decrement that counts as near
_LEAST_WEIGHT = 0.05


@dataclass
class Multipliers:
    """The boxes run along the last axis."""

    k: Array
    mu: Array
    weights: Array  # the size of each d_i where the bound is tightest
    point: Array  # the mean of d there


def solve(forms: Array, boxes: Array) -> Multipliers:
    """Stop on each box once the target is reached, or the shortfall is known roughly.

    `forms` holds V, its radii, G and its radii, and has the shape (4, size, size, count).
    """
    size = forms.shape[1]
    found = np.empty((3, size + 1, len(boxes)))
    work = np.zeros((12 * (size + 3) ** 2 + 1) * LANES)
    work = work[-work.ctypes.data % 64 // 8 :][: len(work) - LANES].reshape(12, -1, LANES)
    _follow_paths(forms, boxes, work, found)
    return Multipliers(found[0, size], *found[:, :size])


@inner
def _start(forms: Array, box: int, work: Array, lane: int, scales: Array) -> None:
    """Copy a box's matrices into a lane, scaled, and choose a feasible point."""
    size, x, weights = forms.shape[1], work[7], work[8]
    for which in range(2):
        scale = 0.0
        for i in range(size):
            for j in range(i + 1):
                entry = abs(forms[2 * which, i, j, box]) + forms[2 * which + 1, i, j, box]
                scale = scale if entry < scale else entry
        scales[which, lane], scale = scale, 1 / scale
        for part in range(2 * which, 2 * which + 2):
            for i in range(size):
                for j in range(i + 1):
                    entry = scale * forms[part, i, j, box]
                    work[part, i * size + j, lane] = work[part, j * size + i, lane] = entry
    # Where V falls on the whole box, a large k settles it at once, and the path is not needed.
    spare = work[2, 0, lane] + abs(work[2, 0, lane])
    for i in range(size * size):
        spare -= abs(work[2, i, lane]) + work[3, i, lane]
    x[size, lane] = k = 2 * size * size / spare if spare > 0 else 1.0
    for i in range(size):
        mu = 0.1
        for j in range(i * size, i * size + size):
            entry = work[0, j, lane] + k * work[2, j, lane]
            mu += -entry if j == i * size + i else abs(entry)
            mu += work[1, j, lane] + k * work[3, j, lane]
        x[i, lane], weights[i, lane] = mu if i == 0 or mu > 0.1 else 0.1, 1.0
    x[size + 1, lane], x[size + 2, lane] = 0.03, np.inf


@inner
def _loss(radii: Array, weights: Array, size: int, i: int) -> Lanes:
    total = lanes(0.0)
    for j in range(size):
        total += load(radii, i * size + j) * load(weights, j)
    return total / load(weights, i)


@compiled
def _follow_paths(forms: Array, boxes: Array, work: Array, found: Array) -> None:
    size = forms.shape[1]
    V, V_radii, G, G_radii, A, W = work[0], work[1], work[2], work[3], work[4], work[5]
    # x holds mu, k, the barrier's weight nu, and the decrement of the last Newton step.
    spare, x, weights, losses, system = work[6], work[7], work[8], work[9], work[10]
    scales = work[11]  # of V and G, and whether the lane has taken a step
    held, steps = np.full(LANES, -1, np.int32), np.full(LANES, 0, np.int32)
    taken = done = np.intp(0)
    while done < len(boxes):
        for lane in range(LANES):
            if held[lane] < 0 and taken < len(boxes):
                _start(forms, boxes[taken], work, lane, scales)
                held[lane], steps[lane] = taken, 0
                taken += 1
            scales[2, lane] = 1.0 if steps[lane] else 0.0
        k = load(x, size)
        for i in range(size):
            # The weights have moved, and mu absorbs the change in the loss.
            V_loss, G_loss = _loss(V_radii, weights, size, i), _loss(G_radii, weights, size, i)
            change = V_loss - load(losses, i) + k * (G_loss - load(losses, size + i))
            mu = load(x, i)
            if i > 0:
                change = if_less(change, -0.5 * mu, -0.5 * mu, change)
            mu = if_less(0.0, load(scales, 2), mu + change, mu)
            store(x, i, mu)
            store(losses, i, V_loss)
            store(losses, size + i, G_loss)
            for j in range(i * size, i * size + size):
                store(A, j, load(G, j))
                store(W, j, load(V, j) + k * load(G, j))
            j = i * size + i
            store(A, j, load(G, j) - G_loss)
            store(W, j, load(V, j) + k * load(A, j) + (mu - V_loss))
        invert(W, spare, size)
        for lane in range(LANES):
            box = held[lane]
            if box < 0:
                continue
            is_inside, shortfall = W[0, lane] < np.inf, 0.0
            if is_inside or steps[lane] == 0:
                found[0, size, box] = x[size, lane] * (scales[0, lane] / scales[1, lane])
                for i in range(size):
                    shortfall += x[i, lane]
                    found[0, i, box] = x[i, lane] * scales[0, lane]
                    found[1, i, box] = weights[i, lane]
                    found[2, i, box] = W[i, lane] / W[0, lane] if is_inside else 0.0
            steps[lane] += 1
            nu, decrement = x[size + 1, lane], x[size + 2, lane]
            # Near the central path, the optimum is within 2 size nu of the present value. With a
            # decrement of 1 or more it may be anywhere, as when k has far to go.
            is_fine = 2.5 * size * nu < shortfall or nu < 1e-12
            is_known = is_fine and decrement < 0.9
            if is_known or steps[lane] == MAX_STEPS or not (is_inside and shortfall > 0):
                held[lane] = -1
                done += 1
            elif decrement < _NEAR and not is_fine:
                x[size + 1, lane] = nu * _SHRINK
        newton_step(W, A, x, spare, system, size)
        for i in range(size):  # move the weights towards their optimum
            wanted = sqrt(load(W, i * size + i) / load(W, 0))
            wanted = if_less(wanted, 1.0, wanted, 1.0)
            wanted = if_less(wanted, _LEAST_WEIGHT, _LEAST_WEIGHT, wanted)
            store(weights, i, sqrt(load(weights, i) * wanted))
