"""The one name for numpy's arrays in annotations, and tables that hold several arrays."""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class Layout:
    """Arrays of these shapes as the rows of one table, with a column for each of a batch."""

    def __init__(self, shapes: Sequence[tuple[int, ...]]) -> None:
        self._shapes, self._ends = shapes, [0, *accumulate(map(math.prod, shapes))]
        self.size = self._ends[-1]

    def read(self, table: Array) -> list[Array]:
        return [
            table[start:end].reshape(*shape, table.shape[-1])
            for shape, start, end in zip(self._shapes, self._ends, self._ends[1:])
        ]

    def written(self, parts: Sequence[Array]) -> Array:
        """Call it while a program is recorded, when the batch is one column."""
        return np.concatenate([part.reshape(-1, 1) for part in parts])
