"""The answer to a problem: a bracket on the largest level, and the region that it proves."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from roa_cert.answers import memory
from roa_cert.answers.boxes import box_widths, require_all_states, vertex_maximum
from roa_cert.answers.region import Evidence, Region, Sublevel, region_of
from roa_cert.core.arithmetic.balls import Balls
from roa_cert.core.arrays import Array
from roa_cert.core.certificate import Certificate, level_rule
from roa_cert.core.errors import ProblemError
from roa_cert.core.expressions.exact import enclose
from roa_cert.core.rules.lemma import Lemma, Lemmas
from roa_cert.core.rules.lyapunov.contraction import Contraction
from roa_cert.core.rules.lyapunov.cover import Cover
from roa_cert.core.rules.lyapunov.final_bounds import FinalBounds, excursion
from roa_cert.core.rules.lyapunov.membership import cut_at_invariant_faces
from roa_cert.core.rules.lyapunov.perturbed import with_inner_level
from roa_cert.core.rules.lyapunov.reduction import Reduction
from roa_cert.core.rules.lyapunov.ultimate_bounds import UltimateBounds
from roa_cert.core.rules.lyapunov.witness import UpperBound, Witness
from roa_cert.core.rules.reach.handover import Handover
from roa_cert.core.rules.requirements.met import RequirementsMet
from roa_cert.files import PathLike, require_certificate_path, write_atomically
from roa_cert.numerics.ultimate_bounds import ultimate_bounds
from roa_cert.reading.printing import V_text
from roa_cert.reading.problem import Problem

_FINAL_SLACK = 5e-4  # of the width


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A bracket, ``proved_level <= c* <= upper_bound``. `certify` and `enlarge` make these.

    Attributes
    ----------
    problem : Problem
    status : str
        "certified", "global", "estimate", "refuted" or "inconclusive".
    proved_level, upper_bound : float or None
        Rounded down and up. `proved_level` is None unless the status is "certified".
    inner_level : float or None
        Every state of the region ends in V <= inner_level; 0 if it converges, and None if nothing
        is proved.
    final_bounds : ndarray or None
        A row (low, high) for each state, that each motion keeps to from some time on, between the
        samples too. That may be after it is in the inner level. None unless that is positive.
    witness : ndarray or None
        The state that shows `upper_bound`, followed by any delay buffer.
    worst_parameters : dict or None
        The values of the ranges and the disturbances at which the witness fails.
    limited_by : str or None
        "decrease", "domain", "singularity" or "budget".
    method, message : str
    seconds : float
    interrupted : bool
        Whether Ctrl-C ended the run.
    unproved_level : float or None
        The level of the bare Taylor polynomial, if that was asked for.

    Examples
    --------
    >>> import roa_cert as rc
    >>> result = rc.certify(rc.load("cubic"))
    >>> result.status, result.contains([2.9]), result.contains([3.1])
    ('certified', True, False)
    """

    problem: Problem
    status: str
    proved_level: float | None = None
    upper_bound: float | None = None
    limited_by: str | None = None
    method: str = ""
    seconds: float = 0.0
    message: str = ""
    worst_parameters: dict[str, float] | None = None
    interrupted: bool = False
    unproved_level: float | None = None
    evidence: Evidence | None = field(default=None)
    failing_point: Witness | None = field(default=None)
    reduction: Reduction | None = field(default=None)
    handover: Handover | None = field(default=None)
    approach: RequirementsMet | None = field(default=None)  # of phases that lead into the level
    inner: float = field(default=0.0)
    substeps: int = field(default=1)
    clauses: tuple[str, ...] = field(default=())  # what `message` was worded from
    claimed_final_bounds: FinalBounds | None = field(default=None)  # from a certificate
    claimed_ultimate_bounds: UltimateBounds | None = field(default=None)
    may_narrow: bool = field(default=True)  # whether to look for ultimate bounds

    def __repr__(self) -> str:
        return (
            f"Result(status={self.status!r}, proved_level={self.proved_level}, "
            f"upper_bound={self.upper_bound}, limited_by={self.limited_by!r})"
        )

    def __getstate__(self) -> dict[str, Any]:
        # Cached geometry holds expression nodes, which belong to one process.
        state = {name: getattr(self, name) for name in self.__dataclass_fields__}
        reduction = self.reduction and Lemmas(self.problem.statement, (self.reduction,))
        return state | {"reduction": reduction}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, reduction=state["reduction"] and state["reduction"].lemmas[0])

    @property
    def inner_level(self) -> float | None:
        return None if self.evidence is None else self.inner

    @property
    def final_bounds(self) -> Array | None:
        final, n = self._ultimate_bounds or self._final_bounds, len(self.problem.plant_states)
        return None if final is None else np.column_stack([final.low, final.high])[:n]

    @cached_property
    def _final_bounds(self) -> FinalBounds | None:
        """They are a little wider than what is proved, so that any checker can prove them."""
        if self.claimed_final_bounds or not self.inner_level:
            return self.claimed_final_bounds
        low, high = self._excursion(self.inner)
        room = _FINAL_SLACK * (high - low)
        return FinalBounds(*cut_at_invariant_faces(self.problem.system, low - room, high + room))

    @cached_property
    def _ultimate_bounds(self) -> UltimateBounds | None:
        final = self._final_bounds
        if not (final and self.may_narrow) or self.interrupted:
            return self.claimed_ultimate_bounds
        return ultimate_bounds(self.problem.statement.full, self.inner, final)

    def _excursion(self, level: float) -> tuple[Array, Array]:
        """Bound the states for all time from a part of the region, for a loop that is not ideal."""
        assert isinstance(self.evidence, Cover | Contraction)
        system = with_inner_level(self.problem.statement.full, self.inner, self.substeps)
        return excursion(system, self.evidence, level)

    @property
    def witness(self) -> Array | None:
        return None if self.failing_point is None else np.array(self.failing_point.state)

    @property
    def equilibrium(self) -> Array:
        return self.problem.equilibrium

    @property
    def equilibrium_input(self) -> Array:
        return self.problem.equilibrium_input

    @cached_property
    def V(self) -> str:
        """V as an expression that a problem file accepts."""
        return V_text(self.problem.statement)

    @property
    def P(self) -> Array | None:
        return self.problem.P

    @property
    def K(self) -> Array | None:
        return self.problem.K

    @property
    def gap(self) -> float | None:
        """(upper_bound - proved_level) / upper_bound, if both are known."""
        if self.proved_level is None or self.upper_bound is None:
            return None
        return (self.upper_bound - self.proved_level) / self.upper_bound

    @cached_property
    def _region(self) -> Region | None:
        level = math.inf if self.status == "global" else self.proved_level
        return None if level is None else region_of(self.problem.statement, level, self.evidence)

    @cached_property
    def _volume(self) -> tuple[float | None, float | None]:
        if self._region is None or self.status == "global" or self.problem.system.constraints:
            return None, None
        if self.problem.memory:
            return memory.volume(self.problem.statement, self._region, *self.bounds())
        volume, error = self._region.volume()
        return (volume, error) if math.isfinite(volume) else (None, None)

    @property
    def volume(self) -> float | None:
        """The volume of the proved region; None if it is empty, infinite or on constraints."""
        return self._volume[0]

    @property
    def volume_error(self) -> float | None:
        """Four standard errors of `volume`; 0 for an ellipsoid."""
        return self._volume[1]

    def contains(self, x: ArrayLike, t: ArrayLike = 0.0) -> Any:
        """Tell whether a state, or each of an array of shape (..., n), is in the proved region.

        True is a proof. Angles in which the plant is periodic are wrapped. If nothing was
        proved, no state is in the region. The starting time `t` matters only to a loop that
        depends on time: a level holds once the last time that the loop names has passed.
        A controller's memory is at its start, unless its values follow the states.
        """
        problem, states = self.problem, self.problem.as_starts(x)
        rows = states.reshape(-1, states.shape[-1])
        inside = np.zeros(len(rows), dtype=bool)
        if self._region is not None and rows.shape[1] < len(problem.states):
            inside = memory.holds(problem.statement, self._region, Balls.around(rows.T))
        elif self._region is not None:
            turns = problem.turns(rows)
            inside = self._holds(rows, turns)
            # Under a periodic law, a region can reach beyond half a turn.
            again = ~inside & turns.any(axis=1)
            inside[again] = self._holds(rows[again], 0 * turns[again])
        if (after := problem.statement.plant.autonomous_from) > -math.inf:
            inside &= np.broadcast_to(np.greater(t, after), states.shape[:-1]).ravel()
        return bool(inside[0]) if states.ndim == 1 else inside.reshape(states.shape[:-1])

    def _holds(self, states: Array, turns: Array) -> Array:
        assert self._region is not None
        return self._region.holds(states, turns)

    def contains_box(self, half_widths: ArrayLike) -> bool:
        """Tell whether the box |x - equilibrium| <= half_widths is proved to lie in the region."""
        widths = box_widths(self.problem, half_widths)
        if self.problem.memory:
            centre = Balls.column(enclose(self.problem.system.centre[: len(widths)]))
            box = centre + centre.around(0.0, widths[:, None])
            return bool(self._region and memory.holds(self.problem.statement, self._region, box)[0])
        require_all_states(self.problem, "a box about the equilibrium")
        if self._region is None or self.status == "global":
            return self.status == "global"
        if isinstance(self._region, Sublevel):
            return self._region.contains_box(widths)
        assert self.problem.system.P is not None
        return vertex_maximum(self.problem.system.P, widths)[0] <= self._region.level

    def bounds(self) -> tuple[Array, Array]:
        """Return the lowest and the highest corner of a box of states round the proved region."""
        low, high = self.bounds_with_memory()
        return low[: len(self.problem.plant_states)], high[: len(self.problem.plant_states)]

    def bounds_with_memory(self) -> tuple[Array, Array]:
        if self._region is None:
            raise ProblemError(f"no region was proved: the status is {self.status}")
        return cut_at_invariant_faces(self.problem.system, *self._region.bounds())

    def to_dict(self) -> dict[str, Any]:
        """Return what `roa-cert certify --json` prints."""
        keys = (
            *("status", "proved_level", "upper_bound", "gap", "witness", "worst_parameters"),
            *("limited_by", "method", "seconds", "message", "interrupted", "unproved_level"),
            *("inner_level", "final_bounds"),
            *("equilibrium", "equilibrium_input", "V", "P", "K", "volume", "volume_error"),
        )
        values: dict[str, Any] = {
            "name": self.problem.name,
            "states": list(self.problem.plant_states),
        }
        values |= {key: getattr(self, key) for key in keys}
        if self.problem.memory:
            values["memory"] = list(self.problem.memory)
        if self.problem.memory and self.equilibrium is not None:
            values["equilibrium"] = self.equilibrium[: len(self.problem.plant_states)].tolist()
            values["equilibrium_input"] = self.equilibrium_input[
                : len(self.problem.plant_inputs)
            ].tolist()
        return {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in values.items()}

    def save(self, path: PathLike) -> None:
        """Write a certificate file, which `check` re-proves."""
        if not (certificate := self.certificate()).lemmas:
            raise ProblemError(f"there is no certificate to write: the status is {self.status}")
        require_certificate_path(path)
        write_atomically(path, certificate.encoded())

    def certificate(self) -> Certificate:
        """Return what `save` writes. It has no lemma if nothing is proved."""
        return Certificate(self.problem.statement, tuple(filter(None, self._lemmas())))

    def _lemmas(self) -> list[Lemma | None]:
        if self.evidence is None or self._region is None:
            return []
        level = level_rule(self.evidence)(
            self._region.level, self.evidence, self.inner, self.substeps
        )
        bound, witness, final = self.upper_bound, self.failing_point, self._final_bounds
        upper = UpperBound(bound, witness) if witness and bound is not None else None
        is_finite = final and np.isfinite([final.low, final.high]).all()
        boxes = [final, self._ultimate_bounds] if is_finite else []
        return [self.reduction, level, upper, *boxes, self.handover, self.approach]


def parameters_at(problem: Problem, q: ArrayLike | None) -> dict[str, float] | None:
    """Turn positions in [-1, 1] into the values of the uncertain parameters and disturbances."""
    ranges = problem.ranges | problem.disturbances
    if q is None or not ranges:
        return None
    return {
        name: float(((1 - t) * low + (1 + t) * high) / 2)
        for (name, (low, high)), t in zip(ranges.items(), np.asarray(q))
    }
