"""The record of one simulation."""

from dataclasses import dataclass

import numpy as np

from swingup.controller.design import Controller
from swingup.plant.cart_pole import Array


@dataclass(frozen=True)
class Run:
    """A simulated trajectory, one row per sample. Made by `simulate`.

    Attributes
    ----------
    times, states, forces : ndarray
        theta is continuous, so it counts turns.
    phases : ndarray of str
        "nudge", "swing-up" or "balance".
    references : ndarray
        The cart's reference position and speed; before the switch, the best on offer.
    levels : ndarray
        W about the reference.
    ending : str
        "settled", "at_rest", "out_of_reach", "horizon", "track_end", "diverged" or "lost".
    reason : str
        The ending in words.
    """

    controller: Controller
    times: Array
    states: Array
    forces: Array
    phases: np.ndarray
    references: Array
    levels: Array
    ending: str
    reason: str

    @property
    def switch_index(self) -> int | None:
        """The row at which the LQR takes over."""
        rows = np.flatnonzero(self.phases == "balance")
        return int(rows[0]) if len(rows) else None
