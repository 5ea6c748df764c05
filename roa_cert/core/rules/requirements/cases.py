"""Takes a sample both ways, where a set lies across a comparison in the law.

At a sample a comparison is true or false, and nothing between. So each motion is in the image of
the set under the law with that comparison true, or in the one with it false. Those stay as small as
the set is, while one enclosure of both would be as wide as the law's jump.
"""

from collections.abc import Callable

import numpy as np

from roa_cert.core.arrays import Array
from roa_cert.core.expressions import expr as ex
from roa_cert.core.expressions.conditions import ABOVE, AT_LEAST, Condition, compared, joined
from roa_cert.core.model.loop import substitution
from roa_cert.core.ode.integrator import Integrator
from roa_cert.core.ode.sets import Sets

_MOST_COMPARISONS = 8
_JUST_AFTER = 2.0**-500  # a position after the sample that any share of a dwell absorbs


class Cases:
    """It is false if there is no comparison to take both ways."""

    def __init__(
        self, integrator: Integrator, decider: Callable[..., Callable[[Sets], Array]]
    ) -> None:
        self._integrator, loop = integrator, integrator.loop
        # Bounds on the inputs are tested with the sample as it is, so that one has to be taken.
        may_split = loop.is_sampled and not integrator.domain.input_margins
        nodes = ex.in_order(loop.inputs) if may_split else []
        signs = [e for e in nodes if e.op == "sign" and e.data in (ABOVE, AT_LEAST)][
            :_MOST_COMPARISONS
        ]
        decided: list[Condition] = [
            joined("or", (compared(e.args[0] * side) for side in (-1, 1))) for e in signs
        ]
        self._is_decided = decider(*decided)
        self._samples = [
            [
                integrator.mapper(loop.jumps[0].rewritten(substitution({e: ex.const(side)})))
                for side in (-1, 1)
            ]
            for e in signs
        ]

    def __bool__(self) -> bool:
        return bool(self._samples)

    def __call__(self, table: Array) -> list[tuple[Array, Array]]:
        """Take a table at a sample. Return columns that split, each time with a table after it."""
        is_open, found = ~self._is_decided(self._integrator.read(table).sets), []
        for j, samples in enumerate(self._samples):
            if len(k := np.flatnonzero(is_open[j] & ~is_open[:j].any(axis=0))):
                for sample in samples:
                    state = self._integrator.read(part := table.take(k, 1))
                    after, is_defined = sample(state.sets)
                    for old, new in zip(vars(state.sets).values(), vars(after).values()):
                        old[:] = np.where(is_defined > 0, new, np.nan)
                    state.position[:] = _JUST_AFTER
                    found.append((k, part))
        return found
