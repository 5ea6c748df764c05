"""The compiled loop that splits boxes. The core's `children` rebuilds the tree, and must agree."""

from roa_cert.core.arithmetic.compiling import compiled
from roa_cert.core.arrays import Array
from roa_cert.core.rules.tree import MIRRORED, OUTSIDE

_EASED = 0.4  # what is left of an axis's blame once it is split


@compiled
def split_leaves(
    queue: Array,
    given: int,
    rounds: int,
    end: int,
    n_q: int,
    mirror: bool,
    tree: tuple[Array, Array, Array, Array, Array],
    need: Array,
) -> int:
    """Split the first `given` nodes of `queue`, then their children, and return the tree's size.

    Each goes along the axis that is most to blame. A second column of `queue` counts the rounds.
    """
    code, centre, half, first, count = tree
    done = 0
    while done < given:
        node, depth = queue[done, 0], queue[done, 1] + 1
        done += 1
        axis, most, is_central = -1, 0.0, True
        for i in range(centre.shape[1]):
            is_wide = half[node, i] > 2.0**-46 * abs(centre[node, i]) and half[node, i] > 2.0**-200
            if is_wide and need[node, i] > most:
                axis, most = i, need[node, i]
            if i >= n_q and centre[node, i] != 0:
                is_central = False
        if axis < 0:
            continue
        parts = 3 if is_central and axis >= n_q else 2
        code[node], first[node], count[node] = axis, end, parts
        for rank in range(parts):
            for i in range(centre.shape[1]):
                centre[end, i], half[end, i] = centre[node, i], half[node, i]
                need[end, i] = need[node, i]
            shift = rank - 0.5 if parts == 2 else 0.75 * (rank - 1)
            centre[end, axis] += shift * half[node, axis]
            half[end, axis] *= 0.5 if parts == 2 or rank == 1 else 0.25
            need[end, axis] *= _EASED
            code[end], count[end] = OUTSIDE, 0
            if mirror and parts == 3 and rank == 0:
                code[end] = MIRRORED
            elif depth < rounds:
                queue[given, 0], queue[given, 1] = end, depth
                given += 1
            end += 1
    return end
